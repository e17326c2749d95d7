"""Sequential convex programming: linearise, solve, check by AC power flow, and repeat.

It minimises the merit function, the objective plus an exact penalty on the AC violations, within a
trust region (Nocedal and Wright 2006, "Numerical Optimization", section 18.5).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property

import numpy as np

from hadmm_pp.engine.modes import is_physical, physical
from hadmm_pp.engine.part import Part
from hadmm_pp.engine.trust_region import TrustRegion
from hadmm_pp.grid.linearize import linearize, predicted_values
from hadmm_pp.grid.powerflow import Flows
from hadmm_pp.model import clock, tuning
from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.errors import PowerFlowError
from hadmm_pp.model.interrupt import interrupted
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.model.market import Market
from hadmm_pp.model.problem import Check, Problem, Solution, Solver, Stop, violation_eur
from hadmm_pp.model.settings import Settings
from hadmm_pp.model.termination import Termination
from hadmm_pp.solve.certificate import Certifier, Farkas
from hadmm_pp.solve.communicator import Communicator
from hadmm_pp.solve.sensitivity import SensitivityOperator

Progress = Callable[[int, Check], None]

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


@dataclass(frozen=True)
class Round:
    """One linear solve and its AC check. The errors are the linear model's largest."""

    iterations: int
    gap: float
    objective_eur: float
    ac_excess: float
    vm_error_pu: float
    loading_error_percent: float


class Iterate:
    """A dispatch and its AC power flow. A relaxed one is not `physical`.

    Attributes:
        violation: Those of the grid's limits that are violated, of which `worst` is the largest.
        keeps_connection: Whether the meters keep their own.
        losses_mw: Summed over the steps, or zero if they have no price.
    """

    def __init__(self, part: Part, market: Market, dispatch: Dispatch) -> None:
        self._part, self.dispatch, self.physical = part, dispatch, True
        flows = self.flows
        (lost_mw,), (worst, beyond) = part.communicator.total(
            np.array([market.loss_price and flows.losses_mw().sum()]),
            np.array([flows.worst.max(), not market.keeps_connection(dispatch)]),
        )
        violation = flows.violation_of(np.flatnonzero(~(flows.worst <= 0)))
        self.violation, self.worst = violation[~(violation <= 0)], float(worst)
        self.keeps_connection, self.losses_mw = not beyond, float(lost_mw)

    @cached_property
    def flows(self) -> Flows:
        return self._part.flows(self.dispatch)

    def release(self) -> None:
        """Free the memory of `flows`, which are seldom needed once they have been linearised."""
        del self.flows

    @property
    def keeps_grid_limits(self) -> bool:
        return self.worst <= TOLERANCE

    @property
    def keeps_limits(self) -> bool:
        return self.keeps_grid_limits and self.keeps_connection


class Linearisation:
    """A round's linear problem. It is made on first use, and again if it has been released."""

    def __init__(self, part: Part, market: Market, penalty: float, at: Iterate) -> None:
        self._part, self._market, self._penalty, self._at = part, market, penalty, at

    @cached_property
    def problem(self) -> Problem:
        part, at, losses = self._part, self._at, self._market.loss_price > 0
        power = part.node_power(at.dispatch)
        grid = linearize(at.flows, power, losses=losses, communicator=part.communicator)
        at.release()
        return Problem(self._market, grid, self._penalty)

    def release(self) -> None:
        vars(self).pop("problem", None)


@dataclass(frozen=True)
class Step:
    """The trial iterate of a round, and what the linear model predicted of it.

    Attributes:
        violation: The predicted violations, of which `worst` is the largest.
        priced: The predicted and the AC violations of the working set, weighted by shadow price.
        highest_price: The largest shadow price.
        error: The model's largest error at a limit that it or AC power flow nearly reaches.
        error_eur: Its errors at the binding limits, at their shadow prices, and in the losses.
        unforeseen_eur: By how much the losses cost more than it predicted.
        whole: Whether the trial is the solution itself, and no step back from it.
        gap: The certified gap of `problem`, which has no trust region.
        converged: Whether the trial is a local minimum of the merit; if relaxed, nearly.
        proven: Whether the limits are proven to be out of reach in this problem.
    """

    communicator: Communicator
    trial: Iterate
    model: Linearisation
    solution: Solution
    violation: Floats
    worst: float
    priced: tuple[float, float]
    highest_price: float
    error: float
    error_eur: float
    unforeseen_eur: float
    whole: bool
    gap: float
    converged: bool = False
    proven: bool = False

    @property
    def problem(self) -> Problem:
        return self.model.problem

    @cached_property
    def least_violation(self) -> float:
        """The violation that the duals show to be unavoidable in the linear model, or zero."""
        problem, solution = self.problem, self.solution
        paying = self.highest_price >= problem.penalty
        if self.trial.keeps_grid_limits or not (solution.infeasible or paying):
            return 0.0
        return Farkas(problem, self.communicator).least_violation(solution.duals, solution.dispatch)

    @property
    def has_firm_proof(self) -> bool:
        """Whether that certificate stands for the AC grid, although the loop has not converged.

        The trial must come near the least violation, as the duals weigh the limits. And AC power
        flow must not be so much kinder there that the model's error could explain what lies beyond
        the tolerance.
        """
        (total,), (linear, ac) = (
            self.communicator.sums(abs(self.solution.duals.limit).sum()),
            self.priced,
        )
        doubt = TOLERANCE * total + tuning.PROOF_OVER_ERROR * (linear - ac)
        needed = max(tuning.PROOF_SHARE * linear, doubt)
        return self.least_violation >= needed / total


def hourly_turnover(market: Market) -> float:
    return market.turnover_eur / (market.hours * market.steps)


class SequentialConvex:
    """Runs the rounds of one schedule, within its limits on iterations and time.

    `best` is the physical iterate with the least merit so far, and `last` the last step.
    """

    def __init__(
        self,
        part: Part,
        market: Market,
        settings: Settings,
        solver: Solver,
        started: float | None = None,
        progress: Progress | None = None,
    ) -> None:
        self._part, self._market, self._settings = part, market, settings
        self.communicator = part.communicator
        self._solver, self._progress = solver, progress
        limit = math.inf if settings.time_limit_s is None else settings.time_limit_s
        self._final = Stop(settings.gap, deadline=(started or clock.now()) + limit)
        self.rounds, self.history = list[Round](), list[Check]()
        self.best: Iterate | None = None
        self._best_eur = math.inf
        self.last: Step | None = None

    def iterate(self, wanted: Dispatch, fallback: Dispatch | None = None) -> Iterate:
        """AC power flow of a dispatch. While that diverges, step halfway back to `fallback`."""
        for _ in range(_MOST_HALVINGS):
            try:
                return Iterate(self._part, self._market, wanted)
            except PowerFlowError:
                if fallback is None:
                    raise
                wanted = fallback.toward(wanted, 0.5)
        return Iterate(self._part, self._market, wanted)

    def cost_eur(self, market: Market, iterate: Iterate) -> float:
        """The objective, with the losses of AC power flow."""
        own_eur, device_mw = market.own_cost_eur(iterate.dispatch)
        totals, _ = self.communicator.total(np.append(own_eur, device_mw), np.zeros(0))
        return float(totals[0]) + market.system_cost_eur(totals[1:]) + self._losses_eur(iterate)

    def _losses_eur(self, iterate: Iterate) -> float:
        market = self._market
        return market.loss_price * market.hours * iterate.losses_mw

    def violations_eur(self, penalty: float, *violations: Floats) -> list[float]:
        """The cost of each table's violations beyond the tolerance."""
        hours = self._market.hours
        return self.communicator.sums(
            *(violation_eur(v[~(v <= TOLERANCE)] - TOLERANCE, penalty, hours) for v in violations)
        )

    def minimise(
        self, market: Market, penalty: float, start: Iterate, goal: Goal, warm: bool = True
    ) -> Step:
        """Take rounds from `start` until the goal is reached.

        It also returns where a relaxed iterate would need a trust region, since its modes must be
        fixed first.
        """
        market = market.penalised(
            max(penalty / (tuning.FIRST_PENALTY * hourly_turnover(market)), 1)
        )
        region, current, first = TrustRegion(market, self.communicator), start, True
        proof_from = tuning.FIRST_PROOF if goal is Goal.VERDICT else math.inf
        # There is no use in solving a model much more exactly than it will match the grid.
        expected_error = 0.0 if self.rounds and warm else tuning.FIRST_ERROR * start.worst
        while True:
            self._raise_if_spent()
            if self.last:  # two linear grids of a large case need not be held at once
                self.last.model.release()
            self.last, model = None, Linearisation(self._part, market, penalty, current)
            stop = self._stop(expected_error, proof_from, warm or not first)
            solution = self._solver.solve(
                replace(model.problem, market=region.around(current.dispatch)), stop
            )
            step = self._check(model, solution, current, region.active)
            gain_eur, predicted_eur = self._gains(current, step)
            held_back_eur = predicted_eur if region.active else 0.0
            if self._converged(step, stop, math.inf if first else gain_eur, held_back_eur):
                return replace(step, converged=True, proven=step.least_violation > 0)
            if not (solution.converged or solution.infeasible):
                self._raise_if_spent()
                raise Stopped(Termination.SOLVER_FAILED)
            paid = solution.converged and step.worst > max(TOLERANCE, stop.violation)
            if goal is Goal.VERDICT and step.least_violation > 0:
                if step.has_firm_proof:
                    return replace(step, proven=True)
                proof_from *= tuning.PROOF_PATIENCE
            elif goal is Goal.VERDICT and paid and not region.active:
                return step  # the penalty is too low

            ratio = gain_eur / predicted_eur if predicted_eur > 0 else -math.inf
            if first or solution.infeasible or self._matches(step, stop.gap):
                ratio = 1.0  # no solution to compare with, or a model that is right
            # Long steps that each gain a little can keep the model's error above the tolerance.
            due_to_model = step.trial.worst - max(step.worst, 0)
            stalled = not first and due_to_model > max(tuning.STALL * current.worst, TOLERANCE)
            poor = stalled or ratio < tuning.POOR_RATIO
            if not step.trial.physical and goal is Goal.VERDICT and self._nearly_converged(step):
                return replace(step, converged=True)
            if not step.trial.physical and (goal is Goal.ESTIMATE or poor):
                return step
            violated = solution.infeasible or paid
            region.update(ratio, stalled, current.dispatch, step.trial.dispatch, violated)
            if ratio > 0 or not current.physical:
                current = step.trial
            share = tuning.LATER_ERROR if len(self.rounds) > 1 else 1.0
            expected_error, first = share * step.error, False
            del step, solution

    def _stop(self, expected_error: float, proof_from: float, warm: bool) -> Stop:
        final, used = self._final, sum(each.iterations for each in self.rounds)

        def report(check: Check) -> None:
            self.history.append(replace(check, iteration=used + check.iteration))
            if self._progress:
                self._progress(len(self.rounds) + 1, self.history[-1])

        ease = float(
            np.clip(tuning.INEXACTNESS * expected_error / final.violation, 1, tuning.LOOSEST)
        )
        left = max(int(self._settings.max_iterations) - used, 1)
        return Stop(
            final.gap * ease, final.violation * ease, left, final.deadline, report, proof_from, warm
        )

    def predict(self, problem: Problem, iterate: Iterate) -> tuple[Floats, float]:
        """What a problem's model makes of an iterate's `Flows.values`, and of its losses' cost."""
        power = problem.node_power(iterate.dispatch)
        operator = SensitivityOperator(problem.grid, self.communicator)
        state = operator.state(power, overwrite=not problem.grid.losses)
        values = predicted_values(iterate.flows.network, operator, state)
        return values, problem.losses_eur(power, state)

    def _check(
        self, model: Linearisation, solution: Solution, current: Iterate, boxed: bool
    ) -> Step:
        """Run AC power flow on a solution, compare it with the model, and record the round."""
        problem = model.problem
        market, duals = problem.market, solution.duals
        exact = is_physical(market, solution.dispatch, self.communicator)
        wanted = physical(market, solution.dispatch) if exact else solution.dispatch
        trial = self.iterate(wanted, current.dispatch)
        whole, flows = trial.dispatch is wanted, trial.flows
        trial.physical = exact and whole

        predicted, losses_eur = self.predict(problem, trial)
        limits = flows.network.limits
        worst_by_row, weight = limits.worst(predicted), abs(duals.limit)
        rows = np.flatnonzero(~(np.maximum(worst_by_row, flows.worst) <= -TOLERANCE))
        rows = np.union1d(rows, duals.row)
        violation, ac = limits.violation(predicted[rows], rows), flows.violation_of(rows)
        off, binding = abs(violation - ac), (rows.searchsorted(duals.row), duals.step)
        sums = [weight @ table[binding] for table in (violation, ac, market.hours * off)]
        maxima = [
            off[np.maximum(violation, ac) > -TOLERANCE].max(initial=0),
            worst_by_row.max(),
            weight.max(initial=0),
            *flows.model_errors(predicted),
        ]
        totals = self.communicator.total(np.array([*sums, losses_eur]), np.array(maxima))
        linear, true, error_eur, losses_eur = totals[0].tolist()
        error, worst, highest_price, *errors = totals[1].tolist()
        unforeseen_eur = self._losses_eur(trial) - losses_eur

        gap = solution.gap
        if boxed:  # the solver's own gap is for the trust region
            certifier = Certifier(problem, None, self.communicator)
            gap = certifier.gap(
                certifier.evaluate(solution.dispatch, duals, self._final), duals, solution.dispatch
            )
        step = self.last = Step(
            self.communicator,
            trial,
            model,
            solution,
            violation[~(violation <= 0)],
            worst,
            (linear, true),
            highest_price,
            error,
            error_eur + abs(unforeseen_eur),
            unforeseen_eur,
            whole,
            gap,
        )
        cost_eur = self.cost_eur(self._market, trial)
        self.rounds.append(Round(solution.iterations, gap, cost_eur, trial.worst, *errors))
        if trial.physical:
            self.keep_if_best(trial)
        return step

    def keep_if_best(self, iterate: Iterate) -> None:
        penalty = tuning.FIRST_PENALTY * hourly_turnover(self._market)
        (violated_eur,) = self.violations_eur(penalty, iterate.violation)
        merit_eur = self.cost_eur(self._market.penalised(), iterate) + violated_eur
        if not self.best or merit_eur < self._best_eur:
            self.best, self._best_eur = iterate, merit_eur

    def _gains(self, current: Iterate, step: Step) -> tuple[float, float]:
        """How much a step lowered the merit, and how much the model predicted.

        Any penalty above the shadow prices is exact. The least of them keeps the second-order
        violations of a good step from outweighing its gain (the Maratos effect).
        """
        problem, trial = step.problem, step.trial
        penalty = min(problem.penalty, 2 * step.highest_price)
        saved = self.cost_eur(problem.market, current) - self.cost_eur(problem.market, trial)
        before, after, modelled = self.violations_eur(
            penalty, current.violation, trial.violation, step.violation
        )
        return saved + before - after, saved + step.unforeseen_eur + before - modelled

    def _scale_eur(self, step: Step) -> float:
        """What a gap is a share of."""
        (violated_eur,) = self.violations_eur(step.problem.penalty, step.trial.violation)
        return self._market.turnover_eur + violated_eur

    def _matches(self, step: Step, gap: float) -> bool:
        """Whether the model's errors are within the tolerance, and worth no more than this gap."""
        return step.error <= TOLERANCE / 2 and step.error_eur <= gap * self._scale_eur(step)

    def _converged(self, step: Step, stop: Stop, gain_eur: float, promised_eur: float) -> bool:
        """`promised_eur` is what a trust region may still be holding back."""
        final, solution, trial, worst = self._final, step.solution, step.trial, step.worst
        exact = stop.gap == final.gap or (solution.gap <= final.gap and worst <= final.violation)
        if not (solution.converged and exact and step.whole):
            return False
        allowed = final.gap * self._scale_eur(step)
        agrees = self._matches(step, final.gap) and promised_eur <= allowed
        steady = abs(gain_eur) <= allowed and (trial.keeps_grid_limits or worst > TOLERANCE)
        return bool(agrees or steady)

    def _nearly_converged(self, step: Step) -> bool:
        """Whether further rounds on a relaxation would hardly change the choice of modes."""
        close = step.solution.converged and step.gap <= tuning.MODES_FROM_GAP * self._final.gap
        return close and step.trial.keeps_limits

    def _raise_if_spent(self) -> None:
        """There is always a first round."""
        stopped, overdue = self.communicator.maxima(interrupted(), self._final.overdue())
        for spent, reason in (
            (stopped, Termination.INTERRUPTED),
            (overdue, Termination.TIME_LIMIT),
            (
                sum(r.iterations for r in self.rounds) >= self._settings.max_iterations,
                Termination.ITERATION_LIMIT,
            ),
            (len(self.rounds) >= tuning.MOST_ROUNDS, Termination.ROUND_LIMIT),
        ):
            if spent and self.rounds:
                raise Stopped(reason)
