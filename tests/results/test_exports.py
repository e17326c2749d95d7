"""The workbook and the map, read back by openpyxl and pandas, against plain `runpp`."""

import json

import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest

import hadmm_pp as hp
from hadmm_pp.results.saving import write_result
from tests import scheduled
from tests.nets import day_profiles, two_level_net

NAMES = ["=1+1", "007", "#N/A", "Straße 1.0", None, "{=A1}", "a\x07b", 12, "1e3"]


def place(kind, coordinates):
    return json.dumps({"type": kind, "coordinates": coordinates})


@pytest.fixture(scope="module")
def street():
    net = two_level_net(feeders=1, length=2)
    net.bus["name"], net.bus["max_vm_pu"], net.trafo["max_loading_percent"] = NAMES, 1.025, 15.0
    net.trafo["name"], net.storage["name"] = ["=T", "T2"], list("wxyz")
    net.bus["geo"] = [place("Point", [9 + i / 100, 48.0]) for i in net.bus.index]
    net.bus.loc[2, "geo"], net.bus.loc[8, "geo"] = net.bus.geo[1], None
    net.line.loc[0, "geo"] = place("LineString", [[9.0, 48.0], [9.0, 48.1], [9.01, 48.0]])
    pp.create_bus(net, 0.4, "no supply", geodata=(9.5, 48.5))
    return net, day_profiles(net, steps=12).tz_localize("Europe/Berlin")


@pytest.fixture(scope="module")
def scanned(street, tmp_path_factory):
    hp.violations(*street).save(folder := tmp_path_factory.mktemp("scan"))
    return folder


def by_runpp(net, profiles):
    net, voltages, loadings = pp.from_json_string(pp.to_json(net)), {}, {}
    for time, row in profiles.filter(regex="^(load|sgen)").iterrows():
        for label, value in row.items():
            table, index, column = label.split(".")
            net[table].loc[int(index), column] = value
        pp.runpp(net, numba=False)
        voltages[time], loadings[time] = net.res_bus.vm_pu, net.res_trafo.loading_percent
    return pd.DataFrame(voltages).T, pd.DataFrame(loadings).T


def test_the_map_and_the_episodes_have_the_worst_values_of_plain_runpp(street, scanned):
    voltages, loadings = by_runpp(*street)
    features = json.loads((scanned / "grid.geojson").read_text())["features"]
    rows = pd.DataFrame(each["properties"] for each in features).set_index(["element", "index"])
    buses = rows.loc["bus"]
    for name, expected in (("lowest", voltages.min()), ("highest", voltages.max())):
        assert np.allclose(buses[f"{name}_vm_pu"], expected, atol=1e-7, equal_nan=True)
    assert np.allclose(rows.loc["trafo"].highest_loading_percent, loadings.max())
    hours = 2.0 * (voltages > 1.025 + 1e-4).sum()
    assert buses.violated_hours[:-1].tolist() == hours[:-1].tolist() and hours.any()
    episodes = pd.read_csv(scanned / "violations.csv").query("element == 'trafo' and index == 0")
    assert episodes.name.iloc[0] == "'=T"
    assert pd.Timestamp(episodes.worst_time.iloc[0]) == loadings[0].idxmax()

    shapes = dict(zip(rows.index, (each["geometry"] for each in features), strict=True))
    assert shapes["bus", 3] == {"type": "Point", "coordinates": [9.03, 48.0]}
    assert len(shapes["line", 0]["coordinates"]) == 3
    assert (
        shapes["line", 2]["coordinates"]
        == [[9.04, 48.0], [9.03, 48.0]][:: 1 if street[0].line.from_bus[2] == 4 else -1]
    )
    assert shapes["trafo", 0] == shapes["bus", 1]
    assert shapes["bus", 8] is None and shapes["line", 5] is None


def test_names_stay_text_in_the_workbook(scanned):
    book = openpyxl.load_workbook(scanned / "results.xlsx")
    names = [row[1] for row in book["buses"].iter_rows(min_row=2, max_row=10)]
    expected = ["=1+1", "007", "#N/A", "Straße 1.0", None, "{=A1}", "a\ufffdb", "12", "1e3"]
    assert [cell.value for cell in names] == expected
    assert {cell.data_type for cell in names if cell.value} == {"s"}
    assert not any(cell.data_type == "f" for sheet in book for row in sheet for cell in row)
    assert ("time_zone", "Europe/Berlin") in book["summary"].values


def test_a_schedule_s_workbook_has_both_states_and_named_setpoints(street, tmp_path):
    result = hp.schedule(*street, curtail=True)
    result.save(tmp_path)
    sheets = pd.read_excel(tmp_path / "results.xlsx", None)
    buses = sheets["buses"].set_index("index").drop(9)
    assert np.allclose(buses.highest_vm_pu, result.after.vm_pu.max())
    assert np.allclose(buses.highest_vm_pu_before, by_runpp(*street)[0].max().dropna())
    assert buses.violated_hours_before.any() and not buses.violated_hours.any()
    assert sheets["bills"].set_index("bus").bus_name[3] == "Straße 1.0"
    setpoints = sheets["setpoints"]
    assert setpoints["storage.1.p_mw"].tolist() == pytest.approx(
        ["x", *result.setpoints["storage.1.p_mw"]]
    )
    assert setpoints.time[7] == pd.Timestamp("2024-06-21 12:00")

    (tmp_path / "results.xlsx").write_bytes(b"the user's own work")
    with pytest.raises(hp.InputError, match=r"results\.xlsx in .* was changed"):
        result.save(tmp_path)


def test_what_is_left_out_is_said_and_no_map_is_made_up(tmp_path, monkeypatch):
    for module in ("exports", "saving"):
        monkeypatch.setattr(f"hadmm_pp.results.{module}.MOST_CELLS", 20)
    write_result(scheduled.short(), tmp_path)
    sheets = pd.read_excel(tmp_path / "results.xlsx", None)
    assert len(sheets["violations"]) == 2 and "setpoints" not in sheets
    assert {"left out", "setpoints"} <= set(sheets["summary"].what)
    assert not (tmp_path / "grid.geojson").exists()
