"""The next dispatch, by sequential convex programming: linearise, solve, and check by AC.

It minimises the merit function, the objective plus an exact penalty on the AC violations, within a
trust region (Nocedal and Wright 2006, "Numerical Optimization", section 18.5).
"""

import math
from dataclasses import replace
from enum import Enum

import numpy as np

from hadmm_pp.circuit.flows import Flows
from hadmm_pp.circuit.linear import linearize, predicted_values
from hadmm_pp.circuit.plant import Plant
from hadmm_pp.engine.accuracy import Accuracy
from hadmm_pp.engine.history import History, Progress
from hadmm_pp.engine.iterate import Iterate, Step
from hadmm_pp.engine.outcome import Round
from hadmm_pp.engine.physical import is_physical, physical
from hadmm_pp.engine.trust_region import TrustRegion
from hadmm_pp.model import clock, tuning
from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.errors import PowerFlowError
from hadmm_pp.model.interrupt import interrupted
from hadmm_pp.model.linear import TOLERANCE, LinearGrid
from hadmm_pp.model.market import Market
from hadmm_pp.model.problem import Problem, Solution, Solver, Stop, violation_eur
from hadmm_pp.model.settings import Settings
from hadmm_pp.model.termination import Termination
from hadmm_pp.solve.certificate import Certifier, Farkas
from hadmm_pp.solve.sensitivity import SensitivityOperator

_MOST_HALVINGS = 8


class Goal(Enum):
    """When `minimise` may return before it has reached a local minimum of the merit."""

    MINIMUM = "never"
    VERDICT = "at a proof that the limits are out of reach, or if the penalty is too low to tell"
    ESTIMATE = "at the first solution that is not physical, which is enough to choose modes from"


class Stopped(Exception):
    """The loop cannot go on."""

    def __init__(self, reason: Termination) -> None:
        self.reason = reason


def _is_firm(least: float, linear: float, ac: float, prices: float) -> bool:
    """Whether a proof of the `least` violation holds for the AC grid too.

    `linear` and `ac` are the trial's violations, weighted by shadow prices whose sum is `prices`.
    The trial must come near the least violation. And AC power flow must not be so much kinder
    there that the model's error could explain what lies beyond the tolerance.
    """
    doubt = TOLERANCE * prices + tuning.PROOF_OVER_ERROR * (linear - ac)
    return least > 0 and least * prices >= max(tuning.PROOF_SHARE * linear, doubt)


class SequentialConvex:
    """Runs the rounds of one schedule, within its limits on iterations and time.

    `best` is the physical iterate with the least merit so far, `last` the last step, and `log` has
    an entry for each round.
    """

    def __init__(
        self,
        plant: Plant,
        solver: Solver,
        settings: Settings,
        started: float | None = None,
        progress: Progress | None = None,
    ) -> None:
        self.plant, self.settings, self.communicator = plant, settings, plant.communicator
        self._market, self._solver = plant.market, solver
        self._final = Stop(settings.gap, deadline=clock.deadline(settings.time_limit_s, started))
        if settings.stop_when_kept:
            self._final = replace(self._final, any_cost=True)
        self.log = list[Round]()
        self.history = History(
            settings.trace, plant.market.certifiable, self.communicator, progress
        )
        self.best: Iterate | None = None
        self._best_eur = math.inf
        self.last: Step | None = None
        self._model: tuple[Iterate, LinearGrid] | None = None

    def _linearised(self, origin: Iterate) -> LinearGrid:
        """Only the last model is kept, since those of a large case need much memory."""
        if not (self._model and self._model[0] is origin):
            self.free_model()
            plant, losses = self.plant, self._market.loss_price > 0
            flows, power = origin.flows_in(plant), plant.node_power(origin.dispatch)
            origin.flows = None
            self._model = (
                origin,
                linearize(flows, power, losses=losses, communicator=self.communicator),
            )
        return self._model[1]

    def free_model(self) -> None:
        self._model = None

    def problem_of(self, step: Step) -> Problem:
        """Without a trust region. For any step but the last, the grid is linearised again."""
        return Problem(step.market, self._linearised(step.origin), step.penalty)

    def iterate(self, wanted: Dispatch, fallback: Dispatch | None = None) -> Iterate:
        """AC power flow of a dispatch. While that diverges, step halfway back to `fallback`."""
        for _ in range(_MOST_HALVINGS):
            try:
                return Iterate.of(self.plant, wanted)
            except PowerFlowError:
                if fallback is None:
                    raise
                wanted = fallback.toward(wanted, 0.5)
        return Iterate.of(self.plant, wanted)

    def cost_eur(self, market: Market, iterate: Iterate) -> float:
        """The objective, with the losses of AC power flow."""
        separable_eur, device_mw = market.separable_cost_eur(iterate.dispatch)
        totals, _ = self.communicator.total(np.append(separable_eur, device_mw), np.zeros(0))
        stated_eur = float(totals[0]) + market.system_cost_eur(totals[1:])
        return stated_eur + iterate.dispatch.unstated_eur + self._losses_eur(iterate)

    def _losses_eur(self, iterate: Iterate) -> float:
        market = self._market
        return market.loss_price * market.hours * iterate.losses_mw

    def violations_eur(self, penalty: float, *violations: Floats) -> list[float]:
        """The cost of each table's violations beyond the tolerance."""
        hours = self._market.hours
        return self.communicator.sums(
            *(violation_eur(v[~(v <= TOLERANCE)] - TOLERANCE, penalty, hours) for v in violations)
        )

    def violated_limits(self, iterate: Iterate) -> float:
        """How many there are at a mean step."""
        return self.communicator.sums(len(iterate.violation))[0] / self._market.steps

    def minimise(
        self, market: Market, penalty: float, start: Iterate, goal: Goal, warm: bool = True
    ) -> Step:
        """Take rounds from `start` until the goal is reached.

        It also returns where a relaxed iterate would need a trust region, since its modes must be
        fixed first. The `crowd` of violated limits shares the penalty in a run's first rounds.
        """
        market = market.penalised(
            max(penalty / (tuning.FIRST_PENALTY * market.hourly_turnover_eur), 1)
        )
        region, current, first = TrustRegion(market, self.communicator), start, True
        proof_from = tuning.FIRST_PROOF if goal is Goal.VERDICT else math.inf
        allowed_eur = self._final.gap * market.turnover_eur
        settled = goal is Goal.VERDICT and self.last and self.last.error_eur <= allowed_eur
        accuracy = Accuracy.at_start(self._final, 0.0 if settled else start.worst)
        crowd = self.violated_limits(start) if goal is Goal.VERDICT else 1.0
        while True:
            self._raise_if_spent()
            self.last = None
            relief = max(crowd / 10 ** len(self.log), 1)
            problem = Problem(market, self._linearised(current), penalty / relief)
            stop = self._watched(replace(accuracy.stop, proof_from=proof_from, warm=warm))
            solution = self._solver.solve(
                replace(problem, market=region.around(current.dispatch)), stop
            )
            step = self._check(problem, solution, current, region.active)
            if stop.any_cost and step.trial.keeps_limits and step.trial.worst <= TOLERANCE / 2:
                return step
            gain_eur, predicted_eur = self._gains(current, step)
            held_back_eur = predicted_eur if region.active else 0.0
            if self._converged(
                step, accuracy.rough, math.inf if first else gain_eur, held_back_eur
            ):
                return replace(step, converged=True, proven=step.least_violation > 0)
            if not (solution.converged or solution.infeasible):
                self._raise_if_spent()
                raise Stopped(Termination.SOLVER_FAILED)
            paid = solution.converged and step.worst > max(TOLERANCE, stop.violation)
            paid &= step.highest_price >= penalty or not stop.rough
            if goal is Goal.VERDICT and step.least_violation > 0:
                if step.firm_proof:
                    return replace(step, proven=True)
                proof_from *= tuning.PROOF_PATIENCE
            elif goal is Goal.VERDICT and paid and relief == 1 and not region.active:
                return step  # the penalty is too low

            relaxed = not step.trial.physical
            if relaxed and goal is Goal.ESTIMATE:
                return step
            needs_modes = relaxed and goal is Goal.VERDICT and solution.converged
            if accuracy.rough:
                accuracy, current = accuracy.after(step.error_eur / allowed_eur), step.trial
                if needs_modes and step.error_eur <= allowed_eur:
                    if stop.gap <= tuning.MODES_FROM_GAP * self._final.gap:
                        return replace(step, converged=True, rough=True)
                    accuracy = replace(accuracy, ease=tuning.MODES_FROM_GAP, rough=True)
            elif needs_modes and self._nearly_converged(step):
                return replace(step, converged=True)
            else:
                ratio = gain_eur / predicted_eur if predicted_eur > 0 else -math.inf
                if first or solution.infeasible or self._matches(step):
                    ratio = 1.0  # no solution to compare with, or a model that is right
                # Long steps that each gain a little can keep the model's error above the tolerance.
                due_to_model = step.trial.worst - max(step.worst, 0)
                stalled = not first and due_to_model > max(tuning.STALL * current.worst, TOLERANCE)
                if relaxed and (stalled or ratio < tuning.POOR_RATIO):
                    return step
                violated = solution.infeasible or paid
                region.update(ratio, stalled, current.dispatch, step.trial.dispatch, violated)
                if ratio > 0 or not current.physical:
                    current = step.trial
                first = False
            warm = True
            del step, solution, problem  # before the next ones are made

    def _watched(self, stop: Stop) -> Stop:
        """The same stop, within the iterations that are left, and reporting to the history."""
        used = sum(each.iterations for each in self.log)
        left = max(int(self.settings.max_iterations) - used, 1)
        return self.history.watching(replace(stop, iterations=left), len(self.log) + 1, used)

    def predict(self, problem: Problem, dispatch: Dispatch, flows: Flows) -> tuple[Floats, float]:
        """What a problem's model makes of the `values` of these flows, and of the losses' cost."""
        power = problem.node_power(dispatch)
        operator = SensitivityOperator(problem.grid, self.communicator)
        state = operator.state(power, overwrite=not problem.grid.losses)
        return predicted_values(flows, operator, state), problem.losses_eur(power, state)

    def _check(self, problem: Problem, solution: Solution, current: Iterate, boxed: bool) -> Step:
        """Run AC power flow on a solution, compare it with the model, and record the round."""
        market, duals = problem.market, solution.duals
        exact = is_physical(market, solution.dispatch, self.communicator)
        wanted = physical(market, solution.dispatch) if exact else solution.dispatch
        trial = self.iterate(wanted, current.dispatch)
        whole, flows = trial.dispatch is wanted, trial.flows_in(self.plant)
        trial.physical = exact and whole

        predicted, losses_eur = self.predict(problem, trial.dispatch, flows)
        worst_by_row, weight = flows.worst_at(predicted), abs(duals.limit)
        rows = np.flatnonzero(~(np.maximum(worst_by_row, flows.worst) <= -TOLERANCE))
        rows = np.union1d(rows, duals.row)
        violation, ac = flows.violation_at(predicted[rows], rows), flows.violation_of(rows)
        off, binding = abs(violation - ac), (rows.searchsorted(duals.row), duals.step)
        sums = [weight @ table[binding] for table in (violation, ac, market.hours * off)]
        maxima = [
            off[np.maximum(violation, ac) > -TOLERANCE].max(initial=0),
            worst_by_row.max(),
            weight.max(initial=0),
            *flows.model_errors(predicted),
        ]
        totals = self.communicator.total(
            np.array([*sums, weight.sum(), losses_eur]), np.array(maxima)
        )
        priced_linear, priced_ac, error_eur, all_prices, losses_eur = totals[0].tolist()
        error, worst, highest_price, *errors = totals[1].tolist()
        unforeseen_eur = self._losses_eur(trial) - losses_eur

        gap, gap_eur = solution.gap, solution.gap_eur
        if boxed:  # the solver's own gap is for the trust region
            certifier = Certifier(problem, None, self.communicator)
            primal = certifier.evaluate(solution.dispatch, duals, self._final)
            gap = certifier.gap(primal, duals, solution.dispatch)
            gap_eur = gap * primal.scale_eur
        least = 0.0
        if not trial.keeps_grid_limits and (
            solution.infeasible or highest_price >= problem.penalty
        ):
            least = Farkas(problem, self.communicator).least_violation(duals, solution.dispatch)
        step = self.last = Step(
            origin=current,
            market=market,
            penalty=problem.penalty,
            solution=solution,
            trial=trial,
            violation=violation[~(violation <= 0)],
            worst=worst,
            highest_price=highest_price,
            error=error,
            error_eur=error_eur + abs(unforeseen_eur),
            unforeseen_eur=unforeseen_eur,
            whole=whole,
            gap=gap,
            gap_eur=gap_eur,
            least_violation=least,
            firm_proof=_is_firm(least, priced_linear, priced_ac, all_prices),
        )
        cost_eur = self.cost_eur(self._market, trial) - trial.dispatch.unstated_eur
        self.log.append(
            Round(solution.iterations, *self.claimed(step), cost_eur, trial.worst, *errors)
        )
        if trial.physical:
            self.keep_if_best(trial)
        return step

    def claimed(self, step: Step) -> tuple[float, float]:
        """Its gap as a share and in money, or NaN where those are only estimates."""
        return (step.gap, step.gap_eur) if self._market.certifiable else (math.nan, math.nan)

    def keep_if_best(self, iterate: Iterate) -> None:
        penalty = tuning.FIRST_PENALTY * self._market.hourly_turnover_eur
        (violated_eur,) = self.violations_eur(penalty, iterate.violation)
        merit_eur = self.cost_eur(self._market.penalised(), iterate) + violated_eur
        if not self.best or merit_eur < self._best_eur:
            self.best, self._best_eur = iterate, merit_eur

    def _gains(self, current: Iterate, step: Step) -> tuple[float, float]:
        """How much a step lowered the merit, and how much the model predicted.

        Any penalty above the shadow prices is exact. The least of them keeps the second-order
        violations of a good step from outweighing its gain (the Maratos effect).
        """
        trial, penalty = step.trial, min(step.penalty, 2 * step.highest_price)
        saved = self.cost_eur(step.market, current) - self.cost_eur(step.market, trial)
        before, after, modelled = self.violations_eur(
            penalty, current.violation, trial.violation, step.violation
        )
        return saved + before - after, saved + step.unforeseen_eur + before - modelled

    def _scale_eur(self, step: Step) -> float:
        """What a gap is a share of."""
        (violated_eur,) = self.violations_eur(step.penalty, step.trial.violation)
        return self._market.turnover_eur + violated_eur

    def _matches(self, step: Step) -> bool:
        """Whether the model's errors are within the tolerance, and worth no more than the gap."""
        allowed_eur = self._final.gap * self._scale_eur(step)
        return step.error <= TOLERANCE / 2 and step.error_eur <= allowed_eur

    def _converged(self, step: Step, rough: bool, gain_eur: float, promised_eur: float) -> bool:
        """`promised_eur` is what a trust region may still be holding back."""
        final, solution, trial, worst = self._final, step.solution, step.trial, step.worst
        exact = not rough or (solution.gap <= final.gap and worst <= final.violation)
        if not (solution.converged and exact and step.whole):
            return False
        allowed = final.gap * self._scale_eur(step)
        agrees = self._matches(step) and promised_eur <= allowed
        steady = abs(gain_eur) <= allowed and (trial.keeps_grid_limits or worst > TOLERANCE)
        return bool(agrees or steady)

    def _nearly_converged(self, step: Step) -> bool:
        """Whether further rounds on a relaxation would hardly change the choice of modes."""
        return step.gap <= tuning.MODES_FROM_GAP * self._final.gap and step.trial.keeps_limits

    def _raise_if_spent(self) -> None:
        """There is always a first round."""
        stopped, overdue = self.communicator.maxima(interrupted(), self._final.overdue())
        for spent, reason in (
            (stopped, Termination.INTERRUPTED),
            (overdue, Termination.TIME_LIMIT),
            (
                sum(r.iterations for r in self.log) >= self.settings.max_iterations,
                Termination.ITERATION_LIMIT,
            ),
            (len(self.log) >= tuning.MOST_ROUNDS, Termination.ROUND_LIMIT),
        ):
            if spent and self.log:
                raise Stopped(reason)
