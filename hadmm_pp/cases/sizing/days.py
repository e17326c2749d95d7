"""A long case as days in which only the further batteries are left to schedule."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.cases.case import Case
from hadmm_pp.grid.fleet import Fleet
from hadmm_pp.grid.stores import physics_of
from hadmm_pp.model.settings import Settings


def count_days(case: Case) -> int:
    market = case.fleet.market
    return min(round(market.steps * market.hours / 24), market.steps)


def days_of(case: Case, setpoints: pd.DataFrame, sites: int) -> Iterator[Case]:
    """Equal parts of a case. All devices but the last `sites` batteries keep their setpoints."""
    fleet, net, count = case.fleet, pp.pandapowerNet(dict(case.net)), count_days(case)
    is_site = np.arange(len(net.storage))[::-1] < sites
    net["storage"] = net.storage.assign(controllable=is_site)
    dispatch = fleet.dispatch_of(fleet.series.overlaid(setpoints).cells)
    series = replace(fleet.dispatched(dispatch), net=net)
    settings = Settings(run_control=case.settings.run_control, cyclic=case.settings.cyclic)
    whole = Case(net, case.profiles, settings, case.powerflow.varied(net))
    for first, last in pairwise(np.arange(count + 1) * len(case.profiles) // count):
        day, profiles = series.window(slice(first, last)), case.profiles.iloc[first:last]
        models = {"storage": physics_of(day, "storage", settings)}
        yield whole.over(Fleet(whole.network, fleet.prosumers, day, profiles, models, settings))
