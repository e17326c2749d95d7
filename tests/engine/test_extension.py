"""A cost and a kind of device are added from outside, as docs/development.md shows."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import hadmm_pp as hp
from hadmm_pp.devices import KINDS
from hadmm_pp.devices.kind import Kind
from hadmm_pp.grid import costs
from hadmm_pp.model.costs import Cost, Hinge, PiecewiseLinear, Quadratic
from hadmm_pp.solve.modes import nearest_physical
from tests.nets import day_profiles, keeps_limits, two_level_net


@dataclass(frozen=True)
class SquaredImport(Cost):
    weight: float

    def value(self, power):
        return self.weight * np.maximum(power, 0) ** 2

    def prox(self, centre, rho):
        return np.minimum(centre, rho * centre / (rho + 2 * self.weight))

    def dual(self, price):
        price = np.maximum(price, 0)
        return price, -(price**2).sum() / (4 * self.weight)

    def expression(self, power, unit):
        return self.weight * unit * cp.sum_squares(cp.pos(power))


def meters_of(profiles, setpoints):
    loads, pv = (profiles.filter(regex=f"^{table}.*p_mw").to_numpy() for table in ("load", "sgen"))
    return loads - pv + setpoints.to_numpy()


@pytest.mark.parametrize("method", ["sweep", "sharing"])
def test_a_new_cost_is_minimised_and_certified(monkeypatch, method):
    net = two_level_net(length=2, battery_kw=2.0)
    profiles, options = (
        day_profiles(net, steps=12),
        {"max_vm_pu": 1.05, "max_loading_percent": 100.0, "gap": 1e-6},
    )
    without = hp.schedule(net, profiles, **options)
    added = [lambda given: [SquaredImport("squared import", "meter", 3e4)]]
    monkeypatch.setattr(costs, "COSTS", costs.COSTS + added)
    found, central = (hp.schedule(net, profiles, method=m, **options) for m in (method, "central"))

    def objective(result):
        meters = meters_of(profiles, result.setpoints)
        bills = np.maximum(profiles[["price.buy"]].to_numpy() * meters, 80 * meters)
        return 2 * (bills + 3e4 * np.maximum(meters, 0) ** 2).sum()

    assert found.status == central.status == "feasible"
    assert found.gap <= 1e-6 and central.gap <= 1e-6
    assert found.objective_eur == pytest.approx(objective(found))
    assert found.objective_eur == pytest.approx(central.objective_eur, abs=1e-3)
    assert objective(found) < objective(without) - 0.05


def boiler(table):
    most, draw = table.amount("max_p_mw")[:, None], table.profiles["draw_mw"]
    gain = np.full(draw.shape, table.hours)
    return table.tank((0 * most, most), (gain, gain), table.hours * draw)


BOILER = Kind(
    table="boiler",
    plural="boilers",
    model="Boiler",
    physics=boiler,
    uncontrolled=nearest_physical,
    profiles=("draw_mw",),
    need="the demand for hot water",
)


def test_a_new_kind_of_device_is_scheduled_validated_and_simulated(monkeypatch):
    monkeypatch.setitem(KINDS, "boiler", BOILER)
    net = two_level_net(length=2)
    net["boiler"] = pd.DataFrame(
        [{"bus": 4, "max_p_mw": 0.003, "max_e_mwh": 0.03, "soc_percent": 50}]
    )
    profiles = day_profiles(net, steps=8).assign(**{"boiler.0.draw_mw": 0.001})
    for result in (hp.schedule(net, profiles), hp.simulate(net, profiles, horizon=12)):
        power = result.setpoints["boiler.0.p_mw"]
        energy = 0.015 + 3 * (power - 0.001).cumsum()
        assert power.between(0, 0.003).all() and energy.between(-1e-9, 0.03 + 1e-9).all()
        assert energy.iloc[-1] == pytest.approx(0.015, abs=1e-6)
        assert power.between_time("09:00", "15:00").sum() > 0.9 * power.sum()  # on its own PV
        assert hp.validate(net, profiles, result.setpoints).ok
    with pytest.raises(hp.InputError, match="demand for hot water cannot be met"):
        hp.schedule(net, profiles.assign(**{"boiler.0.draw_mw": 0.01}))

    as_load = two_level_net(length=2)
    as_load.load.loc[99] = as_load.load.loc[0]
    as_load.load.loc[99, ["bus", "q_mvar"]] = 4, 0.0
    setpoints = result.setpoints.rename(columns={"boiler.0.p_mw": "load.99.p_mw"})
    assert keeps_limits(as_load, profiles.drop(columns="boiler.0.draw_mw"), setpoints)


def random_cost(kind, random):
    table = random.normal(size=(5, 3, 4))
    if kind == "quadratic":
        return Quadratic("q", "meter", 0.7, table[0])
    return PiecewiseLinear("p", "meter", table[0, :1], (Hinge(*table[1:3]), Hinge(*table[3:])), 0.3)


@pytest.mark.parametrize("kind", ["quadratic", "piecewise linear"])
def test_the_four_forms_of_a_cost_agree(kind):
    random = np.random.default_rng(0)
    cost, power = random_cost(kind, random), cp.Variable((3, 4))
    centre, price, rho = *random.normal(size=(2, 3, 4)), random.uniform(0.5, 2, (3, 4))
    total = 0.1 * cost.expression(power / 0.1, 0.1)
    distance = cp.sum(cp.multiply(rho / 2, (power - centre) ** 2))
    cp.Problem(cp.Minimize(total + distance)).solve("CLARABEL")
    np.testing.assert_allclose(cost.prox(centre, rho), power.value, atol=1e-5)
    assert cost.value(power.value).sum() == pytest.approx(total.value)
    price, least = cost.dual(price)
    found = cp.Problem(cp.Minimize(total - cp.sum(cp.multiply(price, power)))).solve("CLARABEL")
    assert least == pytest.approx(found, abs=1e-6)
