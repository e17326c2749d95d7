"""Whole tap positions for each step, chosen together with the devices.

For a given dispatch, AC power flow gives each position's violation at each step, and a dynamic
programme (Viterbi) trades that against the cost of moves. Several exchange rates give candidates,
from a tap that follows every step to one that stands still. The devices are scheduled for each, and
a local search then varies the best. The optimum without any grid limit bounds what that can gain.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, pairwise, product

import numpy as np
import pandas as pd

from hadmm_pp.engine.ac_loop import Outcome, ac_loop, confirmed
from hadmm_pp.engine.case import Case
from hadmm_pp.engine.scp import Progress
from hadmm_pp.engine.strategies import single_solve
from hadmm_pp.grid.powerflow import Flows
from hadmm_pp.grid.taps import TapChanger, Taps
from hadmm_pp.model import clock
from hadmm_pp.model.arrays import Bools, Floats, Ints
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.errors import PowerFlowError
from hadmm_pp.model.interrupt import interrupted
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.model.notes import Note, collect, note, repeat
from hadmm_pp.model.problem import Solver
from hadmm_pp.model.termination import Termination

_MOVE_SHARE = 2e-4  # a move's cost by default, as a share of a day's turnover
_WORTH_A_SOLVE = 5e-4  # of the turnover: a candidate that cannot gain this much is not scheduled
_MOVES_PER_PU_HOUR = (1e7, 4e3, 1e2, 0.0)  # the exchange rates
# The search solves about this many nodes times steps in all, within these numbers of solves.
_NODE_STEPS, _SOLVES = 100_000, (3, 60)
_SOLVES_FOR_VERDICT = 6  # the fewest, while no positions keep the limits
_DIVERGED = 1e3  # stands for the violation
_ELSEWHERE = 0.01  # the weight of a violation outside the zone that a changer feeds
_NO_LIMITS = (-1.0, -1e6)  # margins in pu and percent that put every limit out of reach


def cheapest_path(cost: Floats, moves: Floats, start: int) -> Ints:
    """The row of `cost[stage, step]` at each step, where a change costs `moves[stage, stage]`."""
    rows, total, came = np.arange(len(cost)), moves[start] + cost[:, 0], []
    for step in range(1, cost.shape[1]):
        came.append((moves * (1 - 1e-9 * step) + total).argmin(axis=1))  # on a tie, move late
        total = total[came[-1]] + moves[rows, came[-1]] + cost[:, step]
    path = [int(total.argmin())]
    for earlier in reversed(came):
        path.append(earlier[path[-1]])
    return np.array(path[::-1])


def _violation(flows: Flows, rows: Bools | slice = slice(None)) -> Floats:
    """The norm of each step's violations. Unlike the worst of them, it falls when any one does."""
    return np.linalg.norm(np.maximum(flows.violation[rows] - TOLERANCE / 2, 0), axis=0)


@dataclass(frozen=True)
class _Trial:
    positions: Ints
    outcome: Outcome
    notes: list[Note]
    violation: float
    cost_eur: float

    def beats(self, other: "_Trial") -> bool:
        if not math.isclose(self.violation, other.violation, rel_tol=0.02):
            return self.violation < other.violation
        return self.cost_eur < other.cost_eur


class _Search:
    """Positions are `[transformer, step]`."""

    def __init__(self, case: Case, solve: Callable[[Case], Outcome], deadline: float) -> None:
        self._case, self._solve, self._deadline = case, solve, deadline
        self._taps = Taps(case.network, case.profiles)
        market, network = case.fleet.market, case.network
        days = max(market.steps * market.hours / 24, 1.0)
        given = case.settings.tap_cost
        self.move_eur = _MOVE_SHARE * market.turnover_eur / days if given is None else given
        size = len(network.reduced.node) * network.phases**2 * market.steps
        self._budget = int(np.clip(_NODE_STEPS // size, *_SOLVES))
        self._tried: set[bytes] = set()
        self._best: _Trial | None = None
        with collect(quiet=True):
            self._free = single_solve(case.with_margins(*_NO_LIMITS))
        self.least_eur = market.objective_eur(self._free)

    def table(self, positions: Ints) -> pd.DataFrame:
        return pd.DataFrame(positions.T, self._case.profiles.index, self._taps.columns, float)

    def moves(self, positions: Ints) -> int:
        """The steps that all transformers move, parallel ones each."""
        return int(np.abs(np.diff(positions, prepend=self._taps.start[:, None])).sum())

    def _by_stage(self, dispatch: Dispatch, positions: Ints, changer: TapChanger) -> Floats:
        """One changer's violation `[stage, step]`, huge where it diverges or is not tried.

        Stages are tried outwards from the start, while a violation shrinks but remains.
        """
        series, moved = self._case.fleet.dispatched(dispatch), positions.copy()
        violation = np.full((len(changer.stages), positions.shape[1]), _DIVERGED)

        def fill(stage: int) -> Floats:
            moved[changer.members] = changer.stages[stage, :, None]
            with suppress(PowerFlowError):
                flows = self._case.powerflow.solve(series.overlaid(self.table(moved)))
                inside, outside = (_violation(flows, r) for r in (changer.limits, ~changer.limits))
                violation[stage] = inside + _ELSEWHERE * outside
            return violation[stage]

        at_start = fill(changer.start)
        for way, end in ((1, len(changer.stages)), (-1, -1)):
            last = at_start
            for stage in range(changer.start + way, end, way) if last.any() else ():
                now = fill(stage)
                # Unlike transformers may match less well at the next stage than at those beyond.
                uneven = len(changer.members) > 1 and last is at_start
                shrinks = (now < last - TOLERANCE * _ELSEWHERE) | (last == _DIVERGED)
                if self.stopped() or not (uneven or (shrinks & (now > 0)).any()):
                    break
                last = now
        return violation

    def _paths(self, dispatch: Dispatch, around: Ints, rates: tuple[float, ...]) -> Iterator[Ints]:
        """For each exchange rate, the best path of one changer after another."""
        hours, tables = self._case.fleet.market.hours, dict[tuple[int, bytes], Floats]()
        for rate in rates:
            positions = around.copy()
            for number, changer in enumerate(self._taps.changers):
                if self.stopped():
                    break
                key = number, np.delete(positions, changer.members, axis=0).tobytes()
                if key not in tables:
                    tables[key] = self._by_stage(dispatch, positions, changer)
                moves = np.abs(changer.stages[:, None] - changer.stages).mean(axis=2)
                path = cheapest_path(rate * hours * tables[key], moves, changer.start)
                positions[changer.members] = changer.stages[path].T
            yield positions

    def _neighbours(self, best: _Trial) -> Iterator[Ints]:
        """One changer a stage up or down over some span of steps.

        The spans are the horizon, each run of steps at which a limit binds, the rest of the horizon
        from such a run on, each run of one position, and each binding step alone.
        """
        held = self._case.network.held_rows
        tight = best.outcome.after.violation[~held].max(axis=0, initial=-1) > -10 * TOLERANCE
        steps = len(tight)
        for changer in self._taps.changers:
            members, stages = changer.members, changer.stages
            path = np.abs(stages[:, :, None] - best.positions[members]).sum(axis=1).argmin(axis=0)
            edges = np.flatnonzero(np.diff(tight, prepend=False, append=False)).reshape(-1, 2)
            cuts = [0, *(1 + np.flatnonzero(np.diff(path))), steps]
            spans = [(0, steps), *edges.tolist(), *((first, steps) for first, _ in edges)]
            spans += pairwise(cuts)
            spans += [(step, step + 1) for step in np.flatnonzero(tight)]
            for (first, last), way in product(spans, (1, -1)):
                moved, now = best.positions.copy(), path[first:last]
                if now.min() + way >= 0 and now.max() + way < len(stages):
                    moved[members, first:last] += (stages[now + way] - stages[now]).T
                    yield moved.clip(self._taps.lowest[:, None], self._taps.highest[:, None])

    def _could_gain(self, moves_eur: float) -> bool:
        """Whether positions whose moves cost this much are worth a solve."""
        best, worth = self._best, _WORTH_A_SOLVE * self._case.fleet.market.turnover_eur
        return not best or best.violation > 0 or self.least_eur + moves_eur < best.cost_eur - worth

    def stopped(self) -> Termination | None:
        """Why the search may not go on, if the user has ended it."""
        if interrupted():
            return Termination.INTERRUPTED
        return Termination.TIME_LIMIT if clock.now() > self._deadline else None

    def _done(self) -> bool:
        if not self._best:
            return False
        budget = max(self._budget, _SOLVES_FOR_VERDICT if self._best.violation else 0)
        return len(self._tried) >= budget or bool(self.stopped()) or not self._could_gain(0.0)

    def _improves(self, positions: Ints) -> bool:
        """Schedule the devices at these positions, and keep the result if it is the best so far."""
        moves_eur = self.move_eur * self.moves(positions)
        if self._done() or positions.tobytes() in self._tried or not self._could_gain(moves_eur):
            return False
        self._tried.add(positions.tobytes())
        case = positioned(self._case, self.table(positions))
        try:
            with collect(quiet=True) as notes:
                outcome = self._solve(case)
        except PowerFlowError:
            return False
        kept = case.keeps_limits(outcome.dispatch, outcome.after)
        violation = 0.0 if kept else float(_violation(outcome.after).sum()) + TOLERANCE
        cost = case.objective_eur(outcome.dispatch) + moves_eur
        trial = _Trial(positions, outcome, notes, violation, cost)
        if not self._best or trial.beats(self._best):
            self._best = trial
        return self._best is trial

    def run(self) -> _Trial:
        still = np.repeat(self._taps.start[:, None], self._case.fleet.market.steps, axis=1)
        for positions in self._paths(self._free, still, _MOVES_PER_PU_HOUR):
            self._improves(positions)
            if self._done():
                break
        if not self._best:
            self._case.flows(self._case.fleet.idle)  # names the step that diverges
            raise PowerFlowError("the AC power flow diverges at every tap position that was tried")
        while not self._done():
            best = self._best
            paths = self._paths(best.outcome.dispatch, best.positions, _MOVES_PER_PU_HOUR[:1])
            if not any(map(self._improves, chain(paths, self._neighbours(best)))):
                break
        return self._best


def positioned(case: Case, taps: pd.DataFrame | None) -> Case:
    """The case with these tap positions among its profiles, and no others to choose."""
    if taps is None:
        return case
    settings = replace(case.settings, control_taps=False, tap_cost=None)
    return Case(case.net, case.profiles.join(taps), settings, case.powerflow)


def with_taps(
    case: Case,
    solver_of: Callable[[Case], Solver],
    started: float | None,
    progress: Progress | None,
) -> Outcome:
    """Like `ac_loop`, with the taps chosen too."""
    began = started or clock.now()

    def solve(fixed: Case) -> Outcome:
        return ac_loop(fixed, solver_of(fixed), started=began, progress=progress, confirm=False)

    limit = case.settings.time_limit_s
    search = _Search(case, solve, began + (math.inf if limit is None else limit))
    best = search.run()
    taps, moves, outcome = search.table(best.positions), search.moves(best.positions), best.outcome
    if outcome.status == "infeasible" and (reason := search.stopped()):
        outcome = replace(outcome, status=reason.status, termination=reason)
    else:
        repeat(best.notes)
    currency = case.settings.currency or "EUR"
    text = f"taps move by {moves} steps in all, at {search.move_eur:.3g} {currency} each. "
    text += "The gap holds for these positions"
    if best.violation:
        note("taps_chosen", text)
        note(
            "taps_not_ruled_out",
            "the search found no tap positions that keep the limits, but it did not try all",
            caveat="at the best tap positions that were found: others are not ruled out",
        )
    else:
        gain = max(best.cost_eur - search.least_eur, 0.0)
        note("taps_chosen", f"{text}, and no others could save more than {gain:.3g} {currency}")
    return replace(
        outcome,
        before=case.flows(case.fleet.idle),
        after=confirmed(positioned(case, taps), outcome.dispatch, outcome.after),
        taps=taps,
        taps_eur=search.move_eur * moves,
    )
