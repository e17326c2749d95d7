"""Where a schedule asks of a device what it cannot do."""

from collections.abc import Iterable, Iterator

import numpy as np

from hadmm_pp.devices import KINDS
from hadmm_pp.devices.kind import column_of
from hadmm_pp.devices.physics import Physics
from hadmm_pp.grid.phases import NAMES
from hadmm_pp.grid.series import Series, bounds_of
from hadmm_pp.grid.stores import physics
from hadmm_pp.model.arrays import Floats, Ints
from hadmm_pp.model.errors import some
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.model.notes import note
from hadmm_pp.model.settings import Settings
from hadmm_pp.results.episodes import Runs, runs
from hadmm_pp.study.replay import Replay

_SHARE = 1e-3  # of its size, by which a device may violate a limit, as a branch may
_ROUNDING = 1e-9

# A limit's name, the values `[element, step]`, 1 for an upper bound or -1 for a lower one, that
# bound, and the size that the tolerance is a share of.
_Check = tuple[str, Floats, int, Floats, Floats]


def _size(*bounds: Floats) -> Floats:
    return np.max([np.abs(bound).max(axis=1, keepdims=True) for bound in bounds], axis=0)


def _store_checks(model: Physics, power: Floats, lenient: bool) -> Iterator[_Check]:
    (least, most), full = model.power_mw, model.band_mwh[1]
    yield "min_p_mw", power, -1, least, _size(least, most)
    yield "max_p_mw", power, 1, most, _size(least, most)
    last = np.arange(power.shape[1]) == power.shape[1] - 1
    # One that cannot reach its end charge need only end as full as it can.
    empty = model.reachable_mwh() if lenient else model.lowest_mwh()
    energy = model.energy_mwh(power)
    yield "max_e_mwh", energy, 1, full, _size(full)
    yield "min_e_mwh", energy, -1, np.where(last, -np.inf, empty), _size(full)
    yield "end_e_mwh", energy, -1, np.where(last, empty, -np.inf), _size(full)


def _inverter_checks(
    series: Series, table: str, most_mw: Floats, factor: float | None
) -> Iterator[_Check]:
    """As in `schedule`, an inverter can at least carry its largest active power."""
    power, weight = series.consumption(table), series.weight(table).max(axis=1, keepdims=True)
    rating = np.fmax(column_of(series.net[table], "sn_mva", np.nan)[:, None] * weight, most_mw)
    yield "sn_mva", np.abs(power), 1, rating, _size(rating)
    low, high = (bound[:, None] for bound in bounds_of(series.net[table], "q_mvar"))
    reactive, size = series.values(table, "q_mvar"), _size(rating) / np.where(weight > 0, weight, 1)
    yield "min_q_mvar", reactive, -1, low, size
    yield "max_q_mvar", reactive, 1, high, size
    if factor:
        allowed = np.tan(np.arccos(factor)) * np.abs(power.real)
        yield "power_factor_q_mvar", np.abs(power.imag), 1, allowed, _size(rating)


def _curtailment_checks(
    idle: Series, given: Series, table: str, phase: int | None
) -> Iterator[_Check]:
    available, delivered = (-series.consumption(table, phase).real for series in (idle, given))
    column = "p_mw" if phase is None else f"p_{NAMES[phase]}_mw"
    yield f"available_{column}", delivered, 1, np.maximum(available, 0), _size(available)
    yield f"min_{column}", delivered, -1, np.minimum(available, 0), _size(available)


def device_runs(replay: Replay, idle: Series, given: Series, settings: Settings) -> Iterator[Runs]:
    """The `runs` of every limit of the devices that the schedule names."""

    def judged(table: str, rows: Ints, checks: Iterable[_Check]) -> Iterator[Runs]:
        for limit, values, side, bound, size in checks:
            index = given.net[table].index.to_numpy()[rows]
            unit = side * TOLERANCE / (_SHARE * size[rows] + _ROUNDING)
            yield runs(
                table, limit, values[rows], index, given.time, bound[rows], unit, replay.hours
            )

    def named(table: str, column: str, names: set[str]) -> Ints:
        index = given.net[table].index
        rows = np.flatnonzero([f"{table}.{i}.{column}" in names for i in index])
        dead = np.setdiff1d(rows, replay.active(table))
        if table != "sgen" and len(moved := dead[given.values(table, column)[dead].any(axis=1)]):
            note(
                "device_inactive",
                f"{table} {some(index[moved])} is out of service or unsupplied: it does nothing",
            )
        return np.setdiff1d(rows, dead)

    for table, model in physics(given, settings.end_soc_percent).items():
        checks = _store_checks(model, given.values(table, "p_mw"), not KINDS[table].need)
        yield from judged(table, named(table, "p_mw", replay.named), checks)

    chosen, storage = set(replay.setpoints.columns), given.net.storage
    for table, phase in (("sgen", None), *(("asymmetric_sgen", k) for k in range(3))):
        checks = _curtailment_checks(idle, given, table, phase)
        yield from judged(table, replay.active(table), checks)
    size = _size(idle.consumption("sgen").real)
    battery = _size(
        *(storage[[c]].to_numpy(float) * given.weight("storage") for c in ("min_p_mw", "max_p_mw"))
    )
    for table, most_mw in (("sgen", size), ("storage", battery)):
        checks = _inverter_checks(given, table, most_mw, settings.min_power_factor)
        yield from judged(table, named(table, "q_mvar", chosen), checks)
