"""pandapower's controllers from step to step, against `run_timeseries`."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower import control
from pandapower.control.basic_controller import Controller

import hadmm_pp as hp
from hadmm_pp.model.notes import caveat
from tests.control_nets import const, controlled_net, der, feeder, prices, timeseries, volt_var


def assert_scan_agrees(net, time, judged=None):
    scan, vm_pu = hp.violations(net), timeseries(judged or net, time)
    np.testing.assert_allclose(scan.steps.max_vm_pu, vm_pu.max(axis=1), atol=1e-7)
    np.testing.assert_allclose(scan.steps.min_vm_pu, vm_pu.min(axis=1), atol=1e-7)
    return scan


def with_pv(seed=0, steps=4):
    net, sun = feeder(seed, steps)
    const(net, "sgen", "p_mw", sun)
    return net, sun.index


@pytest.mark.parametrize("seed", [3, 10])
def test_random_nets_agree_on_the_scheduled_setpoints(seed, tmp_path):
    net, time = controlled_net(seed, steps=2, in_file=seed % 3 == 0)
    given, before = net, pp.to_json(net)
    if seed % 3 == 0:
        pp.to_json(net, str(tmp_path / "net.json"))
        given = hp.load_grid(tmp_path / "net.json")
    result = hp.schedule(given, prices=prices(time))
    assert pp.to_json(net) == before
    vm_pu = timeseries(net, time, result.setpoints)
    np.testing.assert_allclose(result.after.vm_pu, vm_pu[result.after.vm_pu.columns], atol=1e-7)


def test_a_continuous_tap_is_not_rounded():
    net, time = with_pv(steps=2)
    control.ContinuousTapControl(net, 5, 1.007, tol=1e-6)
    positions = assert_scan_agrees(net, time).controls["trafo.5.tap_pos"]
    assert (abs(positions - positions.round()) > 0.1).any()


def test_const_control_sets_columns_other_than_power():
    net, time = with_pv()
    net.load.loc[17, "in_service"] = False
    pp.create_gen(net, 25, 1.0, index=3)
    pp.create_ward(net, 31, 1.0, 0.0, 0.1, 0.0)
    pp.create_motor(net, 31, 1.0, 0.8)
    for table, column, index, values in (
        ("load", "in_service", 17, [False, True, False, True]),
        ("shunt", "step", 4, [1, 2, 3, 2]),
        ("shunt", "in_service", 4, [True, False, True, True]),
        ("gen", "vm_pu", 3, [1.0, 1.01, 1.02, 0.99]),
        ("gen", "scaling", 3, [1.0, 0.0, 2.0, 0.5]),
        ("line", "x_ohm_per_km", 0, [0.1, 0.2, 0.3, 0.1]),
        ("line", "max_i_ka", 0, [0.4, 0.05, 0.4, 0.4]),
        ("ext_grid", "va_degree", 2, [0.0, 5.0, 0.0, -5.0]),
        ("ward", "qs_mvar", 0, [0.0, 1.0, 2.0, -1.0]),
        ("motor", "loading_percent", 0, [0.0, 50.0, 100.0, 20.0]),
    ):
        const(net, table, column, pd.DataFrame({index: values}, time))
    loading = timeseries(net, time, log=[("res_line", "loading_percent")])[1].max(axis=1)
    scan = assert_scan_agrees(net, time)
    np.testing.assert_allclose(scan.steps.max_line_loading_percent, loading, atol=1e-4)


class EveryOtherStep(Controller):
    """Has a state of its own, reads a line's result, and counts on whole numbers for steps."""

    total = 0

    def time_step(self, net, time):
        self.total, self.is_done = self.total + time, False

    def is_converged(self, net):
        return self.is_done

    def control_step(self, net):
        if self.total % 2:
            net.shunt.loc[4, "step"] = 1 + (net.res_line.p_from_mw[0] > 0) + (self.total > 1)
        self.is_done = True


def test_a_users_own_class_runs_as_it_is_and_a_saved_result_opens_without_it(tmp_path, monkeypatch):
    net, _ = with_pv()
    for each in net.controller.object:
        each.data_source.df = each.data_source.df.reset_index(drop=True)
    EveryOtherStep(net)
    steps = timeseries(net, range(4), log=[("shunt", "step")])[1][4]
    monkeypatch.setattr("hadmm_pp.study.scan._WINDOW", 12)
    assert hp.violations(net, step_minutes=360).controls["shunt.4.step"].tolist() == list(steps)
    result = hp.schedule(net, step_minutes=360)
    result.save(tmp_path)
    assert "EveryOtherStep" not in (tmp_path / "scheduled_net.json").read_text().split("unread")[0]
    loaded = hp.load_result(tmp_path)
    pd.testing.assert_frame_equal(loaded.controls, result.controls)
    vm_pu = loaded.case.powerflow.values(loaded.series[1]).vm_pu
    np.testing.assert_allclose(vm_pu, result.after.vm_pu, atol=1e-8)
    assert hp.compare_strategies(loaded).loc["selfish"].isna().all()


class Cap(Controller):
    """Halves one generator's power for the step's last power flow only, and caps another's."""

    def initialize_control(self, net):
        self.given = net.sgen.p_mw[9]
        net.sgen.loc[[9, 7], "p_mw"] = self.given / 2, min(net.sgen.p_mw[7], 1.0)

    def is_converged(self, net):
        return True

    def finalize_control(self, net):
        net.sgen.loc[9, "p_mw"] = self.given


def test_a_users_own_class_may_cut_a_profile_and_put_it_back(monkeypatch):
    net, sun = feeder(steps=3)
    const(net, "sgen", "p_mw", sun * 0 + np.array([[4.0], [0.0], [3.0]]))
    Cap(net)
    monkeypatch.setattr("hadmm_pp.study.scan._WINDOW", 6)
    controls = hp.violations(net).controls[["sgen.9.p_mw", "sgen.7.p_mw"]]
    assert controls.to_numpy().T.tolist() == [[2.0, 0.0, 1.5], [1.0, 0.0, 1.0]]


def test_a_generators_control_keeps_its_cells_and_takes_a_curtailed_power(tmp_path):
    net, sun = feeder(steps=2)
    der(net, sun[[7, 3]], q_model=volt_var(), damping_coef=1.2)
    const(net, "sgen", "p_mw", sun[[9, 5]])
    cheap = prices(sun.index).assign(**{"price.sell": -50.0})
    result = hp.schedule(net, prices=cheap, curtail=True, reactive=True)
    assert "sgen.9.q_mvar" in result.setpoints and "sgen.7.q_mvar" not in result.setpoints
    assert result.setpoints["sgen.7.p_mw"].max() < sun[7].max() - 0.1
    vm_pu = timeseries(net, sun.index, result.setpoints)
    np.testing.assert_allclose(result.after.vm_pu, vm_pu[result.after.vm_pu.columns], atol=1e-7)
    result.save(tmp_path)
    loaded = hp.load_result(tmp_path)
    np.testing.assert_allclose(
        loaded.case.settled(loaded.case.fleet.idle).controls, result.before.controls, atol=1e-9
    )


def test_what_has_two_readings_or_does_not_converge_is_refused_by_name():
    net, time = with_pv(steps=2)
    tap = control.DiscreteTapControl(net, 5, 1.0, 1.001)
    with pytest.raises(hp.InputError, match=r"\(DiscreteTapControl on trafo\) does not converge"):
        hp.violations(net)
    tap.vm_upper_pu = 1.02
    with pytest.raises(hp.InputError, match=r"trafo\.5\.tap_pos is given, but one of the grid's"):
        hp.validate(net, None, pd.DataFrame({"trafo.5.tap_pos": 0.0}, time))
    with pytest.raises(hp.InputError, match="take their controls out of service"):
        hp.schedule(net, control_taps=True)
    assert "frozen" in caveat(hp.schedule(net, control_taps=True, run_control=False).notes)
    other = control.DERController(net, 9)
    with pytest.raises(hp.InputError, match="pandapower would undo the ConstControl"):
        hp.violations(net)
    with pytest.raises(hp.InputError, match=r"sets sgen\.9\.p_mw too"):
        hp.BatteryController(net, prices(time).assign(**{"sgen.9.p_mw": 1.0}), curtail=True)
    net.controller.loc[other.index, "in_service"] = False
    control.DERController(net, 2, element="storage")
    with pytest.raises(hp.InputError, match="storage 2 is to be scheduled, but one of the grid's"):
        hp.schedule(net)
