import numpy as np
import pandapower as pp
import pytest

from hadmm_pp.cases.case import Case
from hadmm_pp.circuit.linear import linearize
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.solve.sensitivity import SensitivityOperator
from tests.grid.odd_nets import odd_net
from tests.grid.test_by_phase import variant
from tests.nets import day_profiles

BALANCED = ("switched", "other injections", "voltage dependent", "gen", "radial and meshed islands")
BY_PHASE = ("asymmetric", "switched", "YNyn", "two sources")


@pytest.mark.parametrize(
    ("name", "phases"), [*((name, 1) for name in BALANCED), *((name, 3) for name in BY_PHASE)]
)
def test_it_has_the_gradient_of_the_losses_and_about_their_curvature(name, phases):
    net = odd_net(name) if phases == 1 else variant(name)
    pp.create_shunt(net, 4, 0.0, 0.01, max_step=2)
    profiles = day_profiles(net, steps=2).assign(**{f"shunt.{net.shunt.index[-1]}.step": [1, 2]})
    case = Case.of(net, profiles, {"phases": phases, "reactive": True})
    idle, random = case.fleet.idle, np.random.default_rng(0)
    p, q = (random.normal(size=(2, *a.shape)) for a in (idle.store_mw, idle.inverter_mvar))

    def moved(size):
        return Dispatch(2e-3 * p[0] + size * p[1], idle.inverter_mw, 1e-3 * q[0] + size * q[1])

    grid = linearize(case.flows(moved(0)), case.plant.node_power(moved(0)), losses=True)

    def both(size):
        power = case.plant.node_power(moved(size))
        modelled = grid.losses.mw(power, SensitivityOperator(grid).state(power))
        return np.array([modelled, case.flows(moved(size)).losses_mw().sum()])

    at, slope = both(0), both(1e-5) - both(-1e-5)
    curvature = both(3e-3) + both(-3e-3) - 2 * at
    assert at[0] == pytest.approx(at[1], rel=1e-12)
    assert slope[0] == pytest.approx(slope[1], rel=1e-5)
    assert 0.6 < curvature[0] / curvature[1] < 1.6
