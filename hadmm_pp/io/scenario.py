"""Complete a grid to a case that can be scheduled: profiles, prices and batteries."""

from datetime import date
from numbers import Integral

import numpy as np
import pandas as pd
from pandapower import create_loads, create_sgens, create_storages, pandapowerNet

from hadmm_pp.devices import KINDS
from hadmm_pp.grid.clean.batteries import DEFAULT_EFFICIENCY_PERCENT, DEFAULT_HOURS
from hadmm_pp.grid.clean.checks import check_net, numbers
from hadmm_pp.io import synthetic
from hadmm_pp.io.columns import PHASES
from hadmm_pp.io.profiles import join_prices, match_profiles
from hadmm_pp.io.simbench_year import has_year, year_index, year_profiles
from hadmm_pp.io.tabular.dates import DEFAULT_DAY, parse_days, rows_of_days
from hadmm_pp.io.tabular.files import check_shape
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.keywords import check_values, named
from hadmm_pp.model.notes import note
from hadmm_pp.model.options import Synthetic

_BUY, _SELL = 300.0, 80.0
_SIMBENCH_DAY = date(2016, 5, 20)
_PV_PER_LOAD = 2.0
_HOUSEHOLD_MW, _SUBSTATION_MW = 0.003, 0.1
_POWER = {
    "load": ("p_mw", "q_mvar"),
    "asymmetric_load": PHASES,
    "sgen": ("p_mw", "q_mvar"),
    "asymmetric_sgen": PHASES,
    "gen": ("p_mw",),
}
_LOADS, _GENERATORS = ("load", "asymmetric_load"), ("sgen", "asymmetric_sgen", "gen")
_STEADY = "chp|fuel|diesel|gas|bio|hydro|coal|battery"


def complete(
    net: pandapowerNet,
    profiles: object = None,
    *,
    prices: object = None,
    day: str | date | None = None,
    pv_kw: float | None = None,
    battery_kw: float | None = None,
    battery_kwh: float | None = None,
    seed: int = 0,
    add_batteries: bool = True,
    add_prices: bool = True,
) -> tuple[pandapowerNet, pd.DataFrame]:
    """Give a net and matched profiles with both prices, noting all that is made up.

    The net returned shares its unchanged tables with the given one, which stays as it is.

    Args:
        profiles: Anything that `match_profiles` takes. Without it the net's SimBench profiles are
            used, or else synthetic ones.
        prices: A separate price file or DataFrame.
        day: A date, "FROM..TO" or "all".
        pv_kw: The peak power of synthetic PV at each bus with load.
        battery_kw: The power of a synthetic battery at each bus with load.
        battery_kwh: Its capacity.
        add_batteries: Whether a net without devices gets synthetic batteries.
        add_prices: Whether missing prices get defaults.
    """
    _check_options(seed, pv_kw=pv_kw, battery_kw=battery_kw, battery_kwh=battery_kwh)
    check_net(net)
    net = pandapowerNet(dict(net))
    if pv_kw is not None and (profiles is not None or has_year(net)):
        raise InputError(
            "pv_kw sizes synthetic PV, but this case has its own profiles: leave it out"
        )
    if profiles is not None:
        frame = match_profiles(net, profiles)
        frame = frame if day is None else frame.iloc[rows_of_days(frame.index, parse_days(day))]
    elif has_year(net):
        frame = match_profiles(net, _simbench_profiles(net, day))
    else:
        frame = _synthetic_profiles(net, day, pv_kw, seed)
    if add_batteries and not any(len(net.get(t, ())) for t in KINDS):
        _add_batteries(net, frame, battery_kw, battery_kwh, seed)
    elif battery_kw is not None or battery_kwh is not None:
        why = "the net has its own devices" if add_batteries else "none are added here"
        raise InputError(f"battery_kw and battery_kwh size synthetic batteries, but {why}")
    frame = frame if prices is None else join_prices(frame, prices)
    return net, _with_prices(frame) if add_prices else frame


def _check_options(seed: int, **sizes: float | None) -> None:
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"{named('seed')} must be a whole number from 0 up, not {seed!r}")
    check_values(Synthetic, sizes)


def _with_prices(frame: pd.DataFrame) -> pd.DataFrame:
    added = pd.DataFrame(index=frame.index)
    if "price.buy" not in frame and "price.sell" not in frame:
        added["price.buy"], added["price.sell"] = _BUY, _SELL
        note(
            "default_prices",
            f"no prices are given: buying at {_BUY:g} and selling at {_SELL:g} EUR/MWh",
        )
    elif "price.buy" not in frame:
        added["price.buy"] = frame["price.sell"].clip(lower=_BUY)
        note(
            "default_prices",
            f"no price.buy is given: using {_BUY:g} EUR/MWh, or price.sell where that is higher",
        )
    elif "price.sell" not in frame:
        added["price.sell"] = frame["price.buy"].clip(upper=_SELL)
        note(
            "default_prices",
            f"no price.sell is given: using {_SELL:g} EUR/MWh, or price.buy where that is lower",
        )
    else:
        return frame
    values = np.hstack([frame.to_numpy(), added.to_numpy()])
    return pd.DataFrame(values, frame.index, frame.columns.append(added.columns), copy=False)


def _simbench_profiles(net: pandapowerNet, day: str | date | None) -> pd.DataFrame:
    index = year_index(net)
    if day is None:
        first = index[0].date()
        day = _SIMBENCH_DAY if first <= _SIMBENCH_DAY <= index[-1].date() else first
        note("default_day", f"no day is given: using {day} of the net's SimBench profiles")
    frame = year_profiles(net, index, rows_of_days(index, parse_days(day)))
    if len(net.storage):
        net["storage"] = net.storage.assign(p_mw=0.0)
        note(
            "simbench_storage_profiles",
            "SimBench's storage profiles are dropped: the batteries follow a schedule, or rest",
        )
    return frame


def _synthetic_profiles(
    net: pandapowerNet, day: str | date | None, pv_kw: float | None, seed: int
) -> pd.DataFrame:
    year = DEFAULT_DAY.year
    first, last = parse_days(day or DEFAULT_DAY) or (date(year, 1, 1), date(year, 12, 31))
    if not 1900 < first.year <= last.year < 2200:
        raise InputError(f"synthetic profiles cover the years 1901 to 2199, not {day}")
    if _bus_power_mw(net, _LOADS).empty:
        _add_households(net)
    _add_pv(net, pv_kw)
    width = sum(len(net[table]) * len(columns) for table, columns in _POWER.items())
    check_shape("the synthetic period", 96 * ((last - first).days + 1), width)
    index = synthetic.quarter_hours(first, last)
    names: list[str] = []
    blocks = [np.empty((len(index), 0))]
    for table in (*_LOADS, "sgen", "asymmetric_sgen"):
        for kind, rows in net[table].groupby(shape_kinds(net[table], table)):
            if kind == "steady":
                continue
            shape = synthetic.shapes(kind, index, len(rows), seed)
            for column in _POWER[table]:
                size = np.nan_to_num(numbers(rows, column), posinf=0.0, neginf=0.0)
                if size.any():
                    blocks.append(shape * size)
                    names += [f"{table}.{i}.{column}" for i in rows.index]
    period = first if first == last else f"{first} to {last}"
    note(
        "synthetic_profiles",
        f"no profiles are given: using synthetic ones for {period} (seed {seed}), "
        "with the net's loads and generators as their peaks",
    )
    return pd.DataFrame(np.hstack(blocks), index, pd.Index(names, dtype=object), copy=False)


def shape_kinds(rows: pd.DataFrame, table: str) -> np.ndarray:
    """Loads are households. A generator is PV, unless its type says otherwise."""
    if table in _LOADS:
        return np.full(len(rows), "household")
    kind = rows.reindex(columns=["type"])["type"].astype(str).str.lower()
    wind, steady = kind.str.contains("wind|^wp|^wt"), kind.str.contains(_STEADY)
    return np.select([wind.to_numpy(bool), steady.to_numpy(bool)], ["wind", "steady"], "pv")


def _bus_power_mw(
    net: pandapowerNet, tables: tuple[str, ...], frame: pd.DataFrame | None = None
) -> pd.Series:
    """The summed peaks of these tables by bus, where positive: from the profiles, else the net."""
    peaks = pd.Series(dtype=float)
    if frame is not None:
        peaks = pd.Series(frame.to_numpy().max(axis=0), frame.columns)

    def peak(table: str, column: str) -> np.ndarray:
        given = peaks.reindex([f"{table}.{i}.{column}" for i in net[table].index]).to_numpy()
        return np.where(np.isnan(given), numbers(net[table], column), given)

    parts = []
    for table in tables:
        power = sum(peak(table, column) for column in _POWER[table] if column.startswith("p_"))
        power = power * peak(table, "scaling") * numbers(net[table], "in_service")
        parts.append(pd.Series(power, numbers(net[table], "bus").astype(np.int64)))
    total = pd.concat(parts).groupby(level=0).sum()
    return total[(total > 0) & net.bus.in_service.reindex(total.index).to_numpy(bool)]


def _add_households(net: pandapowerNet) -> None:
    """Size the net's loads, which are all zero, or else load the lowest voltage level."""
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
    )


def _add_pv(net: pandapowerNet, pv_kw: float | None) -> None:
    generating = _bus_power_mw(net, _GENERATORS).index
    if pv_kw is None and len(generating):
        return
    load_mw = _bus_power_mw(net, _LOADS).drop(generating, errors="ignore")
    if load_mw.empty or pv_kw == 0:
        why = "pv_kw is 0" if pv_kw == 0 else "pv_kw has no effect: every bus with load generates"
        note(
            "no_synthetic_pv",
            f"{why}, so no synthetic PV is added and the net's own generators stay",
        )
        return
    p_mw = (
        _PV_PER_LOAD * load_mw.to_numpy() if pv_kw is None else np.full(len(load_mw), pv_kw / 1e3)
    )
    net["sgen"] = net.sgen.copy()
    create_sgens(net, load_mw.index, p_mw, sn_mva=p_mw, type="PV", name=_names("PV", load_mw.index))
    note(
        "synthetic_pv",
        f"added synthetic PV of {_span(p_mw)} kW at {len(p_mw)} buses "
        "that have load and no generation",
    )


def _add_batteries(
    net: pandapowerNet, frame: pd.DataFrame, kw: float | None, kwh: float | None, seed: int
) -> None:
    peak_mw = _bus_power_mw(net, _LOADS, frame)
    peak_mw = peak_mw if len(peak_mw) else _bus_power_mw(net, _GENERATORS, frame)
    if peak_mw.empty:
        raise InputError("the grid has no battery, and no load or generator to put one beside")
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
        efficiency_percent=DEFAULT_EFFICIENCY_PERCENT,
    )
    note(
        "synthetic_batteries",
        f"the grid has no battery: added {count} synthetic ones of {_span(p_mw)} kW "
        f"and {_span(e_mwh)} kWh, half full (seed {seed})",
    )


def _names(kind: str, buses: pd.Index) -> list[str]:
    return [f"synthetic {kind} {bus}" for bus in buses]


def _span(mega: np.ndarray) -> str:
    low, high = (f"{float(f'{1e3 * value:.3g}'):g}" for value in (mega.min(), mega.max()))
    return low if low == high else f"{low} to {high}"
