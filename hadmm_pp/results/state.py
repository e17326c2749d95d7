"""The grid under one schedule."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hadmm_pp.engine.case import Case
from hadmm_pp.grid.powerflow import Flows
from hadmm_pp.model.arrays import sum_by
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.results.episodes import episodes


def extremes(vm_pu: pd.DataFrame, loading_percent: pd.DataFrame) -> pd.DataFrame:
    """At each step: the lowest and highest voltage, and each kind of branch's highest loading."""
    found = {"min_vm_pu": vm_pu.to_numpy().min(axis=1), "max_vm_pu": vm_pu.to_numpy().max(axis=1)}
    for element in loading_percent.columns.unique("element"):
        found[f"max_{element}_loading_percent"] = loading_percent[element].to_numpy().max(axis=1)
    return pd.DataFrame(found, vm_pu.index)


def overall(steps: pd.DataFrame) -> dict[str, float]:
    """The `extremes` of all steps together."""
    return {
        name: float((np.min if name.startswith("min_") else np.max)(values.to_numpy()))
        for name, values in steps.filter(regex="^m(in|ax)_").items()
    }


@dataclass(frozen=True, repr=False, eq=False)
class GridState:
    """The grid under one schedule, by full AC power flow. Tables have a row for each step.

    Attributes:
        vm_pu: A column for each supplied bus.
        loading_percent: A column for each line and transformer, as `(element, index)`.
        p_mw: The sum of the meters under each external grid, named by its bus.
        violations: A row for each episode in which a limit is violated.
        meters: A row for each prosumer, with its `bus` and its `bill_eur`.
    """

    vm_pu: pd.DataFrame
    loading_percent: pd.DataFrame
    p_mw: pd.DataFrame
    violations: pd.DataFrame
    meters: pd.DataFrame
    objective_eur: float
    losses_mwh: float

    @classmethod
    def of(cls, case: Case, dispatch: Dispatch, flows: Flows) -> "GridState":
        market, network, meters = case.fleet.market, case.network, case.fleet.prosumers.table
        vm_pu, loading = flows.tables()
        metered = market.meters.base_mw + market.device_mw(dispatch)
        power = sum_by(network.topology.island[market.meters.node], metered, network.islands)
        bills = {"bus": meters.bus.to_numpy(), "bill_eur": market.bills_eur(dispatch).sum(axis=1)}
        return cls(
            vm_pu,
            loading,
            pd.DataFrame(power.T, flows.time, pd.Index(network.root_buses, name="bus")),
            episodes(case.net, vm_pu, loading, market.hours),
            pd.DataFrame(bills, pd.Index(meters.name, name="prosumer", dtype=object)),
            case.objective_eur(dispatch),
            market.hours * float(flows.losses_mw().sum()),
        )

    def figures(self) -> dict[str, float]:
        """The headline numbers."""
        return {
            "objective_eur": float(self.objective_eur),
            "bills_eur": float(self.meters.bill_eur.sum()),
            "peak_mw": float(self.p_mw.abs().to_numpy().max()),
            "losses_mwh": float(self.losses_mwh),
            **overall(extremes(self.vm_pu, self.loading_percent)),
            "violations": len(self.violations),
        }
