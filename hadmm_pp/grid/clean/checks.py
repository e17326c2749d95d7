"""Refuse the faults of a net that no assumption can mend, and tidy the types of its columns."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from hadmm_pp.grid.net_columns import FEEDER, numbers, put
from hadmm_pp.grid.series import rows_of
from hadmm_pp.model.arrays import Bools
from hadmm_pp.model.errors import InputError, some

MAX_BUSES = 1_000_000
_MAX_INDEX = 100_000_000  # pandapower's lookups take 8 bytes for each number up to the highest
_LEVEL_RATIO = 4 / 3  # between two voltages of one level; a mistaken square root of 3 is beyond it

_SIDES = ("hv", "mv", "lv")
_PHASES = ("p_a_mw", "p_b_mw", "p_c_mw", "q_a_mvar", "q_b_mvar", "q_c_mvar")
_ENDS = ("from_bus", "to_bus")
_BUS_COLUMNS = {
    "line": _ENDS,
    "impedance": _ENDS,
    "dcline": _ENDS,
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
    "bus": (),
}
_FINITE = {
    "bus": (),
    "ext_grid": ("va_degree",),
    "load": ("p_mw", "q_mvar", "scaling"),
    "sgen": ("p_mw", "q_mvar", "scaling"),
    "storage": ("q_mvar", "scaling"),
    "gen": ("p_mw", "scaling"),
    "motor": ("pn_mech_mw", "loading_percent", "scaling"),
    "asymmetric_load": (*_PHASES, "scaling"),
    "asymmetric_sgen": (*_PHASES, "scaling"),
    "shunt": ("p_mw", "q_mvar", "step"),
    "ward": ("ps_mw", "qs_mvar", "pz_mw", "qz_mvar"),
    "xward": ("ps_mw", "qs_mvar", "pz_mw", "qz_mvar", "r_ohm", "x_ohm"),
    "line": ("length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km"),
    "trafo": ("vkr_percent", "pfe_kw", "i0_percent"),
    "trafo3w": (*(f"vkr_{side}_percent" for side in _SIDES), "pfe_kw", "i0_percent"),
    "impedance": ("rft_pu", "xft_pu", "rtf_pu", "xtf_pu"),
    "dcline": ("p_mw", "loss_percent", "loss_mw"),
}
_POSITIVE = {
    "bus": ("vn_kv",),
    "ext_grid": ("vm_pu",),
    "gen": ("vm_pu",),
    "xward": ("vm_pu",),
    "motor": ("cos_phi", "efficiency_percent"),
    "line": ("parallel",),
    "trafo": ("sn_mva", "vn_hv_kv", "vn_lv_kv", "parallel"),
    "trafo3w": tuple(
        f"{q}_{side}_{u}" for q, u in (("sn", "mva"), ("vn", "kv")) for side in _SIDES
    ),
    "impedance": ("sn_mva",),
}
# Optional columns, where an empty cell can only mean "none".
_ZERO_IF_EMPTY = {
    "load": tuple(f"const_{kind}_{power}_percent" for kind in "zi" for power in "pq"),
    "storage": ("p_mw",),
    "line": ("g_us_per_km",),
    "trafo": ("shift_degree",),
    "trafo3w": ("shift_mv_degree", "shift_lv_degree"),
    "impedance": ("gf_pu", "bf_pu", "gt_pu", "bt_pu"),
    "switch": ("z_ohm",),
}
_FALSE_IF_EMPTY = {
    "gen": ("slack",),
    "shunt": ("step_dependency_table",),
    "trafo": ("tap_dependency_table",),
    "trafo3w": ("tap_dependency_table", "tap_at_star_point"),
}
_WINDINGS = (("trafo", ""), *(("trafo3w", f"_{side}") for side in _SIDES))
_SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}


def optional_numbers(net: pandapowerNet, table: str, column: str) -> np.ndarray:
    """Like `numbers`, but text is refused, so that it is not taken for a gap."""
    values = numbers(net[table], column)
    if column in net[table] and np.isnan(values).any():
        text = np.isnan(values) & pd.notna(net[table][column].to_numpy())
        refuse(net, table, text, f"{column} is not a number")
    return values


def in_service(rows: pd.DataFrame) -> Bools:
    """Mark the rows in service. A table without that column has all its rows in service."""
    return numbers(rows, "in_service") != 0


def refuse(net: pandapowerNet, table: str, bad: np.ndarray, fault: str) -> None:
    """Raise an error that names the rows of a table where `bad` holds, if there are any."""
    if bad.any():
        raise InputError(f"net.{table}.{fault} at index {some(net[table].index[bad])}")


def check_net(net: pandapowerNet) -> None:
    """Refuse a net that power flow cannot solve, naming table, column and indices."""
    if not isinstance(net, pandapowerNet):
        raise InputError(
            f"the grid must be a pandapower net, not {type(net).__name__}: "
            "load_grid reads a name or a file"
        )
    for table in ("bus", "switch", "ext_grid", "gen", "line", "trafo"):
        if not isinstance(net.get(table), pd.DataFrame):
            raise InputError(f"the net has no {table} table")
    if not 0 < len(net.bus) <= MAX_BUSES:
        raise InputError(f"the net has {len(net.bus):,} buses: the limit is 1 to {MAX_BUSES:,}")
    for setting in ("sn_mva", "f_hz"):
        value = net.get(setting)
        if not (isinstance(value, int | float | np.number) and 0 < float(value) < np.inf):
            raise InputError(f"net.{setting} must be a positive number, not {value!r}")
    for table in _filled_tables(net):
        _check_table(net, table)
    _check_impedances(net)
    _check_switches(net)
    _check_slack(net)


def check_indices(net: pandapowerNet) -> None:
    """Refuse indices for which pandapower would run out of memory."""
    for table in ("bus", "ext_grid", "gen"):
        if len(net[table]) and (highest := net[table].index.max()) > _MAX_INDEX:
            raise InputError(
                f"net.{table}.index goes up to {highest:,}, and pandapower needs memory for every "
                f"number below that: keep it within {_MAX_INDEX:,}, as "
                "pandapower.toolbox.create_continuous_elements_index does"
            )


def check_voltage_levels(net: pandapowerNet) -> None:
    """Refuse a branch or coupler on a bus of another voltage level. `tidy_types` must have run."""

    def bus_kv(buses: pd.Series) -> np.ndarray:
        live = net.bus.vn_kv.where(net.bus.in_service)
        return live.reindex(buses.to_numpy()).to_numpy(float)

    def check(table: str, what: str, rated_kv: np.ndarray, buses: pd.Series, remedy: str) -> None:
        if (wrong := abs(np.log(rated_kv / (kv := bus_kv(buses)))) > np.log(_LEVEL_RATIO)).any():
            first = wrong.argmax()
            raise InputError(
                f"{table} {buses.index[first]} has its {rated_kv[first]:g} kV {what} on bus "
                f"{buses.iloc[first]}, which is of {kv[first]:g} kV: {remedy}"
            )

    for table, side in ((t, s) for t in ("trafo", "trafo3w") for s in _BUS_COLUMNS[t]):
        if len(rows := net[table]) and len(rows := rows[rows.in_service]):
            rated = f"vn_{side[:2]}_kv"
            remedy = f"swap its buses, or correct its {rated} or the bus's vn_kv"
            check(table, "side", numbers(rows, rated), rows[side], remedy)
    remedy = "correct the buses' vn_kv, or put a transformer between them"
    lines = net.line.loc[net.line.in_service.to_numpy(bool), list(_ENDS)]
    check("line", "conductors", bus_kv(lines.from_bus), lines.to_bus, remedy)
    couplers = net.switch.loc[net.switch.closed & (net.switch.et == "b"), ["bus", "element"]]
    check("switch", "conductors", bus_kv(couplers.bus), couplers.element, remedy)


def tidy_types(net: pandapowerNet) -> None:
    """Give a checked net's columns the types that power flow needs."""
    for table in _filled_tables(net):
        rows = net[table]
        put(rows, "in_service", rows.in_service.to_numpy(bool))
        for column in _BUS_COLUMNS.get(table, ("bus",)):
            put(rows, column, numbers(rows, column).astype(np.int64))
        # Only rows out of service still have gaps, but NaN times zero would poison their bus.
        harmless = 1.0 if table in _BUS_COLUMNS else 0.0
        for columns, filler in ((_FINITE[table], harmless), (_POSITIVE.get(table, ()), 1.0)):
            for column in columns:
                values = numbers(rows, column)
                if rows[column].dtype.kind not in "iu" or not np.isfinite(values).all():
                    put(rows, column, np.where(np.isfinite(values), values, filler))
    for table, columns in _ZERO_IF_EMPTY.items():
        for column in columns:
            values = optional_numbers(net, table, column)
            refuse(net, table, np.isinf(values), f"{column} is infinite")
            put(net[table], column, np.where(np.isnan(values), 0.0, values))
    for table, columns in _FALSE_IF_EMPTY.items():
        for column in filter(net[table].__contains__, columns):
            put(net[table], column, numbers(net[table], column) == 1)
    for table, side in _windings(net):  # here too, only rows out of service can be at fault
        vk, vkr = (numbers(net[table], f"{name}{side}_percent") for name in ("vk", "vkr"))
        put(net[table], f"vk{side}_percent", np.where(np.abs(vk) > vkr, vk, np.abs(vkr) + 1.0))
    for table in ("trafo", "trafo3w"):
        # Without the newer column pandapower warns, but only then does it heed the older one.
        older = (numbers(net[table], "tap_dependent_impedance") == 1).any()
        if "tap_dependency_table" not in net[table] and not older:
            net[table]["tap_dependency_table"] = False
    for column, kind in (("bus", np.int64), ("element", np.int64), ("closed", bool)):
        put(net.switch, column, net.switch[column].to_numpy().astype(kind))


def _filled_tables(net: pandapowerNet) -> Iterator[str]:
    """Without the branches of an OpenDSS feeder, which have no impedances in their tables."""
    tables = (t for t in _FINITE if not (FEEDER in net and t in ("line", "trafo")))
    return (t for t in tables if isinstance(net.get(t), pd.DataFrame) and len(net[t]))


def _windings(net: pandapowerNet) -> tuple[tuple[str, str], ...]:
    return () if FEEDER in net else _WINDINGS


def _check_layout(net: pandapowerNet, table: str, columns: tuple[str, ...], flag: str) -> None:
    rows = net[table]
    if missing := [column for column in (*columns, flag) if column not in rows]:
        raise InputError(f"net.{table} has no column {some(missing)}")
    if not rows.columns.is_unique:
        twice = some(rows.columns[rows.columns.duplicated()])
        raise InputError(f"net.{table} has the column {twice} twice")
    if rows.index.dtype.kind not in "iu" or rows.index.min() < 0:
        raise InputError(f"net.{table}.index must hold whole numbers from 0 up")
    refuse(net, table, rows.index.duplicated(), "index is repeated")
    if rows[flag].dtype != bool:
        unclear = ~rows[flag].astype(object).isin([True, False]).to_numpy()
        refuse(net, table, unclear, f"{flag} is neither True nor False")


def _check_table(net: pandapowerNet, table: str) -> None:
    rows = net[table]
    buses, positive = _BUS_COLUMNS.get(table, ("bus",)), _POSITIVE.get(table, ())
    _check_layout(net, table, (*buses, *_FINITE[table], *positive), "in_service")
    active = in_service(rows)
    for column in buses:
        unknown = ~np.isin(numbers(rows, column), net.bus.index)
        refuse(net, table, unknown, f"{column} names a bus that does not exist")
    for column in (*_FINITE[table], *positive):
        values = numbers(rows, column)
        refuse(net, table, active & ~np.isfinite(values), f"{column} is NaN or not a finite number")
        if column in positive:
            refuse(net, table, active & (values <= 0), f"{column} is not positive")


def _check_impedances(net: pandapowerNet) -> None:
    negative = (numbers(net.line, "length_km") < 0) & in_service(net.line)
    refuse(net, "line", negative, "length_km is negative")
    for table, column in (("impedance", "xft_pu"), ("xward", "x_ohm"), ("shunt", "vn_kv")):
        rows = rows_of(net, table)
        refuse(net, table, (numbers(rows, column) == 0) & in_service(rows), f"{column} is zero")
    for table, side in _windings(net):
        rows, whole, real = rows_of(net, table), f"vk{side}_percent", f"vkr{side}_percent"
        vk, vkr = np.abs(numbers(rows, whole)), numbers(rows, real)
        bad = in_service(rows) & ~(np.isfinite(vk) & (vk > 0) & (vk > vkr))
        refuse(net, table, bad, f"{whole} is NaN, zero or not above {real}")


def _check_switches(net: pandapowerNet) -> None:
    if not len(net.switch):
        return
    _check_layout(net, "switch", ("bus", "element", "et"), "closed")
    bus, element = numbers(net.switch, "bus"), numbers(net.switch, "element")
    refuse(net, "switch", ~np.isin(bus, net.bus.index), "bus names a bus that does not exist")
    unknown = ~net.switch.et.isin(list(_SWITCHED)).to_numpy()
    refuse(net, "switch", unknown, f"et is none of {some(_SWITCHED)}")
    for code, table in _SWITCHED.items():
        lost = (net.switch.et.to_numpy() == code) & ~np.isin(element, rows_of(net, table).index)
        refuse(net, "switch", lost, f"element names a {table} that does not exist")


def _check_slack(net: pandapowerNet) -> None:
    for rows, slack in ((net.ext_grid, True), (net.gen, numbers(net.gen, "slack") == 1)):
        buses = numbers(rows, "bus")[slack & in_service(rows)]
        if np.isin(buses, net.bus.index[in_service(net.bus)]).any():
            return
    raise InputError(
        "the net has no external grid or slack generator in service at a bus in service: "
        "add one with pandapower.create_ext_grid"
    )
