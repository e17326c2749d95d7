"""A mosaik simulator that takes measurements and forecasts, and gives setpoints."""

import copy
import math
from typing import Any

import mosaik_api_v3
import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.devices import KINDS
from hadmm_pp.grid.series import NetSeries, power_tables, rows_of
from hadmm_pp.io.grids import load_grid
from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.keywords import check_names, declared
from hadmm_pp.model.options import ControlOptions
from hadmm_pp.mpc.corrected_forecast import Measurements
from hadmm_pp.mpc.planner import Planner
from hadmm_pp.mpc.policy import MEASURED, Policy
from hadmm_pp.study.horizon import with_vehicles_settled

# For each model: its table, and the columns that may be measured or forecast.
_MODELS = {
    "Load": ("load", ("p_mw", "q_mvar")),
    "StaticGen": ("sgen", ("p_mw", "q_mvar")),
    "ExternalGrid": ("ext_grid", ("vm_pu",)),
    **{kind.model: (table, kind.profiles) for table, kind in KINDS.items()},
}
_CHARGED = [table for table, kind in KINDS.items() if not kind.sessions]  # with a `soc_percent`
_FORECAST = "_forecast"


def _attributes(table: str, columns: tuple[str, ...]) -> list[str]:
    names = [*columns, *(column + _FORECAST for column in columns)]
    if table in power_tables():
        names += ["set_p_mw", "set_q_mvar", "P_load[MW]", "Q_load[MVar]"]
    return names + (["soc_percent", "next_soc_percent"] if table in _CHARGED else [])


META: Any = {
    "api_version": "3.0",
    "type": "time-based",
    "models": {
        "Scheduler": {
            "public": True,
            "params": ["net", "profiles", "options"],
            "attrs": ["status", "iterations", "corrected"],
        },
        **{
            model: {"public": False, "params": [], "attrs": _attributes(*described)}
            for model, described in _MODELS.items()
        },
    },
}


class Simulator(mosaik_api_v3.Simulator):
    """One `Scheduler`, whose children are the net's elements, with ids such as `Storage-3`.

    mosaik's time 0 is the first row of the profiles, and the simulator steps as they do.
    """

    def __init__(self) -> None:
        super().__init__(copy.deepcopy(META))
        self._elements: dict[str, tuple[str, int]] = {}  # by id: the table and the row
        self._outputs: dict[str, dict[str, Any]] = {}
        self._forecasts: dict[tuple[str, int, str], tuple[int, Floats]] = {}  # with its first step

    def init(self, sid: str, time_resolution: float = 1.0) -> Any:  # type: ignore[override]
        self._seconds = time_resolution
        return self.meta

    def create(  # type: ignore[override]
        self,
        num: int,
        model: str,
        net: pp.pandapowerNet | str,
        profiles: object = None,
        options: dict[str, Any] | None = None,
    ) -> Any:
        """`net` is a net, a name or a file, `profiles` the forecast, and `options` `simulate`'s."""
        if num != 1 or self._elements:
            raise InputError("a simulator holds one Scheduler: start another one for a second grid")
        check_names("the Scheduler", options or {}, declared(ControlOptions))
        policy, options = Policy.split(options or {})
        net = net if isinstance(net, pp.pandapowerNet) else load_grid(net)
        case = with_vehicles_settled(net, profiles, MEASURED | options)
        self._planner = Planner(case, policy)
        self._energy = self._planner.start_energy
        seconds = 3600 * case.fleet.series.hours
        self._ticks = round(seconds / self._seconds)
        if abs(self._ticks * self._seconds - seconds) > 1e-9 * seconds:
            raise InputError(
                f"a step of {seconds:g} s is no multiple of the time_resolution {self._seconds:g}"
            )
        children = []
        for kind, (table, _) in _MODELS.items():
            rows = rows_of(case.net, table)
            for row, (index, bus) in enumerate(rows.bus.items()):
                self._elements[f"{kind}-{index}"] = (table, row)
                info = {"table": table, "index": int(index), "bus": int(bus)}
                children.append({"eid": f"{kind}-{index}", "type": kind, "extra_info": info})
        return [{"eid": "Scheduler", "type": model, "children": children}]

    def step(self, time: int, inputs: Any, max_advance: int) -> int:
        planner, step = self._planner, time // self._ticks
        times = planner.case.profiles.index
        if step >= len(times):
            raise InputError(
                f"the profiles end at {times[-1]}: run until {len(times) * self._ticks}"
            )
        received = [
            (*self._elements[eid], name, value)
            for eid, attributes in inputs.items()
            for name, sources in attributes.items()
            if (value := self._value(eid, name, sources, times[step])) is not None
        ]
        for table, row, name, value in received:
            if name.endswith(_FORECAST) and self._is_new((table, row, name), step, value):
                key = table, name.removesuffix(_FORECAST)
                planner.expected.revise(key, [row], step, value[None])
        expected = planner.expected.given(slice(step, step + 1), {})
        measured: Measurements = {}
        for table, row, name, value in received:
            if name == "soc_percent":
                self._measure_charge(table, row, value[0])
            elif not name.endswith(_FORECAST):
                measured.setdefault((table, name), expected.values(table, name)[:, 0].copy())
                measured[table, name][row] = value[0]

        decision = planner.decide(step, self._energy, measured)
        self._energy = decision.energy
        decision.note_failure()
        cells = {key: values[:, None] for key, values in (measured | decision.setpoints).items()}
        self._outputs = self._element_outputs(expected.with_cells(cells))
        self._outputs["Scheduler"] = {
            "status": decision.status,
            "iterations": decision.iterations,
            "corrected": decision.corrected,
        }
        return time + self._ticks

    def get_data(self, outputs: Any) -> Any:
        for eid, names in outputs.items():
            if absent := [name for name in names if name not in self._outputs[eid]]:
                raise InputError(f"{absent[0]} is an input of {eid}, not an output")
        return {eid: {name: self._outputs[eid][name] for name in outputs[eid]} for eid in outputs}

    def _value(
        self, eid: str, name: str, sources: dict[str, Any], time: pd.Timestamp
    ) -> np.ndarray | None:
        """An input as a vector, or None where its source has nothing to say."""
        table, _ = self._elements[eid]
        columns = dict(_MODELS.values())[table]
        if name.removesuffix(_FORECAST) not in columns and name != "soc_percent":
            raise InputError(f"{name} is an output of {eid}, not an input")
        given = [value for value in sources.values() if value is not None]
        if not given:
            return None
        if len(given) > 1:
            raise InputError(f"{name} of {eid} has {len(given)} sources: connect one")
        try:
            values = np.asarray(given[0], float)
        except (TypeError, ValueError):
            values = np.array(np.nan)
        series = name.endswith(_FORECAST)
        if values.ndim != series or not np.isfinite(values).all():
            kind = "a list of finite numbers" if series else "a finite number"
            raise InputError(f"{name} of {eid} at {time} must be {kind}, not {given[0]!r:.60}")
        return np.atleast_1d(values) if values.size else None

    def _is_new(self, key: tuple[str, int, str], step: int, forecast: Floats) -> bool:
        """Whether a forecast starts at this step, or only repeats an earlier one.

        mosaik repeats a simulator's output until its next step, and does not say when it does. So
        the same list again counts as new only if it is flat, or is for whole days that have passed.
        """
        first, earlier = self._forecasts.get(key, (step, forecast[:0]))
        days = len(earlier) * self._planner.case.fleet.series.hours / 24
        over = step - first >= len(earlier) and math.isclose(days, round(days))
        if is_new := over or not np.ptp(forecast) or not np.array_equal(forecast, earlier):
            self._forecasts[key] = step, forecast.copy()
        return is_new

    def _measure_charge(self, table: str, row: int, soc_percent: float) -> None:
        charge = np.clip(self._planner.soc_percent(self._energy, table), 0, 100)
        charge[row] = soc_percent
        energy = self._energy[table].copy()
        energy[row] = self._planner.energy_mwh(table, charge)[row]
        self._energy = self._energy | {table: energy}

    def _element_outputs(self, now: NetSeries) -> dict[str, dict[str, Any]]:
        columns: dict[str, dict[str, np.ndarray]] = {"ext_grid": {}}
        for table in {table for table, _ in self._elements.values()} & power_tables().keys():
            drawn = now.consumption(table)[:, 0]
            columns[table] = {
                "set_p_mw": now.values(table, "p_mw")[:, 0],
                "set_q_mvar": now.values(table, "q_mvar")[:, 0],
                "P_load[MW]": drawn.real,
                "Q_load[MVar]": drawn.imag,
            }
            if table in _CHARGED:
                columns[table]["next_soc_percent"] = self._planner.soc_percent(self._energy, table)
        return {
            eid: {name: float(values[row]) for name, values in columns[table].items()}
            for eid, (table, row) in self._elements.items()
        }
