"""Envelopes with headroom, judged by further loads that put each customer on its limits."""

import itertools
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import DiscreteTapControl

import hadmm_pp as hp
from hadmm_pp.cases.case import Case
from hadmm_pp.model.notes import codes_of
from hadmm_pp.study.envelopes import envelopes_of
from tests.control_nets import timeseries
from tests.feeders import plain_opendss, vm_pu, write_feeder
from tests.nets import day_profiles, keeps_limits, replay, substation
from tests.phase_nets import replay_by_phase, with_zero_sequence

TIME = pd.date_range("2024-03-01", periods=2, freq="h", name="time")
STREET = """
new circuit.street bus1=bar basekv=0.4 mvasc3=5 mvasc1=5
new line.main bar.1.2.3.0 mid.1.2.3.4 phases=4 r1=.3 r0=.3 x1=.1 x0=.3 length=0.6 normamps=200
new line.far mid.1.2.3.4 end.1.2.3.4 phases=4 r1=.3 r0=.3 x1=.1 x0=.3 length=0.1 normamps=200
new line.thin end.1.2.3.4 yard.1.2.3.4 phases=4 r1=.3 r0=.3 x1=.1 x0=.3 length=0.1 normamps=20
new line.last yard.1.2.3.4 shed.1.2.3.4 phases=4 r1=.3 r0=.3 x1=.1 x0=.3 length=0.1 normamps=200
new loadshape.flat npts=2 interval=12 mult=[1 1]
new load.mid phases=1 bus1=mid.1.4 kv=0.23 kw=1 kvar=0
new load.end phases=1 bus1=end.2.3 conn=delta kv=0.4 kw=1 kvar=0
new load.yard phases=1 bus1=yard.2.4 kv=0.23 kw=1 kvar=0
new load.shed phases=1 bus1=shed.3.4 kv=0.23 kw=1 kvar=0
batchedit load..* vminpu=0.5 vmaxpu=1.5 daily=flat
set voltagebases=[0.4]
calcv
"""


def street():
    """Three houses with no device at all: two on a long cable, and one on a short, thin one."""
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 20.0, min_vm_pu=0.9, max_vm_pu=1.1))
    pp.create_buses(net, 4, 0.4, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_transformer(net, 0, 1, "0.4 MVA 20/0.4 kV", max_loading_percent=100.0)
    pp.create_lines(net, [1, 2, 1], [2, 3, 4], [0.2, 0.2, 0.01], "NAYY 4x50 SE")
    net.line["max_loading_percent"] = [100.0, 100.0, 30.0]
    pp.create_loads(net, [2, 3, 4], 0.002)
    return net, pd.DataFrame({f"load.{k}.p_mw": 0.002 for k in range(3)}, TIME)


def corners(limits):
    """`[corner, customer]`: every mix of the customers' two limits at one step, in MW."""
    imports, exports = np.split(limits.to_numpy(), 2)
    return np.array(list(itertools.product(*zip(imports, -exports, strict=True))))


def as_loads(power_mw, first=0):
    return pd.DataFrame(power_mw).rename(columns=lambda k: f"load.{first + k}.p_mw")


@pytest.mark.parametrize("rule", ["equal", "proportional", "total"])
def test_any_power_holds_and_a_wider_limit_violates_the_one_that_sets_it(rule):
    net, profiles = street()
    found = hp.envelopes(net, profiles, headroom=True, rule=rule)
    limits, set_by = found.limits.iloc[0], found.set_by.iloc[0]
    assert found.ok and found.summary()["headroom"] and limits.max() > 0.01
    assert keeps_limits(net, as_loads(corners(limits)))
    for side, (name, cause) in enumerate(set_by.items()):
        widened = limits + 0.002 * ((limits.index == name) | (rule == "equal"))
        every = np.split(widened.to_numpy(), 2)[side // 3] * (1 if side < 3 else -1)
        vm, loading = (table.iloc[0] for table in replay(net, as_loads([every])))
        element, index, limit = cause.split(".")
        value = vm[int(index)] if element == "bus" else loading[element, int(index)]
        assert (value > net[element].at[int(index), limit]) == limit.startswith("max")


def test_without_headroom_a_grid_with_no_device_is_refused():
    with pytest.raises(hp.InputError, match="headroom"):
        hp.envelopes(*street())


def test_where_the_grid_sets_no_limit_the_connection_or_the_switchgear_does():
    net, profiles = street()
    pp.create_load(net, 0, 0.002)
    net.bus.loc[0, "max_export_mw"], profiles["load.3.p_mw"] = 0.5, 0.002
    found = hp.envelopes(net, profiles, headroom=True)
    assert found.ok and "default_connection" in codes_of(found.notes)
    assert found.limits.filter(like="bus.0.").iloc[0].tolist() == pytest.approx([138.564, 0.5])
    assert found.set_by.filter(like="bus.0.").iloc[0].tolist() == ["switchgear", "connection"]


def test_the_limits_of_the_grid_are_the_band_of_the_cases_plant_at_each_step():
    net, profiles = street()
    case = Case.of(net, profiles, {"curtail": True})
    narrower = case.plant.operation.within(np.array([0.0, 0.02]), np.array([0.0, 10.0]))
    case.plant = replace(case.plant, operation=narrower)
    limits = envelopes_of(case, "proportional", headroom=True).limits
    for step, (highest, most) in enumerate([(1.05, 30.0), (1.03, 20.0)]):
        vm, loading = replay(net, as_loads(corners(limits.iloc[step])))
        assert highest - 4e-4 < vm.max(axis=None) <= highest + 1e-4
        assert most - 0.4 < loading["line", 2].max() <= most + 0.1


def test_by_phase_unknown_power_flows_on_the_phases_that_a_customer_uses():
    net, profiles = street()
    with_zero_sequence(net).load["phase"] = ["a", "b", "a"]
    pp.create_storage(net, 3, 0.0, 0.01, soc_percent=50.0, min_p_mw=-0.001, max_p_mw=0.001)
    net.storage["phase"] = "c"
    found = hp.envelopes(net, profiles, headroom=True)
    assert found.ok and "spread equally" in repr(found).splitlines()[-1]
    pp.create_loads(net, [2, 3, 4, 3], 0.0, phase=["a", "b", "a", "c"])
    # The third house is on a cable of its own, and follows the first.
    more = corners(found.limits.iloc[0])[[0, 2, 5, 7] * 2] - 0.002
    battery = np.repeat([-0.001, 0.001], 4)
    more[:, 1] = (more[:, 1] - battery) / 2
    tried = as_loads(np.c_[more, more[:, 1]], first=3).assign(**{"storage.0.p_mw": battery})
    vm, loading = replay_by_phase(net, tried)
    assert 0.9499 <= vm.min(axis=None) < 0.9505 and vm.max(axis=None) <= 1.0501
    assert 29.6 < loading["a", "line", 2].max() <= 30.1


def test_opendss_keeps_the_voltages_and_the_neutrals_rating_at_every_corner(tmp_path):
    net = hp.load_grid(path := write_feeder(tmp_path, text=STREET))
    found = hp.envelopes(net, headroom=True)
    assert found.ok and "line.2.max_loading_percent.n" in set(found.set_by.iloc[0])
    names = net.bus.name[[int(name.split(".")[1]) for name in found.limits.filter(like="import")]]
    dss, amps = plain_opendss(path), []
    for power_mw in corners(found.limits.iloc[0]):
        dss([f"edit load.{n} kw={1e3 * mw} kvar=0" for n, mw in zip(names, power_mw, strict=True)])
        dss("solve")
        assert vm_pu(dss, net).between(0.8999, 1.1001).all()
        dss.Circuit.SetActiveElement("line.thin")
        amps.append(max(dss.CktElement.CurrentsMagAng()[::2]))
    assert 19.7 < max(amps) <= 20.02


def test_with_a_tap_control_the_envelopes_hold_in_either_order_and_use_the_tap():
    net = substation(max_vm_pu=1.05)
    net.bus["min_vm_pu"] = 0.95
    net.ext_grid["vm_pu"], net.trafo[["tap_min", "tap_max"]] = 0.97, [-4, 4]
    net.load["p_mw"], net.sgen["p_mw"] = 1.0, 1.0
    profiles = day_profiles(net, steps=2)
    frozen = hp.envelopes(net, profiles, headroom=True).limits
    DiscreteTapControl(net, 0, 1.0, 1.02)
    found = hp.envelopes(net, profiles, headroom=True)
    assert found.ok and (found.limits.iloc[:, 0] > 1.3 * frozen.iloc[:, 0]).all()
    net.load["p_mw"], net.sgen["p_mw"] = 0.0, 0.0
    for order in ([0, 1], [1, 0]):
        power = [corners(found.limits.iloc[step])[end, 0] for step, end in enumerate(order)]
        tried = profiles.filter(like="q_mvar").assign(**{"storage.0.p_mw": power})
        assert (abs(timeseries(net, profiles.index, tried) - 1) <= 0.0501).all(axis=None)
