"""A verdict rests on nothing that the user did not give, unless its own line says so."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

import hadmm_pp as hp
from tests.nets import replay

TIME = pd.date_range("2023-03-07", periods=6, freq="4h", name="time")
EVENING = pd.DataFrame({"load.0.p_mw": [0.002] * 5 + [0.03]}, TIME)


def farm(pv_mw=0.0, kind="PV"):
    """A long line, on which the evening's load pulls the voltage below 0.9 pu."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 0.4, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 0.9, "NAYY 4x50 SE", max_loading_percent=100)
    pp.create_load(net, 1, 0.01)
    if pv_mw:
        pp.create_sgen(net, 1, pv_mw, type=kind)
    return net


def lowest(net, profiles):
    return replay(net, profiles)[0].min(axis=None)


def test_batteries_are_made_up_only_on_request_or_with_made_up_profiles():
    plain = hp.schedule(farm(), EVENING)
    assert (plain.status, len(plain.net.storage)) == ("infeasible", 0)
    assert plain.after.vm_pu.min(axis=None) == pytest.approx(lowest(farm(), EVENING))
    asked = hp.schedule(farm(), EVENING, battery_kw=20, battery_kwh=80)
    assert asked.status == "feasible" and asked.verdict.endswith("(with made-up batteries)")
    first_line = repr(hp.schedule(farm())).splitlines()[0]
    assert "made-up profiles" in first_line and "made-up batteries" in first_line


@pytest.mark.parametrize("call", [hp.schedule, hp.violations, hp.envelopes, hp.simulate])
def test_pv_without_a_column_is_refused(call):
    with pytest.raises(hp.InputError, match=r"sgen 0 has power .* missing_generation"):
        call(farm(0.02), EVENING)


@pytest.mark.parametrize(
    ("kind", "missing", "gives_mw"),
    [("PV", "zero", 0.0), ("PV", "constant", 0.02), ("CHP", None, 0.02)],
)
def test_a_generator_without_a_column(kind, missing, gives_mw):
    scan = hp.violations(farm(0.02, kind), EVENING, missing_generation=missing)
    assert scan.steps.min_vm_pu.min() == pytest.approx(lowest(farm(gives_mw), EVENING))


def test_negative_generation_is_refused_but_not_standby_use():
    with pytest.raises(hp.InputError, match=r"sgen 0 is negative.*turn its sign"):
        hp.violations(farm(0.02), EVENING.assign(**{"sgen.0.p_kw": [0, 0, -9, -14, -2, 0]}))
    for net, kw in ((farm(0.02), -0.05), (farm(-0.02), -9.0)):
        profiles = EVENING.assign(**{"sgen.0.p_mw": kw / 1e3})
        scan = hp.violations(net, profiles)
        assert scan.steps.min_vm_pu.min() == pytest.approx(lowest(net, profiles))


def test_the_external_grids_bounds_hold_unless_the_profiles_are_made_up():
    net = farm()
    net.ext_grid["max_p_mw"] = 0.004
    net.ext_grid[["min_q_mvar", "max_q_mvar"]] = 0.0
    assert set(hp.violations(net, EVENING).episodes.limit) == {"max_p_mw", "min_vm_pu"}
    for scan in (hp.violations(net, EVENING, ext_grid_limits=False), hp.violations(net)):
        assert "max_p_mw" not in set(scan.episodes.limit)
        assert "without the external grid's bounds" in repr(scan).splitlines()[0]
    assert "max_p_mw" in set(hp.violations(net, ext_grid_limits=True).episodes.limit)


@pytest.mark.parametrize("zone", [None, "UTC"])
@pytest.mark.parametrize("grid", ["1-LV-rural1--2-sw", "cigre_lv"])
def test_limits_alone_leave_the_grids_own_profiles(grid, zone):
    if grid[0] == "1":
        pytest.importorskip("simbench")
    net = hp.load_grid(grid)
    alone = hp.violations(net, day="2016-07-02").steps.max_vm_pu
    time = alone.index[::4].tz_convert(zone) if zone else alone.index[::4].tz_localize(None)
    limits = pd.DataFrame({f"bus.{net.load.bus.iloc[0]}.max_export_mw": 9.0}, time)
    assert hp.violations(net, limits).steps.max_vm_pu.tolist() == pytest.approx(alone.tolist())


def test_a_const_control_serves_the_elements_without_a_column():
    net, sun = farm(0.02), pd.DataFrame({"sun": [0, 0, 0.01, 0.02, 0.005, 0]}, TIME)
    ConstControl(net, "sgen", "p_mw", 0, "sun", DFData(sun))
    expected = replay(farm(0.02), EVENING, sun.set_axis(["sgen.0.p_mw"], axis=1))[0].max(axis=1)
    assert hp.violations(net, EVENING).steps.max_vm_pu.tolist() == pytest.approx(list(expected))
    with pytest.raises(hp.InputError, match=r"ConstControl has the profile sgen\.0\.p_mw"):
        hp.violations(net, EVENING.shift(7, freq="D"))


def test_setpoints_cap_a_generator_and_the_scan_says_how_much():
    sun = np.array([0, 0, 0.004, 0.02, 0.003, 0])
    caps = pd.DataFrame({"sgen.0.p_mw": [0, 0, 0.01, 0.015, 0.003, 0.02]}, TIME)
    scan = hp.violations(farm(0.02), EVENING.assign(**{"sgen.0.p_mw": sun}), caps)
    delivered = EVENING.assign(**{"sgen.0.p_mw": np.minimum(sun, caps["sgen.0.p_mw"])})
    vm_pu = replay(farm(0.02), delivered)[0]
    assert scan.steps.min_vm_pu.tolist() == pytest.approx(list(vm_pu.min(axis=1)))
    assert scan.steps.max_vm_pu.tolist() == pytest.approx(list(vm_pu.max(axis=1)))
    assert scan.curtailed_mwh == pytest.approx(4 * 0.005) and "curtail 20 kWh" in repr(scan)


def test_a_scan_counts_the_hours_beyond_a_connection_limit():
    scan = hp.violations(farm(), EVENING, min_vm_pu=0.5, max_import_kw=20)
    assert list(scan.episodes.limit) == ["max_import_mw"]
    assert scan.summary()["violated_hours"] == 4
