"""Whether each store charges or discharges, at the steps where the convex relaxation does both.

If the limits can be kept, the relaxation is rounded, and other modes are tried where that loses a
limit or much money. If they cannot, the compromise is rounded.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hadmm_pp.engine.iterate import Iterate, Step
from hadmm_pp.engine.penalty import Penalty
from hadmm_pp.engine.physical import flipped, in_modes, rounded
from hadmm_pp.engine.step import SequentialConvex
from hadmm_pp.model import tuning
from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.keywords import named
from hadmm_pp.model.market import Market
from hadmm_pp.model.notes import note
from hadmm_pp.model.termination import Termination
from hadmm_pp.solve.certificate import Certifier


class Modes:
    """Solves markets of the same devices. `proof` is set once the limits are out of reach."""

    def __init__(self, rounds: SequentialConvex) -> None:
        self.rounds, self._settings = rounds, rounds.settings
        self._none_fixed = np.broadcast_to(0.0, rounds.plant.market.stores.min_mw.shape)
        self._relaxed_eur: float | None = None
        self.proof: Termination | None = None

    def choose(self, market: Market, start: Iterate) -> Step:
        """The last step, which is physical, and keeps the limits unless `proof` is set."""
        self._free, self.proof = market, None
        penalty = self._penalty = Penalty(self.rounds)
        step, self._relaxed_eur = penalty.keep_limits(market, start), None
        if not (step.proven or step.trial.physical):
            self._relaxed_eur = self.bound_eur(step) if step.converged else None
            step = self._search(step)
        if not step.proven:
            return step
        self.proof = self.proof or Termination.PROVEN
        if self._settings.stop_at_proof:
            return step
        if step.trial.keeps_grid_limits and step.trial.physical:
            return step  # only a meter's own limit is violated, and no more than it must be
        if self.rounds.plant.market.certifiable and not self._settings.least_violating:
            note(
                "limits_out_of_reach",
                "the limits cannot be kept, so the schedule removes most of what the devices can "
                f"remove: {named('least_violating')} removes the rest too, at any cost",
            )
        return self._fix(self._none_fixed, penalty.compromise(market, step, start), penalty.pay)[1]

    def bound_eur(self, step: Step) -> float:
        """No choice of modes does better in the last market, near the schedule of this step."""
        if self._relaxed_eur is not None:
            return self._relaxed_eur
        relaxed = replace(self.rounds.problem_of(step), market=self._free.penalised())
        certifier = Certifier(relaxed, None, self.rounds.communicator)
        dispatch = step.solution.dispatch
        return certifier.bound_eur(step.solution.duals, dispatch) + dispatch.unstated_eur

    def _fix(
        self, modes: Floats, step: Step, solve: Callable[[Market, Iterate], Step]
    ) -> tuple[Floats, Step]:
        """Fix further modes and solve again, until the solution is physical or limits are lost."""
        while not (step.trial.physical or step.proven):
            modes = rounded(self._free, modes, step.trial.dispatch, self.rounds.communicator)
            step = solve(in_modes(self._free, modes), step.trial)
        return modes, step

    def _search(self, relaxed: Step) -> Step:
        """Round the relaxation, and then flip the modes of resting stores while that may gain."""
        worth_eur = 10 * self._settings.gap * self._free.turnover_eur
        keep_limits = self._penalty.keep_limits
        modes, step = self._fix(self._none_fixed, relaxed, keep_limits)
        best, searches = None, tuning.MODE_SEARCHES
        while True:
            if self._settings.stop_when_kept and not step.proven:
                return step
            if step.proven and not best and self._penalty.proves(step, self._free):
                return step
            gains = not step.proven and (
                not best or self._cost(step) < self._cost(best) - worth_eur
            )
            best = step if gains else best
            other = flipped(self._free, modes, step.trial.dispatch)
            enough = best and (not gains or self._cost(best) - self.bound_eur(best) < worth_eur)
            if enough or not searches or not self.rounds.communicator.any((other != modes).any()):
                break
            step = keep_limits(in_modes(self._free, other), step.trial)
            (modes, step), searches = self._fix(other, step, keep_limits), searches - 1
        if best is None:
            self.proof = Termination.PROVEN_FOR_MODES
            return step
        gain_eur = max(self._cost(best) - self.bound_eur(best), 0)
        claim = (
            ". The gap is for that choice, and another could save at most "
            f"{gain_eur:.3g} {self._settings.currency or 'EUR'}"
        )
        note(
            "modes_fixed",
            "some batteries would gain by charging and discharging at once, so each was held to "
            f"one of the two at each step{claim * self.rounds.plant.market.certifiable}",
        )
        return best

    def _cost(self, step: Step) -> float:
        return self.rounds.cost_eur(self._free, step.trial)
