"""Tap positions and shunt steps that are given as profiles."""

import numpy as np
import pandapower as pp
import pytest

import hadmm_pp as hp
from hadmm_pp.cases.case import Case
from hadmm_pp.circuit.linear import linearize
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.solve.sensitivity import SensitivityOperator
from tests.grid.odd_nets import odd_net
from tests.nets import day_profiles, keeps_limits, replay
from tests.phase_nets import replay_by_phase, unbalanced_net


def stepped(name):
    net = unbalanced_net() if name == "by phase" else odd_net(name)
    pp.create_shunt(net, 5, -0.004, max_step=3)
    moves = {"trafo.0.tap_pos": [0, 1, 1, 0], "shunt.0.step": [1, 0, 0, 3]}
    return net, day_profiles(net, steps=4).assign(**moves)


@pytest.mark.parametrize("name", ["plain", "meshed", "by phase"])
def test_the_power_flow_and_its_linear_model_follow_them(name):
    net, profiles = stepped(name)
    case = Case.of(net, profiles, {})
    flows = case.flows(case.fleet.idle)
    values = case.values(flows)
    if name == "by phase":
        found, plain = values.by_phase().values(), replay_by_phase(net, profiles)
    else:
        found, plain = (values.vm_pu, values.loading_percent), replay(net, profiles)
    for mine, theirs, tolerance in zip(found, plain, (1e-7, 1e-4), strict=True):
        np.testing.assert_allclose(mine, theirs[mine.columns], rtol=0, atol=tolerance)

    power = 1e-6 * np.random.default_rng(0).normal(size=case.fleet.idle.store_mw.shape)
    up, down = (Dispatch.of_stores(sign * power, case.fleet.market.inverters) for sign in (1, -1))
    expected = (case.flows(up).quantities[0] - case.flows(down).quantities[0]) / 2
    change = SensitivityOperator(linearize(flows)).change(case.plant.node_power(up))
    np.testing.assert_allclose(change, expected, rtol=0, atol=1e-4 * abs(expected).max())


def test_schedules_simulations_and_validations_follow_them():
    net, profiles = stepped("plain")
    results = hp.schedule(net, profiles, curtail=True), hp.simulate(net, profiles, curtail=True)
    for result in results:
        assert result.status == "feasible" and keeps_limits(net, profiles, result.setpoints)
        check = hp.validate(net, profiles, result.setpoints)
        np.testing.assert_allclose(check.ac["bus"], result.after.vm_pu, atol=1e-7)
        np.testing.assert_allclose(
            check.ac["bus"], replay(net, profiles, result.setpoints)[0], atol=1e-7
        )
