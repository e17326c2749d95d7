"""Where a schedule asks of a device what it cannot do."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from hadmm_pp.devices import KINDS, VEHICLE
from hadmm_pp.devices.kind import column_of
from hadmm_pp.devices.physics import Physics
from hadmm_pp.devices.sessions import Sessions
from hadmm_pp.devices.vehicle import END, START, note_charged_after, note_charged_before
from hadmm_pp.grid.phases import NAMES
from hadmm_pp.grid.series import NetSeries, bounds_of, rows_of
from hadmm_pp.grid.stores import DEVICE_SHARE, controllable, end_is_stated, physics_of, table_of
from hadmm_pp.model.arrays import Bools, Floats, Ints
from hadmm_pp.model.errors import some
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.model.notes import note
from hadmm_pp.model.settings import Settings
from hadmm_pp.results.episodes import runs
from hadmm_pp.study.replay import Replay

_CELLS = 500_000  # sessions times steps that are judged at once
_ROUNDING = 1e-9

# A limit's name, the values `[element, step]`, 1 for an upper bound or -1 for a lower one, that
# bound, and the size that the tolerance is a share of.
_Check = tuple[str, Floats, int, Floats, Floats]
_Runs = Iterator[pd.DataFrame]


def _size(*bounds: Floats) -> Floats:
    return np.max([np.abs(bound).max(axis=1, keepdims=True) for bound in bounds], axis=0)


def _store_checks(model: Physics, power: Floats, lenient: Bools) -> Iterator[_Check]:
    (least, most), full = model.power_mw, model.band_mwh[1]
    yield "min_p_mw", power, -1, least, _size(least, most)
    yield "max_p_mw", power, 1, most, _size(least, most)
    last = np.arange(power.shape[1]) == power.shape[1] - 1
    empty = model.lowest_mwh()
    if lenient.any():
        empty[lenient] = model.reachable_mwh()[lenient]
    energy = model.energy_mwh(power)
    yield "max_e_mwh", energy, 1, full, _size(full)
    yield "min_e_mwh", energy, -1, np.where(last, -np.inf, empty), _size(full)
    yield "end_e_mwh", energy, -1, np.where(last, empty, -np.inf), _size(full)


def _inverter_checks(
    series: NetSeries, table: str, most_mw: Floats, factor: float | None
) -> Iterator[_Check]:
    """As in `schedule`, an inverter that states no rating carries its largest active power."""
    power, weight = series.consumption(table), series.weight(table).max(axis=1, keepdims=True)
    stated = column_of(series.net[table], "sn_mva", 0.0)[:, None]
    rating = np.where(stated > 0, stated * weight, most_mw)
    yield "sn_mva", np.abs(power), 1, rating, _size(rating)
    low, high = (bound[:, None] for bound in bounds_of(series.net[table], "q_mvar"))
    reactive, size = series.values(table, "q_mvar"), _size(rating) / np.where(weight > 0, weight, 1)
    yield "min_q_mvar", reactive, -1, low, size
    yield "max_q_mvar", reactive, 1, high, size
    if factor:
        allowed = np.tan(np.arccos(factor)) * np.abs(power.real)
        yield "power_factor_q_mvar", np.abs(power.imag), 1, allowed, _size(rating)


def _curtailment_checks(
    idle: NetSeries, given: NetSeries, table: str, phase: int | None
) -> Iterator[_Check]:
    available, delivered = (-series.consumption(table, phase).real for series in (idle, given))
    column = "p_mw" if phase is None else f"p_{NAMES[phase]}_mw"
    stated = column_of(idle.net[table], f"min_{column}", 0.0).clip(min=0)
    least = stated[:, None] * idle.weight(table)
    yield f"available_{column}", delivered, 1, np.maximum(available, 0), _size(available)
    yield f"min_{column}", delivered, -1, np.minimum(available, least), _size(available)


def _judged(series: NetSeries, table: str, rows: Ints, checks: Iterable[_Check]) -> _Runs:
    index = series.net[table].index.to_numpy()[rows]
    for limit, values, side, bound, size in checks:
        unit = side * TOLERANCE / (DEVICE_SHARE * size[rows] + _ROUNDING)
        yield runs(table, limit, values[rows], index, series.time, bound[rows], unit, series.hours)


def store_runs(
    series: NetSeries, table: str, model: Physics, rows: Ints, settings: Settings
) -> _Runs:
    """The `runs` of the limits on power and energy, for some rows of a table of devices."""
    # A store that cannot make up for its self-discharge need only end as full as it can.
    lenient = np.full(len(model.start_mwh), not KINDS[table].need)
    if table == "storage":
        lenient &= ~end_is_stated(series.net, settings)
    return _judged(series, table, rows, _store_checks(model, series.values(table, "p_mw"), lenient))


def _session_runs(replay: Replay, rows: Ints) -> _Runs:
    """Outside the steps that are judged, a session may get whatever its charger can give there."""
    table, settings = VEHICLE.table, Settings(open_ended=True)
    size, gained, left = max(_CELLS // len(replay.time), 1), [], []
    for first in range(0, len(rows), size):
        series = replay.sessions(rows[first : first + size])
        power, index = series.values(table, "p_mw"), series.net[table].index
        series.net[table] = series.net[table].drop(columns=[START, END], errors="ignore")
        model = physics_of(series, table, settings).started_for(power)
        yield from store_runs(series, table, model, np.arange(len(index)), settings)
        sessions = Sessions.of(table_of(series, table, settings))
        before, until = (sessions.plugged_h(h) for h in (0.0, series.hours * len(series.time)))
        early, late = before > 0, until < sessions.plugged_h(np.inf)
        held = model.energy_mwh(power)[:, -1]
        present = before < until
        gained.append(pd.Series(model.start_mwh - sessions.arrival_mwh, index)[early & present])
        left.append(pd.Series(sessions.departure_mwh - held, index)[late & present])
    if len(rows):
        gained_mwh = pd.concat(gained)
        note_charged_before(gained_mwh[gained_mwh > 1e-6], unchecked=True)
        note_charged_after(pd.concat(left), unchecked=True)


def device_runs(replay: Replay, idle: NetSeries, given: NetSeries, settings: Settings) -> _Runs:
    """The `runs` of every limit of the devices that the schedule names."""

    def named(table: str, column: str, names: set[str]) -> Ints:
        """The active rows whose column is among the names. Inactive ones with power get a note."""
        index = rows_of(replay.net, table).index
        rows = np.flatnonzero([f"{table}.{i}.{column}" in names for i in index])
        dead = np.setdiff1d(rows, replay.active(table))
        if table != "sgen" and len(dead):
            if table == VEHICLE.table:
                values = replay.sessions(dead).values(table, column)
            else:
                values = given.values(table, column)[dead]
            if len(moved := index[dead[values.any(axis=1)]]):
                note(
                    "device_inactive",
                    f"{table} {some(moved)} is out of service or unsupplied: it does nothing",
                )
        return np.setdiff1d(rows, dead)

    for table in (table for table in KINDS if len(rows_of(replay.net, table))):
        rows = named(table, "p_mw", replay.named)
        if table == VEHICLE.table:
            yield from _session_runs(replay, rows)
            continue
        model, scheduled = physics_of(given, table, settings), controllable(given.net, table)[rows]
        yield from store_runs(given, table, model, rows[scheduled], settings)
        power, fixed = given.values(table, "p_mw"), idle.values(table, "p_mw")
        checks: Iterable[_Check] = [
            ("min_p_mw", power, -1, fixed, _size(fixed)),
            ("max_p_mw", power, 1, fixed, _size(fixed)),
        ]
        yield from _judged(given, table, rows[~scheduled], checks)

    chosen, storage = set(replay.setpoints.columns), given.net.storage
    for table, phase in (("sgen", None), *(("asymmetric_sgen", k) for k in range(3))):
        checks = _curtailment_checks(idle, given, table, phase)
        yield from _judged(given, table, replay.active(table), checks)
    size = _size(idle.consumption("sgen").real)
    battery = _size(
        *(storage[[c]].to_numpy(float) * given.weight("storage") for c in ("min_p_mw", "max_p_mw"))
    )
    for table, most_mw in (("sgen", size), ("storage", battery)):
        rating, *others = _inverter_checks(given, table, most_mw, settings.min_power_factor)
        reactive, active = named(table, "q_mvar", chosen), replay.active(table)
        stated = active[column_of(given.net[table], "sn_mva", 0.0)[active] > 0]
        yield from _judged(given, table, np.union1d(reactive, stated), [rating])
        yield from _judged(given, table, reactive, others)
