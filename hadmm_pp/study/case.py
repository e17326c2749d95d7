"""A grid and its profiles, checked and ready to be solved."""

import copy
from collections.abc import Mapping
from dataclasses import fields
from functools import cached_property
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.grid.clean import working_copy
from hadmm_pp.grid.fleet import Fleet
from hadmm_pp.grid.network import Network
from hadmm_pp.grid.powerflow import Flows, PowerFlow
from hadmm_pp.io.scenario import complete
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.linear import PERCENT
from hadmm_pp.model.settings import Settings

_SETTINGS = {field.name for field in fields(Settings)}


class Case:
    """`net` is a private working copy, and `profiles` are matched to it and have prices."""

    def __init__(self, net: pp.pandapowerNet, profiles: pd.DataFrame, settings: Settings) -> None:
        self.net, self.profiles, self.settings = net, profiles, settings
        self.network = Network(net)
        self.powerflow = PowerFlow(self.network)

    @classmethod
    def of(cls, net: pp.pandapowerNet, profiles: object, options: Mapping[str, Any]) -> "Case":
        """From a user's input. `options` are fields of `Settings` and keywords of `complete`."""
        settings = Settings(**{k: v for k, v in options.items() if k in _SETTINGS})
        net, matched = complete(
            net, profiles, **{k: v for k, v in options.items() if k not in _SETTINGS}
        )
        net = working_copy(
            net,
            min_vm_pu=settings.min_vm_pu,
            max_vm_pu=settings.max_vm_pu,
            max_loading_percent=settings.max_loading_percent,
        )
        return cls(net, matched, settings)

    @cached_property
    def fleet(self) -> Fleet:
        return Fleet(self.network, self.profiles, self.settings)

    def with_profiles(self, profiles: pd.DataFrame) -> "Case":
        """The same grid under other matched profiles. It shares the net and its power flow."""
        case = copy.copy(self)
        case.profiles = profiles
        vars(case).pop("fleet", None)
        return case

    def over(self, fleet: Fleet) -> "Case":
        """The steps of this case that another fleet of the same devices covers."""
        first = self.profiles.index.searchsorted(fleet.series.time[0])
        case = self.with_profiles(self.profiles.iloc[first : first + len(fleet.series.time)])
        case.fleet = fleet
        return case

    def tightened(self, margin_pu: float, margin_percent: float) -> "Case":
        """With limits narrower by these margins, except where a source holds the voltage."""
        case, network = copy.copy(self), copy.copy(self.network)
        margin = np.full(len(network.radius), margin_percent * PERCENT)
        margin[: network.nodes] = margin_pu * ~(network.slack | network.holds_voltage)
        network.radius = np.maximum(network.radius - margin, 0)
        case.network, case.powerflow = network, copy.copy(self.powerflow)
        case.powerflow.network = network
        return case

    def flows(self, dispatch: Dispatch, *, plain: bool = False) -> Flows:
        """Full AC power flow of the setpoints that stand for a dispatch."""
        return self.powerflow.solve(self.fleet.dispatched(dispatch), plain=plain)

    def objective_eur(self, dispatch: Dispatch) -> float:
        return self.fleet.market.objective_eur(dispatch, self.network.topology.island)
