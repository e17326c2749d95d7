import json

import numpy as np
import pandapower as pp
import pytest
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist

import hadmm_pp as hp
from hadmm_pp.grid.backends import power_flow
from hadmm_pp.grid.clean import working_copy
from hadmm_pp.report import grid_plots, layout, plots, style
from tests import scheduled
from tests.nets import day_profiles, two_level_net
from tests.report.legibility import drawn_texts, faults


def new_axes():
    return Figure().add_subplot()


def test_plots_draw_the_results_own_values_on_the_given_axes():
    result, ax = scheduled.plain(), new_axes()
    assert plots.plot_loading(result, ax, element="trafo") is ax
    np.testing.assert_array_equal(
        ax.lines[1].get_ydata()[:-1], result.after.loading_percent["trafo"].max(axis=1)
    )
    dots = plots.plot_grid(result, new_axes(), when="before").collections[-1]
    np.testing.assert_allclose(np.sort(dots.get_array()), np.sort(result.before.vm_pu.max()))


@pytest.fixture(scope="module")
def data(scan, validation):
    """What each plot takes."""
    result = scheduled.with_devices()
    return dict.fromkeys(plots.__all__, result) | {
        "plot_bills": scheduled.plain(),
        "plot_scan": scan[0],
        "plot_validation": validation,
        "plot_models": hp.compare_models(result),
        "plot_dimming": hp.compare_dimming(result, dim_kw=1, dim_times="8-12"),
        "plot_strategies": hp.compare_strategies(result),
    }


@pytest.mark.parametrize("name", plots.__all__)
def test_each_plot_is_legible_in_a_journals_column(data, name):
    figure = Figure((3.5, 2.5), layout="constrained")
    ax = getattr(plots, name)(data[name], figure.add_subplot())
    assert ax.has_data() and ax.get_title("left")
    assert not faults(figure)


def test_the_most_crowded_plots_are_legible_in_plain_subplots(data):
    figure, names = Figure((7, 5)), ["plot_grid", "plot_models", "plot_strategies", "plot_heat_map"]
    for name, ax in zip(names, figure.subplots(2, 2).flat, strict=True):
        getattr(plots, name)(data[name], ax)
    assert not faults(figure, least_share=0.25)
    figure.tight_layout()
    assert not faults(figure, least_share=0.2)


def test_margins_that_the_user_set_stay(data):
    ax = Figure((3.5, 2.5)).subplots(gridspec_kw={"bottom": 0.05})
    assert plots.plot_models(data["plot_models"], ax).get_position().y0 == pytest.approx(0.05)


def test_every_model_is_drawn_and_no_negligible_error(data):
    models = data["plot_models"].copy()
    models.loc["relinearised", "max_vm_error_pu"] = 1e-12
    ax = plots.plot_models(models, new_axes())
    drawn = {curve.get_label(): curve.get_ydata() for curve in ax.lines}
    assert set(models.index.unique("model")) < drawn.keys() and drawn["relinearised"] == [1e-6]
    assert ax.get_yticklabels()[0].get_text() == "≤$10^{-6}$"
    ax = plots.plot_models(1e-6 * models, new_axes(), quantity="loading")
    assert not ax.has_data()
    assert any("below 0.001 %" in text.get_text() for text in drawn_texts(ax.figure))


def test_the_plot_of_convergence_shows_the_whole_trace():
    net = two_level_net()
    traced = hp.schedule(net, day_profiles(net, steps=6), peak_weight=1.0, trace=True)
    ax = plots.plot_convergence(traced, new_axes(), quantity="objective", against="seconds")
    np.testing.assert_array_equal(
        ax.lines[1].get_xydata(), traced.history[["seconds", "bound_eur"]]
    )
    ax = plots.plot_convergence(traced, Figure((3.5, 2.5)).add_subplot())
    assert "dual, EUR/MWh" in ax.get_legend_handles_labels()[1] and not faults(ax.figure)
    with pytest.raises(hp.InputError, match="trace=True"):
        plots.plot_convergence(scheduled.plain(), quantity="residuals")


@pytest.mark.parametrize("when", ["before", "after"])
def test_just_the_buses_that_violate_their_limit_are_red(when):
    result = scheduled.plain()
    dots = plots.plot_grid(result, new_axes(), when=when).collections[-1]
    red = (dots.to_rgba(dots.get_array()) == to_rgba(style.LIMIT)).all(axis=1)
    assert red.sum() == (getattr(result, when).vm_pu.max() > 1.0431).sum()


def test_a_heat_map_that_merges_cells_keeps_the_peak(monkeypatch):
    monkeypatch.setattr(grid_plots, "_MOST_CELLS", 5)
    result = scheduled.plain()
    cells = plots.plot_heat_map(result, new_axes(), when="before").images[0].get_array()
    assert cells.shape == (5, 5) and cells.max() == pytest.approx(
        result.before.vm_pu.max(axis=None)
    )


@pytest.mark.parametrize("feeders", [2, 30])
def test_without_geodata_every_bus_gets_a_place_of_its_own(feeders):
    network = power_flow(working_copy(two_level_net(feeders=feeders, length=1))).network
    places = layout.positions(network)[0]
    assert np.isfinite(places).all() and len(np.unique(places.round(9), axis=0)) == network.nodes


def test_geodata_and_line_lengths_are_used():
    net = two_level_net()
    points = [[100.0 * bus, 7.0 * bus**2] for bus in net.bus.index]
    net.bus["geo"] = [json.dumps({"type": "Point", "coordinates": point}) for point in points]
    network = power_flow(working_copy(net)).network
    np.testing.assert_array_equal(layout.positions(network)[0][network.node_of_bus], points)
    expected = pp.topology.calc_distance_to_bus(net, 0).sort_index()
    np.testing.assert_allclose(layout.distance_km(network)[network.node_of_bus], expected)


def test_buses_that_share_a_place_are_moved_apart():
    net = two_level_net(feeders=12, length=4)
    points = np.column_stack([net.bus.index, np.zeros(len(net.bus))])
    points[-3:] = points[5] + 1e-12
    net.bus["geo"] = [json.dumps({"coordinates": point}) for point in points.tolist()]
    network = power_flow(working_copy(net)).network
    places = layout.positions(network)[0][network.node_of_bus]
    assert pdist(places).min() > 0.1 and np.abs(places - points).max() < 0.5
