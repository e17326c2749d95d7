"""A net's own controllers from step to step, by pandapower's `run_control` on a private net."""

import logging
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.auxiliary import ControllerNotConverged
from pandapower.control import ctrl_variables_default, run_control
from pandapower.control.basic_controller import Controller
from pandapower.toolbox import pp_elements

from hadmm_pp.grid.clean import blank
from hadmm_pp.grid.net_columns import numbers
from hadmm_pp.grid.pandapower import controllers, internals
from hadmm_pp.grid.pandapower.controllers import (
    CLOCK,
    PROFILED,
    UNREAD,
    Key,
    in_service,
    kind_of,
    named,
)
from hadmm_pp.grid.pandapower.plain import Snapshot, write_column
from hadmm_pp.grid.powerflow import PowerFlow, cell_names, diverges
from hadmm_pp.grid.series import SETTINGS, STEPPED, Cells, NetSeries
from hadmm_pp.model.arrays import Floats, Ints
from hadmm_pp.model.errors import InputError, PowerFlowError, some
from hadmm_pp.model.keywords import frozen_option

_AHEAD = 32  # steps that are solved at once, in the hope that no control moves
_MOST_STATES = 16  # of foreign controllers, that are kept for a later run to go on from
_LOOKED_AT = sorted(pp_elements(other_elements=False) | {"switch"})
# The cells that `runpp` takes anew when it recycles its model.
_RECYCLED = {
    *product(("load", "sgen", "storage"), ("p_mw", "q_mvar")),
    *product(("trafo",), ("tap_pos", "vk_percent", "vkr_percent")),
    *SETTINGS,
}
Columns = dict[Key, Floats]  # one step's values, by table and column


def _read(net: pp.pandapowerNet, key: Key) -> Floats:
    table, column = key
    if table != "controller":
        return numbers(net[table], column)
    return np.array([getattr(each, column, None) for each in net.controller.object], float)


def _write(net: pp.pandapowerNet, key: Key, rows: Ints, values: Floats) -> None:
    """Set some rows of a column. Those of `net.controller` are its objects' attributes."""
    if key[0] == "controller":
        for each, value in zip(net.controller.object.iloc[rows], values[rows], strict=True):
            if not np.isnan(value):
                setattr(each, key[1], value)
    elif not np.array_equal((column := _read(net, key))[rows], values[rows]):
        column[rows] = values[rows]
        write_column(net, key, column)


def _every_number(net: pp.pandapowerNet) -> Columns:
    return {
        (table, column): numbers(net[table], column)
        for table in _LOOKED_AT
        if len(net.get(table, ()))
        for column, dtype in net[table].dtypes.items()
        if pd.api.types.is_numeric_dtype(dtype)
    }


def _is_inert(table: str, column: str) -> bool:
    """Whether a column is a user's own, or otherwise nothing to the power flow and the limits."""
    is_own = column not in blank()[table] and not column.startswith(("min_", "max_"))
    return is_own or column == "soc_percent"


class ControlLoop:
    """Runs the controllers of a working copy, as `run_timeseries` would.

    Attributes:
        controlled: As in `PowerFlow`. What a foreign controller sets is added once it has done so.
        overridden: The same.
    """

    def __init__(self, powerflow: PowerFlow) -> None:
        self._powerflow, net = powerflow, powerflow.network.net
        self._acting: pd.Series = in_service(net.get("controller")).get("object", pd.Series())
        self._unread = list(in_service(net.get(UNREAD)).get("name", ()))
        self._foreign = any(map(controllers.is_foreign, self._acting))
        self.controlled, self.overridden = dict[Key, Ints](), dict[Key, Ints]()
        self._ramped: dict[Key, Ints] = {}  # the powers that a controller moves to their profile
        self._states: dict[tuple[pd.Timestamp, bytes], pd.DataFrame] = {}
        for each in self._acting:
            for key, indices, overrides in controllers.outputs(each):
                rows = net[key[0]].index.get_indexer(np.atleast_1d(indices))
                ramps = key[1] == "p_mw" and getattr(each, "p_profile", None) is not None
                kinds = (
                    (self.controlled, True),
                    (self.overridden, overrides),
                    (self._ramped, ramps),
                )
                for cells in (cells for cells, belongs in kinds if belongs):
                    cells[key] = np.union1d(cells.get(key, rows), rows)
        if len(self._acting) and powerflow.network.phases > 1:
            raise InputError(
                f"{some(map(named, self._acting.index, self._acting))} cannot be run by phase, "
                "since pandapower's controllers act on balanced results: set phases to 1, take "
                f"them out of service, or give {frozen_option()}"
            )

    def __bool__(self) -> bool:
        return bool(len(self._acting) or self._unread)

    def run(self, series: NetSeries, start: Cells | None) -> Cells:
        """As `PowerFlow.control`."""
        if self._unread:
            raise PowerFlowError(f"the saved net lacks {some(self._unread)}")
        if self._foreign or not hasattr(self, "_snapshot"):  # they may have left anything in it
            self._snapshot = Snapshot(self._powerflow.network.net)
        self._series = series = series.with_controls(pd.DataFrame(index=series.time))
        self._ahead = dict[bytes, tuple[int, Floats]]()
        self._cells = {key: self._given(key) for key in self.controlled}
        carried = {key: values[:, 0] for key, values in (start or {}).items()}
        net = self._begin(carried)
        with self._refusals():
            variables = ctrl_variables_default(net, run=self._solve) | {"initial_run": True}
            ordered = [each for level in variables["controller_order"] for each, _ in level]
            for self._step in range(len(series.time)):
                self._show(carried)
                time = series.time[self._step]
                for each in ordered:
                    each.time_step(net, self._label(each, time))
                run_control(net, variables)
                for each in ordered:
                    each.finalize_step(net, self._label(each, time))
                self._discover()
                carried = {key: _read(net, key) for key in self.controlled}
        if self._foreign:
            last = {key: values[:, -1] for key, values in self._cells.items()}
            self._states = dict(list(self._states.items())[1 - _MOST_STATES :])
            self._states[self._state_key(series.time[-1], last)] = net.controller
        return self._cells

    def _given(self, key: Key) -> Floats:
        series = self._series
        return np.array(series.positions(*key) if key in STEPPED else series.values(*key))

    def _state_key(self, time: pd.Timestamp, cells: Columns) -> tuple[pd.Timestamp, bytes]:
        values = (cells[key][rows] + 0.0 for key, rows in self.controlled.items() if key in cells)
        return time, b"".join(each.tobytes() for each in values)

    def _begin(self, start: Columns) -> pp.pandapowerNet:
        """The private net with fresh controllers, or with those that the step before has left."""
        source, net, series = self._powerflow.network.net, self._snapshot.net, self._series
        rows = source.controller
        if self._foreign:
            before = series.time[0] - pd.Timedelta(hours=series.hours)
            rows = self._states.get(self._state_key(before, start), rows)
        net["controller"] = controllers.copied(rows, net)
        for each in net.controller.object:
            if kind_of(each) == "DiscreteShuntController" and ("shunt", "step") in start:
                each.step = start["shunt", "step"][net.shunt.index.get_loc(each.shunt_index)]
        return net

    def _show(self, carried: Columns) -> None:
        """Put a step into the private net. A cell without a profile stays as it was left."""
        series, step = self._series, self._step
        self._snapshot.changed |= self.controlled.keys() - set(SETTINGS)
        net = self._snapshot.show(series, step)
        for key in series.cells.keys() & SETTINGS:
            _write(net, key, np.arange(len(net.controller)), series.cells[key][:, step])
        for each in net.controller.object:
            if kind_of(each) == "DERController":  # its `time_step` takes this for the profile
                each.p_mw = net[each.element].p_mw[each.element_index]
        static = NetSeries(series.net, series.time[:1], {})
        for key, rows in self.controlled.items():
            stays = np.isin(rows, [*self.overridden.get(key, ()), *self._ramped.get(key, ())])
            if self._foreign:
                names = pd.Index(cell_names(series.net, {key: rows}))
                is_unset = (series.values(*key)[rows] == static.values(*key)[rows]).all(axis=1)
                stays |= is_unset & ~names.isin(series.net[PROFILED]["name"])
            if key in carried:
                _write(net, key, rows[stays], carried[key])
            else:
                _write(net, key, rows[stays], static.values(*key)[:, 0])
        self._shown = _every_number(net) if self._foreign else {}
        self._is_first_solve, self._can_recycle = True, False

    def _label(self, controller: Controller, time: pd.Timestamp) -> object:
        """The time step as a controller knows it: as its data has it, or else as a number."""
        if not controllers.is_foreign(controller):
            return time
        data = getattr(getattr(controller, "data_source", None), "df", None)
        if isinstance(index := getattr(data, "index", None), pd.DatetimeIndex):
            return time.tz_localize(None) if index.tz is None else time
        first, step = self._series.net[CLOCK].iloc[0]
        return int(step) + round(
            (time - pd.Timestamp(first)) / pd.Timedelta(hours=self._series.hours)
        )

    def _discover(self) -> None:
        """Add the cells that foreign controllers have changed in this step to the `controlled`."""
        net, source = self._snapshot.net, self._series.net
        for key, now in _every_number(net).items() if self._foreign else ():
            before, count = self._shown.get(key, now), len(source[key[0]])
            if len(before) != len(now):
                raise PowerFlowError(f"{self._foreign_names()} adds or drops rows of net.{key[0]}")
            solved = self._solved.get(key, now)  # a controller may have put it back since
            same = np.isclose(before, [solved, now], rtol=0, atol=0, equal_nan=True)
            if not len(rows := np.flatnonzero(~same[:, :count].all(axis=0))):
                continue
            if not (controllers.can_vary(*key) or _is_inert(*key)):
                raise InputError(
                    f"{self._foreign_names()} cannot be run: it sets {'.'.join(key)}, which must "
                    f"stay as it is. Take it out of service, or give {frozen_option()}"
                )
            new = np.setdiff1d(rows, self.controlled.get(key, ()))
            self.controlled[key] = np.union1d(self.controlled.get(key, rows), rows)
            cells = self._cells.setdefault(key, self._given(key))
            cells[new, self._step] = solved[new]

    def _foreign_names(self) -> str:
        foreign = self._acting[[controllers.is_foreign(each) for each in self._acting]]
        return " or ".join(map(named, foreign.index, foreign))

    def _solve(self, net: pp.pandapowerNet, **_: object) -> None:
        """The power flow between the controllers' moves. The cells of a step's last one count."""
        self._solved = _every_number(net) if self._foreign else {}
        for key, rows in self.controlled.items():
            self._cells[key][rows, self._step] = _read(net, key)[rows]
        if (vm_pu := self._by_circuit()) is not None:
            net["res_bus"], net["converged"] = pd.DataFrame({"vm_pu": vm_pu}, net.bus.index), True
        elif not (self._can_recycle and internals.converges_recycled(net)):
            if not self._snapshot.converges_within_limits():
                raise diverges(self._series, self._step)
            is_plain = self._powerflow.network.circuit.complete and not self._foreign
            self._can_recycle = is_plain and self.controlled.keys() <= _RECYCLED
        self._is_first_solve = False

    def _by_circuit(self) -> Floats | None:
        """The buses' voltages, where they are all that is read. It is much faster than runpp."""
        network, step = self._powerflow.network, self._step
        if not (
            network.circuit.complete and all(map(controllers.needs_only_voltages, self._acting))
        ):
            return None
        moved = {key: self._cells[key][rows, step] for key, rows in self.controlled.items()}
        state = b"".join(values.tobytes() for values in moved.values())
        first, vm_pu = self._ahead.get(state, (0, np.zeros((0, 0))))
        if step >= first + vm_pu.shape[1]:
            stays = self._is_first_solve and moved.keys() <= set(STEPPED)
            first, steps = step, slice(step, step + (_AHEAD if stays else 1))
            cells = {key: values[:, steps].copy() for key, values in self._cells.items()}
            for key, rows in self.controlled.items():
                cells[key][rows] = moved[key][:, None]
            series = self._series.window(steps).with_cells(cells)
            voltage, converged = self._powerflow.operation(series).solve()
            node = network.node_of_bus.to_numpy()
            vm_pu = np.where(node[:, None] >= 0, abs(voltage[node, 0]), np.nan)
            vm_pu[:, ~converged] = np.inf
            if stays:
                self._ahead[state] = first, vm_pu
        return None if np.isinf(vm_pu[:, step - first]).any() else vm_pu[:, step - first]

    @contextmanager
    def _refusals(self) -> Iterator[None]:
        """Keep the controllers' logs off the screen, and name those that fail."""
        logger = logging.getLogger("pandapower")
        level, self._step = logger.level, 0
        logger.setLevel(logging.CRITICAL)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                yield
        except (InputError, MemoryError):
            raise
        except Exception as error:  # a controller's code can fail in any way
            raise self._refusal(error) from error
        finally:
            logger.setLevel(level)

    def _refusal(self, error: Exception) -> PowerFlowError:
        net = self._snapshot.net
        acting = in_service(net.controller).object
        if isinstance(error, ControllerNotConverged):
            failed = [each for each in acting if not each.is_converged(net)]
            what, remedy = "does not converge", "Widen its band or its tolerance, take"
        else:
            frames = traceback.walk_tb(error.__traceback__)
            failed = [frame.f_locals.get("self") for frame, _ in frames]
            what, remedy = f"fails ({type(error).__name__}: {str(error)[:200]})", "Take"
        marked = [any(each is other for other in failed) for each in acting]
        acting = acting[marked] if any(marked) else acting
        return PowerFlowError(
            f"{some(map(named, acting.index, acting))} {what} at {self._series.time[self._step]}. "
            f"{remedy} it out of service, or give {frozen_option()}"
        )
