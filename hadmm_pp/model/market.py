"""The prosumers' side of the problem: meters, devices and costs."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hadmm_pp.model.arrays import Floats, Ints, sum_by
from hadmm_pp.model.costs import Cost, PiecewiseLinear, Power, Quadratic
from hadmm_pp.model.devices import Dispatch, Inverters, Meters, Stores, phase_shares


@dataclass(frozen=True)
class Market:
    """The meters, their devices and the terms of the objective, over steps that last `hours`.

    Attributes:
        island_mw: `[island, step]`, the power of an island's meters with every device at zero.
        price_scale: The typical size of a marginal cost, in EUR/MWh; never zero.
        turnover_eur: The scale that an optimality gap is a share of.
    """

    meters: Meters
    stores: Stores
    inverters: Inverters
    costs: tuple[Cost, ...]
    hours: float
    island_mw: Floats
    price_scale: float
    turnover_eur: float

    def __post_init__(self) -> None:
        for cost in self.costs:
            if isinstance(cost, PiecewiseLinear):
                solvable = cost.on != "island" and not any(np.any(h.at) for h in cost.hinges)
            else:
                solvable = cost is self.system_cost
            if cost.on != "meter" and not solvable:
                raise TypeError(f"the solvers cannot take the cost {cost.name} on {cost.on}")

    @classmethod
    def of(
        cls,
        meters: Meters,
        stores: Stores,
        inverters: Inverters,
        costs: tuple[Cost, ...],
        hours: float,
        islands: int,
        scale: Dispatch | float,
    ) -> "Market":
        """`scale` is the turnover, or the dispatch whose absolute costs give it."""
        island_mw = sum_by(meters.island, meters.base_mw, islands)
        at_rest = {"meter": meters.base_mw, "island": island_mw}
        price = sum(c.typical_price(at_rest[c.on]) for c in costs if c.on in at_rest) or 1.0
        market = cls(meters, stores, inverters, costs, hours, island_mw, price, 0.0)
        if isinstance(scale, Dispatch):
            powers = market.powers(scale)
            traded = hours * sum(np.abs(cost.value(powers[cost.on])).sum() for cost in costs)
            # Where little flows without the devices, what they could trade sets the scale.
            tradable = 0.01 * hours * price * (stores.max_mw - stores.min_mw).sum()
            scale = float(max(traded, tradable, 1e-9))
        return replace(market, turnover_eur=scale)

    @property
    def steps(self) -> int:
        return self.island_mw.shape[1]

    @cached_property
    def system_cost(self) -> Quadratic | None:
        """The system objective, if there is one."""
        return next((c for c in self.costs if isinstance(c, Quadratic) and c.on == "island"), None)

    @cached_property
    def meter_costs(self) -> tuple[Cost, ...]:
        """The costs on meters: all piecewise-linear ones as one, and then the others."""
        own = (c for c in self.costs if c.on == "meter" and not isinstance(c, PiecewiseLinear))
        return (self.piecewise("meter"), *own)

    def piecewise(self, on: Power) -> PiecewiseLinear:
        return PiecewiseLinear.total(self.costs, on, self.steps)

    def device_mw(self, dispatch: Dispatch) -> Floats:
        """The power of each meter's devices."""
        count = len(self.meters)
        power = sum_by(self.stores.meter, dispatch.store_mw, count)
        if len(self.inverters):
            power += sum_by(self.inverters.meter, dispatch.inverter_mw, count)
        return power

    def powers(self, dispatch: Dispatch) -> dict[Power, Floats]:
        """All that a cost can be on."""
        metered = self.device_mw(dispatch)
        island = self.island_mw + sum_by(self.meters.island, metered, len(self.island_mw))
        metered += self.meters.base_mw
        devices = dispatch.store_mw, dispatch.inverter_mw
        return {"meter": metered, "store": devices[0], "curtailment": devices[1], "island": island}

    def terms_eur(self, dispatch: Dispatch) -> dict[str, float]:
        """Each cost over the whole horizon, by name."""
        powers = self.powers(dispatch)
        return {c.name: self.hours * float(c.value(powers[c.on]).sum()) for c in self.costs}

    def objective_eur(self, dispatch: Dispatch) -> float:
        return sum(self.terms_eur(dispatch).values())

    def bills_eur(self, dispatch: Dispatch) -> Floats:
        """What each meter pays at each step."""
        power = self.meters.base_mw + self.device_mw(dispatch)
        costs = (cost.value(power) for cost in self.costs if cost.on == "meter")
        return self.hours * sum(costs, np.zeros_like(power))

    def node_power(self, dispatch: Dispatch, nodes: int, phases: int = 1) -> Floats:
        """The linear grid's input, `[node, flow, step]`."""

        def summed(devices: Stores | Inverters, power: Floats, first_flow: int) -> Floats:
            flow: Ints = 2 * phases * self.meters.node[devices.meter] + first_flow
            if phases > 1:
                shares = phase_shares(devices.phase, phases)
                device, phase = np.nonzero(shares)
                flow, power = flow[device] + phase, power[device] * shares[device, phase, None]
            return sum_by(flow, power, 2 * phases * nodes)

        power = summed(self.stores, dispatch.store_mw, 0)
        if len(self.inverters):
            power += summed(self.inverters, dispatch.inverter_mw, 0)
            power += summed(self.inverters, dispatch.inverter_mvar, phases)
        return power.reshape(nodes, 2 * phases, -1)
