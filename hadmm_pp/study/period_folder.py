"""The folder of a period: a result for each day, which a rerun keeps, and their summary."""

import json
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from hadmm_pp.cases.case import Case
from hadmm_pp.grid.meters import prosumers
from hadmm_pp.grid.tariffs import connection_limits
from hadmm_pp.io.folders import Folder, check_folder, held, staged
from hadmm_pp.io.outputs import DAY, days_in, is_whole
from hadmm_pp.io.results import FORMAT_VERSION, write_json
from hadmm_pp.io.tabular.tables import write_csv
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import named
from hadmm_pp.model.notes import Note, caveat_clauses, restored, stored
from hadmm_pp.report.pages.period import period_page
from hadmm_pp.report.pages.rendering import write_page, write_shared_assets
from hadmm_pp.report.wording import stated_limits
from hadmm_pp.results.period import Period, read_states, worst_status
from hadmm_pp.results.saving import REPORT

_STAMP = "inputs.json"


class PeriodFolder:
    """A period's folder, which never mixes the days of two runs.

    When the first new day is saved, every earlier day that `kept` has not confirmed is removed.
    A day's `stamp` is a digest of all that its result depends on.
    """

    def __init__(self, folder: Folder, days: Collection[str]) -> None:
        self._folder, self.path = folder, folder.path
        self._unconfirmed = {day.name for day in days_in(self.path)}
        self._is_renewed = False
        if outside := sorted(self._unconfirmed - {*days}):
            raise InputError(
                f"{self.path} holds the days {some(outside, 3)} of an earlier run, and a folder "
                f"takes one period: let {named('days')} include them, or use another folder"
            )
        for day in days:
            check_folder(self.path / day, DAY)

    def kept(self, day: str, stamp: dict[str, Any]) -> dict[str, Any] | None:
        """The summary of a day that was saved from these inputs, converged, and is undamaged."""
        folder = self.path / day
        if not is_whole(folder, DAY) or json.loads((folder / _STAMP).read_bytes()) != stamp:
            return None
        summary = json.loads((folder / "summary.json").read_bytes())
        if summary["status"] == "not_converged":
            return None
        self._unconfirmed.discard(day)
        return summary

    def save(self, day: str, files: dict[str, bytes], stamp: dict[str, Any]) -> dict[str, Any]:
        """Write a day, and give its summary."""
        with staged(self.path / day, DAY) as scratch:
            for name, content in files.items():
                (scratch / name).write_bytes(content)
            write_json(stamp, scratch / _STAMP)
            if not self._is_renewed:
                self._clear_outdated(day)
        return json.loads(files["summary.json"])

    def _clear_outdated(self, arriving: str) -> None:
        with self._folder.staged() as scratch:  # so that the days' pages work from now on
            write_shared_assets(scratch)
        for day in self._unconfirmed - {arriving}:
            with held(self.path / day, DAY) as folder:
                folder.clear()
            with suppress(OSError):  # it may hold files of the user's
                folder.path.rmdir()
        self._is_renewed = True

    def join(
        self, case: Case, summaries: dict[str, Any], seconds: float, notes: list[Note]
    ) -> pd.DataFrame:
        """Write the files of the whole period, and give its table of days."""
        rows = {
            day: {name: s[name] for name in ("status", "iterations", "gap", "gap_eur")} | s["after"]
            for day, s in summaries.items()
        }
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("day")
        table["caveat"] = [caveat_clauses(restored(s)) for s in summaries.values()]
        summary = {
            "format_version": FORMAT_VERSION,
            "status": worst_status(table.status),
            "objective_eur": table.objective_eur.sum(),
            "currency": next(iter(summaries.values()))["settings"]["currency"],
            "iterations": table.iterations.sum(),
            "seconds": seconds,
            "days": list(table.index),
            **stored(notes),
        }
        connection = connection_limits(case.net, prosumers(case.network).table, case.profiles)
        period = Period(
            days=table,
            idle_days=pd.DataFrame([s["before"] for s in summaries.values()], table.index),
            hours=next(iter(summaries.values()))["step_minutes"] / 60,
            currency=summary["currency"],
            limits=stated_limits(case.network, connection),
            notes=notes,
            **read_states(case.network, (self.path / day for day in summaries)),
        )
        with self._folder.staged() as scratch:
            write_shared_assets(scratch)
            write_page(period_page(period), scratch / REPORT)
            period.write_exports(scratch)
            write_csv(period.after.episodes, scratch / "violations.csv", index=False)
            _join_setpoints([self.path / day / "setpoints.csv" for day in summaries], scratch)
            write_csv(table, scratch / "days.csv")
            write_json(summary, scratch / "summary.json")
        return table


def _join_setpoints(paths: list[Path], folder: Path) -> None:
    """Join the days' files one at a time, to spare memory. A column that a day lacks is zero."""
    names: dict[bytes, None] = {}
    for path in paths:
        with path.open("rb") as file:
            names |= dict.fromkeys(file.readline().rstrip().split(b","))
    with (folder / "setpoints.csv").open("wb") as joined:
        joined.write(b",".join(names) + b"\r\n")
        for path in paths:
            header, *rows = (line.split(b",") for line in path.read_bytes().splitlines())
            places = pd.Index(header).get_indexer(list(names)).tolist()
            for row in rows:
                row.append(b"0")
                joined.write(b",".join([row[place] for place in places]) + b"\r\n")
