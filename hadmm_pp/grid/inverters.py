"""The inverters of PV and batteries, for curtailment and reactive power."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from hadmm_pp.devices.kind import column_of
from hadmm_pp.grid.phases import ALL, NAMES, in_delta, phase_of
from hadmm_pp.grid.series import Series
from hadmm_pp.model.arrays import Floats, Ints
from hadmm_pp.model.devices import Inverters, Stores
from hadmm_pp.model.errors import some
from hadmm_pp.model.notes import note
from hadmm_pp.model.settings import Settings

# The cells of active power that can be curtailed, and the phase that each is on, if it says so.
GENERATORS: dict[tuple[str, str], int | None] = {
    ("sgen", "p_mw"): None,
    **{("asymmetric_sgen", f"p_{name}_mw"): phase for phase, name in enumerate(NAMES)},
}


def _capability(
    series: Series, table: str, rows: Ints, active_mw: Floats, settings: Settings
) -> tuple[Floats, Floats]:
    """Ratings and ratios of Q to P. `active_mw` is the most power that each must carry."""
    unbounded = np.full(len(rows), np.inf)
    if not settings.reactive:
        return unbounded, unbounded
    elements = series.net[table].iloc[rows]
    given = column_of(elements, "sn_mva", np.nan) * series.weight(table)[rows].max(axis=1)
    small = ~(given >= active_mw * (1 - 1e-9)) | np.isinf(given)
    if small.any():
        note(
            "default_inverter_rating",
            f"{table} {some(elements.index[small])}: sn_mva is missing or below the active power, "
            "so the largest active power is taken as the inverter's rating",
        )
    factor = settings.min_power_factor
    ratio = np.tan(np.arccos(factor)) if factor else np.inf
    return np.where(small, active_mw, np.maximum(given, active_mw)), np.full(len(rows), ratio)


def generator_inverters(
    series: Series,
    table: str,
    column: str,
    share: sparse.csc_array,
    settings: Settings,
    phases: int,
) -> tuple[Inverters, Ints]:
    """One inverter for each meter's share of one of the `GENERATORS`, and their rows in its table.

    Each phase of an `asymmetric_sgen` can be curtailed, and keeps its reactive power.
    """
    elements, own_phase, parts = series.net[table], GENERATORS[table, column], share.tocoo()
    phase = phase_of(elements) if own_phase is None else np.full(len(elements), own_phase)
    if own_phase is not None:
        settings = replace(settings, reactive=False, min_power_factor=None)
    power = series.consumption(table, own_phase)
    acting = (series.weight(table) != 0 if settings.reactive else power.real < 0).any(axis=1)
    if (between := in_delta(elements) & (phase >= 0) & (phases > 1)).any():
        note(
            "delta_not_controlled",
            f"{table} {some(elements.index[between])} is connected between phases, so it follows "
            "its profile: only generators in wye, or balanced ones, are controlled",
        )
    useful = (acting & ~between)[parts.col]
    meter, row, part = parts.row[useful], parts.col[useful].astype(np.int64), parts.data[useful]
    rating, ratio = _capability(series, table, row, np.abs(power.real[row]).max(axis=1), settings)
    power = power[row] * part[:, None]
    inverters = Inverters(
        meter=meter.astype(np.int64),
        phase=np.maximum(phase[row], ALL),
        store=np.full(len(row), -1),
        min_mw=np.zeros(power.shape),
        max_mw=np.maximum(-power.real, 0) * settings.curtail,
        min_mvar=np.full(power.shape, -np.inf),
        max_mvar=np.full(power.shape, np.inf),
        base_mw=power.real,
        base_mvar=power.imag,
        rating_mva=rating * part,
        q_ratio=ratio,
        # Where a profile scales a generator to nothing, no setpoint can make it act.
        side=np.where(power.real > 0, 1.0, -1.0) * (series.weight(table)[row] != 0),
    )
    return inverters, row


def battery_inverters(series: Series, rows: Ints, stores: Stores, settings: Settings) -> Inverters:
    """The inverters of the first stores, which are these rows of `net.storage`.

    A power factor bounds Q by the size of P, which is convex only for a known mode. So
    `side` starts at zero, and the AC loop sets it once each step's mode is known.
    """
    store = np.arange(len(rows))
    low, high = stores.min_mw[store], stores.max_mw[store]
    rating, ratio = _capability(
        series, "storage", rows, np.maximum(high, -low).max(axis=1), settings
    )
    return Inverters(
        meter=stores.meter[store],
        phase=stores.phase[store],
        store=store,
        min_mw=low,
        max_mw=high,
        min_mvar=np.full(low.shape, -np.inf),
        max_mvar=np.full(low.shape, np.inf),
        base_mw=np.zeros(low.shape),
        base_mvar=series.consumption("storage").imag[rows],
        rating_mva=rating,
        q_ratio=ratio,
        side=np.zeros(low.shape),
    )
