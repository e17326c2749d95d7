"""The terms of the objective that a net, its profiles and the options ask for."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from hadmm_pp.devices import KINDS
from hadmm_pp.grid.network import Network
from hadmm_pp.grid.profile_columns import columns_of
from hadmm_pp.grid.tariffs import DEMAND_CHARGE, WEAR, amounts, by_meter, prices
from hadmm_pp.model.arrays import Floats, Ints
from hadmm_pp.model.costs import Cost, Hinge, PiecewiseLinear, Quadratic, bills
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.keywords import named
from hadmm_pp.model.settings import Settings
from hadmm_pp.model.tariffs import DemandCharge, FeedInPremium


@dataclass(frozen=True)
class Pricing:
    """What a cost is read from.

    Attributes:
        meters: Each meter's `bus`.
        store_rows: By table, the rows that are the market's stores.
        profiles: Over the horizon, whose steps last `hours`.
        paid_peak_mw: `[meter, 1]`, the peak import on which a demand charge is already paid.
        unbilled: The meters that pay nothing for energy, since an object's own cost has that bill.
    """

    network: Network
    meters: pd.DataFrame
    store_rows: dict[str, Ints]
    profiles: pd.DataFrame
    hours: float
    settings: Settings
    paid_peak_mw: Floats | None = None
    unbilled: Ints | None = None

    @cached_property
    def prices(self) -> tuple[Floats, Floats]:
        buy, sell = prices(self.network.net, self.meters, self.profiles)
        if self.unbilled is None or not len(self.unbilled):
            return buy, sell
        billed = ~np.isin(np.arange(len(self.meters)), self.unbilled)[:, None]
        return buy * billed, sell * billed

    @property
    def premium(self) -> FeedInPremium | None:
        buy, sell = self.prices
        return FeedInPremium(np.maximum(sell - buy, 0)) if (sell > buy).any() else None


def _bills(given: Pricing) -> Iterator[Cost]:
    buy, sell = given.prices
    yield bills(buy, np.minimum(sell, buy))


def _wear(given: Pricing) -> Iterator[Cost]:
    net, zero = given.network.net, np.zeros((1, len(given.profiles)))
    by_table = [
        amounts(net, t, WEAR, 0.0)[rows] * KINDS[t].wears for t, rows in given.store_rows.items()
    ]
    if (price := np.concatenate([np.zeros(0), *by_table])).any():
        yield PiecewiseLinear("wear", "store", zero, (Hinge(zero, -price[:, None]),))


def _demand_charge(given: Pricing) -> Iterator[Cost]:
    if (charge := by_meter(given.network.net, given.meters, DEMAND_CHARGE, 0.0)).any():
        paid = 0 * charge if given.paid_peak_mw is None else given.paid_peak_mw
        yield DemandCharge("demand charge", "meter", charge / given.hours, paid)


def _system_objective(given: Pricing) -> Iterator[Cost]:
    network, weight = given.network, float(given.settings.peak_weight)
    target = np.zeros((network.islands, len(given.profiles)))
    for name in columns_of(given.profiles).starting("target."):
        if not weight:
            raise InputError(
                f"{name} has no effect with a {named('peak_weight')} of 0: give it a weight"
            )
        if name == "target.p_mw" and network.islands > 1:
            raise InputError(
                f"the net has {network.islands} islands, so target.p_mw is ambiguous: "
                "name each target by its external grid, as in target.0.p_mw"
            )
        node = 0
        if name != "target.p_mw":
            node = network.node_of_bus[network.net.ext_grid.bus[int(name.split(".")[1])]]
        if node < 0:
            raise InputError(f"{name} belongs to an external grid that supplies nothing")
        target[network.topology.island[node]] += given.profiles[name].to_numpy(float)
    if weight:
        yield Quadratic("system objective", "island", weight, target)


def _curtailment(given: Pricing) -> Iterator[Cost]:
    if penalty := float(given.settings.curtail_penalty):
        slope = np.full((1, len(given.profiles)), penalty)
        yield PiecewiseLinear("curtailment", "curtailment", slope)


COSTS: list[Callable[[Pricing], Iterator[Cost]]] = [
    _bills,
    _system_objective,
    _curtailment,
    _wear,
    _demand_charge,
]


def costs_of(given: Pricing) -> tuple[Cost, ...]:
    return tuple(cost for read in COSTS for cost in read(given))
