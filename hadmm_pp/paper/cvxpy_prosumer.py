"""A user's convex cvxpy model as a prosumer, or as a system objective."""

import warnings
from collections.abc import Iterable

import cvxpy as cp
import numpy as np

from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.notes import note

_OSQP = {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iter": 20_000, "polishing": False}


class CvxpyProsumer:
    """Minimises `cost` under `constraints`.

    The model is compiled once, and each step starts OSQP from the last. Clarabel takes a model that
    is not a quadratic programme, and any step that OSQP does not finish. The model's variables
    keep the values of the last step.

    Args:
        power: A variable with one entry for each step, with consumption positive.
        cost: A convex expression.
        constraints: Convex constraints.
    """

    def __init__(
        self,
        power: cp.Variable,
        cost: cp.Expression | float = 0.0,
        constraints: Iterable[cp.Constraint] = (),
    ) -> None:
        if not isinstance(power, cp.Variable) or power.ndim != 1:
            raise InputError("power must be a cvxpy Variable with one entry for each step")
        self._power = power
        self._root, self._pull = cp.Parameter(power.size, nonneg=True), cp.Parameter(power.size)
        distance = cp.sum_squares(cp.multiply(self._root, power) - self._pull) / 2
        try:
            self._cost = cp.Minimize(cost).expr
            self._problem = cp.Problem(cp.Minimize(self._cost + distance), list(constraints))
        except (TypeError, ValueError) as error:
            raise InputError(f"cvxpy does not accept this cost or a constraint: {error}") from None
        if not self._problem.is_dcp() or self._problem.is_mixed_integer():
            raise InputError("the model must be convex by cvxpy's rules, with no integer variables")
        self._quadratic = self._problem.is_qp()
        if not self._quadratic:
            note(
                "not_quadratic",
                "a cvxpy model is not a quadratic programme, so Clarabel solves it, from cold",
            )

    def _solved(self, solver: str, **options: object) -> bool:
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                self._problem.solve(solver=solver, **options)
        except cp.SolverError:
            return False
        except cp.error.ParameterError as error:
            raise InputError(f"a cvxpy model cannot be solved: {error}") from None
        return bool(self._problem.status == cp.OPTIMAL)

    def prox(self, centre: Floats, stiffness: Floats) -> Floats:
        if len(centre) != self._power.size:
            raise InputError(f"a model has {self._power.size} steps, and its tree {len(centre)}")
        self._root.value = np.sqrt(stiffness)
        self._pull.value = self._root.value * centre
        solved = self._quadratic and self._solved(cp.OSQP, warm_start=True, **_OSQP)
        solved = solved or self._solved(cp.CLARABEL)
        if not solved and self._problem.status != cp.OPTIMAL_INACCURATE:
            status = self._problem.status or "beyond its solver"
            raise InputError(f"a cvxpy model has no proximal step: it is {status}")
        return np.array(self._power.value)

    def cost(self, power: Floats) -> float:
        """The cost at this power, with any other variables as the last step left them."""
        self._power.save_value(np.array(power, float))
        return float(self._cost.value)
