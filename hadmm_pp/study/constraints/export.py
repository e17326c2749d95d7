"""The linear grid of the solvers, as matrices on the user's setpoints."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import numpy as np
import pandapower as pp
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

from hadmm_pp.circuit.linear import linearize
from hadmm_pp.grid.series import NetSeries
from hadmm_pp.grid.values import GridValues
from hadmm_pp.io.profiles import match_profiles, read_setpoints
from hadmm_pp.model.arrays import Complexes, Floats, row_blocks
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import public
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.model.notes import Note, collect, note
from hadmm_pp.model.options import ScanOptions
from hadmm_pp.results.linear_error import errors
from hadmm_pp.solve.sensitivity import SensitivityOperator
from hadmm_pp.study.constraints.columns import Columns, chosen_columns
from hadmm_pp.study.constraints.rows import POLYGON, ConnectionRows, GridRows
from hadmm_pp.study.memory import available_bytes
from hadmm_pp.study.replay import Replay, on_steps

if TYPE_CHECKING:
    import cvxpy as cp


class SparseForm(NamedTuple):
    """`A_ub @ y <= b_ub` and `A_eq @ y == b_eq`, in the order of SciPy's `linprog`.

    `y` begins with the setpoints. The rest of it is the grid's state, which has no bounds.
    """

    A_ub: sparse.csr_array
    b_ub: Floats
    A_eq: sparse.csr_array
    b_eq: Floats


class Matrices(Sequence[Floats]):
    """An array `[step, row, column]` that works out each step's matrix when it is asked for."""

    def __init__(self, shape: tuple[int, int, int], of_step: Callable[[int], Floats]) -> None:
        self.shape, self._of_step = shape, of_step

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Any:
        first, *rest = key if isinstance(key, tuple) else (key,)
        steps = np.arange(len(self))[first]
        need, room = 8 * steps.size * self.shape[1] * self.shape[2], available_bytes()
        if need > room:
            raise InputError(
                f"these dense matrices need {need / 1e9:,.1f} GB of memory, and {room / 1e9:,.1f} "
                "GB are free: use sparse() or cvxpy(), which need none"
            )
        if not steps.ndim:
            return self._of_step(int(steps))[tuple(rest)]
        matrices = np.empty((len(steps), *self.shape[1:]))
        for matrix, step in zip(matrices, steps, strict=True):
            matrix[:] = self._of_step(step)
        return matrices[:, *rest]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.asarray(self[:], dtype)

    def __repr__(self) -> str:
        return "{:,} matrices of {:,} rows and {:,} columns".format(*self.shape)


class LinearConstraints:
    """The limits at each step `t`, as `A[t] @ x <= b[t]`.

    `A[t] @ x - b[t]` is the excess over each limit in pu, with 1 % of loading as 0.001.

    Attributes:
        A: `A[t]` is a dense matrix, which is worked out at each use. `np.array(A)` has all steps.
        b: A row for each step.
        columns: The names of the setpoints in `x`, such as `storage.0.p_mw`.
        rows: For each row, its `element`, `index`, `limit`, `phase` and `side`.
        setpoints: The `x` at which the grid was linearised, with a row for each step.
        controls: Where the grid's own controls settle under those, and are held. None without any.
        notes: The assumptions that were made.
    """

    def __init__(
        self,
        replay: Replay,
        names: list[str],
        sides: int | None,
        options: Mapping[str, Any],
        notes: list[Note],
    ) -> None:
        self._case, self._options, self.notes = replay.case, options, notes
        case, self._series = replay.case, replay.by_session()
        columns = self._columns = Columns(case.network, self._series, names)
        self.controls = replay.controls(self._series)
        if self.controls is not None:
            note(
                "controls_held",
                "the grid's own controls are held where they settle under the setpoints: other "
                "setpoints may move them, which only the constraints' error shows",
            )
        settled = self._series.with_controls(self.controls)
        flows = self._flows = case.powerflow.solve(settled)
        sides = POLYGON * columns.turn_currents if sides is None else sides
        grid = self._grid_rows = GridRows(case.network, flows, sides)
        meters = self._meter_rows = ConnectionRows(case.network, settled, case.profiles, columns)
        self._operator = SensitivityOperator(linearize(flows))

        self.columns = pd.Index(names)
        self.rows = pd.concat([grid.labels, meters.labels], ignore_index=True)
        self.setpoints = pd.DataFrame(columns.values.T.copy(), self._series.time, self.columns)
        self.A = Matrices((flows.steps, len(self.rows), len(names)), self._dense)
        self._b = -self._excess(0 * columns.values)
        self.b = self._b.copy()

    def _quantities(self, x: Floats) -> Complexes:
        columns, operator = self._columns, self._operator
        power = columns.inputs @ (columns.weight * (x - columns.values))
        return self._flows.quantities[0] + operator.change(power.reshape(operator.grid.input_shape))

    def _excess(self, x: Floats) -> Floats:
        grid, meters, quantities = self._grid_rows, self._meter_rows, self._quantities(x)
        excess = np.empty(self.A.shape[:2])
        for step, of_step in enumerate(excess[:, : len(grid.row)]):
            of_step[:] = (grid.weight(step).conj() * quantities[grid.row, step]).real - grid.bound
        excess[:, len(grid.row) :] = (meters.matrix @ (self._columns.weight * x) - meters.room).T
        return excess

    def _blocks(self, step: int) -> tuple[sparse.csr_array, ...]:
        """The rows by the setpoints and by the state, and then the grid's equations by the same."""
        equations = linearize(self._flows.at(np.array([step]))).equations()
        grid, meters = self._grid_rows, self._meter_rows
        weight = sparse.diags_array(self._columns.weight[:, step])
        output = equations.output[np.argsort(equations.rows)[grid.row]]
        by_state = sparse.csr_array((sparse.diags_array(grid.weight(step).conj()) @ output).real)
        by_state.resize(len(self.rows), by_state.shape[1])
        unmetered = sparse.csr_array((len(grid.row), len(self.columns)))
        by_setpoint = sparse.vstack([unmetered, meters.matrix @ weight], "csr")
        injected = equations.inject @ self._columns.inputs @ weight
        return by_setpoint, by_state, -injected, equations.matrix

    def _dense(self, step: int) -> Floats:
        by_setpoint, by_state, injected, equations = self._blocks(step)
        matrix, factors, injected = by_setpoint.toarray(), splu(equations), injected.tocsc()
        for block in row_blocks(len(self.columns), equations.shape[0] // 32):
            matrix[:, block] -= by_state @ factors.solve(injected[:, block].toarray())
        return matrix

    def sparse(self, step: int | None = None) -> SparseForm:
        """The same constraints with the grid's state as further variables, and no dense matrix.

        Args:
            step: The number of one step. Without it, the setpoints and the rows are those of all
                steps, one step after another.
        """
        steps = range(len(self.A))
        if not (step is None or (isinstance(step, Integral) and step in steps)):
            raise InputError(f"step is {step!r}: it must be a whole number from 0 to {steps[-1]}")
        chosen = list(steps) if step is None else [step]
        blocks = [sparse.block_diag(x, "csr") for x in zip(*map(self._blocks, chosen), strict=True)]
        rows, equations = (sparse.hstack(pair, "csr") for pair in (blocks[:2], blocks[2:]))
        rows.eliminate_zeros()
        return SparseForm(rows, self._b[chosen].ravel(), equations, np.zeros(equations.shape[0]))

    def cvxpy(self, x: "cp.Expression") -> list["cp.Constraint"]:
        """The `sparse` form as two cvxpy constraints: the limits, and the grid's equations.

        Args:
            x: A variable or an affine expression, with a row for each step and the `columns`.
        """
        import cvxpy as cp  # it takes a second

        if not isinstance(x, cp.Expression) or x.shape != self.setpoints.shape:
            raise InputError(f"x must be a cvxpy expression of the shape {self.setpoints.shape}")
        form = self.sparse()
        y = cp.hstack([x.flatten("C"), cp.Variable(len(form.b_eq))])
        return [(form.A_ub @ y).reshape(self._b.shape, "C") <= self._b, form.A_eq @ y == 0]

    def _with(self, setpoints: object) -> NetSeries:
        """The net over time under other setpoints."""
        series, time = self._series, self._series.time
        if isinstance(setpoints, np.ndarray):
            if setpoints.shape != self.setpoints.shape:
                raise InputError(
                    f"the setpoints have the shape {setpoints.shape}: as an array they need a row "
                    f"for each step and the columns, {self.setpoints.shape}"
                )
            setpoints, options = pd.DataFrame(setpoints, time, self.columns), {}
        elif setpoints is None:
            raise InputError("the setpoints are None, as is the value of a model with no solution")
        else:
            options = dict(self._options)
        given = match_profiles(series.net, read_setpoints(setpoints, options, alone=False))
        with collect(quiet=True):
            given = on_steps(given, time, options.get("day"))
        if len(given) < len(time):
            raise InputError(f"the setpoints must cover all steps, from {time[0]} to {time[-1]}")
        others = series.overlaid(given.drop(columns=self.columns, errors="ignore")).cells
        if moved := [key for key, new in others.items() if (new != series.values(*key)).any()]:
            note(
                "setpoints_beyond_columns",
                f"the setpoints also move {some('.*.'.join(key) for key in moved)}, which the "
                "linear constraints do not see: name them in columns",
            )
        return series.overlaid(given)

    def excess(self, setpoints: object) -> pd.DataFrame:
        """`A[t] @ x - b[t]` with a row for each step, found without a matrix.

        Args:
            setpoints: An array with a row for each step and the `columns`, or a table as for
                `validate`. What it leaves out stays as it was linearised.
        """
        excess = self._excess(self._columns.taken_from(self._with(setpoints)))
        return pd.DataFrame(excess, self._series.time, pd.MultiIndex.from_frame(self.rows))

    def error(self, setpoints: object) -> pd.Series:
        """How far the linear model is from AC power flow, by the figures of `compare_models`.

        `missed` counts the limits and steps at which the rows hold and AC power flow does not, and
        `false_alarms` the reverse. In the power flow, the grid's own controls act anew.

        Args:
            setpoints: As for `excess`.
        """
        network, series, grid = self._case.network, self._with(setpoints), self._grid_rows
        x, powerflow = self._columns.taken_from(series), self._case.powerflow
        ac = powerflow.values(series.with_controls(powerflow.controls(series)))
        linear = GridValues.of_rows(network, ac.time, network.limits.values(self._quantities(x)))
        alarm, violated = np.zeros(ac.data.shape, bool), ~(ac.violation <= TOLERANCE)
        step, row = np.nonzero(self._excess(x)[:, : len(grid.row)] > TOLERANCE)
        alarm[grid.entry[row], step] = True
        counts = {"missed": (violated & ~alarm).sum(), "false_alarms": (alarm & ~violated).sum()}
        figures = errors(network, linear.phase_table(), ac.phase_table()) | counts
        return pd.Series(figures, name="error")

    def __repr__(self) -> str:
        steps, rows, columns = self.A.shape
        counts = ", ".join(
            f"{n:,} for {name}" for name, n in self.rows.limit.value_counts().items()
        )
        return (
            f"A[t] @ x <= b[t] at {steps:,} steps\n"
            f"{columns:,} columns: {some(self.columns, 3)}\n{rows:,} rows: {counts}"
        )


@public
def linear_constraints(
    net: pp.pandapowerNet,
    profiles: object = None,
    setpoints: object = None,
    *,
    columns: str | Iterable[str] | None = None,
    sides: int | None = None,
    **options: Unpack[ScanOptions],
) -> LinearConstraints:
    """The grid's limits at each step as `A[t] @ x <= b[t]`, by the Jacobian of AC power flow.

    The devices' own bounds are not among them.

    Args:
        net: The grid. It is not changed.
        profiles: As for `schedule`.
        setpoints: The schedule to linearise at, as for `validate`. Without it, the devices are
            uncontrolled.
        columns: The powers in `x`, such as `load.3.p_mw` or `sgen.*.q_mvar`. Default: those of the
            setpoints, or else the active power of the devices, or else that of the loads.
        sides: A current's limit is a disc. It has three tangents, and those of a regular polygon
            with this many sides. Default: 24 with reactive power among the columns, with elements
            in delta, with a neutral conductor or on a meshed grid, and otherwise 0.

    Returns:
        The constraints on `x` in MW and Mvar. A row is in pu, with 1 % of loading as 0.001.
    """
    if not (sides is None or (isinstance(sides, Integral) and 0 <= sides <= 1000)):
        raise InputError(f"sides is {sides!r}: it must be a whole number from 0 to 1000")
    with collect() as notes:
        replay = Replay(net, profiles, setpoints, options)
        return LinearConstraints(replay, chosen_columns(replay, columns), sides, options, notes)
