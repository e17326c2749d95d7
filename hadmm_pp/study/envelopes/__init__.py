"""Operating envelopes: limits on each customer's import and export, within which the grid holds."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any, Unpack

import numpy as np
import pandapower as pp
import pandas as pd
from threadpoolctl import threadpool_limits

from hadmm_pp.cases.case import Case
from hadmm_pp.io.folders import staged
from hadmm_pp.io.outputs import ENVELOPES
from hadmm_pp.io.results import FORMAT_VERSION, write_json
from hadmm_pp.io.tabular.tables import write_csv
from hadmm_pp.model.arrays import Bools, Floats, Ints
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import check_values, chosen, public
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.model.notes import Note, caveat, collect, note, stored
from hadmm_pp.model.options import EnvelopeOptions, EnvelopeRule
from hadmm_pp.study.envelopes.controls import History
from hadmm_pp.study.envelopes.coordinates import Coordinates, batches, histories
from hadmm_pp.study.envelopes.corners import Corners, Worst, is_large
from hadmm_pp.study.envelopes.customers import SIDES, Customers
from hadmm_pp.study.envelopes.search import Search


@dataclass(frozen=True, repr=False, eq=False)
class Envelopes:
    """What `envelopes` found.

    Attributes:
        limits: A row for each step, and the columns `bus.<index>.max_import_mw` and
            `bus.<index>.max_export_mw`. It can be joined to the profiles.
        failed: A row for each step for which no envelope was found that keeps the limits, with the
            `element`, `index` and `quantity` that is violated most.
        rule: How the grid's capacity was shared.
        status: `feasible` if no step failed. It is `infeasible` if at some step customers can
            violate a limit within the narrowest envelopes, and else `not_converged`.
    """

    limits: pd.DataFrame
    failed: pd.DataFrame
    rule: str
    notes: list[Note]
    status: str

    @property
    def ok(self) -> bool:
        """Whether the grid keeps its limits at every step, whatever customers do within them."""
        return self.failed.empty

    def summary(self) -> dict[str, Any]:
        """What `envelopes.json` holds."""
        return {
            "format_version": FORMAT_VERSION,
            "ok": self.ok,
            "status": self.status,
            "rule": self.rule,
            "failed_steps": self._failures(),
            **stored(self.notes),
        }

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write `envelopes.csv` and `envelopes.json`, whole or not at all."""
        with staged(folder, ENVELOPES) as scratch:
            write_csv(self.limits, scratch / ENVELOPES.files[0])
            write_json(self.summary(), scratch / ENVELOPES.files[1])

    def _failures(self) -> list[str]:
        rows = self.failed.itertuples(name=None)
        return [
            f"{time:%Y-%m-%d %H:%M}: {quantity} of {table} {i}" for time, table, i, quantity in rows
        ]

    def __repr__(self) -> str:
        steps, buses = len(self.limits), self.limits.shape[1] // 2
        lines = [f"{self.rule} envelopes for {buses} buses and {steps} steps"]
        for way, column in zip(("import", "export"), SIDES, strict=True):
            kw = 1e3 * self.limits.filter(like=column).to_numpy()
            lines.append(
                f"  {way}: {kw.min():.3g} to {kw.max():.3g} kW, {kw.mean():.3g} on average"
            )
        if self.ok:
            verdict = "AC power flow keeps every limit at its own worst corner"
            return "\n".join([*lines, verdict + caveat(self.notes)])
        failures = self._failures()
        verdict = "keeps" if self.status == "infeasible" else "was found that is sure to keep"
        lines += [f"no envelope {verdict} the limits at {len(failures)} steps{caveat(self.notes)}:"]
        lines += [f"  {line}" for line in failures[:8]]
        return "\n".join(lines + ([f"  and {len(failures) - 8} more"] if len(failures) > 8 else []))


@public
def envelopes(
    net: pp.pandapowerNet,
    profiles: object = None,
    *,
    progress: Callable[[float], None] | None = None,
    **options: Unpack[EnvelopeOptions],
) -> Envelopes:
    """Give each meter that has a device a limit on its import and on its export, for each step.

    The grid keeps its limits whatever each customer does within them. Batteries, vehicles, heat
    pumps and generators count as devices, and every generator as one that can be curtailed.

    Args:
        net: The grid. It is not changed.
        profiles: As for `schedule`.
        progress: Called with the share of the steps that is done.

    Returns:
        The `limits` in MW, and the steps at which none can keep the grid's limits.
    """
    allocation = chosen(EnvelopeRule, options)
    check_values(EnvelopeRule, allocation)
    with collect() as notes:
        case = Case.of(net, profiles, {**options, "curtail": True})
        limits, failed, status = envelopes_of(case, allocation["rule"], progress)
    return Envelopes(limits, failed, allocation["rule"], notes, status)


def envelopes_of(
    case: Case, rule: str, progress: Callable[[float], None] | None = None
) -> tuple[pd.DataFrame, pd.DataFrame, str]:
    """The two tables and the status of `Envelopes`, for a case with `curtail` set."""
    market, time = case.fleet.market, case.profiles.index
    if not len(market.stores) + len(market.inverters):
        raise InputError("no meter has a battery, a generator or another device to be limited")
    (failed, helped), row = np.zeros((2, len(time)), bool), np.zeros(len(time), np.int64)
    customers, parts = Customers(case), list[pd.DataFrame]()
    proven = not customers.unkept.empty
    trials = list(product(batches(case, customers), histories(case, customers)))
    for done, (steps, history) in enumerate(trials):
        coordinates = Coordinates(case, customers, steps, history=history)
        if is_large(coordinates) and not done:
            _note_size(len(coordinates.buses), rule)
        # On small matrices the BLAS threads of NumPy and SciPy only get in each other's way.
        with threadpool_limits(1, "blas"):
            search = Search(coordinates, rule)
        limits, worst = search.corners.limits, search.corners.worst
        _confirm(coordinates, worst)
        harmless = np.zeros(len(steps), bool)
        if coordinates.moves_between_phases and (narrow := search.failed | search.helped).any():
            harmless[narrow] = _harmless(case, customers, steps[narrow], history)
        limits = np.where(harmless, coordinates.cap, limits)
        if history and len(at := np.flatnonzero((search.failed | search.helped) & ~harmless)):
            # A tap that is taken short can leave no room at all, even for the customers' demand.
            coordinates.history, floor = History(history.controls), coordinates.floors[0]
            at = at[Corners(coordinates).hold(at, floor[:, at])]
            limits[:, at], harmless[at] = floor[:, at], True
        fails = search.failed & ~harmless
        failed[steps] |= fails
        helped[steps] |= search.helped & ~harmless
        row[steps[fails]] = worst.row[fails]
        if case.has_controls and fails.any():  # a proof needs a history that is sure to be possible
            coordinates.history = History(case.settled(case.fleet.idle).controls)
        proven = proven or _can_violate(coordinates, np.flatnonzero(fails), worst.corner)
        parts.append(pd.DataFrame(limits.T, steps))
        if progress:
            progress((done + 1) / len(trials))
    if case.has_controls:
        _note_controls(case)
    if helped.any():
        note(
            "envelopes_below_demand",
            f"at {some(time[helped])} the grid cannot carry every customer's own demand, so some "
            "limits can only be met from storage, if it holds the energy",
            caveat=f"at {helped.sum()} steps they need stored energy, which was not checked",
        )
    names = [f"bus.{bus}.{column}" for column in SIDES for bus in coordinates.buses]
    elements = case.network.limited.drop_duplicates("row").set_index("row")
    elements = elements[["element", "index", "quantity"]]
    failures = elements.reindex(row[failed]).set_axis(time[failed])
    if len(unkept := customers.unkept.drop(failures.index, errors="ignore")):
        failures = pd.concat([failures, unkept]).sort_index()
    status = "feasible" if failures.empty else "infeasible" if proven else "not_converged"
    return (
        pd.DataFrame(pd.concat(parts).groupby(level=0).min().to_numpy(), time, names),
        failures,
        status,
    )


def _harmless(case: Case, customers: Customers, steps: Ints, history: History | None) -> Bools:
    """Marks the steps at which nothing that the devices can do violates a limit of the grid."""
    coordinates = Coordinates(case, customers, steps, enveloped=False, history=history)
    corners = Corners(coordinates)
    holds = corners.hold(np.arange(len(steps)), coordinates.cap)
    _confirm(coordinates, corners.worst)
    return holds


def _can_violate(coordinates: Coordinates, at: Ints, corner: Floats) -> bool:
    """Whether at one of these steps the devices can come so near a corner as to violate a limit."""
    if not len(at):
        return False
    flows = coordinates.flows(at, coordinates.reachable(at, corner[:, at]))
    return not flows.worst.max() <= TOLERANCE


def _note_controls(case: Case) -> None:
    note(
        "controls_at_corners",
        "the grid's own controls were run at each corner, from the states that they reach if all "
        "customers import or export their most. Other mixes can move them differently",
        caveat="with the grid's controls run at the corners only",
    )
    if any(table == "sgen" for table, _ in case.powerflow.controlled):
        note(
            "controls_at_full_profile",
            "at the corners, a generator's own control sees its whole profile, however a customer "
            "keeps to its export limit",
            caveat="with the generators' controls acting as if they were not curtailed",
        )


def _note_size(customers: int, rule: str) -> None:
    note(
        "corners_inferred",
        f"with {customers:,} customers, AC power flow runs at each limit's own worst corner only "
        "at the step where that is tightest. For other steps it is inferred, with a margin",
        caveat="checked at each limit's tightest step, and inferred at the others",
    )
    if rule == "total":
        note("slow_rule", "with so many customers the rule total can take minutes for each step")


def _confirm(coordinates: Coordinates, worst: Worst) -> None:
    """Run the worst of all corners through pandapower itself."""
    at = worst.violation.argmax(axis=0, keepdims=True)
    series = coordinates.series(at, worst.corner[:, at])
    coordinates.powerflow.confirm(series, coordinates.powerflow.solve(series))
