"""The kinds of result that a folder can hold, and which of a folder's files belong to one."""

import json
import os
import zlib
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

MANIFEST = ".hadmm_pp.json"
WORKBOOK, GEOJSON = "results.xlsx", "grid.geojson"  # the second only for a net with geodata
SCRIPTS, STYLES = "report.js", "report.css"  # which the pages of a period's days share
_ONLY_WITH_MANIFEST = (WORKBOOK, GEOJSON, "capacity.csv", "hosting.html")  # 0.1.0 wrote none
Checksums = dict[str, int | None]  # by file name; None where the folder has no manifest


@dataclass(frozen=True)
class Output:
    """A kind of result.

    Attributes:
        name: As it stands in messages and in the manifest.
        files: The names of all files that it writes.
        mark: A JSON file and a key in it, which identify such a result in a folder that has no
            manifest. A kind without a mark is identified by the presence of all its files.
    """

    name: str
    files: tuple[str, ...]
    mark: tuple[str, str] | None


SCHEDULE = Output(
    "schedule",
    (
        *("summary.json", "scheduled_net.json", "tables.zip", "report.html", "setpoints.csv"),
        *("violations.csv", "bills.csv", "curtailment.csv", "binding_limits.csv"),
        *("nodal_prices.csv", "extra_storage.csv", "scheduled_profiles.csv", "history.csv"),
        *("controls.csv", WORKBOOK, GEOJSON),
    ),
    ("summary.json", "settings"),
)
DAY = Output(
    "day of a period",
    (*(name for name in SCHEDULE.files if name not in (WORKBOOK, GEOJSON)), "inputs.json"),
    ("inputs.json", "sha256"),
)
PERIOD = Output(
    "period of days",
    (
        *("days.csv", "setpoints.csv", "summary.json"),
        *("violations.csv", "report.html", SCRIPTS, STYLES, WORKBOOK, GEOJSON),
    ),
    ("summary.json", "days"),
)
SCAN = Output(
    "scan",
    (
        *("violations.csv", "days.csv", "steps.csv", "en50160.csv", "controls.csv", "scan.png"),
        *("scan.json", "scan.html", WORKBOOK, GEOJSON),
    ),
    ("scan.json", "episodes"),
)
VALIDATION = Output(
    "validation",
    (
        "breaches.csv",
        "linearization.csv",
        "linearization.png",
        "validation.json",
        "validation.html",
    ),
    ("validation.json", "ok"),
)
ENVELOPES = Output(
    "set of envelopes",
    ("envelopes.csv", "envelopes.json", "set_by.csv", "envelopes.html"),
    ("envelopes.json", "rule"),
)
BACKTEST = Output(
    "backtest",
    ("backtest.csv", "totals.csv", "backtest.json", "backtest.html"),
    ("backtest.json", "strategies"),
)
ADOPTION = Output(
    "adoption study",
    ("stages.csv", "draws.csv", "runs.csv", "elements.csv", "adoption.json", "adoption.html"),
    ("adoption.json", "fails_at"),
)
HOSTING = Output(
    "hosting study",
    ("hosting.csv", "hosting.json", "capacity.csv", "hosting.html"),
    ("hosting.json", "battery_multiple"),
)
REMEDIES = ("coordination", "curtailment", "grid_battery", "reinforcement", "cheapest")
PLAN = Output(
    "plan",
    (
        *("plan.csv", "measures.csv", "plan.json", "plan.html"),
        *("used_costs.toml", "planned_profiles.parquet"),
        *(f"{remedy}/{file}" for remedy in REMEDIES for file in ("net.json", "study.toml")),
    ),
    ("plan.json", "remedies"),
)
COMPARISON = Output(
    "comparison", ("models.csv", "strategies.csv", "comparison.png", "dimming.csv"), None
)
EXPERIMENT = Output(
    "paper's experiment",
    ("scenarios.csv", "checks.csv", "example.png", "residuals.png", "times.png", "summary.json"),
    ("summary.json", "scenarios"),
)
GRID_STUDY = Output(
    "study on grids",
    (
        *("grids.csv", "runs.csv", "summary.json", "iterations.png", "times.png"),
        *("times_by_level.png", "errors.png", "violations.png"),
    ),
    ("summary.json", "runs"),
)
_OUTPUTS = (
    *(SCHEDULE, DAY, PERIOD, SCAN, VALIDATION, ENVELOPES, HOSTING, COMPARISON),
    *(BACKTEST, ADOPTION, PLAN, EXPERIMENT, GRID_STUDY),
)


def results_in(folder: Path) -> dict[Output, Checksums]:
    """Each result in a folder, with those of its files that are still there."""
    listed = _json(folder / MANIFEST).get("results")
    results: dict[Output, Checksums] = {}
    for output in _OUTPUTS:
        written = listed.get(output.name) if isinstance(listed, dict) else _marked(folder, output)
        if isinstance(written, dict):
            names = [name for name in output.files if name in written and (folder / name).is_file()]
            results |= {output: {name: written[name] for name in names}} if names else {}
    if DAY in results:
        results.pop(SCHEDULE, None)
    if days_in(folder):
        results.setdefault(PERIOD, {})
    return results


def days_in(folder: Path) -> list[Path]:
    """The folders of a period's days."""
    return [day for day in sorted(folder.glob("????-??-??")) if DAY in results_in(day)]


def is_whole(folder: Path, output: Output) -> bool:
    """Whether a folder has every file of such a result, just as it was written."""
    written = results_in(folder).get(output, {})
    return {*written, GEOJSON} >= {*output.files} and written == checksums(folder, written)


def checksums(folder: Path, names: Iterable[str]) -> Checksums:
    return {name: _crc32(folder / name) for name in names}


def _crc32(path: Path) -> int:
    crc = 0
    with path.open("rb") as file:
        while block := file.read(2**20):
            crc = zlib.crc32(block, crc)
    return crc


def _marked(folder: Path, output: Output) -> Checksums | None:
    """The files of a result without a manifest, as version 0.1.0 writes them."""
    files: Checksums = {name: None for name in output.files if name not in _ONLY_WITH_MANIFEST}
    if output.mark is None:
        files.pop("dimming.csv", None)  # that version did not write it
        return files if all(os.path.isfile(folder / name) for name in files) else None
    summary = _json(folder / output.mark[0])
    if not {"format_version", output.mark[1]} <= summary.keys():
        return None
    if output is PERIOD:
        return dict.fromkeys(PERIOD.files[:3])  # that version wrote no others
    if output is SCHEDULE and "note_codes" not in summary:  # from before that file was written
        del files["curtailment.csv"]
    if "gap_eur" not in summary:  # likewise
        files.pop("history.csv", None)
    if "controlled" not in summary:
        files.pop("controls.csv", None)
    if output is ENVELOPES and "headroom" not in summary:
        del files["set_by.csv"], files["envelopes.html"]
    return files


def _json(path: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError, RecursionError):
        if path.is_file() and isinstance(content := json.loads(path.read_bytes()), dict):
            return content
    return {}
