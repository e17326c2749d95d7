"""Whole tap positions for each step, chosen together with the devices.

For a given dispatch, AC power flow gives each position's violation at each step, and a dynamic
programme (Viterbi) trades that against the cost of moves. Several exchange rates give candidates,
from a tap that follows every step to one that stands still. The devices are scheduled for each, and
a local search then varies the best where its shadow prices promise a gain. The optimum without any
grid limit bounds what that can gain.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, pairwise, product

import numpy as np
import pandas as pd

from hadmm_pp.circuit.flows import Flows
from hadmm_pp.circuit.plant import Plant
from hadmm_pp.engine.outcome import Outcome
from hadmm_pp.engine.strategies import single_solve
from hadmm_pp.model import clock
from hadmm_pp.model.arrays import Bools, Floats, Ints
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.errors import PowerFlowError
from hadmm_pp.model.interrupt import interrupted
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.model.notes import Note, collect, note, repeat
from hadmm_pp.model.problem import Solver
from hadmm_pp.model.settings import Settings
from hadmm_pp.model.termination import Termination

_MOVE_SHARE = 2e-4  # a move's cost by default, as a share of a day's turnover
WORTH_A_SOLVE = 5e-4  # of the turnover: a candidate that cannot gain this much is not scheduled
_MOVES_PER_PU_HOUR = (1e7, 4e3, 1e2, 0.0)  # the exchange rates
# The search solves about this many nodes times steps in all, within these numbers of solves.
_NODE_STEPS, _SOLVES = 100_000, (3, 60)
_SOLVES_FOR_VERDICT = 6  # the fewest, while no positions keep the limits
_DIVERGED = 1e3  # stands for the violation
_ELSEWHERE = 0.01  # the weight of a violation outside the zone that a changer feeds
_NO_LIMITS = (-1.0, -1e6)  # margins in pu and percent that put every limit out of reach


@dataclass(frozen=True)
class TapChanger:
    """Transformers that move together, as `members` of `Taps`.

    Attributes:
        stages: `[stage, member]`, their positions, from the lowest voltage to the highest.
        start: The stage that the grid gives them.
        limits: Marks the rows of the limits in the part of the grid that they feed.
    """

    members: Ints
    stages: Ints
    start: int
    limits: Bools


@dataclass(frozen=True, kw_only=True)
class Taps:
    """The transformers that may move. Their positions are `[transformer, step]`.

    Attributes:
        columns: Each one's column of setpoints, whose rows are `time`.
        start: Its position in the grid, between `lowest` and `highest`.
        changers: Upstream ones first.
    """

    columns: list[str]
    time: pd.Index
    start: Ints
    lowest: Ints
    highest: Ints
    changers: list[TapChanger]

    def table(self, positions: Ints) -> pd.DataFrame:
        return pd.DataFrame(positions.T, self.time, self.columns, float)

    def moves(self, positions: Ints) -> int:
        """The steps that all transformers move, parallel ones each."""
        return int(np.abs(np.diff(positions, prepend=self.start[:, None])).sum())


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


def violation_norm(flows: Flows, rows: Bools | slice = slice(None)) -> Floats:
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


class TapSearch:
    """Chooses the `taps` of a plant.

    Args:
        plant_at: Gives the plant under a `Taps.table`.
        schedule: Runs the AC loop on a plant, and on request stops at a proof of infeasibility.
        solver: For the optimum without any grid limit.
        started: The `clock.now` from which the time limit counts.
    """

    def __init__(
        self,
        plant: Plant,
        taps: Taps,
        settings: Settings,
        *,
        plant_at: Callable[[pd.DataFrame], Plant],
        schedule: Callable[[Plant, bool], Outcome],
        solver: Solver,
        started: float | None,
    ) -> None:
        self._plant, self._taps, self._plant_at, self._schedule = plant, taps, plant_at, schedule
        self._deadline = clock.deadline(settings.time_limit_s, started)
        self._currency = settings.currency or "EUR"
        market, circuit = plant.market, plant.operation.circuit
        days, given = max(market.steps * market.hours / 24, 1.0), settings.tap_cost
        self._move_eur = _MOVE_SHARE * market.turnover_eur / days if given is None else given
        size = len(circuit.reduced.node) * circuit.conductors**2 * market.steps
        self._budget = int(np.clip(_NODE_STEPS // size, *_SOLVES))
        self._tried: set[bytes] = set()
        self._best: _Trial | None = None
        unlimited = replace(plant, operation=plant.operation.within(*_NO_LIMITS))
        with collect(quiet=True):
            self._free = single_solve(unlimited, solver, settings)
        self._least_eur = market.objective_eur(self._free)

    def _by_stage(self, dispatch: Dispatch, positions: Ints, changer: TapChanger) -> Floats:
        """One changer's violation `[stage, step]`, huge where it diverges or is not tried.

        Stages are tried outwards from the start, while a violation shrinks but remains.
        """
        moved = positions.copy()
        violation = np.full((len(changer.stages), positions.shape[1]), _DIVERGED)

        def fill(stage: int) -> Floats:
            moved[changer.members] = changer.stages[stage, :, None]
            with suppress(PowerFlowError):
                flows = self._plant_at(self._taps.table(moved)).flows(dispatch)
                inside, outside = (
                    violation_norm(flows, r) for r in (changer.limits, ~changer.limits)
                )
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
                if self._stopped() or not (uneven or (shrinks & (now > 0)).any()):
                    break
                last = now
        return violation

    def _paths(self, dispatch: Dispatch, around: Ints, rates: tuple[float, ...]) -> Iterator[Ints]:
        """For each exchange rate, the best path of one changer after another."""
        hours, tables = self._plant.market.hours, dict[tuple[int, bytes], Floats]()
        for rate in rates:
            positions = around.copy()
            for number, changer in enumerate(self._taps.changers):
                if self._stopped():
                    break
                key = number, np.delete(positions, changer.members, axis=0).tobytes()
                if key not in tables:
                    tables[key] = self._by_stage(dispatch, positions, changer)
                moves = np.abs(changer.stages[:, None] - changer.stages).mean(axis=2)
                path = cheapest_path(rate * hours * tables[key], moves, changer.start)
                positions[changer.members] = changer.stages[path].T
            yield positions

    def _marginal_eur(self, best: _Trial, positions: Ints) -> Floats:
        """What other positions add to each step's cost, at the shadow prices of the best schedule.

        That is the change of the Lagrangian, so in a convex problem they can do no better. It is
        minus infinity where nothing is known.
        """
        outcome, market = best.outcome, self._plant.market
        with suppress(PowerFlowError):
            if (duals := outcome.last) and not best.violation:
                flows = self._plant_at(self._taps.table(positions)).flows(outcome.dispatch)
                change = (flows.quantities[0] - outcome.after.quantities[0])[duals.row, duals.step]
                hourly = market.loss_price * (flows.losses_mw() - outcome.after.losses_mw())
                np.add.at(hourly, duals.step, (duals.limit.conj() * change).real)
                return market.hours * hourly
        return np.full(market.steps, -np.inf)

    def _neighbours(self, best: _Trial) -> Iterator[Ints]:
        """One changer a stage up or down over some span of steps, if that may save money.

        The spans are the horizon, each run of steps at which a limit binds, the rest of the horizon
        from such a run on, each run of one position, and each binding step alone.
        """
        held = self._plant.operation.circuit.held_rows
        tight = best.outcome.after.violation[~held].max(axis=0, initial=-1) > -10 * TOLERANCE
        steps, taps = len(tight), self._taps
        for changer in taps.changers:
            members, stages = changer.members, changer.stages
            path = np.abs(stages[:, :, None] - best.positions[members]).sum(axis=1).argmin(axis=0)
            edges = np.flatnonzero(np.diff(tight, prepend=False, append=False)).reshape(-1, 2)
            cuts = [0, *(1 + np.flatnonzero(np.diff(path))), steps]
            spans = [(0, steps), *edges.tolist(), *((first, steps) for first, _ in edges)]
            spans += pairwise(cuts)
            spans += [(step, step + 1) for step in np.flatnonzero(tight)]
            shifted, marginal_eur = {way: best.positions.copy() for way in (1, -1)}, {}
            for way, moved in shifted.items():
                moved[members] += (stages.take(path + way, 0, mode="clip") - stages[path]).T
                moved.clip(taps.lowest[:, None], taps.highest[:, None], out=moved)
                marginal_eur[way] = self._marginal_eur(best, moved)
            for (first, last), way in product(spans, shifted):
                moved, now = best.positions.copy(), path[first:last]
                moved[:, first:last] = shifted[way][:, first:last]
                moves_eur = self._move_eur * (taps.moves(moved) - taps.moves(best.positions))
                is_in_range = now.min() + way >= 0 and now.max() + way < len(stages)
                if is_in_range and marginal_eur[way][first:last].sum() + moves_eur < 0:
                    yield moved

    def _could_gain(self, moves_eur: float) -> bool:
        """Whether positions whose moves cost this much are worth a solve."""
        best, worth = self._best, WORTH_A_SOLVE * self._plant.market.turnover_eur
        return not best or best.violation > 0 or self._least_eur + moves_eur < best.cost_eur - worth

    def _stopped(self) -> Termination | None:
        """Why the search may not go on, if the user has ended it."""
        if interrupted():
            return Termination.INTERRUPTED
        return Termination.TIME_LIMIT if clock.now() > self._deadline else None

    def _done(self) -> bool:
        if not self._best:
            return False
        budget = max(self._budget, _SOLVES_FOR_VERDICT if self._best.violation else 0)
        return len(self._tried) >= budget or bool(self._stopped()) or not self._could_gain(0.0)

    def _improves(self, positions: Ints) -> bool:
        """Schedule the devices at these positions, and keep the result if it is the best so far."""
        moves_eur = self._move_eur * self._taps.moves(positions)
        if self._done() or positions.tobytes() in self._tried or not self._could_gain(moves_eur):
            return False
        self._tried.add(positions.tobytes())
        plant = self._plant_at(self._taps.table(positions))
        must_be_feasible = bool(self._best and not self._best.violation)
        try:
            with collect(quiet=True) as notes:
                outcome = self._schedule(plant, must_be_feasible)
        except PowerFlowError:
            return False
        if must_be_feasible and outcome.status == "infeasible":
            return False
        kept = plant.keeps_limits(outcome.dispatch, outcome.after)
        violation = 0.0 if kept else float(violation_norm(outcome.after).sum()) + TOLERANCE
        cost = plant.objective_eur(outcome.dispatch, outcome.after) + moves_eur
        trial = _Trial(positions, outcome, notes, violation, cost)
        if not self._best or trial.beats(self._best):
            self._best = trial
        return self._best is trial

    def _search(self) -> _Trial:
        still = np.repeat(self._taps.start[:, None], self._plant.market.steps, axis=1)
        for positions in self._paths(self._free, still, _MOVES_PER_PU_HOUR):
            self._improves(positions)
            if self._done():
                break
        if not self._best:
            self._plant.flows(self._plant.idle)  # names the step that diverges
            raise PowerFlowError("the AC power flow diverges at every tap position that was tried")
        while not self._done():
            best = self._best
            paths = self._paths(best.outcome.dispatch, best.positions, _MOVES_PER_PU_HOUR[:1])
            if not any(map(self._improves, chain(paths, self._neighbours(best)))):
                break
        return self._best

    def choose(self) -> Outcome:
        """The best schedule that is found, with its `taps`."""
        best, currency = self._search(), self._currency
        moves, outcome = self._taps.moves(best.positions), best.outcome
        if outcome.status == "infeasible" and (reason := self._stopped()):
            outcome = replace(outcome, status=reason.status, termination=reason)
        else:
            repeat(best.notes)
        text = f"taps move by {moves} steps in all, at {self._move_eur:.3g} {currency} each"
        text += ". The gap holds for these positions" * self._plant.market.certifiable
        if best.violation:
            note("taps_chosen", text)
            note(
                "taps_not_ruled_out",
                "the search found no tap positions that keep the limits, but it did not try all",
                caveat="at the best tap positions that were found: others are not ruled out",
            )
        else:
            gain = max(best.cost_eur - self._least_eur, 0.0)
            claim = f", and no others could save more than {gain:.3g} {currency}"
            note("taps_chosen", text + claim * self._plant.market.certifiable)
        return replace(
            outcome,
            before=self._plant.flows(self._plant.idle),
            taps=self._taps.table(best.positions),
            taps_eur=self._move_eur * moves,
        )
