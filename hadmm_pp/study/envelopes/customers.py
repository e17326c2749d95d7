"""What each customer can do, and what its connection allows. A customer is all of one bus."""

import numpy as np
import pandas as pd

from hadmm_pp.cases.case import Case
from hadmm_pp.grid.phases import ALL
from hadmm_pp.model.arrays import Floats, Ints, sum_by
from hadmm_pp.model.tariffs import CONNECTION_TOLERANCE_MW
from hadmm_pp.study.envelopes.causes import CONNECTION, DEVICES, SWITCHGEAR

SWITCHGEAR_KA = 4.0  # about the largest rating of a circuit breaker; it keeps headroom finite
SIDES = ("max_import_mw", "max_export_mw")


class Customers:
    """Tables of limits are `[import or export, customer, step]`, and never negative.

    On a day that is not known, `seen_mw[day, customer, step]` is `base_mw` on the recent days.

    Attributes:
        buses: Each customer's bus, whether or not it has a device.
        of_meter: The customer that each meter belongs to.
        base_mw: `[customer, step]`, its power with every device at zero.
        headroom: Whether it may have any power within its limits, and not only what its known
            devices can reach.
        cap: The most that it could use.
        set_by: The cause of that, as in `causes`.
        floors: The least that it needs: with its stores idle, and with their help. They leave
            an unbalanced generator in delta room for its whole profile.
        usual: Those that would have been enough on the recent days, if there are any.
        nearest_zero: The limits that leave it only the power nearest to zero that it can have.
        unkept: A row for each step at which a connection limit cannot be kept, as in
            `Envelopes.failed`.
    """

    def __init__(self, case: Case, headroom: bool = False, seen_mw: Floats | None = None) -> None:
        market, self.headroom = case.fleet.market, headroom
        bus = case.fleet.prosumers.table.bus.to_numpy(np.int64)
        self.buses, first, self.of_meter = np.unique(bus, return_index=True, return_inverse=True)

        def summed(meter: Ints, power_mw: Floats) -> Floats:
            return sum_by(self.of_meter[meter], power_mw, len(self.buses))

        stores, inverters = market.stores, market.inverters
        base = self.base_mw = summed(np.arange(len(bus)), market.meters.base_mw)
        least, most = (summed(stores.meter, end) for end in (stores.min_mw, stores.max_mw))
        circuit = case.network.circuit
        bank = pd.Index(circuit.reduced.input_of_bank).get_indexer(inverters.node)
        in_delta = ~circuit.ports.to_earth[bank]
        yields = ~in_delta | (inverters.phase == ALL)
        curtailed = base + summed(inverters.meter, inverters.max_mw * yields[:, None])
        highest = base + most + summed(inverters.meter, inverters.max_mw)
        connection = np.full((2, *base.shape), np.inf)
        if market.connection:
            connection = np.array([getattr(market.connection, side)[first] for side in SIDES])

        def as_limits(imports: Floats, exports: Floats) -> Floats:
            return np.clip([imports, exports], 0.0, connection)

        needed = base + least, -curtailed - most
        self.floors = as_limits(base, -curtailed), as_limits(*needed)
        self.nearest_zero = as_limits(base + least, -highest) * (not headroom and seen_mw is None)
        peak, trough = (
            (base, base) if seen_mw is None else (seen_mw.max(axis=0), seen_mw.min(axis=0))
        )
        self.usual = (
            None if seen_mw is None else np.maximum(as_limits(peak, -curtailed), self.floors[0])
        )
        known = np.maximum(as_limits(peak + most, -trough - least), self.floors[0])
        kv = case.net.bus.vn_kv.loc[self.buses].to_numpy(float)[:, None]
        self.cap = np.clip(headroom * np.sqrt(3) * kv * SWITCHGEAR_KA, known, connection)
        causes = [self.cap == connection, self.cap > known], [CONNECTION, SWITCHGEAR]
        self.set_by = np.select(*causes, DEVICES)
        excess = (needed - connection).reshape(-1, market.steps)
        side, customer = np.divmod(excess.argmax(axis=0), len(self.buses))
        worst = {"element": "bus", "index": self.buses[customer], "quantity": np.take(SIDES, side)}
        violated = excess.max(axis=0) > CONNECTION_TOLERANCE_MW
        self.unkept = pd.DataFrame(worst, case.profiles.index)[violated]
