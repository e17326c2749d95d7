"""The prosumers' side of ADMM: their problem as blocks, each with a cheap proximal step.

A block is one power profile: a store's, a generator's curtailment, a user's own prosumer's, an
inverter's P or Q, or the sum of a meter's devices under one cost. A meter with only one store, one
curtailed generator or both has its tariff inside their step, and needs no block for it. A meter
whose devices are on several nodes has a sum, and a block under each cost, for each of them.
"""

from dataclasses import dataclass, replace

import numpy as np

from hadmm_pp.model.arrays import Floats, Ints, compact, sum_by
from hadmm_pp.model.costs import Cost
from hadmm_pp.model.devices import Dispatch, phase_shares
from hadmm_pp.model.market import Market
from hadmm_pp.model.problem import Duals
from hadmm_pp.solve.prox.agents import AgentStep
from hadmm_pp.solve.prox.inverter import InverterStep
from hadmm_pp.solve.prox.prosumer import ProsumerStep


@dataclass(frozen=True)
class Coupling:
    """How blocks are tied to each other and to the grid. Arrays have a row for each block.

    Attributes:
        node: Where it is connected.
        original: The first block with the same power. Its copies must equal it, and the fields
            below speak of originals only.
        meter: The number of the sum that it is a part of, or -1. A sum has one meter and one node.
        sign: 1 for a device in that sum, and -1 for the meter's own block. The sum must be zero.
        flow: The first of its node's P or Q in the grid's input, flattened over nodes, or -1.
        shares: `[block, phase]`, how its power is divided from there on.
    """

    node: Ints
    original: Ints
    meter: Ints
    sign: Floats
    flow: Ints
    shares: Floats


def _consecutive(*counts: int) -> list[slice]:
    ends = np.cumsum(counts).tolist()
    return [slice(end - count, end) for count, end in zip(counts, ends, strict=True)]


@dataclass(frozen=True)
class _MeterStep:
    """One cost on some `meters`, and the `rows` of their blocks.

    `place` gives each block's meter among those. The cost is on the total of a meter's blocks.
    """

    cost: Cost
    meters: Ints
    base_mw: Floats
    rows: slice
    place: Ints

    def _total(self, values: Floats) -> Floats:
        return sum_by(self.place, values, len(self.meters))

    def prox(self, centre: Floats, rho: Floats) -> Floats:
        """The proximal point of each block.

        A meter's blocks all move at one price. So their total takes the cost's own step, with the
        harmonic sum of their rho, and each takes a share of the move in proportion to `1 / rho`.
        """
        if len(self.place) == len(self.meters):
            return self.cost.prox(centre + self.base_mw, rho) - self.base_mw
        total, total_rho = self.base_mw + self._total(centre), 1 / self._total(1 / rho)
        return centre - (total_rho * (total - self.cost.prox(total, total_rho)))[self.place] / rho

    def marginal(self, y: Floats, rho: Floats) -> Floats:
        """Each meter's marginal cost. At the optimum, all its blocks have the same dual."""
        return -self._total(y / rho) / self._total(1 / rho)


class Blocks:
    """The blocks of a market, and their state in ADMM, with a row for each and a column a step.

    `x` is each block's own choice, `z` the consensus, `y` the dual (the price that the block pays)
    and `rho` the penalty. Rows are the `devices`, which are stores, curtailment and the user's own
    prosumers, and then inverters' P, their Q, and meters. The solver takes the step of the user's
    own `objective`, which is no row.
    """

    def __init__(self, market: Market, phases: int) -> None:
        stores, inverters, meters = market.stores, market.inverters, len(market.meters)
        self._curtailed = market.curtailable
        self._rated = np.flatnonzero(np.isfinite(inverters.rating_mva))
        parts = [
            (x.meter, x.node, x.phase) for x in (stores, inverters, market.own) if x is not None
        ]
        places = [np.array(part) for part in parts]
        places[1] = places[1][:, self._curtailed]
        self._device_meter, self._device_node, self._device_phase = np.hstack(places)
        self._built_in = slice(len(stores) + len(self._curtailed))
        self._own = slice(self._built_in.stop, len(self._device_meter))
        storing, curtailing, owning = (
            np.bincount(meter, minlength=meters)
            for meter in np.split(self._device_meter, [len(stores), self._own.start])
        )
        self._billed = (storing <= 1) & (curtailing <= 1) & (owning == 0)
        active = storing + curtailing + owning > 0
        # A group is the devices of one meter on one node. Each cost has a block for some groups.
        key = self._device_meter * (self._device_node.max(initial=0) + 1) + self._device_node
        _, first, self._device_group = np.unique(key, return_index=True, return_inverse=True)
        self._group_meter, self._group_node = self._device_meter[first], self._device_node[first]
        applies = [cost.applies(meters) for cost in market.meter_costs[1:]]
        self._costed = [np.flatnonzero(x[self._group_meter]) for x in (~self._billed, *applies)]
        self._passive = np.flatnonzero(~active)

        self.devices, self.inverters, *self._meter_rows = _consecutive(
            len(self._device_meter), 2 * len(self._rated), *map(len, self._costed)
        )
        count = self._meter_rows[-1].stop
        self.x, self.z, self.y, self.rho = np.zeros((4, count, market.steps))
        self.coupling = self._coupling(market, phases)
        self._load(market)
        self.size_mw = self._sizes_mw()[:, None]  # a typical power for each block

    def _coupling(self, market: Market, phases: int) -> Coupling:
        stores, inverters, count = market.stores, market.inverters, len(self.x)
        original, sign = np.arange(count), np.ones(count)
        meter, flow, phase = np.full((3, count), -1)
        active, reactive = np.split(np.arange(count)[self.inverters], 2)
        rated, costed = inverters.node[self._rated], np.concatenate(self._costed)
        node = np.concatenate([self._device_node, rated, rated, self._group_node[costed]])
        flow[self.devices] = 2 * phases * self._device_node
        flow[reactive] = 2 * phases * rated + phases
        phase[self.devices] = self._device_phase
        phase[reactive] = inverters.phase[self._rated]

        device = inverters.store.copy()
        device[self._curtailed] = len(stores) + np.arange(len(self._curtailed))
        original[active] = np.where(device[self._rated] >= 0, device[self._rated], active)

        summed, first, which = np.unique(costed, return_index=True, return_inverse=True)
        number, sum_row = np.full(len(self._group_meter), -1), self.inverters.stop + first
        number[summed] = meter[sum_row] = np.arange(len(summed))
        original[self.inverters.stop :], sign[sum_row] = sum_row[which], -1.0
        meter[self.devices] = number[self._device_group]
        return Coupling(node, original, meter, sign, flow, phase_shares(phase, phases))

    def load(self, market: Market) -> None:
        """Take new bounds and prices for the same devices and kinds of cost."""
        if market is not self._market:
            self._load(market)

    def _load(self, market: Market) -> None:
        self._market = market
        costs = tuple(c.take(self._curtailed) if c.on == "curtailment" else c for c in market.costs)
        generators, base_mw = market.inverters.take(self._curtailed), market.meters.base_mw
        self._prosumer_step = ProsumerStep(market.stores, generators, costs, base_mw, self._billed)
        self._inverter_step = InverterStep(market.inverters.take(self._rated))
        self._steps = ((self._prosumer_step, self._built_in), (self._inverter_step, self.inverters))
        self._own_step = AgentStep(market.own) if market.own else None
        self.objective = AgentStep(market.objective) if market.objective else None
        self._meter_steps = []
        for cost, groups, rows in zip(
            market.meter_costs, self._costed, self._meter_rows, strict=True
        ):
            meters, place = np.unique(self._group_meter[groups], return_inverse=True)
            self._meter_steps.append(
                _MeterStep(cost.take(meters), meters, base_mw[meters], rows, place)
            )
        passive = base_mw[self._passive]
        self._passive_cost = sum(
            float(c.take(self._passive).value(passive).sum())
            for c in market.costs
            if c.on == "meter"
        )

    def resume(self, earlier: "Blocks", by: int) -> bool:
        """Start from the state of a horizon `by` steps earlier, if it had the same blocks."""
        ties = zip(vars(earlier.coupling).values(), vars(self.coupling).values(), strict=True)
        if not all(np.array_equal(*pair) for pair in ties):
            return False
        steps = np.minimum(by + np.arange(self.x.shape[1]), earlier.x.shape[1] - 1)
        for name in ("x", "z", "y", "rho"):
            getattr(self, name)[:] = getattr(earlier, name)[:, steps]
        return True

    def _sizes_mw(self) -> Floats:
        stores, inverters = self._market.stores, self._market.inverters
        store, cut = (
            np.maximum(compact(x.max_mw).max(axis=1), -compact(x.min_mw).min(axis=1))
            for x in (stores, inverters)
        )
        device, rating = np.append(store, cut[self._curtailed]), inverters.rating_mva[self._rated]
        if own := self._market.own:
            device = np.append(device, own.size_mw)
        by_group = sum_by(self._device_group, device, len(self._group_meter))
        sizes = [device, rating, rating, *(by_group[groups] for groups in self._costed)]
        return np.maximum(np.concatenate(sizes), 1e-9)

    def prox(self) -> None:
        """Update `x`: each block minimises its cost plus `y * x + rho / 2 * (x - z) ** 2`."""
        z, y, rho = self.z, self.y, self.rho
        for step, rows in self._steps:
            step(z[rows], y[rows], rho[rows], self.x[rows])
        if self._own_step:
            rows = self._own
            self.x[rows] = self._own_step(z[rows] - y[rows] / rho[rows], rho[rows])
        for meter_step in self._meter_steps:
            if len(meter_step.meters):
                rows = meter_step.rows
                self.x[rows] = meter_step.prox(z[rows] - y[rows] / rho[rows], rho[rows])

    def dispatch(self) -> Dispatch:
        """The last `x`, with every device within its own bounds."""
        x = self.x
        inverters, stores = self._market.inverters, len(self._market.stores)
        dispatch = Dispatch.of_stores(x[:stores].copy(), inverters)
        dispatch.inverter_mw[self._curtailed] = x[stores : self._built_in.stop]
        if len(rated := self._rated):
            wanted = np.split(x[self.inverters], 2)[1]
            active = dispatch.store_mw, dispatch.inverter_mw[rated]
            dispatch.inverter_mvar[rated] = self._inverter_step.fit(*active, wanted)
        own, objective = (x.choices() if x else None for x in (self._own_step, self.objective))
        return replace(dispatch, own=own, objective=objective)

    def duals(self) -> tuple[tuple[Floats, ...], Floats]:
        """The prices inside the prosumers, as `Duals.meter` and `Duals.inverter` hold them."""
        by_meter = tuple(np.zeros(self._market.meters.base_mw.shape) for _ in self._costed)
        for price, step in zip(by_meter, self._meter_steps, strict=True):
            price[step.meters] = step.marginal(self.y[step.rows], self.rho[step.rows])
        inverter = np.zeros(self._market.inverters.min_mw.shape)
        inverter[self._rated] = np.split(self.y[self.inverters], 2)[0]
        return by_meter, inverter

    def prices(self, node_price: Floats) -> Floats:
        """What the blocks of devices and inverters pay at their nodes."""
        coupling, rows = self.coupling, slice(self.inverters.stop)
        flat = node_price.reshape(-1, self._market.steps)
        by_phase = flat[coupling.flow[rows, None] + np.arange(coupling.shares.shape[1])]
        return np.einsum("bp,bpt->bt", coupling.shares[rows], by_phase)

    def minimum(self, price: Floats, duals: Duals, near: Dispatch) -> float:
        """A lower bound on the prosumers' hourly costs plus their power at these `prices`.

        The prices that tie a meter's blocks together may be anything, and the bound still holds.
        Those in `duals` make it tight. `near` breaks ties, and `price` is overwritten.
        """
        market, coupling = self._market, self.coupling
        total = self._passive_cost
        for step, marginal in zip(self._meter_steps, duals.meter, strict=True):
            if len(step.meters):
                marginal, least = step.cost.dual(marginal[step.meters])
                total += least + (marginal * step.base_mw).sum()
                by_meter = sum_by(step.meters, marginal, len(market.meters))
                price[self.devices] += by_meter[self._device_meter]

        active = np.split(np.arange(len(price))[self.inverters], 2)[0]
        copy = coupling.original[active] != active
        price[active] = duals.inverter[self._rated] * copy[:, None]
        price[coupling.original[active[copy]]] -= price[active[copy]]
        total += self._inverter_step.bound(price[self.inverters])

        if market.own and near.own:
            total += market.own.minimum(price[self._own], near.own)

        centre = np.ascontiguousarray(np.vstack([near.store_mw, near.inverter_mw[self._curtailed]]))
        slight = 1e-6 * market.price_scale / self.size_mw[self._built_in]
        return float(total + self._prosumer_step.bound(price[self._built_in], centre, slight))
