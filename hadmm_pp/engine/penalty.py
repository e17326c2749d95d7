"""The price of a violation. It rises tenfold until the limits are kept or proven out of reach."""

from dataclasses import replace

from hadmm_pp.engine.iterate import Iterate, Step
from hadmm_pp.engine.step import Goal, SequentialConvex, Stopped
from hadmm_pp.model import tuning
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.model.market import Market
from hadmm_pp.model.problem import violation_eur
from hadmm_pp.model.termination import Termination
from hadmm_pp.solve.certificate import Farkas


class Penalty:
    """Solves markets of the same devices, each from the penalty that the last one needed."""

    def __init__(self, rounds: SequentialConvex) -> None:
        self._rounds, self._settings = rounds, rounds.settings
        self._unit = rounds.plant.market.hourly_turnover_eur
        self._eur = tuning.FIRST_PENALTY * self._unit

    def keep_limits(self, market: Market, start: Iterate) -> Step:
        """A step that keeps the limits, proves that none can, or needs its modes fixed to go on."""
        for _ in range(tuning.MOST_RAISES + 1):
            step = self._rounds.minimise(market, self._eur, start, Goal.VERDICT)
            trial = step.trial
            kept_in_model = step.rough or step.worst <= max(TOLERANCE, trial.worst / 2)
            if not step.proven and self._connection_out_of_reach(step, step.market):
                return replace(step, proven=True)
            kept_in_model &= trial.keeps_limits == trial.keeps_grid_limits
            if step.proven or trial.keeps_limits or (kept_in_model and not trial.physical):
                return step
            self._eur, start = 10 * self._eur, trial
        raise Stopped(Termination.UNDECIDED)

    def proves(self, step: Step, market: Market) -> bool:
        """Whether a step's proof holds in a market with fewer modes fixed too."""
        solution = step.solution
        least = self._farkas(step, market).least_violation(solution.duals, solution.dispatch)
        return least > 0 or self._connection_out_of_reach(step, market)

    def _farkas(self, step: Step, market: Market) -> Farkas:
        problem = replace(self._rounds.problem_of(step), market=market)
        return Farkas(problem, self._rounds.communicator)

    def _connection_out_of_reach(self, step: Step, market: Market) -> bool:
        """Whether a meter's own limit provably cannot be kept, alone or with the grid's."""
        solution = step.solution
        if step.trial.keeps_connection:
            return False
        farkas, duals = self._farkas(step, market), solution.duals
        rounding_eur = self._settings.gap * market.turnover_eur
        candidates = (duals, replace(duals, limit=0 * duals.limit))
        return any(farkas.unavoidable_eur(d, solution.dispatch) > rounding_eur for d in candidates)

    def compromise(self, market: Market, proof: Step, start: Iterate) -> Step:
        """The relaxed schedule for limits that are out of reach.

        The penalty rises until the violation is near the one that is proven to be unavoidable. No
        fixed penalty would do, since a device's cost of helping need not show in the turnover.
        """
        if not self._settings.least_violating:
            crowd = max(self._rounds.violated_limits(start) / tuning.FEW_LIMITS, 1)
            self._eur = tuning.MODERATE_PENALTY * self._unit / crowd
        step = self.pay(market, proof.trial, warm=self._settings.least_violating)
        for _ in range(tuning.MOST_RAISES):
            if self._is_enough(step, start):
                break
            self._eur *= 10
            step = self.pay(market, step.trial)
        return step

    def pay(self, market: Market, start: Iterate, warm: bool = True) -> Step:
        """The cheapest step at the present penalty, whatever it violates."""
        goal = Goal.MINIMUM if self._settings.least_violating else Goal.ESTIMATE
        return replace(self._rounds.minimise(market, self._eur, start, goal, warm), proven=False)

    def _is_enough(self, step: Step, start: Iterate) -> bool:
        """Whether a compromise leaves little more than the violation that is unavoidable."""
        solution, farkas = step.solution, self._farkas(step, step.market)
        least_eur = max(farkas.unavoidable_eur(solution.duals, solution.dispatch), 0)
        (ac_eur,) = self._rounds.violations_eur(step.penalty, step.trial.violation)
        if self._settings.least_violating:
            return ac_eur <= least_eur / tuning.LEAST_VIOLATING
        start_eur, linear_eur = self._rounds.communicator.sums(
            *(violation_eur(s.violation, step.penalty, step.market.hours) for s in (start, step))
        )
        tolerated_eur = least_eur + tuning.AVOIDABLE_LEFT * (start_eur - least_eur)
        near = linear_eur <= max(least_eur / tuning.LEAST_VIOLATING, tolerated_eur)
        return ac_eur == 0 or (near and ac_eur <= start_eur)
