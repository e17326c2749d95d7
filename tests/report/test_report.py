import json
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pandapower as pp
import pytest
from matplotlib.figure import Figure

import hadmm_pp as hp
from hadmm_pp.grid.clean import working_copy
from hadmm_pp.grid.network import Network
from hadmm_pp.report import grid_plots, layout, plots
from hadmm_pp.report.page import page
from tests import scheduled
from tests.nets import day_profiles, two_level_net

NAME = '<script src="x">$\\frac{$ & Ü</script>'


class Parsed(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text.append(data)


def new_axes():
    return Figure().add_subplot()


def test_the_page_needs_no_other_file_and_keeps_names_as_text():
    net = two_level_net(battery_kw=2.0)
    net["name"] = net.bus["name"] = net.trafo["name"] = NAME
    net.load["prosumer"] = net.storage["prosumer"] = NAME
    found = Parsed(page(replace(hp.schedule(net, day_profiles(net)), notes=[NAME])))
    text = " ".join(found.text)
    assert not {"script", "link", "a", "iframe"} & {tag for tag, _ in found.tags}
    sources = [attributes["src"] for _, attributes in found.tags if "src" in attributes]
    assert len(sources) > 12 and all(s.startswith("data:image/png;base64,") for s in sources)
    assert f"trafo 0 ({NAME})" in text and NAME in found.text
    assert text.index("Infeasible") < text.index("What remains") < text.index("would clear it")
    assert "reflect the penalty" in text


def test_the_page_shows_every_kind_of_device():
    result = scheduled.with_devices()
    titles = " ".join(attributes.get("alt", "") for _, attributes in Parsed(page(result)).tags)
    curtailed = (result.profiles.filter(like="sgen") - result.setpoints).sum().sum()
    assert curtailed > 1e-3
    for title in (
        "Vehicles",
        "Heat pumps: state",
        "Reactive power",
        f"{curtailed:.3g} MWh curtailed",
    ):
        assert title in titles


def test_plots_draw_the_results_own_values_on_the_given_axes():
    result, ax = scheduled.plain(), new_axes()
    assert plots.plot_loading(result, ax, element="trafo") is ax
    np.testing.assert_array_equal(
        ax.lines[1].get_ydata()[:-1], result.after.loading_percent["trafo"].max(axis=1)
    )
    dots = plots.plot_grid(result, new_axes(), when="before").collections[-1]
    np.testing.assert_allclose(np.sort(dots.get_array()), np.sort(result.before.vm_pu.max()))


def test_a_heat_map_that_merges_cells_keeps_the_peak(monkeypatch):
    monkeypatch.setattr(grid_plots, "_MOST_CELLS", 5)
    result = scheduled.plain()
    cells = plots.plot_heat_map(result, new_axes(), when="before").images[0].get_array()
    assert cells.shape == (5, 5) and cells.max() == result.before.vm_pu.max(axis=None)


def test_a_grid_without_branches_can_be_reported():
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 0.4))
    pp.create_load(net, 0, 0.003)
    assert "No limit is violated" in page(hp.schedule(net))


@pytest.mark.parametrize("feeders", [2, 30])
def test_without_geodata_every_bus_gets_a_place_of_its_own(feeders):
    network = Network(working_copy(two_level_net(feeders=feeders, length=1)))
    places = layout.positions(network)[0]
    assert np.isfinite(places).all() and len(np.unique(places.round(9), axis=0)) == network.nodes


def test_geodata_and_line_lengths_are_used():
    net = two_level_net()
    points = [[100.0 * bus, 7.0 * bus**2] for bus in net.bus.index]
    net.bus["geo"] = [json.dumps({"type": "Point", "coordinates": point}) for point in points]
    network = Network(working_copy(net))
    np.testing.assert_array_equal(layout.positions(network)[0][network.node_of_bus], points)
    expected = pp.topology.calc_distance_to_bus(net, 0).sort_index()
    np.testing.assert_allclose(layout.distance_km(network)[network.node_of_bus], expected)
