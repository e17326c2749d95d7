"""Synthetic profiles, loads, PV and batteries, for a grid that comes without data."""

from datetime import date

import numpy as np
import pandas as pd
from pandapower import create_loads, create_sgens, create_storages, pandapowerNet

from hadmm_pp.grid.clean.batteries import DEFAULT_EFFICIENCY_PERCENT, DEFAULT_HOURS
from hadmm_pp.grid.net_columns import numbers
from hadmm_pp.io.scenario.assumptions import GENERATORS, LOADS, active_columns
from hadmm_pp.io.series import synthetic
from hadmm_pp.io.series.labels import PHASES, quantities
from hadmm_pp.io.tabular.dates import DEFAULT_DAY, parse_days
from hadmm_pp.io.tabular.files import check_shape
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import named
from hadmm_pp.model.notes import note

_NAMED = r"synthetic (household|PV|battery) \d+$"
_PV_PER_LOAD = 2.0
_HOUSEHOLD_MW, _SUBSTATION_MW = 0.003, 0.1


def note_earlier(net: pandapowerNet) -> None:
    """Say so if the net was saved with made-up elements, as a result's is."""
    names = {table: net[table].get("name", pd.Series()) for table in ("load", "sgen", "storage")}
    if tables := [t for t, name in names.items() if name.astype(str).str.match(_NAMED).any()]:
        note(
            "synthetic_earlier",
            f"the net has elements that an earlier run made up, in {some(tables)}",
            caveat="with elements that an earlier run made up",
        )


def made_up_profiles(
    net: pandapowerNet, day: str | date | None, pv_kw: float | None, seed: int, add_pv: bool
) -> pd.DataFrame:
    """Quarter hours for the net's loads and generators. A net that lacks either gets some."""
    year = DEFAULT_DAY.year
    first, last = parse_days(day or DEFAULT_DAY) or (date(year, 1, 1), date(year, 12, 31))
    if _bus_power_mw(net, LOADS).empty:
        _add_households(net)
    if add_pv:
        _add_pv(net, pv_kw)
    columns = {t: [c for c in quantities()[t] if c != "scaling"] for t in (*LOADS, *GENERATORS)}
    width = sum(len(net[table]) * len(columns[table]) for table in columns)
    check_shape("the synthetic period", 96 * ((last - first).days + 1), width)
    index = synthetic.quarter_hours(first, last)
    names: list[str] = []
    blocks = [np.empty((len(index), 0))]
    for table in (*LOADS, "sgen", "asymmetric_sgen"):
        for kind, rows in net[table].groupby(synthetic.shape_kinds(net[table], table)):
            if kind == "steady":
                continue
            shape = synthetic.shapes(kind, index, len(rows), seed)
            for column in columns[table]:
                size = np.nan_to_num(numbers(rows, column), posinf=0.0, neginf=0.0)
                if size.any():
                    blocks.append(shape * size)
                    names += [f"{table}.{i}.{column}" for i in rows.index]
    period = first if first == last else f"{first} to {last}"
    note(
        "synthetic_profiles",
        f"no profiles are given: using synthetic ones for {period} (seed {seed}), "
        "with the net's loads and generators as their peaks",
        caveat="with made-up profiles",
    )
    return pd.DataFrame(np.hstack(blocks), index, pd.Index(names, dtype=object), copy=False)


def _bus_power_mw(
    net: pandapowerNet, tables: tuple[str, ...], frame: pd.DataFrame | None = None
) -> pd.Series:
    """By bus, the sum of these tables' peaks if positive. Without a profile, a peak is `p_mw`."""
    peaks = pd.Series(dtype=float)
    if frame is not None:
        peaks = pd.Series(frame.to_numpy().max(axis=0), frame.columns)

    def peak(table: str, column: str) -> np.ndarray:
        given = peaks.reindex([f"{table}.{i}.{column}" for i in net[table].index]).to_numpy()
        return np.where(np.isnan(given), numbers(net[table], column), given)

    parts = []
    for table in tables:
        power = sum(peak(table, column) for column in active_columns(table))
        power = power * peak(table, "scaling") * numbers(net[table], "in_service")
        parts.append(pd.Series(power, numbers(net[table], "bus").astype(np.int64)))
    total = pd.concat(parts).groupby(level=0).sum()
    return total[(total > 0) & net.bus.in_service.reindex(total.index).to_numpy(bool)]


def _add_households(net: pandapowerNet) -> None:
    """Give the net's zero loads a power. Without any, add loads on the lowest voltage level."""
    live = net.bus[net.bus.in_service.astype(bool)]
    loads = net["load"] = net.load.copy()
    homes = loads.index[
        (numbers(loads, "p_mw") == 0)
        & (numbers(loads, "scaling") * numbers(loads, "in_service") > 0)
        & loads.bus.isin(live.index).to_numpy()
    ]
    if homes.empty:
        level = live.index[live.vn_kv <= 1.1 * live.vn_kv.min()]
        buses = level.difference([*net.ext_grid.bus, *net.trafo.lv_bus])
        buses = buses if len(buses) else level
        homes = pd.Index(create_loads(net, buses, 0.0, name=_names("household", buses)))
    vn_kv = live.vn_kv[net.load.bus[homes]].to_numpy(float)
    p_mw = np.where(vn_kv < 1, _HOUSEHOLD_MW, _SUBSTATION_MW)
    feeding = net.trafo.in_service.astype(bool) & (net.trafo.vn_lv_kv <= 1.1 * vn_kv.max())
    if feeding.any():
        p_mw *= min(1.0, 0.5 * net.trafo.sn_mva[feeding].sum() / p_mw.sum())
    net["load"] = net.load.astype({"p_mw": float, "q_mvar": float})
    net.load.loc[homes, "p_mw"], net.load.loc[homes, "q_mvar"] = p_mw, 0.25 * p_mw
    note(
        "synthetic_loads",
        f"the grid has no load: using {len(homes)} synthetic households of {_span(p_mw)} kW",
        caveat="with made-up loads",
    )


def _add_pv(net: pandapowerNet, pv_kw: float | None) -> None:
    generating = _bus_power_mw(net, GENERATORS).index
    if pv_kw is None and len(generating):
        return
    load_mw = _bus_power_mw(net, LOADS).drop(generating, errors="ignore")
    if load_mw.empty or pv_kw == 0:
        why = "is 0" if pv_kw == 0 else "has no effect: every bus with load generates"
        note(
            "no_synthetic_pv",
            f"{named('pv_kw')} {why}, so no synthetic PV is added, and the net's generators stay",
        )
        return
    buses = load_mw.index
    p_mw = _PV_PER_LOAD * load_mw.to_numpy() if pv_kw is None else np.full(len(buses), pv_kw / 1e3)
    net["sgen"] = net.sgen.copy()
    create_sgens(net, buses, p_mw, sn_mva=p_mw, type="PV", name=_names("PV", buses))
    _take_phases(net, "sgen", buses)
    note(
        "synthetic_pv",
        f"added synthetic PV of {_span(p_mw)} kW at {len(p_mw)} buses "
        "that have load, and no generator with any power",
        caveat="with made-up PV",
    )


def add_batteries(
    net: pandapowerNet, frame: pd.DataFrame, kw: float | None, kwh: float | None, seed: int
) -> None:
    peak_mw = _bus_power_mw(net, LOADS, frame)
    peak_mw = peak_mw if len(peak_mw) else _bus_power_mw(net, GENERATORS, frame)
    if peak_mw.empty:
        raise InputError(
            "the grid has no battery, and no load or generator at whose bus to add a synthetic one"
        )
    count = len(peak_mw)
    if kw is None and kwh is None:
        p_mw = peak_mw.to_numpy() * np.random.default_rng(seed).uniform(0.8, 1.2, count)
    else:
        p_mw = np.full(count, (kw if kw is not None else (kwh or 0.0) / DEFAULT_HOURS) / 1e3)
    e_mwh = DEFAULT_HOURS * p_mw if kwh is None else np.full(count, kwh / 1e3)
    net["storage"] = net.storage.copy()
    create_storages(
        net,
        peak_mw.index,
        p_mw=0.0,
        max_e_mwh=e_mwh,
        sn_mva=p_mw,
        soc_percent=50.0,
        min_p_mw=-p_mw,
        max_p_mw=p_mw,
        name=_names("battery", peak_mw.index),
        controllable=True,
        efficiency_percent=DEFAULT_EFFICIENCY_PERCENT,
    )
    _take_phases(net, "storage", peak_mw.index)
    note(
        "synthetic_batteries",
        f"the grid has no battery: added {count} synthetic ones of {_span(p_mw)} kW "
        f"and {_span(e_mwh)} kWh, half full (seed {seed})",
        caveat="with made-up batteries",
    )


def _take_phases(net: pandapowerNet, table: str, buses: pd.Index) -> None:
    """Put the table's last rows on their bus's phase, where all of its load is on one."""
    load, split = net.load, net.asymmetric_load
    used = np.column_stack([numbers(split, column) != 0 for column in PHASES[:3]])
    single = np.where(used.sum(axis=1) == 1, np.array([*"abc"])[used.argmax(axis=1)], "")
    stated = load.reindex(columns=["phase"]).phase.fillna("").astype(str).str.strip().str.lower()
    phases = pd.Series([*stated, *single], [*load.bus, *split.bus], object).groupby(level=0)
    phase = phases.first()[phases.nunique() == 1].reindex(buses)
    if (known := phase.isin([*"abc"])).any():
        column = net[table].reindex(columns=["phase"]).phase.astype(object)
        column.iloc[-len(buses) :] = phase.where(known, None).to_numpy()
        net[table]["phase"] = column


def _names(kind: str, buses: pd.Index) -> list[str]:
    return [f"synthetic {kind} {bus}" for bus in buses]


def _span(mega: np.ndarray) -> str:
    low, high = (f"{float(f'{1e3 * value:.3g}'):g}" for value in (mega.min(), mega.max()))
    return low if low == high else f"{low} to {high}"
