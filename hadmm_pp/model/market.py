"""The prosumers' side of the problem: meters, devices and costs."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hadmm_pp.model import tuning
from hadmm_pp.model.agents import Agents, OwnLoads
from hadmm_pp.model.arrays import Floats, Ints, sum_by, zeroed
from hadmm_pp.model.costs import Cost, PiecewiseLinear, Power, Quadratic
from hadmm_pp.model.devices import Dispatch, Inverters, Meters, Stores, phase_shares
from hadmm_pp.model.tariffs import CONNECTION_TOLERANCE_MW, ConnectionLimits, FeedInPremium


@dataclass(frozen=True)
class Market:
    """The meters, their devices and the terms of the objective, over steps that last `hours`.

    Attributes:
        island_mw: `[island, step]`, the power of an island's meters with every device at zero.
        price_scale: The typical size of a marginal cost, in EUR/MWh; never zero.
        turnover_eur: The scale that an optimality gap is a share of.
        loss_price: The price of the grid's losses, which `LinearGrid.losses` models.
        premium: The concave part of the bills. `convex` replaces it.
        connection: Limits on the power of each bus's meters. `penalised` makes a cost of them.
        own: The user's own prosumers, whose loads are no part of the meters' `base_mw`.
        objective: The user's own system objective, with an agent for each island. Its `pull` is the
            `system_cost`.
    """

    meters: Meters
    stores: Stores
    inverters: Inverters
    costs: tuple[Cost, ...]
    hours: float
    island_mw: Floats
    price_scale: float
    turnover_eur: float
    loss_price: float = 0.0
    premium: FeedInPremium | None = None
    connection: ConnectionLimits | None = None
    own: OwnLoads | None = None
    objective: Agents | None = None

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
        loss_price: float = 0.0,
        premium: FeedInPremium | None = None,
        connection: ConnectionLimits | None = None,
    ) -> "Market":
        """`scale` is the turnover, or the dispatch whose absolute costs give it."""
        island_mw = sum_by(meters.island, meters.base_mw, islands)
        at_rest = {"meter": meters.base_mw, "island": island_mw}
        price = sum(c.typical_price(at_rest[c.on]) for c in costs if c.on in at_rest) or 1.0
        market = cls(
            meters,
            stores,
            inverters,
            costs,
            hours,
            island_mw,
            price,
            0.0,
            loss_price,
            premium,
            connection,
        )
        turnover = market.traded_eur(scale) if isinstance(scale, Dispatch) else scale
        return replace(market, turnover_eur=turnover)

    def traded_eur(self, dispatch: Dispatch) -> float:
        """The turnover, if this dispatch is the uncontrolled one."""
        hours, stores, powers = self.hours, self.stores, self.powers(dispatch)
        traded = np.abs(self.bills_eur(dispatch)).sum()
        traded += hours * sum(c.value(powers[c.on]).sum() for c in self.costs if c.on != "meter")
        traded += sum(abs(each.stated_eur) for each in dispatch.choices)
        # Where little flows without the devices, what they could trade sets the scale.
        span = stores.max_mw.sum() - stores.min_mw.sum()
        span += self.steps * self.own.size_mw.sum() if self.own else 0.0
        return float(max(traded, 0.01 * hours * self.price_scale * span, 1e-9))

    @property
    def certifiable(self) -> bool:
        """Whether duals prove a lower bound. If not, gaps and proofs are estimates, to stop by."""
        return not self.objective and (not self.own or (self.own.bounded and not self.premium))

    @property
    def steps(self) -> int:
        return self.island_mw.shape[1]

    @property
    def hourly_turnover_eur(self) -> float:
        return self.turnover_eur / (self.hours * self.steps)

    @cached_property
    def system_cost(self) -> Quadratic | None:
        """The system objective, if there is one."""
        return next((c for c in self.costs if isinstance(c, Quadratic) and c.on == "island"), None)

    @cached_property
    def meter_costs(self) -> tuple[Cost, ...]:
        """The costs on meters: all piecewise-linear ones as one, and then the others."""
        others = (c for c in self.costs if c.on == "meter" and not isinstance(c, PiecewiseLinear))
        return (self.piecewise("meter"), *others)

    @property
    def curtailable(self) -> Ints:
        """The inverters of generators that can be curtailed at some step."""
        return np.flatnonzero((self.inverters.store < 0) & self.inverters.max_mw.any(axis=1))

    def piecewise(self, on: Power) -> PiecewiseLinear:
        return PiecewiseLinear.total(self.costs, on, self.steps)

    def device_mw(self, dispatch: Dispatch) -> Floats:
        """The power of each meter's devices."""
        count = len(self.meters)
        power = sum_by(self.stores.meter, dispatch.store_mw, count)
        if len(self.inverters):
            sum_by(self.inverters.meter, dispatch.inverter_mw, count, power)
        if self.own and dispatch.own:
            sum_by(self.own.meter, dispatch.own.power_mw, count, power)
        return power

    def powers(self, dispatch: Dispatch) -> dict[Power, Floats]:
        """Each table of powers that a cost can be a function of."""
        metered = self.device_mw(dispatch)
        island = self.island_mw + sum_by(self.meters.island, metered, len(self.island_mw))
        metered += self.meters.base_mw
        devices = dispatch.store_mw, dispatch.inverter_mw
        return {"meter": metered, "store": devices[0], "curtailment": devices[1], "island": island}

    def terms_eur(self, dispatch: Dispatch) -> dict[str, float]:
        """Each cost over the whole horizon, by name. The grid's losses are not among them."""
        powers, terms = self.powers(dispatch), dict[str, float]()
        values = [(cost.name, cost.summed(powers[cost.on])) for cost in self.costs]
        if self.premium:
            values.append(("bills", float(self.premium.value(powers["meter"]).sum())))
        for name, value in values:
            terms[name] = terms.get(name, 0.0) + self.hours * value
        for name, choices in (
            ("own prosumers", dispatch.own),
            ("own objective", dispatch.objective),
        ):
            if choices and choices.agents.states_costs:
                terms[name] = choices.stated_eur
        return terms

    def separable_cost_eur(self, dispatch: Dispatch) -> tuple[float, Floats]:
        """The costs without the system objective, and the devices' power by island and step.

        Both can be summed over the parts of a market. The system objective cannot, so
        `system_cost_eur` finds it from the summed power.
        """
        powers = self.powers(dispatch)
        hourly = sum(c.summed(powers[c.on]) for c in self.costs if c is not self.system_cost)
        hourly += self.premium.value(powers["meter"]).sum() if self.premium else 0.0
        stated_eur = sum(each.stated_eur for each in dispatch.choices)
        return self.hours * float(hourly) + stated_eur, (powers["island"] - self.island_mw).ravel()

    def system_cost_eur(self, device_mw: Floats) -> float:
        """The system objective, at the power of `separable_cost_eur` summed over all parts."""
        power = self.island_mw + device_mw.reshape(self.island_mw.shape)
        return self.hours * self.system_cost.summed(power) if self.system_cost else 0.0

    def objective_eur(self, dispatch: Dispatch) -> float:
        """For comparing dispatches: it has the estimates of costs that agents do not state."""
        return sum(self.terms_eur(dispatch).values()) + dispatch.unstated_eur

    def bills_eur(self, dispatch: Dispatch) -> Floats:
        """What each meter pays at each step."""
        power = self.meters.base_mw + self.device_mw(dispatch)
        paid = self.premium.value(power) if self.premium else 0 * power
        return self.hours * sum((c.value(power) for c in self.costs if c.on == "meter"), paid)

    def keeps_connection(self, dispatch: Dispatch) -> bool:
        if not self.connection:
            return True
        violation = self.connection.violation_mw(self.meters.base_mw + self.device_mw(dispatch))
        return bool(violation.max() <= CONNECTION_TOLERANCE_MW)

    def convex(self, near: Dispatch | None = None) -> "Market":
        """With the premium made linear: a lower bound, or an upper one that is exact at `near`."""
        if not self.premium:
            return self
        stores, inverters, base_mw = self.stores, self.inverters, self.meters.base_mw
        if near is None:
            generator = (inverters.store < 0)[:, None]
            reach = sum_by(self.own.meter, self.own.size_mw, len(base_mw)) if self.own else 0.0
            least, most = (
                base_mw + self.device_mw(Dispatch(store, generator * cut, cut)) + way * reach
                for store, cut, way in (
                    (stores.min_mw, inverters.min_mw, -1),
                    (stores.max_mw, inverters.max_mw, 1),
                )
            )
            linear = self.premium.chord(least, most)
        else:
            linear = self.premium.tangent(base_mw + self.device_mw(near))
        return replace(self, costs=(*self.costs, linear), premium=None)

    def penalised(self, multiple: float = 1.0) -> "Market":
        """With the connection limits as a cost, at this multiple of their first exact penalty."""
        if not self.connection:
            return self
        price = multiple * tuning.CONNECTION_PENALTY * self.price_scale
        return replace(self, costs=(*self.costs, *self.connection_costs(price)))

    def connection_costs(self, price: float, widened_mw: float = 0.0) -> tuple[Cost, ...]:
        """The `penalties` of the connection limits, if there are any."""
        if not self.connection:
            return ()
        meters = np.append(self.stores.meter, self.inverters.meter[self.curtailable])
        meters = np.append(meters, self.own.meter) if self.own else meters
        flexible = np.bincount(meters, minlength=len(self.meters)) > 0
        return self.connection.penalties(self.meters.base_mw, flexible, price, widened_mw)

    def node_power(
        self, dispatch: Dispatch, nodes: int, phases: int = 1, out: Floats | None = None
    ) -> Floats:
        """The linear grid's input, `[node, flow, step]`."""
        total = zeroed(out, (nodes, 2 * phases, self.steps))

        def add(devices: Stores | Inverters | OwnLoads, power: Floats, first_flow: int) -> None:
            flow: Ints = 2 * phases * devices.node + first_flow
            if phases > 1:
                shares = phase_shares(devices.phase, phases)
                device, phase = np.nonzero(shares)
                flow, power = flow[device] + phase, power[device] * shares[device, phase, None]
            sum_by(flow, power, 2 * phases * nodes, total.reshape(-1, self.steps))

        add(self.stores, dispatch.store_mw, 0)
        add(self.inverters, dispatch.inverter_mw, 0)
        add(self.inverters, dispatch.inverter_mvar, phases)
        if self.own and dispatch.own:
            add(self.own, dispatch.own.power_mw, 0)
        return total
