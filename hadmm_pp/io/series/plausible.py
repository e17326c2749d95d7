"""Catch profile values that cannot be meant, above all kW given as MW."""

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from hadmm_pp.grid.net_columns import numbers
from hadmm_pp.io.series.columns import Groups
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import named
from hadmm_pp.model.notes import note

_STRONGEST_KA = 4.0  # about the most that any busbar carries
_RANGES = (
    {"vm_pu": (0.5, 1.5), "cop": (0.1, 20.0), "in_service": (0.0, 1.0)}
    | dict.fromkeys(("heat_mw", "max_import_mw", "max_export_mw"), (0.0, np.inf))
    | dict.fromkeys(("max_i_ka", "df", "vk_percent"), (1e-6, np.inf))
)


def check_energy(energy: np.ndarray, times: pd.DatetimeIndex, column: str) -> None:
    """Refuse a counter's readings, which rise and never fall, but for a daily or rarer reset."""
    known = np.isfinite(energy)
    readings = energy[known]
    change = np.diff(readings)
    rises, falls = change > 0, np.flatnonzero(change < 0)
    if len(change) < 23 or (readings[falls + 1] > readings[falls] / 2).any():
        return
    resets = times[known][falls + 1]
    if (resets[1:] - resets[:-1] < pd.Timedelta(hours=22)).any():
        return
    # A roof in winter or a charger counts for a few hours only, and holds its total until midnight.
    climbs = (rises[:-2] & rises[1:-1] & rises[2:]).any()
    holds = resets.hour.isin((22, 23, 0, 1, 2)).all() and not rises[falls - 1].any()
    is_far_on = not len(falls) and rises.any() and readings[0] > 100 * change.max()
    if rises.mean() > 0.25 or (climbs and holds) or is_far_on:
        reset = f" until it starts again at {resets[0]}" if len(resets) else ""
        raise InputError(
            f"{column} only ever rises{reset}, like the readings of a meter: set "
            f"{named('layout')} to counter if they are, or to steps if each is its step's energy"
        )


def check_values(net: pandapowerNet, frame: pd.DataFrame, groups: Groups) -> None:
    """Check each column against its physical range and against the size of its element and bus."""
    values = frame.to_numpy()
    lowest, highest = values.min(axis=0), values.max(axis=0)
    capacity = bus_capacity_mva(net) if groups else pd.Series()
    for (table, quantity), (columns, places) in groups.items():
        low, high = _RANGES.get(quantity, (-np.inf, np.inf))
        if (outside := (lowest[columns] < low) | (highest[columns] > high)).any():
            column = frame.iloc[:, columns[outside.argmax()]]
            wrong = column[~column.between(low, high)]
            span = f"lie from {low:g} to {high:g}" if high < np.inf else f"be {low:g} or more"
            raise InputError(
                f"{column.name} is {wrong.iloc[0]:g} at {wrong.index[0]}: it must {span}"
            )
        if quantity == "in_service" and (values[:, columns] % 1).any():
            raise InputError(f"a profile of {table}.in_service must be 0 or 1 at each step")
        if quantity in ("tap_pos", "step"):
            _check_positions(frame.iloc[:, columns], net[table].iloc[places], quantity)
        if table != "target" and quantity.endswith(("_mw", "_mvar")) and "bus" in net[table]:
            rows = net[table].iloc[places]
            peak = np.maximum(-lowest[columns], highest[columns])
            _check_size(frame, columns, peak, rows, quantity, capacity)


def _check_positions(frame: pd.DataFrame, rows: pd.DataFrame, quantity: str) -> None:
    """Tap positions and shunt steps are whole numbers within the element's own range."""
    if quantity == "step":
        low, high = np.zeros(len(rows)), numbers(rows, "max_step")
    else:
        low, high = numbers(rows, "tap_min"), numbers(rows, "tap_max")
        size = np.fmax(*(np.abs(numbers(rows, f"tap_step_{of}")) for of in ("percent", "degree")))
        sided = rows.reindex(columns=["tap_side"]).tap_side.isin(["hv", "mv", "lv"]).to_numpy()
        moves = (size > 0) | (numbers(rows, "tap_dependency_table") == 1)
        if (fixed := ~(moves & sided & np.isfinite(numbers(rows, "tap_neutral")))).any():
            raise InputError(
                f"{some(frame.columns[fixed])}: the transformer has no tap changer. Give it "
                "tap_side, tap_neutral and tap_step_percent"
            )
    values = frame.to_numpy()
    if (wrong := (values % 1 != 0) | (values < low) | (values > high)).any():
        step, column = np.argwhere(wrong)[0]
        span = f" from {low[column]:g} to {high[column]:g}" if high[column] >= low[column] else ""
        raise InputError(
            f"{frame.columns[column]} is {values[step, column]:g} at {frame.index[step]}: "
            f"it must be a whole number{span}"
        )


def _check_size(
    frame: pd.DataFrame,
    columns: np.ndarray,
    peak: np.ndarray,
    rows: pd.DataFrame,
    quantity: str,
    capacity: pd.Series,
) -> None:
    """Refuse power far above the bus's connection, and note power far above the net's value."""
    sizes = [np.abs(numbers(rows, name)) for name in (quantity, "p_mw", "sn_mva", "max_p_mw")]
    rating = np.fmax.reduce(sizes)
    rating[~(rating > 0)] = np.inf
    weight = np.abs(np.nan_to_num(numbers(rows, "scaling"), nan=1.0))
    weight[numbers(rows, "in_service") == 0] = 0.0
    room = capacity.reindex(rows.bus).to_numpy()
    # A wrong unit shows in much of a column. A lone spike is left for power flow to report.
    level = np.zeros(len(peak))
    suspect = (peak * weight > 5 * room) | ((peak > 50 * rating) & (weight > 0.01))
    if not suspect.any():
        return
    level[suspect] = np.quantile(np.abs(frame.to_numpy()[:, columns[suspect]]), 0.75, axis=0)
    odd = level > 50 * rating
    wrong = (level * weight > 5 * room) | (odd & (level * weight > room))
    in_kilo = quantity.replace("_mw", "_kw").replace("_mvar", "_kvar")
    fix = f"if the values are in kW or kvar, name the columns {in_kilo} in place of {quantity}"
    if wrong.any():
        first = int(wrong.argmax())
        raise InputError(
            f"{some(frame.columns[columns[wrong]], 3)} looks like kW given as MW: it reaches "
            f"{peak[first]:g} at a bus whose connection carries {room[first]:.3g} MVA; {fix}"
        )
    if odd.any():
        note(
            "profile_far_above_net",
            f"{some(frame.columns[columns[odd]], 3)} is over 50 times its value in the net: {fix}",
        )


def bus_capacity_mva(net: pandapowerNet) -> pd.Series:
    """The summed ratings of each bus's branches, at most a strong busbar's."""
    buses = net.bus if net.bus.index.is_unique else net.bus[~net.bus.index.duplicated()]
    mva_per_ka = np.sqrt(3) * numbers(buses, "vn_kv")
    total = np.zeros(len(buses))

    def add(rows: pd.DataFrame, column: str, rating: np.ndarray | float, on_current: bool) -> None:
        if not len(rows):
            return
        places = buses.index.get_indexer(np.nan_to_num(numbers(rows, column), nan=-1).astype(int))
        mva = rating * (mva_per_ka[places] if on_current else np.ones(len(places)))
        mva = np.where(mva > 0, mva, np.inf)
        total[:] += np.bincount(places[places >= 0], mva[places >= 0], len(buses))

    for end in ("from_bus", "to_bus"):
        add(net.line, end, numbers(net.line, "max_i_ka") * numbers(net.line, "parallel"), True)
        add(net.impedance, end, np.inf, False)
    for end in ("hv_bus", "lv_bus"):
        add(net.trafo, end, numbers(net.trafo, "sn_mva") * numbers(net.trafo, "parallel"), False)
    for side in ("hv", "mv", "lv"):
        add(net.trafo3w, f"{side}_bus", numbers(net.trafo3w, f"sn_{side}_mva"), False)
    couplers = net.switch[net.switch.et.to_numpy() == "b"]
    for end in ("bus", "element"):
        add(couplers, end, np.inf, False)
    capacity = np.minimum(np.where(total > 0, total, np.inf), _STRONGEST_KA * mva_per_ka)
    # Behind a source, and in transmission grids, a bus can stand for a whole region.
    sources = np.r_[numbers(net.ext_grid, "bus"), numbers(net.gen, "bus")]
    capacity[buses.index.isin(sources) | (numbers(buses, "vn_kv") > 100)] = np.inf
    return pd.Series(capacity, buses.index)
