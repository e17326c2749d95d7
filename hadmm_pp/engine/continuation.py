"""The sequence of problems that leads to a verdict, and then to the schedule.

1. Solve the convex relaxation, raising the exact penalty until the limits are kept or proven to be
   out of reach.
2. If they are kept, fix the stores' modes where the relaxation is not physical, and try other modes
   where that loses a limit or much money.
3. If they are not, remove most of the avoidable violations, at the lowest penalty that does.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hadmm_pp.engine.modes import flipped, in_modes, rounded
from hadmm_pp.engine.scp import Goal, Iterate, SequentialConvex, Step, Stopped, hourly_turnover
from hadmm_pp.model import tuning
from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.keywords import named
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.model.market import Market
from hadmm_pp.model.notes import note
from hadmm_pp.model.settings import Settings
from hadmm_pp.model.termination import Termination
from hadmm_pp.solve.certificate import Certifier, Farkas


class Continuation:
    """Solves markets of the same devices. `proof` is set once the limits are out of reach."""

    def __init__(self, scp: SequentialConvex, market: Market, settings: Settings) -> None:
        self._scp, self._settings, self._communicator = scp, settings, scp.communicator
        self._unit, self._no_modes = (
            hourly_turnover(market),
            np.broadcast_to(0.0, market.stores.min_mw.shape),
        )
        self._relaxed_eur: float | None = None
        self.proof: Termination | None = None

    def run(self, market: Market, start: Iterate) -> Step:
        """The last step, which is physical, and keeps the limits unless `proof` is set."""
        self._free, self.proof = market, None
        self._penalty = tuning.FIRST_PENALTY * self._unit
        step, self._relaxed_eur = self._keep_limits(market, start), None
        if not (step.proven or step.trial.physical):
            self._relaxed_eur = self.bound_eur(step) if step.converged else None
            step = self._search_modes(step)
        if not step.proven:
            return step
        self.proof = self.proof or Termination.PROVEN
        if step.trial.keeps_grid_limits and step.trial.physical:
            return step  # only a meter's own limit is violated, and no more than it must be
        if not self._settings.least_violating:
            note(
                "limits_out_of_reach",
                "the limits cannot be kept, so the schedule removes most of what the devices can "
                f"remove: {named('least_violating')} removes the rest too, at any cost",
            )
        return self._compromise(step, start)

    def bound_eur(self, step: Step) -> float:
        """No choice of modes does better in the last market, near the schedule of this step."""
        if self._relaxed_eur is not None:
            return self._relaxed_eur
        relaxed = replace(step.problem, market=self._free.penalised())
        certifier = Certifier(relaxed, None, self._communicator)
        return certifier.bound_eur(step.solution.duals, step.solution.dispatch)

    def _keep_limits(self, market: Market, start: Iterate) -> Step:
        """A step that keeps the limits, proves that none can, or needs its modes fixed to go on."""
        for _ in range(tuning.MOST_RAISES + 1):
            step = self._scp.minimise(market, self._penalty, start, Goal.VERDICT)
            trial = step.trial
            kept_in_model = step.worst <= max(TOLERANCE, trial.worst / 2)
            if not step.proven and self._connection_out_of_reach(step, step.problem.market):
                return replace(step, proven=True)
            kept_in_model &= trial.keeps_limits == trial.keeps_grid_limits
            if step.proven or trial.keeps_limits or (kept_in_model and not trial.physical):
                return step
            self._penalty, start = 10 * self._penalty, trial
        raise Stopped(Termination.UNDECIDED)

    def _farkas(self, step: Step, market: Market) -> Farkas:
        return Farkas(replace(step.problem, market=market), self._communicator)

    def _connection_out_of_reach(self, step: Step, market: Market) -> bool:
        """Whether a meter's own limit provably cannot be kept, alone or with the grid's."""
        solution = step.solution
        if step.trial.keeps_connection:
            return False
        farkas, duals = self._farkas(step, market), solution.duals
        rounding_eur = self._settings.gap * market.turnover_eur
        candidates = (duals, replace(duals, limit=0 * duals.limit))
        return any(farkas.unavoidable_eur(d, solution.dispatch) > rounding_eur for d in candidates)

    def _fix_modes(
        self, modes: Floats, step: Step, solve: Callable[[Market, Iterate], Step]
    ) -> tuple[Floats, Step]:
        """Fix further modes and solve again, until the solution is physical or limits are lost."""
        while not (step.trial.physical or step.proven):
            modes = rounded(self._free, modes, step.trial.dispatch, self._communicator)
            step = solve(in_modes(self._free, modes), step.trial)
        return modes, step

    def _search_modes(self, relaxed: Step) -> Step:
        """Round the relaxation, and then flip the modes of resting stores while that may gain."""
        worth_eur = 10 * self._settings.gap * self._free.turnover_eur
        modes, step = self._fix_modes(self._no_modes, relaxed, self._keep_limits)
        best, searches = None, tuning.MODE_SEARCHES
        while True:
            if step.proven and not best and self._holds_for_all_modes(step):
                return step
            gains = not step.proven and (
                not best or self._cost(step) < self._cost(best) - worth_eur
            )
            best = step if gains else best
            other = flipped(self._free, modes, step.trial.dispatch)
            enough = best and (not gains or self._cost(best) - self.bound_eur(best) < worth_eur)
            if enough or not searches or not self._communicator.any((other != modes).any()):
                break
            step = self._keep_limits(in_modes(self._free, other), step.trial)
            (modes, step), searches = self._fix_modes(other, step, self._keep_limits), searches - 1
        if best is None:
            self.proof = Termination.PROVEN_FOR_MODES
            return step
        gain_eur = max(self._cost(best) - self.bound_eur(best), 0)
        note(
            "modes_fixed",
            "some batteries would gain by charging and discharging at once, so each was held to "
            "one of the two at each step. The gap is for that choice, and another could save at "
            f"most {gain_eur:.3g} {self._settings.currency or 'EUR'}",
        )
        return best

    def _cost(self, step: Step) -> float:
        return self._scp.cost_eur(self._free, step.trial)

    def _holds_for_all_modes(self, step: Step) -> bool:
        farkas = self._farkas(step, self._free)
        least = farkas.least_violation(step.solution.duals, step.solution.dispatch)
        return least > 0 or self._connection_out_of_reach(step, self._free)

    def _compromise(self, step: Step, start: Iterate) -> Step:
        """The schedule for limits that are out of reach.

        The penalty rises until the violation is near the one that is proven to be unavoidable. No
        fixed penalty would do, since a device's cost of helping need not show in the turnover.
        """
        least_violating = self._settings.least_violating
        goal = Goal.MINIMUM if least_violating else Goal.ESTIMATE
        if not least_violating:
            self._penalty = tuning.MODERATE_PENALTY * self._unit

        def solve(market: Market, at: Iterate, warm: bool = True) -> Step:
            return replace(self._scp.minimise(market, self._penalty, at, goal, warm), proven=False)

        step = solve(self._free, step.trial, warm=least_violating)
        for _ in range(tuning.MOST_RAISES):
            if self._is_enough(step, start):
                break
            self._penalty *= 10
            step = solve(self._free, step.trial)
        return self._fix_modes(self._no_modes, step, solve)[1]

    def _is_enough(self, step: Step, start: Iterate) -> bool:
        """Whether a compromise leaves little more than the violation that is unavoidable."""
        problem, solution = step.problem, step.solution
        farkas = self._farkas(step, problem.market)
        least_eur = max(farkas.unavoidable_eur(solution.duals, solution.dispatch), 0)
        (ac_eur,) = self._scp.violations_eur(problem.penalty, step.trial.violation)
        if self._settings.least_violating:
            return ac_eur <= least_eur / tuning.LEAST_VIOLATING
        start_eur, linear_eur = self._communicator.sums(
            problem.violation_eur(start.violation), problem.violation_eur(step.violation)
        )
        tolerated_eur = least_eur + tuning.AVOIDABLE_LEFT * (start_eur - least_eur)
        near = linear_eur <= max(least_eur / tuning.LEAST_VIOLATING, tolerated_eur)
        return ac_eur == 0 or (near and ac_eur <= start_eur)
