"""The terms of the objective that a net, its profiles and the options ask for."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hadmm_pp.grid.network import Network
from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.costs import Cost, PiecewiseLinear, Quadratic, bills
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.settings import Settings


@dataclass(frozen=True)
class Pricing:
    """What a cost is read from. `meters` has each meter's `bus`, and `profiles` the horizon."""

    network: Network
    meters: pd.DataFrame
    profiles: pd.DataFrame
    settings: Settings

    def profile(self, name: str) -> Floats:
        """One column, as a table with a row for all items."""
        return self.profiles[name].to_numpy(float, copy=True)[None]


def _bills(given: Pricing) -> Iterator[Cost]:
    yield bills(given.profile("price.buy"), given.profile("price.sell"))


def _system_objective(given: Pricing) -> Iterator[Cost]:
    network, weight = given.network, float(given.settings.peak_weight)
    target = np.zeros((network.islands, len(given.profiles)))
    for name in (name for name in given.profiles.columns if name.startswith("target.")):
        if not weight:
            raise InputError(f"{name} has no effect with a peak_weight of 0: give it a weight")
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
        target[network.topology.island[node]] += given.profile(name)[0]
    if weight:
        yield Quadratic("system", "island", weight, target)


def _curtailment(given: Pricing) -> Iterator[Cost]:
    if penalty := float(given.settings.curtail_penalty):
        slope = np.full((1, len(given.profiles)), penalty)
        yield PiecewiseLinear("curtailment", "curtailment", slope)


COSTS: list[Callable[[Pricing], Iterator[Cost]]] = [_bills, _system_objective, _curtailment]


def costs_of(given: Pricing) -> tuple[Cost, ...]:
    return tuple(cost for read in COSTS for cost in read(given))
