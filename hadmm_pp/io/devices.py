"""Tables of charging sessions and heat pumps, added to a net as `net.ev` and `net.heat_pump`."""

import os
import re
from typing import TypeAlias

import pandas as pd
from pandapower import pandapowerNet

from hadmm_pp.devices import HEAT_PUMP, KINDS, VEHICLE
from hadmm_pp.devices.kind import COMMON_COLUMNS, SESSION_TIMES
from hadmm_pp.io.series.columns import find_rows
from hadmm_pp.io.series.plausible import bus_capacity_mva
from hadmm_pp.io.tabular.tables import read_table
from hadmm_pp.io.tabular.time_column import from_serials
from hadmm_pp.io.tabular.units import split_unit
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import public
from hadmm_pp.model.notes import note

_Source: TypeAlias = pd.DataFrame | str | os.PathLike[str]
Table: TypeAlias = _Source | list[_Source]

_TEXT = ("name", "prosumer", "phase", *SESSION_TIMES)


@public
def add_devices(
    net: pandapowerNet, *, ev: Table | None = None, heat_pumps: Table | None = None
) -> pandapowerNet:
    """Add charging sessions and heat pumps, each from a DataFrame or a CSV, Excel or Parquet file.

    Args:
        net: The grid. It is not changed.
        ev: A row for each session: `bus`, `arrival`, `departure`, `energy_mwh` and `max_p_mw`.
            Columns may be in kW and kWh instead, as in `max_p_kw`. A bus is given by its index or
            its name. A list of tables is joined.
        heat_pumps: A row for each heat pump with its thermal store, in the same units.

    Returns:
        A net with the tables `ev` and `heat_pump`. It shares its other tables with `net`.
    """
    net = pandapowerNet(dict(net))
    for name, table in ((VEHICLE.table, ev), (HEAT_PUMP.table, heat_pumps)):
        if table is not None:
            if len(net.get(name, ())):
                raise InputError(f"the net already has a table {name}: join the two first")
            parts = [
                _checked(
                    net, name, own.copy() if isinstance(own, pd.DataFrame) else read_table(own)
                )
                for own in (table if isinstance(table, list) else [table])
            ]
            rows = parts[0] if len(parts) == 1 else pd.concat(parts)
            if rows.index.has_duplicates:
                note(
                    "devices_renumbered", f"the rows of the {name} tables are numbered anew, from 0"
                )
                rows = rows.reset_index(drop=True)
            net[name] = rows.fillna({"in_service": True}).infer_objects() if parts[1:] else rows
    return net


def _column_name(header: str) -> str:
    """`Energy [kWh]` as `energy_kwh`."""
    found = re.fullmatch(r"(.*?)[\s_]*[\[(](.*)[\])]", header.strip().lower())
    name, unit = (found[1], found[2].strip(" _")) if found else (header.strip().lower(), "")
    name, own = "_".join(name.split()), split_unit(name)[1]
    if unit and own and own != split_unit(unit)[1]:
        raise InputError(
            f"{name} has one unit in its name and another, {unit}, beside it: remove one"
        )
    if unit == "%" and "percent" not in name:
        return f"{name}_percent"
    return f"{name}_{unit}" if not own and split_unit(unit)[1] else name


def _buses(net: pandapowerNet, name: str, given: pd.Series) -> pd.Series:
    """Bus indices, from indices or names. What is neither stays, to be refused with its row."""
    text = given.astype(str).str.strip().str.replace(r"^(\d+)\.0$", r"\1", regex=True)
    places = find_rows("bus", net.bus, text.tolist())
    if (lost := (places < 0) & pd.to_numeric(given, errors="coerce").isna() & given.notna()).any():
        row = int(lost.argmax())
        raise InputError(f"{name}, row {row + 1}: no bus is named {text.iloc[row]!r}")
    return given.astype(object).mask(places >= 0, net.bus.index.to_numpy()[places])


def _checked(net: pandapowerNet, name: str, rows: pd.DataFrame) -> pd.DataFrame:
    needed = KINDS[name].required
    known = (*needed, *KINDS[name].profiles, *KINDS[name].optional, *COMMON_COLUMNS)
    known = tuple(dict.fromkeys((*known, "phase")))
    rows.columns = [_column_name(str(column)) for column in rows.columns]
    if unknown := [column for column in rows if column.replace("_kw", "_mw") not in known]:
        note(
            "column_ignored",
            f"{name}: the column {some(unknown)} is ignored. It takes {', '.join(known)}",
        )
    rows = rows.drop(columns=unknown)
    given = list(rows.columns)
    rows.columns = [column.replace("_kw", "_mw") for column in given]
    if rows.columns.has_duplicates:
        raise InputError(f"{name}: {some(rows.columns[rows.columns.duplicated()])} is given twice")
    if missing := [column for column in needed if column not in rows]:
        raise InputError(f"{name}: the column {some(missing)} is missing")

    rows["bus"] = _buses(net, name, rows.bus)
    for column in rows.columns.intersection(SESSION_TIMES):
        serials = pd.to_numeric(rows[column].astype(str), errors="coerce").to_numpy()
        if len(rows) and (times := from_serials(serials, whole_days=True)) is not None:
            rows[column] = times.astype(str)
    for original, column in zip(given, rows.columns, strict=True):
        if column == "in_service":
            words = rows[column].fillna(True).astype(str).str.strip().str.lower()
            values = words.str.removesuffix(".0").map({"true": 1, "1": 1, "false": 0, "0": 0})
        elif column in _TEXT:
            continue
        else:
            values = pd.to_numeric(rows[column], errors="coerce")
        bad = values.isna() & (rows[column].notna() | (column in (*needed, "index")))
        if column in ("bus", "index"):
            bad |= values % 1 != 0
        if bad.any():
            row, value = int(bad.argmax()) + 1, rows[column][bad].iloc[0]
            what = "empty" if pd.isna(value) else f"'{value}', which cannot be used"
            raise InputError(f"{name}, row {row}: {original} is {what}")
        kind = {"bus": "int64", "index": "int64", "in_service": bool}.get(column, float)
        rows[column] = values.astype(kind) if original == column else values / 1000

    rows = rows.set_index("index").rename_axis(None) if "index" in rows else rows
    if rows.index.has_duplicates or not pd.api.types.is_integer_dtype(rows.index):
        raise InputError(f"{name}: each row needs a whole number of its own as its index")
    if len(lost := rows.index[~rows.bus.isin(net.bus.index)]):
        raise InputError(f"{name} {some(lost)}: its bus is not in the net")
    if len(large := rows.index[rows.max_p_mw.to_numpy() > 5 * bus_capacity_mva(net)[rows.bus]]):
        raise InputError(
            f"{name} {some(large)}: max_p_mw is far more than its bus can carry. If the values "
            "are in kW and kWh, name the columns so, as in max_p_kw"
        )
    return rows
