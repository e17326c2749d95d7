"""The proximal step of stores and curtailed generators, with their meters' tariffs inside it."""

import numpy as np

from hadmm_pp.model.arrays import Bools, Floats, Ints, allocating_kernel, in_threads, narrow
from hadmm_pp.model.costs import Cost, PiecewiseLinear
from hadmm_pp.model.devices import Inverters, Stores
from hadmm_pp.solve.prox.store import store_bounds, store_steps


@allocating_kernel
def _curtail(
    first: int,
    last: int,
    metering: tuple[Ints, Floats, Floats, Floats],
    generators: tuple[Ints, Floats, Floats, Floats],
    signal: tuple[Floats, Floats, Floats],
    power: Floats,
) -> None:
    """Each generator's best curtailment, beside the power that its meter's store has chosen."""
    (meter, base, kinks, slopes), (centre, price, rho) = metering, signal
    store, least, most, cut_price = generators
    steps = power.shape[1]
    free, rest = np.empty(steps), np.empty(steps)
    for g in range(first, last):
        row, penalty = len(power) - len(meter) + g, cut_price[g if len(cut_price) > 1 else 0]
        out, tariff = power[row], meter[g] if len(slopes) > 1 else 0
        for t in range(steps):
            out[t] = free[t] = centre[row, t] - (price[row, t] + penalty[t]) / rho[row, t]
        if meter[g] >= 0:
            for t in range(steps):
                rest[t] = base[meter[g], t] + (power[store[g], t] if store[g] >= 0 else 0.0)
                out[t] -= slopes[tariff, 0, t] / rho[row, t]
            for k in range(kinks.shape[1]):
                for t in range(steps):
                    beyond = free[t] - slopes[tariff, k + 1, t] / rho[row, t]
                    out[t] = min(out[t], max(kinks[tariff, k, t] - rest[t], beyond))
        for t in range(steps):
            out[t] = min(max(out[t], least[g, t]), most[g, t])


def _partner(meter: Ints, other_meter: Ints, billed: Bools) -> Ints:
    """For each device on a billed meter, the device of the other kind there, or -1."""
    on_meter = np.full(len(billed), -1)
    on_meter[other_meter] = np.arange(len(other_meter))
    return np.where(billed[meter], on_meter[meter], -1)


class ProsumerStep:
    """The step for many devices at once. Arrays have a row for each store, then each generator.

    Args:
        generators: Those that can be curtailed.
        costs: Of which it takes the piecewise-linear ones. A cost of curtailment has the rows of
            `generators`.
        base_mw: Each meter's power with its devices at zero.
        billed: The meters whose tariff is part of the step. Each has at most one store and one
            generator.
    """

    def __init__(
        self,
        stores: Stores,
        generators: Inverters,
        costs: tuple[Cost, ...],
        base_mw: Floats,
        billed: Bools,
    ) -> None:
        s, g, steps = stores, generators, base_mw.shape[1]
        tariff, wear, penalty = (
            PiecewiseLinear.total(costs, on, steps) for on in ("meter", "store", "curtailment")
        )
        self._tariff, self._base_mw, self._generators = tariff, base_mw, g
        self._penalty = np.ascontiguousarray(penalty.pieces.slopes[:, -1])
        prices, cuts = (base_mw, *tariff.pieces[:2]), (g.min_mw, g.max_mw, self._penalty)
        self._store_meter, self._meter = (np.where(billed[x.meter], x.meter, -1) for x in (s, g))
        self._store_of = _partner(g.meter, s.meter, billed)
        bounds = s.min_mw, s.max_mw, s.charge_gain, s.discharge_gain, s.min_sum, s.max_sum
        self._store_data = (
            tuple(map(narrow, bounds)),
            (self._store_meter, *prices, wear.pieces.slopes),
            (_partner(s.meter, g.meter, billed), *cuts),
        )
        self._generator_data = (self._meter, *prices), (self._store_of, *cuts)
        self._constant = sum(
            float(np.broadcast_to(cost.constant, devices.min_mw.shape).sum())
            for cost, devices in ((wear, s), (penalty, g))
        )
        self.energy_price: Floats = np.zeros(s.min_mw.shape)

    def __call__(self, centre: Floats, price: Floats, rho: Floats, out: Floats) -> None:
        """Minimise `costs + price * x + rho / 2 * (x - centre) ** 2` into `out`."""
        (stores, steps), signal = self.energy_price.shape, (centre, price, rho)
        if stores:
            results = (out, self.energy_price)
            in_threads(store_steps, stores, 100 * steps, *self._store_data, signal, results)
        if len(self._meter):
            in_threads(_curtail, len(self._meter), 10 * steps, *self._generator_data, signal, out)

    def bound(self, price: Floats, near: Floats, slight: Floats) -> float:
        """A lower bound on `costs + price * x`, summed over devices and steps.

        It is the Lagrangian dual, which holds at any prices of stored energy. To make it tight,
        they come from a proximal step at `near` whose rho, `slight`, is just enough to break ties.
        """
        (stores, steps), by_store = self.energy_price.shape, np.zeros(len(self.energy_price))
        if stores:
            rho = slight.repeat(steps, axis=1)  # a store's power replaces it once it has been read
            data = *self._store_data, (near, price, rho), (rho, self.energy_price)
            in_threads(store_steps, stores, 100 * steps, *data)
            arguments = ((price, self.energy_price), by_store)
            in_threads(store_bounds, stores, 20 * steps, *self._store_data, *arguments)
        intercept = np.broadcast_to(self._tariff.pieces.intercept.sum(axis=1), len(self._base_mw))
        total = by_store.sum() + intercept[self._store_meter[self._store_meter >= 0]].sum()
        return float(total) + self._constant + self._bound_without_store(price[stores:])

    def _bound_without_store(self, price: Floats) -> float:
        price, total = price + self._penalty, 0.0
        least, most = self._generators.min_mw, self._generators.max_mw
        if len(alone := np.flatnonzero(self._meter < 0)):
            total += np.minimum(price * least, price * most)[alone].sum()
        if len(rows := np.flatnonzero((self._meter >= 0) & (self._store_of < 0))):
            tariff, base = self._tariff.take(self._meter[rows]), self._base_mw[self._meter[rows]]
            kinks = [np.clip(hinge.at - base, least[rows], most[rows]) for hinge in tariff.hinges]
            cuts = [least[rows], most[rows], *kinks]
            total += np.min([tariff.value(base + c) + price[rows] * c for c in cuts], axis=0).sum()
        return float(total)
