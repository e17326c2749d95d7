"""A result as a folder of files, and back."""

import json
import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.cases.sizing.batteries import STORAGE_COLUMNS
from hadmm_pp.devices import KINDS
from hadmm_pp.devices.kind import SESSION_TIMES
from hadmm_pp.grid.clean import blank, stored_copy
from hadmm_pp.grid.stored_meters import has_meter_per_battery
from hadmm_pp.io.archive import read_archive, write_archive
from hadmm_pp.io.grids.files import read_grid
from hadmm_pp.io.grids.stored_controllers import storable
from hadmm_pp.io.results import FORMAT_VERSION, write_json
from hadmm_pp.io.series.price_units import with_units
from hadmm_pp.io.tabular.files import file_format, read_text
from hadmm_pp.io.tabular.tables import write_csv
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.notes import collect, restored
from hadmm_pp.model.termination import Termination
from hadmm_pp.results.element_values import PHASES, phase_values, ranges_in, widest
from hadmm_pp.results.episodes import names_of
from hadmm_pp.results.exports import (
    MOST_CELLS,
    about,
    with_named_columns,
    with_names,
    write_exports,
)
from hadmm_pp.results.prices import BINDING_COLUMNS, NodalPrices
from hadmm_pp.results.record import VERDICTS, Record, settings_of
from hadmm_pp.results.state import GridState

_SUMMARY, _NET, TABLES = "summary.json", "scheduled_net.json", "tables.zip"
REPORT = "report.html"
_R = TypeVar("_R", bound=Record)


def _csv_tables(result: Record) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each CSV file and its table. One that a run lacks is a header, so no older one survives."""
    yield "setpoints.csv", result.setpoints
    yield "violations.csv", result.violations
    yield "bills.csv", result.bills
    yield "curtailment.csv", result.curtailment
    yield "history.csv", result.history
    controls = result.controls.set_axis(list(map(".".join, result.controls)), axis=1)
    yield "controls.csv", controls if controls.shape[1] else _header(["time"])
    binding, prices = result.binding_limits, result.prices
    yield "binding_limits.csv", _header(BINDING_COLUMNS) if binding is None else binding
    yield "nodal_prices.csv", prices.total.add_prefix("bus.") if prices else _header(["time"])
    yield "extra_storage.csv", _header(STORAGE_COLUMNS)  # `Result.save` fills it in afterwards
    yield "scheduled_profiles.csv", with_units(result.profiles, result.currency)


def _header(columns: list[str]) -> pd.DataFrame:
    return pd.DataFrame(columns=columns)


def write_controls(controls: pd.DataFrame | None, folder: Path) -> None:
    """Write `controls.csv`, which is only a header for a grid without controls."""
    table = _header(["time"]) if controls is None else controls
    write_csv(table, folder / "controls.csv", index=controls is not None)


def write_result(
    result: Record,
    folder: Path,
    meanwhile: Callable[[], None] = lambda: None,
    *,
    as_day: bool = False,
) -> None:
    """Write all but the report, which can be made `meanwhile`.

    One day among many gets a brief net, and leaves the workbook and the map to its period.
    """
    with ThreadPoolExecutor(1, "hadmm_pp-writer") as writer:
        # Most of this work is free of the interpreter lock. pandas is not safe for two threads,
        # so the writer gets frames of its own, on the same numbers.
        frames = {name: table.copy(deep=False) for name, table in _tables(result).items()}
        jobs = [writer.submit(write_archive, frames, folder / TABLES)]
        for name, table in _csv_tables(result):
            frame, index = table.copy(deep=False), table.index.name is not None
            jobs.append(writer.submit(write_csv, frame, folder / name, index=index))
        write_net(result.net, folder / _NET, brief=as_day)
        write_json(result.summary(), folder / _SUMMARY)
        if not as_day:
            _write_exports(result, folder)
        meanwhile()
        for job in jobs:
            job.result()


def _write_exports(result: Record, folder: Path) -> None:
    net, states = result.net, {"": result.after, "_before": result.before}
    summary = {"status": result.status, "verdict": result.verdict, "currency": result.currency}
    figures = {k + end: v for end, state in states.items() for k, v in state.figures().items()}
    tables = {
        "bills": result.bills.reset_index(),
        "curtailment": result.curtailment.reset_index() if result.curtailed_mwh else None,
        "binding_limits": result.binding_limits,
    }
    sheets = {name: with_names(table, net) for name, table in tables.items() if table is not None}
    if max(len(result.setpoints), 10) * result.setpoints.shape[1] > MOST_CELLS:
        summary["setpoints"] = "too many for a sheet: they are in setpoints.csv"
    elif result.setpoints.size:
        sheets["setpoints"] = with_named_columns(result.setpoints, net)
    worst = {
        end: (widest(ranges_in(phase_values(vars(state)))), state.violations)
        for end, state in states.items()
    }
    write_exports(
        net, summary | figures | about(result.setpoints.index, result.notes), worst, sheets, folder
    )


def write_net(net: pp.pandapowerNet, path: Path, *, brief: bool = False) -> None:
    """Write a working copy as pandapower's JSON. A `brief` one lacks what `from_json` fills in."""
    net = storable(net)
    for table, kind in KINDS.items():
        if kind.sessions and len(net.get(table, ())):  # pandapower's JSON would drop the time zone
            net[table] = net[table].astype(dict.fromkeys(SESSION_TIMES, str))
    if brief:
        _drop_defaults(net)
    path.write_text(pp.to_json(net, indent=None if brief else 2), encoding="utf-8")


def _drop_defaults(net: pp.pandapowerNet) -> None:
    """Drop the empty tables and the standard types that every new net has."""
    for name, default in blank().items():
        if isinstance(default, pd.DataFrame) and name != "bus" and default.equals(net.get(name)):
            del net[name]
    if repr(net.std_types) == repr(blank().std_types):
        del net["std_types"]


def _tables(holder: Any, prefix: str = "") -> dict[str, pd.DataFrame]:
    """The tables among a dataclass's fields, by their path in the archive."""
    tables = {}
    for field in fields(holder):
        value = getattr(holder, field.name)
        if isinstance(value, pd.DataFrame):
            tables[prefix + field.name] = value
        elif isinstance(value, pd.DatetimeIndex):
            tables[prefix + field.name] = pd.DataFrame({"time": value})
        elif isinstance(value, GridState | NodalPrices):
            tables |= _tables(value, f"{field.name}/")
    return tables


def _read_summary(path: Path) -> dict[str, Any]:
    file_format(path)
    try:
        summary = json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not JSON: {error}") from None
    version = summary.get("format_version") if isinstance(summary, dict) else None
    if type(version) is not int or version < 1:
        raise InputError(f"{path} is no saved result: it has no format_version")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format_version {version}, and this hadmm_pp reads up to "
            f"{FORMAT_VERSION}: upgrade hadmm_pp"
        )
    return summary


def read_result(folder: str | os.PathLike[str], build: Callable[[dict[str, Any]], _R]) -> _R:
    """A saved record, which `build` makes from its fields. The files are read as data only."""
    folder = Path(folder)
    if not (folder / _SUMMARY).is_file():
        raise InputError(f"{folder} is not the folder of a saved result: it has no {_SUMMARY}")
    summary, tables = _read_summary(folder / _SUMMARY), read_archive(folder / TABLES)
    with collect(quiet=True):
        net = stored_copy(read_grid(folder / _NET))
    try:
        return build(_assembled(summary, tables, net))
    except (KeyError, TypeError, ValueError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(f"the result in {folder} is damaged: {cause}") from error


def _loop_tables(
    summary: dict[str, Any], tables: dict[str, pd.DataFrame], time: pd.DatetimeIndex
) -> dict[str, Any]:
    """A simulation's own fields. Without their tables, only the failed windows are known."""
    counts = {name: int(summary.get(name, 0)) for name in ("windows", "corrected_steps")}
    if "windows" in tables:
        corrected = pd.DatetimeIndex(tables["corrected"].time)
        whole = list(counts.values()) == [len(tables["windows"]), len(corrected)]
        return {"corrected": corrected, "counts": {} if whole else counts}
    failed = summary.get("failed_windows", {})
    index = time[time.get_indexer([pd.Timestamp(start) for start in failed])]
    windows = pd.DataFrame({"failure": list(failed.values())}, index, dtype=object)
    columns = ["status", "failure", "iterations", "rounds", "seconds"]
    return {"windows": windows.reindex(columns=columns), "corrected": time[:0], "counts": counts}


def _date_worst_values(state: GridState, net: pp.pandapowerNet) -> None:
    """Add `worst_time` and `name` to episodes that were stored without them.

    Only voltages and loadings are stored by step, so any other episode is dated by its start.
    """
    if "worst_time" in (episodes := state.violations):
        return
    by_phase, times = phase_values(vars(state)), episodes.start.copy()
    for row, each in episodes[episodes.limit.str.contains("vm_pu|loading|in_ka")].iterrows():
        table = by_phase[PHASES.index(each.get("phase") or "a")]
        values = table[each.element, each["index"]][each.start : each.end]
        times[row] = values.idxmin() if each.limit.startswith("min_") else values.idxmax()
    episodes["worst_time"] = times
    episodes["name"] = np.array(names_of(net, episodes.element, episodes["index"]), object)


def _assembled(
    summary: dict[str, Any], tables: dict[str, pd.DataFrame], net: pp.pandapowerNet
) -> dict[str, Any]:
    step = pd.Timedelta(minutes=summary["step_minutes"]).round("us")
    parts: dict[str, dict[str, Any]] = {}
    for path, table in tables.items():
        if isinstance(table.index, pd.DatetimeIndex) and path != "windows":
            table.index = pd.DatetimeIndex(table.index, freq=step)
        holder, _, name = path.rpartition("/")
        parts.setdefault(holder, {})[name] = table
    if summary["status"] not in VERDICTS:
        raise ValueError(f"the status {summary['status']!r} is unknown")
    if not (isinstance(summary["notes"], list) and isinstance(summary["settings"], dict)):
        raise ValueError("the notes must be a list, and the settings an object")
    if not parts["after"]["vm_pu"].columns.isin(net.bus.index).all():
        raise ValueError(f"{_NET} is another grid than that of {TABLES}")
    settings_of(summary["settings"])  # refuses those that cannot be used
    before, after = (
        GridState(
            **parts[name], **{k: float(summary[name][k]) for k in ("objective_eur", "losses_mwh")}
        )
        for name in ("before", "after")
    )
    for state in (before, after):
        _date_worst_values(state, net)
    if has_meter_per_battery(net.storage, after.meters.index):
        net["meter_per_battery"] = True
    if "open_loop" in summary["settings"]:
        parts[""] |= _loop_tables(summary, parts[""], parts["after"]["vm_pu"].index)
    return dict(
        status=summary["status"],
        termination=summary.get("termination")
        and Termination[str(summary["termination"]).upper()].name.lower(),
        before=before,
        after=after,
        prices=NodalPrices(**parts["prices"]) if "prices" in parts else None,
        gap=math.nan if summary["gap"] is None else float(summary["gap"]),
        gap_eur=math.nan if summary.get("gap_eur") is None else float(summary["gap_eur"]),
        seconds=float(summary["seconds"]),
        settings=summary["settings"],
        notes=restored(summary),
        net=net,
        **parts[""],
    )
