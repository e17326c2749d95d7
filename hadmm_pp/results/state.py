"""The grid under one schedule."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hadmm_pp.cases.case import Case, with_more_power
from hadmm_pp.circuit.flows import Flows
from hadmm_pp.grid.values import GridValues, asymmetry
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.results.episodes import connection_runs, grid_runs, ranked


def extremes(tables: Mapping[str, Any]) -> pd.DataFrame:
    """At each step: the lowest and highest voltage, and each kind of branch's highest loading.

    `tables` are named as in `GridState`. By phase, the unbalance and neutral current follow.
    """
    by_phase, loading = tables.get("vm_pu_by_phase"), tables["loading_percent"]
    vm_pu = (tables["vm_pu"] if by_phase is None else by_phase).to_numpy()
    columns = {"min_vm_pu": vm_pu.min(axis=1), "max_vm_pu": vm_pu.max(axis=1)}
    for element in loading.columns.unique("element"):
        columns[f"max_{element}_loading_percent"] = loading[element].to_numpy().max(axis=1)
    for name in ("unbalance_percent", "neutral_ka"):
        if tables.get(name) is not None and (name == "neutral_ka" or tables[name].size):
            columns[f"max_{name}"] = tables[name].to_numpy().max(axis=1, initial=0)
    return pd.DataFrame(columns, loading.index)


def grid_tables(flows: Flows, values: GridValues) -> dict[str, pd.DataFrame]:
    """The voltages and currents that `GridState` holds, from some flows and their values."""
    by_bus = {"vm_pu": values.vm_pu, "loading_percent": values.loading_percent}
    return by_bus | values.by_phase() | asymmetry(values.network, values.time, flows)


def overall(steps: pd.DataFrame) -> dict[str, float]:
    """The `extremes` of all steps together."""
    return {
        name: float((np.min if name.startswith("min_") else np.max)(values.to_numpy()))
        for name, values in steps.filter(regex="^m(in|ax)_").items()
    }


def in_currency(table: pd.DataFrame, currency: str) -> pd.DataFrame:
    """A table to show, with rows such as `bills_eur` named by their true currency."""
    return table.rename(lambda name: name.replace("_eur", f"_{currency.lower()}"))


@dataclass(frozen=True, repr=False, eq=False)
class GridState:
    """The grid under one schedule, by full AC power flow. Tables have a row for each step.

    Attributes:
        vm_pu: A column for each supplied bus. By phase, the one farthest from the band's middle.
        loading_percent: A column for each line, transformer and rated switch, as
            `(element, index)`. By phase, the highest.
        p_mw: The sum of the meters under each external grid, named by its bus.
        violations: A row for each episode in which a limit is violated.
        meters: A row for each prosumer, with its `bus` and its `bill_eur`, with any demand charge.
        vm_pu_by_phase: A column for each `(phase, bus)`. Like the next three, None if balanced.
        loading_percent_by_phase: A column for each `(phase, element, index)`.
        unbalance_percent: For each bus, its negative-sequence voltage over the positive one.
        neutral_ka: For each line, the sum of its phases' currents.
        controls: What the grid's own controls set, in columns such as `trafo.0.tap_pos`. None for a
            grid without any.
        terms: `costs_eur` as a table; None in a result that was stored without it.
    """

    vm_pu: pd.DataFrame
    loading_percent: pd.DataFrame
    p_mw: pd.DataFrame
    violations: pd.DataFrame
    meters: pd.DataFrame
    objective_eur: float
    losses_mwh: float
    vm_pu_by_phase: pd.DataFrame | None = None
    loading_percent_by_phase: pd.DataFrame | None = None
    unbalance_percent: pd.DataFrame | None = None
    neutral_ka: pd.DataFrame | None = None
    terms: pd.DataFrame | None = None
    controls: pd.DataFrame | None = None

    @classmethod
    def of(cls, case: Case, dispatch: Dispatch, flows: Flows, taps_eur: float = 0.0) -> "GridState":
        case = case.settled(dispatch)
        fleet, network, meters = case.fleet, case.network, case.fleet.prosumers.table
        market, hours = fleet.market, fleet.market.hours
        values = case.values(flows)
        episodes = grid_runs(values, hours)
        if market.connection:
            metered = market.powers(dispatch)["meter"]
            episodes += connection_runs(market.connection, metered, values.time, hours)
        # Voltage-dependent loads are billed for what they draw, not for their nominal power.
        series = fleet.dispatched(dispatch) if dispatch.own else fleet.series
        if (further := fleet.prosumers.further_mw(network, series, flows)).any():
            market = with_more_power(market, further)
        power = market.powers(dispatch)["island"]
        bills = {"bus": meters.bus.to_numpy(), "bill_eur": market.bills_eur(dispatch).sum(axis=1)}
        terms, losses_mwh = market.terms_eur(dispatch), hours * float(flows.losses_mw().sum())
        if market.loss_price:
            terms["losses"] = market.loss_price * losses_mwh
        if taps_eur:
            terms["tap moves"] = taps_eur
        return cls(
            terms=pd.DataFrame(list(terms.values()), pd.Index(terms, name="term"), ["eur"]),
            p_mw=pd.DataFrame(power.T, values.time, pd.Index(network.root_buses, name="bus")),
            violations=ranked(episodes, case.net),
            meters=pd.DataFrame(bills, pd.Index(meters.name, name="prosumer", dtype=object)),
            objective_eur=sum(terms.values()),
            losses_mwh=losses_mwh,
            controls=case.controls,
            **grid_tables(flows, values),
        )

    @property
    def costs_eur(self) -> pd.Series:
        """The objective by term: `bills`, and each other term that is in use."""
        if self.terms is not None:
            return self.terms.eur
        bills = float(self.meters.bill_eur.sum())
        return pd.Series({"bills": bills, "other": self.objective_eur - bills}, name="eur")

    def figures(self) -> dict[str, float]:
        """The headline numbers."""
        return {
            "objective_eur": float(self.objective_eur),
            "bills_eur": float(self.meters.bill_eur.sum()),
            "peak_mw": float(self.p_mw.abs().to_numpy().max()),
            "losses_mwh": float(self.losses_mwh),
            **overall(extremes(vars(self))),
            "violations": len(self.violations),
        }

    def _table(self) -> pd.DataFrame:
        return pd.Series(self.figures(), name="value").to_frame()

    def __repr__(self) -> str:
        return self._table().to_string(float_format="{:.6g}".format)

    def _repr_html_(self) -> str:
        return self._table().to_html(float_format="{:.6g}".format)
