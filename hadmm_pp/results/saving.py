"""A result as a folder of files, and back."""

import json
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields
from pathlib import Path
from typing import Any

import pandapower as pp
import pandas as pd

from hadmm_pp.devices import KINDS
from hadmm_pp.devices.kind import SESSION_TIMES
from hadmm_pp.grid.clean import stored_copy
from hadmm_pp.grid.stored_meters import has_meter_per_battery
from hadmm_pp.io.archive import read_archive, write_archive
from hadmm_pp.io.grids.files import read_grid
from hadmm_pp.io.results import FORMAT_VERSION, write_json
from hadmm_pp.io.series.price_units import with_units
from hadmm_pp.io.tabular.files import file_format, read_text
from hadmm_pp.io.tabular.tables import write_csv
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.notes import collect, restored
from hadmm_pp.model.termination import Termination
from hadmm_pp.results.prices import BINDING_COLUMNS, NodalPrices
from hadmm_pp.results.record import VERDICTS, Record, settings_of
from hadmm_pp.results.state import STORAGE_COLUMNS, GridState

_SUMMARY, _NET, _TABLES = "summary.json", "scheduled_net.json", "tables.zip"
REPORT = "report.html"
_CSV: dict[str, Callable[[Record], pd.DataFrame | None]] = {
    "setpoints.csv": lambda r: r.setpoints,
    "violations.csv": lambda r: r.violations,
    "bills.csv": lambda r: r.bills,
    "curtailment.csv": lambda r: r.curtailment,
    "binding_limits.csv": lambda r: r.binding_limits,
    "nodal_prices.csv": lambda r: r.prices.total.add_prefix("bus.") if r.prices else None,
    "extra_storage.csv": lambda _: None,  # `Result.save` adds it once the schedule is safe
    "scheduled_profiles.csv": lambda r: with_units(r.profiles, r.currency),
}
# The columns of the tables that a run may lack.
_HEADERS = {
    "binding_limits.csv": BINDING_COLUMNS,
    "nodal_prices.csv": ["time"],
    "extra_storage.csv": STORAGE_COLUMNS,
}


def write_result(
    result: Record, folder: Path, meanwhile: Callable[[], None] = lambda: None
) -> None:
    """Write all but the report, which can be made `meanwhile`.

    A table that a run lacks is a header, so no older one survives.
    """
    with ThreadPoolExecutor(1, "hadmm_pp-writer") as writer:
        # Most of this work is free of the interpreter lock. pandas is not safe for two threads,
        # so the writer gets frames of its own, on the same numbers.
        frames = {name: table.copy(deep=False) for name, table in _tables(result).items()}
        jobs = [writer.submit(write_archive, frames, folder / _TABLES)]
        for name, table_of in _CSV.items():
            found = table_of(result)
            own = pd.DataFrame(columns=_HEADERS[name]) if found is None else found.copy(deep=False)
            index = own.index.name is not None
            jobs.append(writer.submit(write_csv, own, folder / name, index=index))
        _write_net(result, folder / _NET)
        write_json(result.summary(), folder / _SUMMARY)
        meanwhile()
        for job in jobs:
            job.result()


def _write_net(result: Record, path: Path) -> None:
    net = pp.pandapowerNet(dict(result.net))
    for table, kind in KINDS.items():
        if kind.sessions and len(net.get(table, ())):  # pandapower's JSON would drop the time zone
            net[table] = net[table].astype(dict.fromkeys(SESSION_TIMES, str))
    path.write_text(pp.to_json(net), encoding="utf-8")


def _tables(holder: Any, prefix: str = "") -> dict[str, pd.DataFrame]:
    found = {}
    for field in fields(holder):
        value = getattr(holder, field.name)
        if isinstance(value, pd.DataFrame):
            found[prefix + field.name] = value
        elif isinstance(value, pd.DatetimeIndex):
            found[prefix + field.name] = pd.DataFrame({"time": value})
        elif isinstance(value, GridState | NodalPrices):
            found |= _tables(value, f"{field.name}/")
    return found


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


def read_result(folder: str | os.PathLike[str]) -> dict[str, Any]:
    """The fields of a saved record. The files are read as data only."""
    folder = Path(folder)
    if not (folder / _SUMMARY).is_file():
        raise InputError(f"{folder} is not the folder of a saved result: it has no {_SUMMARY}")
    summary, tables = _read_summary(folder / _SUMMARY), read_archive(folder / _TABLES)
    with collect(quiet=True):
        net = stored_copy(read_grid(folder / _NET))
    try:
        return _assembled(summary, tables, net)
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
        raise ValueError(f"{_NET} is another grid than that of {_TABLES}")
    settings_of(summary["settings"])
    before, after = (
        GridState(
            **parts[name], **{k: float(summary[name][k]) for k in ("objective_eur", "losses_mwh")}
        )
        for name in ("before", "after")
    )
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
        seconds=float(summary["seconds"]),
        settings=summary["settings"],
        notes=restored(summary),
        net=net,
        **parts[""],
    )
