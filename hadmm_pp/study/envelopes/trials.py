"""The envelopes of a case: a search for each batch of steps and each history of its controls."""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from hadmm_pp.cases.case import Case
from hadmm_pp.model.arrays import Bools, Floats, Ints
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import named
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.model.notes import note
from hadmm_pp.study.envelopes.causes import SWITCHGEAR, described
from hadmm_pp.study.envelopes.controls import History
from hadmm_pp.study.envelopes.coordinates import Coordinates, batches, histories
from hadmm_pp.study.envelopes.corners import Corners, Worst, is_large
from hadmm_pp.study.envelopes.customers import SIDES, SWITCHGEAR_KA, Customers
from hadmm_pp.study.envelopes.search import Search
from hadmm_pp.study.envelopes.slots import SLOTS, device_keys, headroom_keys, phase_and_connection

_AT_CAP = 1 - 1e-5  # of a limit's cap, from which the grid does not count as what sets it


class Allocated(NamedTuple):
    """The first four are as in `Envelopes`. `causes` says what each name in `set_by` stands for."""

    limits: pd.DataFrame
    failed: pd.DataFrame
    status: str
    set_by: pd.DataFrame
    causes: pd.DataFrame


class _Trials:
    """The narrowest `limits` of all searches, and what they are `set_by`.

    Attributes:
        violated: At each step that has `failed`, the cause that is violated most.
        proven: Whether customers can cause such a violation.
    """

    def __init__(self, case: Case, customers: Customers, rule: str) -> None:
        self._case, self._customers, self._rule = case, customers, rule
        keys = np.append(device_keys(case, customers), headroom_keys(case, customers))
        self.buses, steps = customers.buses[np.unique(keys // SLOTS)], len(case.profiles)
        self.limits = np.full((2 * len(self.buses), steps), np.inf)
        self.set_by, self.violated = (
            np.zeros(self.limits.shape, np.int64),
            np.zeros(steps, np.int64),
        )
        self.failed, self.helped = np.zeros((2, steps), bool)
        self.proven = False

    def add(self, steps: Ints, history: History | None) -> None:
        case, customers = self._case, self._customers
        coordinates = Coordinates(case, customers, steps, history=history)
        if is_large(coordinates):
            _note_size(len(self.buses), self._rule)
        # On small matrices the BLAS threads of NumPy and SciPy only get in each other's way.
        with threadpool_limits(1, "blas"):
            search = Search(coordinates, self._rule)
            set_by = np.column_stack([search.set_by(step) for step in range(len(steps))])
        limits, worst = search.corners.limits, search.corners.worst
        _confirm(coordinates, worst)
        set_by[:, search.failed] = worst.cause[search.failed]
        narrow, harmless = search.failed | search.helped, np.zeros(len(steps), bool)
        is_known = not customers.headroom and customers.usual is None
        if coordinates.moves_between_phases and is_known and narrow.any():
            harmless[narrow] = _harmless(case, customers, steps[narrow], history)
        limits = np.where(harmless, coordinates.cap, limits)
        if history and len(at := np.flatnonzero(narrow & ~harmless)):
            # A tap that is taken short can leave no room at all, even for the customers' demand.
            coordinates.history, floor = History(history.controls), coordinates.floors[0]
            at = at[Corners(coordinates).hold(at, floor[:, at])]
            limits[:, at], harmless[at] = floor[:, at], True
        fails = search.failed & ~harmless
        self.failed[steps] |= fails
        self.helped[steps] |= search.helped & ~harmless
        self.violated[steps[fails]] = worst.cause[fails]
        if case.has_controls and fails.any():  # a proof needs a history that is sure to be possible
            coordinates.history = idle_history(case)
        self.proven = self.proven or _can_violate(coordinates, np.flatnonzero(fails), worst.corner)
        set_by = np.where(limits >= _AT_CAP * coordinates.cap, coordinates.set_by, set_by)
        narrower = limits < self.limits[:, steps]
        self.set_by[:, steps] = np.where(narrower, set_by, self.set_by[:, steps])
        self.limits[:, steps] = np.minimum(limits, self.limits[:, steps])


def envelopes_of(
    case: Case,
    rule: str,
    progress: Callable[[float], None] | None = None,
    *,
    headroom: bool = False,
    seen_mw: Floats | None = None,
) -> Allocated:
    """For a case with `curtail` set. The grid's limits are the `Band` of the case's plant.

    `seen_mw` is as in `Customers`.
    """
    market, time = case.fleet.market, case.profiles.index
    if not len(market.meters):
        raise InputError("the grid has no load, generator or device to be limited")
    if not (headroom or len(market.stores) + len(market.inverters)):
        raise InputError(
            "no meter has a battery, a generator or another device to be limited: add one, or "
            f"set {named('headroom')}"
        )
    customers = Customers(case, headroom, seen_mw)
    if headroom and case.has_controls:
        _cap_by_grid(case, customers, rule)
    found = _Trials(case, customers, rule)
    trials = list(product(batches(case, customers), histories(case, customers)))
    for done, (steps, history) in enumerate(trials):
        found.add(steps, history)
        if progress:
            progress((done + 1) / len(trials))
    if case.has_controls:
        _note_controls(case)
    if headroom:
        _note_headroom(case, customers, found)
    if found.helped.any():
        note(
            "envelopes_below_demand",
            f"at {some(time[found.helped])} the grid cannot carry every customer's own demand, so "
            "some limits can only be met from storage, if it holds the energy",
            caveat=f"at {found.helped.sum()} steps they need stored energy, which was not checked",
        )
    failures = described(case.network, found.violated[found.failed])
    failures = failures[["element", "index", "quantity"]].set_axis(time[found.failed])
    if len(unkept := customers.unkept.drop(failures.index, errors="ignore")):
        failures = pd.concat([failures, unkept]).sort_index()
    proven = found.proven or not customers.unkept.empty
    names = [f"bus.{bus}.{column}" for column in SIDES for bus in found.buses]
    cause, distinct = pd.factorize(found.set_by.T.ravel())
    causes = described(case.network, distinct)
    set_by = causes.index.to_numpy(object)[cause].reshape(len(time), -1)
    return Allocated(
        limits=pd.DataFrame(found.limits.T, time, names),
        failed=failures,
        status="feasible" if failures.empty else "infeasible" if proven else "not_converged",
        set_by=pd.DataFrame(set_by, time, names, object),
        causes=causes[~causes.index.duplicated()],
    )


def idle_history(case: Case) -> History:
    """What the grid's controls do while the devices are left to themselves."""
    controls = case.settled(case.fleet.idle).controls
    assert controls is not None
    return History(controls)


def _cap_by_grid(case: Case, customers: Customers, rule: str) -> None:
    """Lower the customers' caps to their envelopes after a day with idle devices.

    The `histories` follow from the caps, and with headroom those are far beyond any real power.
    """
    found, history = _Trials(case, customers, rule), idle_history(case)
    for steps in batches(case, customers):
        found.add(steps, history)
    customers.cap = np.maximum(found.limits.reshape(customers.cap.shape), customers.floors[0])
    customers.set_by = found.set_by.reshape(customers.cap.shape)


def _note_headroom(case: Case, customers: Customers, found: _Trials) -> None:
    unbounded = (found.set_by == SWITCHGEAR).reshape(customers.cap.shape).any(axis=(0, 2))
    if unbounded.any():
        note(
            "default_connection",
            f"no limit of the grid or of a connection holds bus {some(found.buses[unbounded])} "
            f"below {SWITCHGEAR_KA:g} kA, which is taken as the rating of its switchgear: state "
            "its max_import_mw and max_export_mw",
        )
    several = phase_and_connection(headroom_keys(case, customers) % SLOTS)[0] < 0
    if case.network.phases > 1 and several.any():
        note(
            "headroom_balanced",
            f"bus {some(found.buses[several])} uses several phases, and no limit on their sum can "
            "bound each: power beyond its profiles and known devices is taken as equal on them",
            caveat="with unknown power spread equally over a customer's phases",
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
