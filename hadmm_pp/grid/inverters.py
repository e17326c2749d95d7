"""The inverters of PV and batteries, for curtailment and reactive power."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from hadmm_pp.devices.kind import column_of
from hadmm_pp.grid.net_columns import numbers
from hadmm_pp.grid.phases import NAMES, phase_of
from hadmm_pp.grid.series import NetSeries, power_tables
from hadmm_pp.model.arrays import Bools, Floats, Ints, compact
from hadmm_pp.model.devices import Inverters, Stores
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.notes import note
from hadmm_pp.model.settings import Settings

# The cells of active power that can be curtailed, and the phase that each is on, if it says so.
GENERATORS: dict[tuple[str, str], int | None] = {
    ("sgen", "p_mw"): None,
    **{("asymmetric_sgen", f"p_{name}_mw"): phase for phase, name in enumerate(NAMES)},
}


def _capability(
    series: NetSeries, table: str, rows: Ints, active_mw: Floats, settings: Settings
) -> tuple[Floats, Floats]:
    """Ratings and ratios of Q to P. `active_mw` is the most power that each must carry."""
    unbounded = np.full(len(rows), np.inf)
    if not settings.reactive:
        return unbounded, unbounded
    elements = series.net[table].iloc[rows]
    given = column_of(elements, "sn_mva", np.nan) * series.weight(table)[rows].max(axis=1)
    if (unrated := ~((given > 0) & np.isfinite(given))).any():
        note(
            "default_inverter_rating",
            f"{table} {some(elements.index[unrated])}: sn_mva is not set, so the largest active "
            "power is taken as the inverter's rating",
        )
    factor = settings.min_power_factor
    ratio = np.tan(np.arccos(factor)) if factor else np.inf
    # The power may exceed the rating by the tolerance of `within_stated`, or through a low scaling.
    return np.where(unrated, active_mw, np.maximum(given, active_mw)), np.full(len(rows), ratio)


def _reactive_range(series: NetSeries, table: str, rows: Ints) -> tuple[Floats, Floats]:
    """`min_q_mvar` and `max_q_mvar` as consumption, by row and step."""
    elements, weight = series.net[table].iloc[rows], series.weight(table)[rows]
    least, most = (
        column_of(elements, "min_q_mvar", -np.inf),
        column_of(elements, "max_q_mvar", np.inf),
    )
    if (crossed := ~(least <= most) | (least == np.inf) | (most == -np.inf)).any():
        raise InputError(f"{table} {some(elements.index[crossed])}: min_q_mvar is above max_q_mvar")
    # Where a profile scales an element to nothing, no setpoint can make it act.
    factor = power_tables()[table][0] * weight
    ends = [np.where(factor != 0, bound[:, None], 0.0) * factor for bound in (least, most)]
    return np.minimum(*ends), np.maximum(*ends)


def generator_inverters(
    series: NetSeries,
    table: str,
    column: str,
    share: sparse.csc_array,
    node: Ints,
    settings: Settings,
) -> tuple[Inverters, Ints]:
    """One inverter for each meter's share of one of the `GENERATORS`, and their rows in its table.

    Each phase of an `asymmetric_sgen` can be curtailed, and keeps its reactive power. An `sgen` is
    not curtailed below its `min_p_mw`. `node` is where each element acts in the linear grid.
    """
    elements, column_phase, parts = series.net[table], GENERATORS[table, column], share.tocoo()
    phase = phase_of(elements) if column_phase is None else np.full(len(elements), column_phase)
    if column_phase is not None:
        settings = replace(settings, reactive=False, min_power_factor=None)
    power = series.consumption(table, column_phase)
    acting = series.weight(table) != 0 if settings.reactive else power.real < 0
    useful = acting[parts.col].any(axis=1)
    meter, row, part = parts.row[useful], parts.col[useful].astype(np.int64), parts.data[useful]
    rating, ratio = _capability(series, table, row, np.abs(power.real[row]).max(axis=1), settings)
    power = power[row] * part[:, None]
    least, most = (q * part[:, None] - power.imag for q in _reactive_range(series, table, row))
    floor_mw = np.fmax(numbers(elements, "min_p_mw"), 0) * (column_phase is None)
    floor_mw = (floor_mw[row] * part)[:, None] * compact(series.weight(table))[row]
    inverters = Inverters(
        meter=meter.astype(np.int64),
        node=node[row],
        phase=phase[row],
        store=np.full(len(row), -1),
        min_mw=np.zeros(power.shape),
        max_mw=np.maximum(-power.real - floor_mw, 0) * settings.curtail,
        min_mvar=least,
        max_mvar=most,
        base_mw=power.real,
        base_mvar=power.imag,
        rating_mva=rating * part,
        q_ratio=ratio,
        side=np.where(power.real > 0, 1.0, -1.0),
    )
    return inverters, row


def battery_inverters(
    series: NetSeries, rows: Ints, stores: Stores, settings: Settings
) -> Inverters:
    """The inverters of the first stores, which are these rows of `net.storage`.

    A power factor bounds Q by the size of P, which is convex only for a known mode. So
    `side` starts at zero, with Q within the convex hull of both modes, until modes are fixed.
    """
    store = np.arange(len(rows))
    low, high = stores.min_mw[store], stores.max_mw[store]
    rating, ratio = _capability(
        series, "storage", rows, np.maximum(high, -low).max(axis=1), settings
    )
    base, (least, most) = (
        series.consumption("storage").imag[rows],
        _reactive_range(series, "storage", rows),
    )
    if settings.min_power_factor:
        largest = np.minimum(np.maximum(high, -low), settings.min_power_factor * rating[:, None])
        least, most = (
            np.clip(q, -ratio[:, None] * largest, ratio[:, None] * largest) for q in (least, most)
        )
    return Inverters(
        meter=stores.meter[store],
        node=stores.node[store],
        phase=stores.phase[store],
        store=store,
        min_mw=low,
        max_mw=high,
        min_mvar=least - base,
        max_mvar=most - base,
        base_mw=np.zeros(low.shape),
        base_mvar=base,
        rating_mva=rating,
        q_ratio=ratio,
        side=np.zeros(low.shape),
    )


def left_to_controls(
    inverters: Inverters,
    table: str,
    column: str,
    rows: Ints,
    overridden: dict[tuple[str, str], Ints],
) -> Inverters:
    """The inverters of these rows of a table, without the powers that the grid's controls set."""

    def marked(*columns: str) -> Bools:
        return np.any([np.isin(rows, overridden.get((table, c), ())) for c in columns], axis=0)

    no_p = marked(column, "scaling", "in_service") & (inverters.store < 0)
    if not (no_q := no_p | marked("q_mvar")).any():
        return inverters
    return replace(
        inverters,
        max_mw=np.where(no_p[:, None], 0.0, inverters.max_mw),
        min_mvar=np.where(no_q[:, None], 0.0, inverters.min_mvar),
        max_mvar=np.where(no_q[:, None], 0.0, inverters.max_mvar),
        rating_mva=np.where(no_q, np.inf, inverters.rating_mva),
        q_ratio=np.where(no_q, np.inf, inverters.q_ratio),
    )


def capped(idle: NetSeries, given: NetSeries) -> tuple[NetSeries, float]:
    """A series with no generator above its `idle` power, and the MWh that its setpoints curtail."""
    cells, curtailed_mw = {}, 0.0
    for table, column in GENERATORS:
        if (table, column) in given.cells:
            available, wanted = idle.values(table, column), given.values(table, column)
            cells[table, column] = delivered = np.minimum(wanted, available)
            curtailed_mw += ((available - delivered).clip(min=0) * idle.weight(table)).sum()
    return given.with_cells(cells), given.hours * float(curtailed_mw)
