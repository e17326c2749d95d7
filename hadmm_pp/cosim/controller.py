"""A pandapower controller that replays a schedule, or re-plans over a receding horizon."""

import base64
import copy
import io
from dataclasses import asdict
from numbers import Integral
from typing import Any, Unpack

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.auxiliary import NetCalculationNotConverged
from pandapower.control.basic_controller import Controller

from hadmm_pp.cases.case import Case
from hadmm_pp.cosim import devices, live
from hadmm_pp.cosim.replay import following, plan_of, refuse_shared_cells, replay_case
from hadmm_pp.devices import KINDS
from hadmm_pp.grid.clean.batteries import BATTERY_NOTES
from hadmm_pp.grid.pandapower.stand_ins import add_stand_ins, remove_stand_ins
from hadmm_pp.grid.series import rows_of
from hadmm_pp.grid.stores import controllable
from hadmm_pp.io.profiles import match_profiles
from hadmm_pp.io.scenario import enable_taps
from hadmm_pp.io.series.price_units import with_units
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.keywords import public
from hadmm_pp.model.notes import collect, note, repeat
from hadmm_pp.model.options import ControlOptions
from hadmm_pp.mpc.corrected_forecast import Measurements
from hadmm_pp.mpc.planner import Decision, Peaks, Planner
from hadmm_pp.mpc.policy import MEASURED, Policy
from hadmm_pp.mpc.window import Energy
from hadmm_pp.study.horizon import with_vehicles_settled

FORMAT_VERSION = 2
_MOST_DECISIONS = 4  # in one step, so that it and a tap controller cannot chase each other for ever
_MOST_GRIDS = 8  # states of the grid that are kept ready
_OF_SESSIONS = ("session_not_met", "sessions_outside")
_OF_DEVICES = (*BATTERY_NOTES, *_OF_SESSIONS, "device_inactive", "default_inverter_rating")
_LOGGED = ("status", "iterations", "corrected")
_STORED = (
    "format_version",
    "index",
    "matching_params",
    "first_step",
    "_options",
    "_replays",
    "_first_soc_percent",
    "_log",
)


class BatteryController(Controller):
    """Sets `p_mw` of batteries, vehicles and heat pumps at each step of `run_timeseries`.

    It keeps their `soc_percent`, and a vehicle's `e_mwh`. During a step's power flows the net has
    further rows, through which `runpp` and `runpp_3ph` see all three kinds.

    With `curtail` or `reactive` it sets the generators' and batteries' other setpoints too, and
    puts back the net's own values after each step.
    """

    format_version: int
    first_step: int
    _options: dict[str, Any]
    _replays: bool
    _profiles: pd.DataFrame
    _first_soc_percent: list[float]  # the charge to end with, unless an option says otherwise
    _first: devices.First
    _log: dict[str, list[Any]]
    _planner: Planner | None
    _grid: bytes  # the `grid_state` that the planner is for
    _charge: tuple[Energy, dict[str, np.ndarray]]  # as booked, and as written to the net

    @public
    def __init__(
        self,
        net: pp.pandapowerNet,
        profiles: object = None,
        *,
        setpoints: object = None,
        first_step: int = 0,
        level: int = 0,
        order: int = 1,
        **options: Unpack[ControlOptions],
    ) -> None:
        """Add the controller to a net.

        Args:
            net: The net to control.
            profiles: The forecast and prices, as for `schedule`. What other controllers write to
                the net at a step is taken as measured.
            setpoints: A schedule to replay, in place of planning. Of `profiles` it then takes
                only the demand for heat and the COP.
            first_step: The time step of the first row of those tables. A time step may also be
                one of their times.
            level: The controller's level in pandapower. At that of the tap controllers, it
                answers their moves within the step.
            order: Its order within the level.
        """
        if not any(len(rows_of(net, table)) for table in KINDS):
            raise InputError("the net has no storage, vehicle or heat pump to control")
        if not isinstance(first_step, Integral):
            raise InputError(f"first_step is {first_step!r}: it must be a whole number")
        policy, others = Policy.split(options)
        remove_stand_ins(net)
        replay = None if setpoints is None else match_profiles(net, setpoints)
        with collect(quiet=True) as notes:
            if replay is None:
                case = with_vehicles_settled(_without_controllers(net), profiles, MEASURED | others)
            else:
                case = replay_case(_without_controllers(net), replay, profiles, others)
            if any(len(case.net[t]) != len(net[t]) for t in ("load", "sgen", "storage")):
                raise InputError("the controller adds no synthetic elements: give it profiles")
            if not any(controllable(case.net, table).any() for table in KINDS):
                raise InputError(
                    "no device can be controlled: set net.storage.controllable, or give profiles "
                    "for a period in which a vehicle is plugged in"
                )
            refuse_shared_cells(net, case, replay)
            planner = Planner(case, policy, replays=replay is not None)
            if replay is not None:
                planner.plan = plan_of(case, 0, replay)
        # A replay needs no prices or limits.
        repeat(each for each in notes if replay is None or each.code in _OF_DEVICES)

        if replay is not None:
            enable_taps(net, replay)
        # Recycling would leave `net.converged` true after a power flow has failed.
        super().__init__(net, level=level, order=order, recycle=False, initial_run=True)
        self.format_version, self.first_step = FORMAT_VERSION, int(first_step)
        self._options = asdict(policy) | case.settings.stored()
        self._replays, self._profiles = replay is not None, case.profiles
        self._first_soc_percent = case.net.storage.soc_percent.tolist()
        self._first, self._log = devices.first_cells(net, case), {}
        devices.prepare(net, self._first)
        self._begin({"plan": None, "plan_first": 0})
        self._planner = planner
        self._grid = live.grid_state(net)
        self._cases[self._grid] = case
        self._book(net, planner, planner.start_energy)

    def _begin(self, stored: dict[str, Any]) -> None:
        """Set up what is not stored. The `stored` plan and peaks wait until there is a planner."""
        self._stored, self._planner, self._grid = stored, None, b""
        self._cases: dict[bytes, Case] = {}
        self._charge = ({}, {})
        self._row: int | None = None
        self._decisions: list[Decision] = []
        self._uncontrolled: Measurements = {}  # what this step's setpoints replaced in the net
        self._written: Measurements = {}  # the net's values as the last decision left them

    @property
    def log(self) -> pd.DataFrame:
        """A row for each step that has run: its `status`, `iterations` and `corrected`.

        The status is that of the step's window, or `followed` where it had none, `failed` where
        it fell back on the last plan, and `diverged` where pandapower found no result.
        """
        rows = [int(row) for row in self._log]
        return pd.DataFrame(list(self._log.values()), self._profiles.index[rows], list(_LOGGED))

    def time_step(self, net: pp.pandapowerNet, time: object) -> None:
        times = self._profiles.index
        if isinstance(time, Integral):
            row = int(time) - self.first_step
        else:
            row = int(times.get_indexer([time])[0])
        if not 0 <= row < len(times):
            raise InputError(
                f"the controller has no time step {time}: it has the steps {self.first_step} to "
                f"{self.first_step + len(times) - 1}, or {times[0]} to {times[-1]}. See first_step"
            )
        self._row, self._decisions = row, []
        self._log[str(row)] = ["diverged", 0, False]  # until `finalize_control` knows better

    def initialize_control(self, net: pp.pandapowerNet) -> None:
        """Decide before the first power flow, now that all profiles have reached the net."""
        if self._row is not None:
            self.control_step(net)

    def is_converged(self, net: pp.pandapowerNet) -> bool:
        if self._row is None or self._replays or len(self._decisions) >= _MOST_DECISIONS:
            return True
        remove_stand_ins(net := pp.pandapowerNet(dict(net)))
        now = self._measured(net)
        same = all(np.array_equal(now[key], self._written[key]) for key in now)
        return same and live.grid_state(net) == self._grid

    def _measured(self, net: pp.pandapowerNet) -> Measurements:
        assert self._row is not None and self._planner
        return live.measured(net) | devices.demand(net, self._planner.case, self._first, self._row)

    def control_step(self, net: pp.pandapowerNet) -> None:
        assert self._row is not None
        self._put_back(net)
        planner, measured = self._planner_for(net), self._measured(net)
        devices.restart_sessions(net, planner, self._row)
        decision = planner.decide(self._row, self._energy(net, planner), measured)
        self._decisions.append(decision)
        for name in self._profiles.filter(like=".tap_pos") if self._replays else ():
            table, index, column = name.split(".")
            net[table].loc[int(index), column] = self._profiles[name].iloc[self._row]
        for key, values in decision.setpoints.items():
            devices.write(net, planner.case, key, values)
        add_stand_ins(net)
        replaced = decision.setpoints.keys() - {(table, "p_mw") for table in KINDS}
        self._uncontrolled = {key: measured[key] for key in replaced}
        self._written = measured | decision.setpoints

    def finalize_control(self, net: pp.pandapowerNet) -> None:
        """Book the step, before the `OutputWriter` reads the charge."""
        if self._row is None or self._planner is None or not self._decisions:
            return
        if not net.converged:
            raise NetCalculationNotConverged("the power flow of this step did not converge")
        last = self._decisions[-1]
        remove_stand_ins(net)
        self._book(net, self._planner, last.energy)
        last.note_failure()
        iterations = sum(each.iterations for each in self._decisions)
        self._log[str(self._row)] = [last.status, iterations, last.corrected]

    def finalize_step(self, net: pp.pandapowerNet, time: object) -> None:
        if self._row is not None and self._log[str(self._row)][0] == "diverged":
            note(
                "step_diverged",
                f"time step {time} has no result, so the devices keep the charge they had",
            )
        self._put_back(net)
        self._row = None

    def restore_init_state(self, net: pp.pandapowerNet) -> None:
        self._put_back(net)

    def _put_back(self, net: pp.pandapowerNet) -> None:
        """Undo this step's setpoints, which the next decision would take for measurements.

        A cell that another controller has written to since then keeps its new value.
        """
        remove_stand_ins(net)
        for (table, column), values in self._uncontrolled.items():
            now = net[table][column].to_numpy(float)
            net[table][column] = np.where(now == self._written[table, column], values, now)
        self._uncontrolled = {}

    def _book(self, net: pp.pandapowerNet, planner: Planner, energy: Energy) -> None:
        devices.write_energy(net, planner, energy)
        self._charge = (energy, devices.states(net, planner))

    def _energy(self, net: pp.pandapowerNet, planner: Planner) -> Energy:
        """The stored energy: as it was booked, unless someone has changed it in the net."""
        booked, written = self._charge
        return {
            table: booked[table]
            if np.array_equal(state, written.get(table, ()))
            else devices.energy_mwh(planner, table, state)
            for table, state in devices.states(net, planner).items()
        }

    def _planner_for(self, net: pp.pandapowerNet) -> Planner:
        """The planner, on the grid as it is now."""
        state = live.grid_state(net)
        if self._planner and state == self._grid:
            return self._planner
        policy, options = Policy.split(self._options)
        with collect(quiet=True):
            case = self._cases.pop(state, None) or self._case(net, options)
            self._cases = dict(list(self._cases.items())[1 - _MOST_GRIDS :]) | {state: case}
            self._grid = state
            if self._planner:
                self._planner.load(case)
            else:
                self._planner = self._restored_planner(case, policy)
        return self._planner

    def _restored_planner(self, case: Case, policy: Policy) -> Planner:
        planner = Planner(case, policy, self._replays)
        if text := self._stored["plan"]:
            planner.plan = plan_of(case, self._stored["plan_first"], _unpacked(text))
        if "peaks" in self._stored:
            step, earlier, latest = self._stored["peaks"]
            planner.peaks = Peaks(step, np.array(earlier), np.array(latest))
        return planner

    def _case(self, net: pp.pandapowerNet, options: dict[str, Any]) -> Case:
        if len(net.storage) != len(self._first_soc_percent):
            raise InputError("net.storage has other rows than the controller was made for")
        net = devices.as_at_first(net, self._first)
        net = _without_controllers(following(net) if self._replays else net)
        net["storage"] = net.storage.assign(soc_percent=self._first_soc_percent)
        case = Case.of(net, with_units(self._profiles, options.get("currency")), MEASURED | options)
        devices.put_cuts(case, self._first)
        return case

    def to_dict(self) -> dict[str, Any]:
        stored = {name: getattr(self, name) for name in _STORED}
        stored |= {"profiles": _packed(self._profiles), **self._stored}
        stored["first"] = {table: _packed(cells) for table, cells in self._first.items()}
        if self._planner:
            plan, peaks = self._planner.plan, self._planner.peaks
            stored["peaks"] = [peaks.step, peaks.earlier_mw.tolist(), peaks.latest_mw.tolist()]
            if plan.steps:
                steps = slice(plan.first, plan.first + plan.steps)
                commands = self._planner.case.fleet.series.window(steps).frame(plan.commands)
                stored |= {"plan": _packed(commands), "plan_first": plan.first}
        return stored

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "BatteryController":
        controller = cls.__new__(cls)
        controller.__setstate__(stored)
        return controller

    def __getstate__(self) -> dict[str, Any]:
        return self.to_dict()

    def __setstate__(self, stored: dict[str, Any]) -> None:
        if (version := stored.get("format_version")) not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"the stored BatteryController has format_version {version}, and this version of "
                f"hadmm_pp reads up to {FORMAT_VERSION}: upgrade it, or create the controller again"
            )
        for name in _STORED:
            setattr(self, name, copy.copy(stored[name]))
        self.format_version, self._profiles = FORMAT_VERSION, _unpacked(stored["profiles"])
        self._first = {table: _unpacked(text) for table, text in stored.get("first", {}).items()}
        self._begin({key: stored[key] for key in ("plan", "plan_first", "peaks") if key in stored})


def _packed(frame: pd.DataFrame) -> str:
    """Parquet in base64. pandapower's own form would round the numbers and lose the time zone."""
    return base64.b64encode(frame.to_parquet()).decode("ascii")


def _unpacked(text: str) -> pd.DataFrame:
    return pd.read_parquet(io.BytesIO(base64.b64decode(text)))


def _without_controllers(net: pp.pandapowerNet) -> pp.pandapowerNet:
    """The net to plan on. Its controllers act in the user's loop, so the plan leaves them out."""
    return pp.pandapowerNet(dict(net) | {"controller": net.controller.iloc[:0]})
