"""Read and check tables of devices: their numbers, their times and their buses."""

import os
import re
from pathlib import Path
from typing import TypeAlias, Unpack

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from hadmm_pp.devices import HEAT_PUMP, KINDS, VEHICLE
from hadmm_pp.devices.kind import SESSION_TIMES, Kind
from hadmm_pp.devices.sessions import OFFSET
from hadmm_pp.io.devices.headers import BUS, CLOCK, LABELS, columns_of, parsed
from hadmm_pp.io.devices.logs import Logs
from hadmm_pp.io.layouts.time_column import from_serials, zone_remark
from hadmm_pp.io.series.columns import NO_ROW, SEVERAL_ROWS, rows_by_index, rows_by_name
from hadmm_pp.io.series.joining import share_clock
from hadmm_pp.io.series.mapping import rules_of
from hadmm_pp.io.series.plausible import bus_capacity_mva
from hadmm_pp.io.tabular.tables import EMPTY, Rows, read_rows
from hadmm_pp.io.tabular.times import check_zone, is_utc, zones_in
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import public
from hadmm_pp.model.notes import note
from hadmm_pp.model.options import Spelling

_Source: TypeAlias = pd.DataFrame | str | os.PathLike[str]
Table: TypeAlias = _Source | list[_Source]

_TRUTH = {"true": 1, "wahr": 1, "yes": 1, "1": 1, "false": 0, "falsch": 0, "no": 0, "0": 0}


@public
def add_devices(
    net: pandapowerNet,
    *,
    ev: Table | None = None,
    heat_pumps: Table | None = None,
    map: object = None,
    **options: Unpack[Spelling],
) -> pandapowerNet:
    """Add charging sessions and heat pumps, each from a DataFrame or a CSV, Excel or Parquet file.

    Args:
        net: The grid. It is not changed.
        ev: A row for each session: `bus`, `arrival`, `departure`, `energy_mwh` and `max_p_mw`.
            Columns may be in kW and kWh instead, as in `max_p_kw`. A bus is given by its index or
            its name: `bus_index` or `bus_name` says which. A list of tables is joined.
        heat_pumps: A row for each heat pump with its thermal store, in the same units.
        map: For a charging log, rules like `Finish=ev.departure`, `Station 4=bus.7` and `*=11 kW`:
            a list of them, a dict, or a file with their two sides as columns.

    Returns:
        A net with the tables `ev` and `heat_pump`. It shares its other tables with `net`.
    """
    check_zone(options.get("timezone"))
    net, logs = pandapowerNet(dict(net)), Logs(rules_of(map))
    for kind, given in ((VEHICLE, ev), (HEAT_PUMP, heat_pumps)):
        if given is not None:
            if len(net.get(kind.table, ())):
                raise InputError(f"the net already has a table {kind.table}: join the two first")
            sources = given if isinstance(given, list | tuple) and given else [given]
            tables = [rows for source in sources for rows in _read(kind, source, options, logs)]
            parts = [_checked(net, kind, rows, options.get("timezone")) for rows in tables]
            table = _joined(kind, parts)
            net[kind.table] = _without_false_starts(table) if kind.sessions else table
    logs.check_used()
    return net


def check_session_clock(net: pandapowerNet, time: pd.DatetimeIndex) -> None:
    """Refuse sessions with no zone beside profiles in UTC."""
    for table in KINDS if is_utc(time.tz) else ():
        times = net.get(table, pd.DataFrame()).filter(SESSION_TIMES).stack()
        if not times.astype(str).str.contains(OFFSET).all():
            share_clock(time.tz, f"net.{table}", "the profiles")


def _read(kind: Kind, source: object, options: Spelling, logs: Logs) -> list[Rows]:
    """The source's tables, without a workbook's sheets that hold another kind of device."""
    logs = logs if kind.sessions else Logs()
    if isinstance(source, pd.DataFrame):
        tables = [Rows.of(source, kind.table)]
    elif isinstance(source, str | os.PathLike):
        tables = read_rows(Path(source), options, logs.is_label)
    else:
        raise InputError(f"{kind.table} must be a DataFrame or a path, not {type(source).__name__}")

    def holds(kind: Kind, rows: Rows) -> bool:
        stems = {parsed(str(header))[0] for header in rows.frame}
        return all(parsed(column)[0] in stems for column in kind.required if column != "bus")

    kept = [r for r in tables if holds(kind, r) or not any(holds(k, r) for k in KINDS.values())]
    return [logs.sessions(rows) if kind.sessions else rows for rows in kept or tables]


def _joined(kind: Kind, parts: list[pd.DataFrame]) -> pd.DataFrame:
    if len(parts) == 1:
        return parts[0]
    rows = pd.concat([part for part in parts if len(part)] or parts[:1])
    if rows.index.has_duplicates:
        if not all(part.index.equals(pd.RangeIndex(len(part))) for part in parts):
            raise InputError(
                f"{kind.table} {some(rows.index[rows.index.duplicated()])} is in several tables: "
                "give each row an index of its own, or none at all"
            )
        note(
            "devices_renumbered",
            f"the rows of the {kind.table} tables are numbered on, from 0",
            routine=True,
        )
        rows = rows.reset_index(drop=True)
    if "in_service" in rows:
        rows["in_service"] = rows.in_service.ne(False)
    return rows


def _without_false_starts(table: pd.DataFrame) -> pd.DataFrame:
    """Logs are full of sessions that took no time and no energy."""
    if (void := (table.arrival == table.departure) & (table.energy_mwh == 0)).any():
        note("row_ignored", f"ev {some(table.index[void])} took no time and no energy: left out")
    return table.drop(table.index[void])


def _with_dates(rows: Rows) -> Rows:
    """Join times of day to their dates. Under one date, an earlier departure is the next day's."""
    frame, times, days = rows.frame.copy(), dict[str, pd.Series](), set()
    headers = {parsed(str(header))[0]: header for header in frame}
    for end in (end for end in SESSION_TIMES if end in headers and frame.columns.is_unique):
        day, cells = headers.get(f"{end}_date", headers.get("date")), frame[headers[end]]
        clocks = cells.astype(str).str.strip()
        clocks = clocks.where(clocks.str.fullmatch(CLOCK))
        if day is not None and clocks.notna().any():
            dates = frame[day].astype(str).str.extract(r"^(\d{4}-\d\d-\d\d)")[0]
            times[end] = pd.to_datetime(dates + " " + clocks, format="mixed", errors="coerce")
            if len(times) == 2 and day in days:
                times[end] += pd.to_timedelta((times[end] < times["arrival"]).astype(int), "D")
            frame[headers[end]] = times[end].astype(str).where(times[end].notna(), cells)
            days.add(day)
    return rows._replace(frame=frame.drop(columns=list(days)))


def _checked(net: pandapowerNet, kind: Kind, rows: Rows, timezone: str | None) -> pd.DataFrame:
    rows = _with_dates(rows) if kind.sessions else rows
    columns = columns_of(kind, rows)
    given = {column: rows.frame.iloc[:, position] for column, (position, _) in columns.items()}
    table = pd.DataFrame({"bus": _buses(net, rows, given)}, rows.frame.index)
    needed = {*kind.required, "index"} - {"energy_mwh"}  # a session needs that only if it is used
    for column, cells in given.items():
        if column in SESSION_TIMES:
            table[column] = _times(rows, cells, given, timezone)
            if not pd.api.types.is_string_dtype(table[column]):  # `to_json` would make it 1970
                table[column] = table[column].map(str, na_action="ignore").astype(object)
        elif column not in LABELS:
            values = _numbers(rows, cells, column, needed=column in needed)
            table[column] = unit.convert(values, 1.0) if (unit := columns[column][1]) else values
        elif column not in BUS:
            table[column] = cells.to_numpy()

    table = table.set_index("index").rename_axis(None) if "index" in table else table
    if table.index.has_duplicates or not pd.api.types.is_integer_dtype(table.index):
        raise InputError(f"{rows.source}: each row needs a whole number of its own as its index")
    if len(large := table.index[table.max_p_mw.to_numpy() > 5 * bus_capacity_mva(net)[table.bus]]):
        raise InputError(
            f"{kind.table} {some(large)}: max_p_mw is far more than its bus can carry. If the "
            "values are in kW and kWh, name the columns so, as in max_p_kw"
        )
    return table


def _numbers(rows: Rows, cells: pd.Series, column: str, *, needed: bool) -> np.ndarray:
    if column == "in_service":
        words = cells.astype(str).str.strip().str.lower().where(cells.notna(), "")
        values = words.str.removesuffix(".0").map(_TRUTH | dict.fromkeys(EMPTY, 1))
    else:
        values = pd.to_numeric(cells, errors="coerce")
    bad = values.isna() & (cells.notna() | needed)
    if column == "index":
        bad |= values % 1 != 0
    if bad.any():
        value = cells[bad].iloc[0]
        what = "empty" if pd.isna(value) else f"'{value}', which cannot be used"
        raise InputError(f"{rows.where(int(bad.argmax()))}: {cells.name} is {what}")
    return values.astype({"index": "int64", "in_service": bool}.get(column, float)).to_numpy()


def _times(
    rows: Rows, cells: pd.Series, given: dict[str, pd.Series], timezone: str | None
) -> np.ndarray:
    """Add the offset of the stated zone to times that have none. Other cells stay as they are."""
    text = cells.astype(str)
    serials = pd.to_numeric(text, errors="coerce").to_numpy()
    if len(text) and (times := from_serials(serials, whole_days=True)) is not None:
        cells = text = pd.Series(times.astype(str), cells.index, name=cells.name)
    wall = pd.to_datetime(text.mask(text.str.contains(OFFSET)), format="ISO8601", errors="coerce")
    # A zone that the table states only once holds for both times, unless one is called local.
    headings = [str(cells.name)]
    if "local" not in headings[0].lower():
        headings += [str(given[column].name) for column in SESSION_TIMES]
    headings.append(zone_remark(rows.source, rows.titles, rows.frame.items()))
    needed = not timezone and bool(wall.notna().any())
    zone = next((zone for each in headings for zone in zones_in(each, needed=needed)), timezone)
    if zone is None:
        return cells.array
    zoned = wall.dt.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    # Such a time stays unreadable, and so is refused only on the days on which it is used.
    unclear = text + f", which the clocks in {zone} skip or repeat"
    return (
        cells.astype(object)
        .mask(wall.notna(), zoned.astype(str).mask(zoned.isna(), unclear))
        .to_numpy()
    )


def _buses(net: pandapowerNet, rows: Rows, given: dict[str, pd.Series]) -> np.ndarray:
    """Each row's bus. Where several columns name it, they must agree."""
    first, *others = (_bus_readings(net, rows, c, given[c]) for c in BUS if c in given)
    by_index, by_name, labels = first
    places = np.where(by_index == NO_ROW, by_name, by_index)
    differs = np.zeros(len(places), bool)
    for other_index, other_name, _ in others:
        differs |= (other_index != places) & (other_name != places) & (other_name != SEVERAL_ROWS)
    for wrong, fault in (
        (places == NO_ROW, "the net has no bus {!r}"),
        (places == SEVERAL_ROWS, "several buses can be {!r}: give the index, as bus_index"),
        (
            (by_name != NO_ROW) & (by_name != places),
            "{!r} is the index of one bus and the name of another: call the column bus_index or "
            "bus_name",
        ),
        (differs, "another column names another bus than {!r}: remove one"),
    ):
        if wrong.any():
            row = int(wrong.argmax())
            raise InputError(f"{rows.where(row)}: {fault.format(labels[row])}")
    return net.bus.index.to_numpy(np.int64)[places]


def _bus_readings(
    net: pandapowerNet, rows: Rows, column: str, cells: pd.Series
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Give each cell's row in `net.bus` if read as an index and if read as a name, and its text."""
    if cells.isna().any():
        raise InputError(f"{rows.where(int(cells.isna().argmax()))}: {cells.name} is empty")
    labels = cells.astype(str).str.strip().tolist()
    whole = [re.sub(r"^(\d+)[.,]0+$", r"\1", label) for label in labels]
    by_index, by_name = rows_by_index(net.bus, whole), rows_by_name(net.bus, labels)
    # `4.0` and `007` are names, if the net has them. Otherwise they are numbers.
    as_index = np.array([str(index) for index in net.bus.index[by_index]]) == np.array(labels, str)
    if column == "bus":
        by_index[(by_name != NO_ROW) & ~as_index & cells.map(type).eq(str).to_numpy()] = NO_ROW
    by_name = np.where(by_name == NO_ROW, rows_by_name(net.bus, whole), by_name)
    # A cell that is stored as a fraction has lost what tells `1.1` from `1.10`.
    numbers = pd.to_numeric(net.bus.get("name", pd.Series()), errors="coerce").dropna()
    lost = [isinstance(cell, float) and cell % 1 > 0 for cell in cells.tolist()]
    by_name[np.array(lost, bool) & cells.isin(numbers[numbers.duplicated()])] = SEVERAL_ROWS
    nowhere = np.full(len(labels), NO_ROW)
    by_index = nowhere if column == "bus_name" else by_index
    return by_index, nowhere if column == "bus_index" else by_name, labels
