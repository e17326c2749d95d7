import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from matplotlib.figure import Figure
from typer.testing import CliRunner

import hadmm_pp as hp
from hadmm_pp.cli import app
from hadmm_pp.model.notes import codes_of, collect
from hadmm_pp.report import plots
from tests.nets import replay
from tests.report.legibility import faults

TIME = pd.date_range("2024-01-15 16:00", periods=8, freq="h", name="time")


def car(bus, arrival, departure, kwh, kw=11.0):
    times = (TIME[0] + pd.Timedelta(hours=hour - 16) for hour in (arrival, departure))
    return dict(zip(("arrival", "departure"), times, strict=True)) | {
        "bus": bus,
        "energy_kwh": kwh,
        "max_p_kw": kw,
    }


def pump(bus, kw, heat_kw, kwh):
    store = {"max_e_kwh": kwh, "soc_percent": 50, "cop": 3}
    return {"bus": bus, "max_p_kw": kw, "heat_kw": heat_kw} | store


def scheduled(cars=(), pumps=(), line_kw=100.0, pv_kw=0.0, kv=0.4):
    """Two feeders, to bus 1 and to bus 2, of which the first carries `line_kw`."""
    net = pp.create_empty_network()
    pp.create_buses(net, 3, kv, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    max_i_ka = np.array([line_kw, 100.0]) / 1e3 / (np.sqrt(3) * kv)
    pp.create_lines_from_parameters(net, [0, 0], [1, 2], 0.01, 0.2, 0.08, 0.0, max_i_ka)
    net.line["max_loading_percent"] = 100.0
    profiles = pd.DataFrame({"price.buy": 300.0 + np.arange(8), "price.sell": 50.0}, TIME)
    if pv_kw:
        profiles[f"sgen.{pp.create_sgen(net, 1, 0.0)}.p_mw"] = pv_kw / 1e3
    tables = {"ev": cars, "heat_pumps": pumps}
    net = hp.add_devices(net, **{name: pd.DataFrame(rows) for name, rows in tables.items() if rows})
    return hp.schedule(net, profiles)


def course(result, **rules):
    """That of the uncontrolled devices, in kW and kWh."""
    steps = hp.compare_dimming(result, **rules).loc["dimming"]
    return steps.assign(**(1e3 * steps.filter(like="_mw"))).rename(
        columns=lambda name: name.replace("_mw", "_kw")
    )


@pytest.fixture(scope="module")
def evening():
    """Of two vehicles, the second leaves early. The heat store lasts an hour under dimming."""
    return scheduled([car(1, 17, 23, 22), car(1, 17, 19, 20)], [pump(2, 9, 18, 10.8)], line_kw=21)


def test_fixed_times_give_a_rebound_and_leave_energy_and_heat_undelivered(evening):
    steps = course(evening, dim_times="17:00-19:00")
    cars = np.array([0, 8.4, 8.4, 11, 2.6, 0, 0, 0])
    np.testing.assert_allclose(steps.p_kw, cars + np.array([6, 4.2, 4.2, 7.8, 6, 6, 6, 6]))
    np.testing.assert_allclose(steps.undimmed_kw, [6, 28, 26, 6, 6, 6, 6, 6])
    assert steps.dimmed_devices.tolist() == [0, 3, 3, 0, 0, 0, 0, 0]
    table = hp.compare_strategies(evening, dim_times="17-19")
    figures = table[["dimmed_hours", "rebound_mw", "undelivered_mwh", "undelivered_heat_mwh"]]
    assert figures.loc["dimming"].tolist() == pytest.approx([2, 0.0128, 0.0116, 0.0054])
    assert not figures.drop(["dimming", "selfish dimming"]).any(axis=None)
    paid = (steps.p_kw / 1e3 * evening.profiles["price.buy"]).sum()
    assert table.bills_eur["dimming"] == pytest.approx(paid)
    for plot, data in ((plots.plot_strategies, table), (plots.plot_dimming, None)):
        figure = Figure((3.5, 2.5), layout="constrained")
        data = 1e3 * hp.compare_dimming(evening, dim_times="17-19") if data is None else data
        labels = plot(data, figure.add_subplot()).get_legend_handles_labels()[1]
        assert not faults(figure) and {"demand unmet", "rebound, 12,800 kW"} & set(labels)


def test_only_the_overloaded_feeder_is_dimmed_and_only_while_it_would_be(evening):
    steps = course(evening)
    np.testing.assert_allclose(steps.p_kw - 6, [0, 8.4, 8.4, 11, 2.6, 0, 0, 0], atol=1e-9)
    on_feeder = pd.DataFrame({"ev.0.p_mw": (steps.p_kw - 6) / 1e3, "heat_pump.0.p_mw": 0.006})
    highest = hp.compare_strategies(evening).max_line_loading_percent
    assert highest["dimming"] == pytest.approx(replay(evening.net, on_feeder)[1].max(axis=None))
    assert highest["idle"] > 100


def test_an_overload_by_export_triggers_no_dimming():
    steps = course(scheduled([car(1, 17, 23, 22)], line_kw=21, pv_kw=40))
    assert not steps.dimmed_devices.any() and steps.undimmed_kw.max() == 11


def test_a_rebound_that_overloads_the_grid_is_named():
    result = scheduled([car(1, 17, 23, 11), car(1, 18, 23, 11)], line_kw=15)
    with collect() as notes:
        table = hp.compare_strategies(result, dim_kw=0, dim_times="16-19")
    assert table.violations[["idle", "dimming"]].tolist() == [0, 1]
    assert any(text.startswith("dimming has") and "catch up" in text for text in notes)


TWO = [car(1, 16, 23, 30)] * 2


@pytest.mark.parametrize(
    ("devices", "rules", "kept_kw"),
    [
        ({"cars": TWO, "pv_kw": 3}, {"dim_kw": 6}, 12),
        ({"cars": [car(1, 16.5, 23, 30), car(2, 16, 23, 9, 3.7)]}, {}, 2.1),
        ({"cars": TWO}, {"dim_times": "23:00-16:30"}, (8.4 + 22) / 2),
        ({"pumps": [pump(1, 4, 12, 9)] * 2}, {}, 4.2),
        ({"pumps": [pump(1, 15, 30, 9)]}, {}, 6),
        ({"cars": TWO, "pv_kw": 3}, {"dim_control": "ems"}, 7.56 + 3),
        ({"cars": [car(1, 16, 17, 11), car(1, 17, 23, 30)]}, {"dim_control": "ems"}, 4.2),
        ({"cars": TWO, "pumps": [pump(1, 15, 30, 9)]}, {"dim_control": "ems"}, 6 + 2 * 0.75 * 4.2),
        ({"cars": TWO * 5}, {"dim_control": "ems"}, 4.2 + 9 * 0.45 * 4.2),
    ],
)
def test_devices_keep_the_power_that_the_rule_grants(devices, rules, kept_kw):
    steps = course(scheduled(**devices), **{"dim_times": "16-17"} | rules)
    assert steps.p_kw.iloc[0] == pytest.approx(kept_kw)


def test_a_vehicle_that_stays_lacks_only_what_it_cannot_get_later():
    result = scheduled([car(1, 22, 25, 30), car(2, 22, 31, 30)])
    with collect() as notes:
        steps = course(result, dim_times="22-24")
    assert steps.undelivered_kwh.sum() == pytest.approx(30 - 8.4 - 11)
    assert "16.6 kWh" in notes[codes_of(notes).index("dimming_not_made_up")]


def test_nothing_is_dimmed_above_low_voltage():
    result = scheduled(TWO, kv=20.0)
    with collect() as notes:
        assert "rebound_mw" not in hp.compare_strategies(result, dim_kw=3, export_cap_percent=60)
    assert {"no_dimming", "no_export_cap"} <= set(codes_of(notes))
    with pytest.raises(hp.InputError, match="at low voltage"):
        hp.compare_dimming(result)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("dim_kw", np.nan),
        ("dim_control", "EMS"),
        ("export_cap_percent", 0.6),
        ("export_cap_percent", 120),
        *(("dim_times", times) for times in ("17:00", "17-25", "7-7", "17-19,", "7:60-9", 17)),
    ],
)
def test_a_bad_rule_is_named(evening, name, value):
    with pytest.raises(hp.InputError, match=f"^{name} is"):
        hp.compare_strategies(evening, **{name: value})


def test_the_command_takes_the_rules_and_writes_the_steps(evening, tmp_path):
    pp.to_json(evening.net, str(tmp_path / "net.json"))
    evening.profiles.to_csv(tmp_path / "day.csv")
    given = [tmp_path / "net.json", "--profiles", tmp_path / "day.csv", "--out", tmp_path / "out"]
    ran = CliRunner().invoke(app, ["compare", *map(str, given), "--dim-times", "evening"])
    assert ran.exit_code == 2 and "--dim-times is" in ran.output
    ran = CliRunner().invoke(app, ["compare", *map(str, given), "--dim-times", "17-19"])
    assert ran.exit_code == 0 and "rebound_mw" in ran.output
    steps = pd.read_csv(tmp_path / "out" / "dimming.csv", index_col=["strategy", "time"])
    assert steps.undelivered_heat_mwh["dimming"].sum() == pytest.approx(0.0054)
