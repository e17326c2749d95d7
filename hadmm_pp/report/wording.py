"""The words in which pages and plots name elements, limits and amounts."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.devices.kind import column_of
from hadmm_pp.grid.network import Network
from hadmm_pp.grid.profile_columns import columns_of
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.model.notes import codes_of
from hadmm_pp.model.tariffs import ConnectionLimits
from hadmm_pp.results.episodes import with_unit

_NOUNS = {
    "trafo": "transformer",
    "trafo3w": "three-winding transformer",
    "storage": "battery",
    "ev": "vehicle",
    "sgen": "generator",
    "asymmetric_sgen": "asymmetric generator",
    "gen": "voltage-controlled generator",
    "ext_grid": "external grid",
}
_LIMITS = {
    "max_vm_pu": "upper voltage limit",
    "min_vm_pu": "lower voltage limit",
    "max_loading_percent": "loading limit",
    "max_import_mw": "import limit",
    "max_export_mw": "export limit",
    "in_ka": "rated current",
    "min_p_mw": "lower power limit",
    "max_p_mw": "upper power limit",
    "min_q_mvar": "lower reactive limit",
    "max_q_mvar": "upper reactive limit",
    "min_e_mwh": "lower energy limit",
    "max_e_mwh": "capacity",
    "end_e_mwh": "required final energy",
    "available_p_mw": "available power",
    "power_factor_q_mvar": "power factor limit",
    "sn_mva": "inverter rating",
    "max_unbalance_percent": "unbalance limit",
    "missed": "a limit that the linear model missed",
}
BRANCHES = {
    "line": "lines",
    "trafo": "transformers",
    "trafo3w": "three-winding transformers",
    "switch": "switches",
}
LOADING_LIMITS = ("max_loading_percent", "in_ka")
VOLTAGE_LIMITS = ("max_vm_pu", "min_vm_pu")
Quantity = Literal["voltage", "loading"]
UNITS: dict[Quantity, str] = {"voltage": "pu", "loading": "%"}
TOLERANCES: dict[Quantity, float] = {"voltage": TOLERANCE, "loading": 1e3 * TOLERANCE}
NEGLIGIBLE: dict[Quantity, float] = {"voltage": 1e-6, "loading": 1e-3}  # 1 % of the tolerance
UNLOADED = "Every loading rounds to 0.0 %: the branches have no rating, or carry nothing."
SMALLEST_MWH = 5e-5  # a smaller `amount` reads as zero


def noun(table: str) -> str:
    return _NOUNS.get(table, table.replace("_", " "))


def limit_name(limit: str) -> str:
    """A limit in words, or else by its column's name."""
    return _LIMITS.get(limit, limit)


def prices(profiles: pd.DataFrame) -> pd.DataFrame:
    """The tariffs' columns, with names such as `buy` or `night sell`."""
    table = profiles[columns_of(profiles).starting("price.")]
    return table.rename(columns=lambda name: name.removeprefix("price.").replace(".", " "))


def phase_name(phase: str) -> str:
    return "the neutral" if phase == "n" else f"phase {phase}"


def moment(time: pd.DatetimeIndex, step: int) -> str:
    """A step's time, with its date unless all steps have the same."""
    return f"{time[step]:{'%H:%M' if time[0].date() == time[-1].date() else '%Y-%m-%d %H:%M'}}"


def where(row: pd.Series) -> str:
    """For a row with an `element`, an `index` and perhaps a `phase`."""
    phase = f", {phase_name(row.phase)}" if row.get("phase") else ""
    return f"{noun(row.element)} {row['index']}{phase}"


def where_and_when(row: pd.Series, time: pd.Timestamp) -> str:
    return f"at {where(row)}, on {time:%Y-%m-%d at %H:%M}"


def worst_episode(episodes: pd.DataFrame) -> str:
    """The first of some ranked episodes."""
    row = episodes.iloc[0]
    value, bound = (at_limit(row[name], row.limit) for name in ("worst_value", "limit_value"))
    place = where_and_when(row, row.worst_time)
    return f"{value} {place}, against its {limit_name(row.limit)} of {bound}"


def joined(parts: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def counted(count: int, one: str, many: str = "") -> str:
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def power_unit(largest_mw: float) -> tuple[float, str]:
    """The factor from MW to the unit that suits a chart, and that unit's prefix."""
    return (1e3, "k") if largest_mw < 2 else (1.0, "M")


def amount(mega: float, unit: str = "W", sign: str = "", like: float = 0.0) -> str:
    """A value in MW or MWh, with the prefix that suits both it and the value `like`."""
    if max(abs(mega), abs(like)) < 2:
        return f"{round(1e3 * mega, 1) + 0.0:{sign},.1f} k{unit}"
    return f"{mega:{sign},.2f} M{unit}"


def at_limit(value: float, limit: str) -> str:
    """A value in the unit of its limit. Small powers and energies are in kW and kWh."""
    unit = {"mw": "W", "mwh": "Wh", "mvar": "var", "mva": "VA"}.get(limit.rpartition("_")[2])
    return f"{1e3 * value:,.2f} k{unit}" if unit and abs(value) < 2 else with_unit(value, limit)


def reached(episodes: pd.DataFrame) -> list[str]:
    """The worst of some ranked episodes for each kind of limit."""
    texts = []
    for row in episodes.drop_duplicates(["element", "limit"]).to_dict("records"):
        table, index, limit, name = (row[key] for key in ("element", "index", "limit", "name"))
        called = f" ({name[:40]})" if name else ""
        texts.append(
            f"{noun(table)} {index}{called} reaches {at_limit(row['worst_value'], limit)} against "
            f"its {limit_name(limit)} of {at_limit(row['limit_value'], limit)} "
            f"on {row['worst_time']:%Y-%m-%d at %H:%M}"
        )
    return texts


def money(value: float, currency: str, sign: str = "") -> str:
    return f"{round(value, 2) + 0.0:{sign},.2f} {currency}"


def _span(values: pd.Series) -> str:
    low, high = (
        f"{round(value, 2):g}" for value in values[np.isfinite(values)].agg(["min", "max"])
    )
    return low if low == high else f"between {low} and {high}"


def limited_buses(net: pp.pandapowerNet) -> pd.DataFrame:
    """The buses whose voltage can move."""
    buses = net.bus[net.bus.in_service]
    free = buses[~buses.index.isin(net.ext_grid.bus)]
    return free if len(free) else buses


def loading_limit(net: pp.pandapowerNet, table: str) -> pd.Series:
    """The limit of each rated element of a table, in percent."""
    if table == "switch":
        return pd.Series(100.0, net.switch.index[column_of(net.switch, "in_ka", 0.0) > 0])
    return pd.Series(column_of(net[table], "max_loading_percent", np.inf), net[table].index)


def stated_limits(network: Network, connection: ConnectionLimits | None = None) -> str:
    """The limits that were checked, in a line."""
    net = network.net
    buses = limited_buses(net)
    bands = buses.groupby(["min_vm_pu", "max_vm_pu"]).size().sort_values(ascending=False)
    shown = [
        f"{low:g} to {high:g} pu" + f" at {counted(count, 'bus', 'buses')}" * (len(bands) > 1)
        for (low, high), count in bands.head(3).items()
    ]
    if len(bands) > 3:
        shown.append(f"other bands at {counted(bands.iloc[3:].sum(), 'bus', 'buses')}")
    parts = [f"voltage {joined(shown)}"]
    for table, plural in BRANCHES.items():
        if np.isfinite(most := loading_limit(net, table)).any():
            parts.append(f"loading of {plural} {_span(most)} %")
    if np.isfinite(most := pd.Series(column_of(net.bus, "max_unbalance_percent", np.inf))).any():
        parts.append(f"unbalance {_span(most)} %")
    for limit in ("max_import_mw", "max_export_mw") if connection else ():
        if np.isfinite(most_mw := getattr(connection, limit)).any():
            most = pd.Series(1e3 * np.unique(most_mw))
            parts.append(f"connections' {limit_name(limit)} {_span(most)} kW")
    sources = network.limited.element[network.limited.quantity.isin(("p_mw", "q_mvar"))]
    parts += [f"the {noun(table)}'s bounds on power" for table in sources.unique()]
    return "; ".join(parts)


def synthetic(notes: Sequence[str]) -> list[str]:
    """The notes on data that was made up, default prices included."""
    pairs = zip(notes, codes_of(notes), strict=True)
    return [text for text, code in pairs if code.startswith(("synthetic_", "default_prices"))]


def is_loaded(loading_percent: pd.DataFrame) -> bool:
    """False if every loading rounds to 0.0 %, as it does with ratings that mean no limit."""
    return bool(loading_percent.to_numpy().max(initial=0) >= 0.05)


def error_text(error: float, quantity: Quantity) -> str:
    """A linear model's error, without the digits of one that is negligible."""
    return f"<{NEGLIGIBLE[quantity]:g}" if error < NEGLIGIBLE[quantity] else f"{error:.2g}"
