"""Schedules and studies of OpenDSS feeders, replayed by OpenDSS running the script itself."""

import numpy as np
import pandas as pd
import pytest

import hadmm_pp as hp
from hadmm_pp.model.notes import caveat
from tests.feeders import CENTRE_TAP, FOUR_WIRES, IEEE13, replayed, vm_pu, write_feeder

BATTERIES = """
new storage.shed phases=1 bus1=shed.1.4 kv=0.23 kwrated=6 kwhrated=60 %stored=50 %idlingkw=0
new storage.both phases=2 bus1=can.1.2 kv=0.208 kwrated=3 kwhrated=20 %stored=50 %idlingkw=0
new storage.across phases=1 bus1=end.1.2 conn=delta kv=0.4 kwrated=3 kwhrated=20 %stored=50
~ %idlingkw=0
new storage.all bus1=shed.1.2.3.4 kv=0.4 kwrated=3 kwhrated=20 %stored=50 %idlingkw=0
"""
CAPACITOR_CONTROL = """
new capcontrol.k element=line.rg60_632 capacitor=675 type=time on=6.5 off=21.5
"""
LIMITS = {"min_vm_pu": 0.88, "max_vm_pu": 1.08}


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    """A feeder with a neutral, a centre tap, and a battery in every kind of connection."""
    path = write_feeder(tmp_path_factory.mktemp("street"), FOUR_WIRES, CENTRE_TAP, BATTERIES)
    net = hp.load_grid(path)
    return path, net, hp.schedule(net, **LIMITS)


def test_a_schedule_has_the_voltages_that_opendss_gives_it(street):
    path, net, result = street
    assert result.status == "feasible" and len(result.before.violations)
    assert (abs(result.setpoints).max() > 1e-4).sum() >= 3
    for step, dss in enumerate(replayed(path, net, result.setpoints)):
        ours = result.after.vm_pu_by_phase.iloc[step].sort_index()
        np.testing.assert_allclose(ours, vm_pu(dss, net), atol=1e-6)


def test_the_central_solver_agrees(street):
    _, net, result = street
    central = hp.schedule(net, method="central", **LIMITS)
    assert result.objective_eur == pytest.approx(central.objective_eur, rel=1e-3)


def test_validate_takes_opendss_at_every_step(street):
    _, net, result = street
    assert "valid: every limit is kept, by OpenDSS" in repr(
        hp.validate(net, None, result.setpoints, **LIMITS)
    )
    idle = hp.validate(net, None, 0 * result.setpoints, **LIMITS)
    np.testing.assert_allclose(idle.vm_pu_by_phase, result.before.vm_pu_by_phase, atol=1e-6)
    assert not idle.ok


def test_a_saved_result_opens_without_the_script(street, tmp_path):
    path, _, result = street
    result.save(tmp_path / "out")
    moved = path.rename(path.with_suffix(".moved"))
    try:
        loaded = hp.load_result(tmp_path / "out")
        pd.testing.assert_frame_equal(loaded.first_predicted, result.first_predicted, atol=1e-7)
    finally:
        moved.rename(path)


def test_the_limit_of_a_lateral_is_out_of_reach_and_storage_is_advised(street):
    result = hp.schedule(street[1], min_vm_pu=0.9, max_vm_pu=1.08)
    assert result.status == "infeasible" and "hut" in set(
        result.net.bus.name[result.violations["index"]]
    )
    assert len(result.extra_storage)


def test_any_power_within_the_envelopes_keeps_the_limits(street):
    path, net, result = street
    limits = {"min_vm_pu": 0.82, "max_vm_pu": 1.15}
    envelopes, random = hp.envelopes(net, **limits), np.random.default_rng(0)
    assert envelopes.failed.empty
    for seed in range(3):
        prices = pd.DataFrame(random.uniform(20, 400, (4, 1)), result.profiles.index, ["price.buy"])
        prices["price.sell"] = prices["price.buy"] - 10 - seed
        free = {"min_vm_pu": 0.5, "max_vm_pu": 1.5, "max_loading_percent": 1e3}
        inside = hp.schedule(net, [envelopes.limits, prices], **free)
        assert inside.status == "feasible"
        for dss in replayed(path, net, inside.setpoints):
            assert vm_pu(dss, net).between(0.82 - 1e-4, 1.15 + 1e-4).all()


def test_regulators_and_capacitors_act_under_the_schedule_as_in_opendss(tmp_path):
    path = write_feeder(tmp_path, CAPACITOR_CONTROL, text=IEEE13.read_text())
    net = hp.load_grid(path)
    result = hp.schedule(net)
    controls = result.after.controls
    assert result.status == "feasible" and (controls.nunique() > 1).all()
    for step, dss in enumerate(replayed(path, net, result.setpoints, hours=1)):
        positions = [control.TapNumber() for control in dss.RegControls]
        dss.Capacitors.Name("675")
        assert controls.iloc[step].tolist() == [*positions, *dss.Capacitors.States()]
        ours = result.after.vm_pu_by_phase.iloc[step].sort_index()
        np.testing.assert_allclose(ours, vm_pu(dss, net), atol=1e-6)


def test_controls_start_where_the_script_leaves_them_and_can_be_frozen(tmp_path):
    text = IEEE13.read_text()
    solved = hp.load_grid(write_feeder(tmp_path, "solve", "set controlmode=off", text=text))
    assert solved.trafo.tap_pos[:3].tolist() != [10, 8, 11]
    assert hp.violations(solved).controls is None
    net = hp.load_grid(write_feeder(tmp_path, text=text))
    frozen = hp.violations(net, run_control=False)
    assert "controls frozen" in caveat(frozen.notes) and frozen.controls is None
    off = hp.violations(hp.load_grid(write_feeder(tmp_path, "set controlmode=off", text=text)))
    pd.testing.assert_frame_equal(frozen.steps, off.steps)


def test_a_feeder_has_no_balanced_model(street):
    with pytest.raises(hp.InputError, match="has no balanced model"):
        hp.violations(street[1], phases=1)


def test_controls_that_hunt_are_refused(tmp_path):
    hunting = "new capcontrol.k element=line.692_675 terminal=2 capacitor=675 type=voltage"
    script = write_feeder(tmp_path, hunting, "~ ptratio=20 on=130 off=110", text=IEEE13.read_text())
    with pytest.raises(hp.PowerFlowError, match="controls do not settle at 2016-06-21 00:00"):
        hp.violations(hp.load_grid(script))
