"""Find a grid's violations over a day or a year, by full AC power flow."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any, Unpack

import pandapower as pp
import pandas as pd
from matplotlib.figure import Figure

from hadmm_pp.grid.inverters import capped
from hadmm_pp.io.folders import staged
from hadmm_pp.io.outputs import SCAN
from hadmm_pp.io.results import FORMAT_VERSION, as_text, write_json
from hadmm_pp.io.tabular.tables import write_csv
from hadmm_pp.model.arrays import behind
from hadmm_pp.model.keywords import public
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.model.notes import Note, caveat, collect, stored
from hadmm_pp.model.options import ScanOptions
from hadmm_pp.report.pages.rendering import notebook_card, write_page
from hadmm_pp.report.pages.scan import scan_page, scan_top
from hadmm_pp.report.study_plots import scan_figure
from hadmm_pp.results.element_values import ElementValues
from hadmm_pp.results.episodes import KEPT_WITHIN, describe, ranked
from hadmm_pp.results.exports import about, with_names, write_exports
from hadmm_pp.results.saving import write_controls
from hadmm_pp.results.state import overall
from hadmm_pp.study.en50160 import RULES, verdict
from hadmm_pp.study.findings import Findings
from hadmm_pp.study.replay import Replay

PAGE = "scan.html"
_WINDOW = 500_000  # nodes times steps that are solved at once


@dataclass(frozen=True, repr=False, eq=False)
class Scan:
    """What `violations` found.

    Attributes:
        episodes: A row for each run of steps in which an element violates a limit, the worst first.
        steps: Each step's extreme voltages and loadings, and its `excess`: how far the worst limit
            is violated, in pu, with 1 % of loading as 0.001. It is negative within the limits.
            `voltage_excess` and `loading_excess` are the same for one kind of limit.
        days: The same for each day, the worst first, with its `violated_hours`.
        en50160: For each bus, the share of the time within 10 % of the nominal voltage, in all
            and in its worst 7 days, and whether it has `kept` its `rule`, `LV` or `MV`. By phase
            that needs an `unbalance_week_percent` of 95 too: the time with at most 2 % unbalance.
        hours: The length of the steps that all this was computed on.
        elements: Its `ranges` have the `lowest` and `highest` value of each bus and branch.
        curtailed_mwh: The generation that the setpoints give up.
        controls: What the grid's own controls set at each step, as in `GridState`.
    """

    episodes: pd.DataFrame
    steps: pd.DataFrame
    days: pd.DataFrame
    en50160: pd.DataFrame
    hours: float
    notes: list[Note]
    net: pp.pandapowerNet
    elements: ElementValues
    curtailed_mwh: float = 0.0
    controls: pd.DataFrame | None = None

    @property
    def worst_day(self) -> date:
        """The day that violates a limit by most, or else comes nearest to one."""
        return self.days.index[0]

    @property
    def worst_voltage_day(self) -> date:
        """The same by voltage alone."""
        return self.days.voltage_excess.idxmax()

    def summary(self) -> dict[str, Any]:
        """What `scan.json` holds."""
        return {
            "format_version": FORMAT_VERSION,
            "steps": len(self.steps),
            "step_minutes": 60 * self.hours,
            **overall(self.steps),
            "episodes": len(self.episodes),
            "violated_hours": self.days.violated_hours.sum(),
            "worst_day": str(self.worst_day),
            "worst_voltage_day": str(self.worst_voltage_day),
            "en50160_within_percent": self.en50160.within_percent.min(),
            "en50160_worst_week_percent": self.en50160.worst_week_percent.min(),
            "en50160_rules": {name: RULES[name].words for name in self.en50160.rule.unique()},
            "en50160_kept": self.en50160.kept.all(),
            "controlled": [] if self.controls is None else list(self.controls),
            "curtailed_mwh": self.curtailed_mwh,
            **stored(self.notes),
        }

    def plot(self) -> Figure:
        """The extreme voltages and loadings over time."""
        return scan_figure(self)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the tables, a workbook, a map, `scan.html` and `scan.json`, or nothing."""
        with staged(folder, SCAN) as scratch:
            write_csv(self.episodes, scratch / "violations.csv", index=False)
            write_csv(self.days, scratch / "days.csv")
            write_csv(self.steps, scratch / "steps.csv")
            write_controls(self.controls, scratch)
            write_csv(self.en50160, scratch / "en50160.csv")
            scan_figure(self, shown=False).savefig(scratch / "scan.png", dpi=120)
            write_json(self.summary(), scratch / "scan.json")
            write_page(scan_page(self), scratch / PAGE)
            self._write_exports(scratch)

    def _write_exports(self, folder: Path) -> None:
        summary = {"verdict": self._headline(), **overall(self.steps), "worst_day": self.worst_day}
        sheets = {
            "days": self.days.reset_index(),
            "en50160": with_names(self.en50160.reset_index(), self.net),
        }
        worst = {"": (self.elements.ranges, self.episodes)}
        write_exports(
            self.net, summary | about(self.steps.index, self.notes), worst, sheets, folder
        )

    def _headline(self) -> str:
        hours, days = self.days.violated_hours, len(self.days)
        return (
            f"{len(self.episodes)} episodes of violation, for {hours.sum():g} h on "
            f"{(hours > 0).sum()} of {days} day{'s' * (days != 1)}{caveat(self.notes)}"
        )

    def _repr_html_(self) -> str:
        return notebook_card(scan_top(self))

    def __repr__(self) -> str:
        summary, days = self.summary(), self.days
        loadings = "".join(
            f", {name.split('_')[1]} loading up to {value:.1f} %"
            for name, value in summary.items()
            if name.endswith("loading_percent")
        )
        lines = [
            self._headline(),
            f"voltage {summary['min_vm_pu']:.4f} to {summary['max_vm_pu']:.4f} pu{loadings}",
            *(f"  {line}" for line in describe(self.episodes, self.net)),
            KEPT_WITHIN,
            f"EN 50160: {verdict(self.en50160, self.hours * len(self.steps))}",
            "  the worst bus is within 10 % of its nominal voltage for "
            f"{summary['en50160_within_percent']:.2f} % of the time, and for "
            f"{summary['en50160_worst_week_percent']:.2f} % of the worst week",
            f"  computed on steps of {summary['step_minutes']:g} min; the standard takes "
            "10-minute means",
            *(f"  {name} rule: {RULES[name].words}" for name in self.en50160.rule.unique()),
        ]
        if self.curtailed_mwh:
            lines.insert(2, f"the setpoints curtail {1e3 * self.curtailed_mwh:.4g} kWh")
        if len(days) > 1:
            worst = days.head(5).drop(columns=["voltage_excess", "loading_excess"])
            lines += ["worst days:", as_text(worst)]
            lines.append(f"worst day by voltage alone: {self.worst_voltage_day}")
        return "\n".join(lines)


@public
def violations(
    net: pp.pandapowerNet,
    profiles: object = None,
    setpoints: object = None,
    *,
    progress: Callable[[float], None] | None = None,
    **options: Unpack[ScanOptions],
) -> Scan:
    """Run full AC power flow at every step, and list where and when limits are violated.

    `day="all"` takes the whole of a SimBench or synthetic year.

    Args:
        net: The grid. It is not changed.
        profiles: As for `schedule`.
        setpoints: A schedule, in the format of profiles. Without it, devices are uncontrolled.
            A generator's setpoint is a cap on its profile.
        progress: Called with the share of the steps that is done.

    Returns:
        The episodes of violation, and the extremes of each step and day, in pu and percent.
    """
    with collect() as notes:
        return scanned(Replay(net, profiles, setpoints, options), notes, progress)


def scanned(replay: Replay, notes: list[Note], progress: Callable[[float], None] | None) -> Scan:
    network, count, hours = replay.network, len(replay.time), replay.hours
    size = max(_WINDOW // network.nodes, 1)
    findings, curtailed_mwh, controls = Findings(network, hours, count), 0.0, list[pd.DataFrame]()
    with behind() as hand_over:  # one window is judged while the next is solved
        for start in range(0, count, size):
            series, lost_mwh = capped(*replay.window(slice(start, start + size)))
            curtailed_mwh += lost_mwh
            if (acted := replay.controls(series, controls[-1] if controls else None)) is not None:
                controls.append(acted)
            flows = replay.powerflow.solve(series := series.with_controls(acted))
            hand_over(findings.add, series, flows, *replay.at_connections(series))
            if progress:
                progress(min(start + size, count) / count)
    replay.powerflow.confirm(*findings.worst_window)
    table = pd.concat(findings.steps).set_axis(replay.time)
    return Scan(
        episodes=ranked(findings.runs, replay.net),
        steps=table,
        days=_days(table, hours),
        en50160=findings.quality.table(),
        hours=hours,
        notes=notes,
        net=replay.net,
        elements=findings.collector.values(),
        curtailed_mwh=curtailed_mwh,
        controls=pd.concat(controls).set_axis(replay.time) if controls else None,
    )


def _days(steps: pd.DataFrame, hours: float) -> pd.DataFrame:
    table = steps.assign(violated_hours=hours * ~(steps.excess <= TOLERANCE))
    rules = dict.fromkeys(table, "max") | {"min_vm_pu": "min", "violated_hours": "sum"}
    days = table.groupby(steps.index.date).agg(rules).rename_axis("day")
    return days.sort_values(["excess", "violated_hours"], ascending=False, kind="stable")
