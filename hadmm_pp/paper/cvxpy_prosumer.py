"""A user's convex cvxpy model as a prosumer, or as a system objective."""

import warnings
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.notes import note

_OSQP = {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iter": 1000, "polishing": False}
_FINE = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12}  # a step is off by the gap's square root


def _solved(problem: cp.Problem, solver: str, **options: object) -> bool:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            # Clarabel has no warm start, and would only keep the last problem's scaling.
            problem.solve(solver=solver, warm_start=solver == cp.OSQP, **options)
    except cp.SolverError:
        return False
    except cp.error.ParameterError as error:
        raise InputError(f"a cvxpy model cannot be solved: {error}") from None
    return bool(problem.status == cp.OPTIMAL)


class Model(NamedTuple):
    power: cp.Variable
    cost: cp.Expression
    constraints: list[cp.Constraint]
    variables: list[cp.Variable]


class CvxpyProsumer:
    """Minimises `cost` under `constraints`.

    The model is compiled once, and each step starts OSQP from the last. Clarabel takes a model that
    is not a quadratic programme, and any step that OSQP does not finish. The model's variables
    keep the values of the last step.

    Args:
        power: A variable with one entry for each step, with consumption positive.
        cost: A convex expression.
        constraints: Convex constraints.
        pays_bill: Whether `cost` includes the bill for this power, so that on a grid no tariff
            is added to it.
    """

    def __init__(
        self,
        power: cp.Variable,
        cost: cp.Expression | float = 0.0,
        constraints: Iterable[cp.Constraint] = (),
        *,
        pays_bill: bool = False,
    ) -> None:
        if not isinstance(power, cp.Variable) or power.ndim != 1:
            raise InputError("power must be a cvxpy Variable with one entry for each step")
        self._power, self.pays_bill = power, pays_bill
        self._root, self._pull = cp.Parameter(power.size, nonneg=True), cp.Parameter(power.size)
        distance = cp.sum_squares(cp.multiply(self._root, power) - self._pull) / 2
        try:
            self._cost = cp.Minimize(cost).expr
            self._problem = cp.Problem(cp.Minimize(self._cost + distance), list(constraints))
        except (TypeError, ValueError) as error:
            raise InputError(f"cvxpy does not accept this cost or a constraint: {error}") from None
        if not self._problem.is_dcp() or self._problem.is_mixed_integer():
            raise InputError("the model must be convex by cvxpy's rules, with no integer variables")
        # A problem is compiled for one solver at a time, so each solver has its own.
        self._for_osqp = cp.Problem(self._problem.objective, self._problem.constraints)
        self._quadratic = self._problem.is_qp()
        if not self._quadratic:
            note(
                "not_quadratic",
                "a cvxpy model is not a quadratic programme, so Clarabel solves it, from cold",
                routine=True,
            )

    def prox(self, centre: Floats, stiffness: Floats) -> Floats:
        if len(centre) != self._power.size:
            raise InputError(
                f"a model has {self._power.size} steps, but is asked for {len(centre)}"
            )
        self._root.value = np.sqrt(stiffness)
        self._pull.value = self._root.value * centre
        solved = self._quadratic and _solved(self._for_osqp, cp.OSQP, **_OSQP)
        solved = solved or any(_solved(self._problem, cp.CLARABEL, **x) for x in (_FINE, {}))
        if not solved and self._problem.status != cp.OPTIMAL_INACCURATE:
            status = self._problem.status or "beyond its solver"
            raise InputError(f"a cvxpy model has no proximal step: it is {status}")
        return np.array(self._power.value)

    def cost(self, power: Floats) -> float:
        """The cost at this power, with any other variables as the last step left them."""
        self._power.save_value(np.array(power, float))
        return float(self._cost.value)

    @cached_property
    def _priced(self) -> tuple[cp.Problem, cp.Problem]:
        """The least `price @ power`, without the cost and with it."""
        paid, constraints = self._pull @ self._power, self._problem.constraints
        free, costed = (cp.Problem(cp.Minimize(x), constraints) for x in (paid, paid + self._cost))
        return free, costed

    def lower_bound(self, price: Floats, weight: float) -> float:
        """The least of `weight * cost + price @ power`, or minus infinity if none is found."""
        scale, problem = weight or float(abs(price).max()) or 1.0, self._priced[weight > 0]
        self._pull.value = price / scale
        return scale * float(problem.value) if _solved(problem, cp.CLARABEL) else -np.inf

    def cvxpy_model(self) -> Model:
        """What the method `central` adds to its own model."""
        return Model(self._power, self._cost, self._problem.constraints, self._problem.variables())
