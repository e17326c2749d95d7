"""Judge any schedule by plain pandapower or OpenDSS, and compare a linear model with that."""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandapower as pp
import pandas as pd
from matplotlib.figure import Figure

from hadmm_pp.grid.inverters import capped
from hadmm_pp.grid.values import GridValues, asymmetry
from hadmm_pp.io.folders import staged
from hadmm_pp.io.outputs import VALIDATION, results_in
from hadmm_pp.io.profiles import read_profiles
from hadmm_pp.io.results import FORMAT_VERSION, write_json
from hadmm_pp.io.tabular.tables import write_csv
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.keywords import named, public
from hadmm_pp.model.notes import Note, caveat, collect, note, stored
from hadmm_pp.model.options import ValidationOptions
from hadmm_pp.report.pages.rendering import notebook_card, write_page
from hadmm_pp.report.pages.validation import error_phrases, validation_page, validation_top
from hadmm_pp.report.study_plots import validation_figure
from hadmm_pp.results.episodes import KEPT_WITHIN, describe, grid_runs, ranked
from hadmm_pp.results.linear_error import errors, first_prediction, side_by_side
from hadmm_pp.results.state import extremes, grid_tables, overall
from hadmm_pp.study.device_checks import device_runs
from hadmm_pp.study.replay import Replay

PAGE = "validation.html"


@dataclass(frozen=True, repr=False, eq=False)
class Validation:
    """What `validate` found.

    Attributes:
        breaches: A row for each episode in which the grid or a device violates a limit.
        ac: A row for each step, and a column `(element, index)` for each bus,
            in pu, and each line and transformer, in percent.
        predicted: The same by each step's Jacobian, taken with the devices uncontrolled.
        linearization: Both, with a row for each element and step, and the verdict of each.
        setpoints: The schedule that was replayed.
        reference: What gave `ac`: `runpp`, `runpp_3ph`, or for a feeder `OpenDSS`.
        figures: The extremes of `ac` and the errors of `predicted`.
        vm_pu_by_phase: Like the three tables after it, as in `GridState`. Where they are not None,
            `ac` holds the worst phase, and `linearization` has every phase.
        controls: What the grid's own controls set, as in `GridState`. `predicted` holds them there.
    """

    breaches: pd.DataFrame
    ac: pd.DataFrame
    predicted: pd.DataFrame
    linearization: pd.DataFrame
    figures: dict[str, float]
    notes: list[Note]
    linear: GridValues
    hours: float
    setpoints: pd.DataFrame
    reference: str
    vm_pu_by_phase: pd.DataFrame | None = None
    loading_percent_by_phase: pd.DataFrame | None = None
    unbalance_percent: pd.DataFrame | None = None
    neutral_ka: pd.DataFrame | None = None
    controls: pd.DataFrame | None = None

    @property
    def ok(self) -> bool:
        return self.breaches.empty

    @property
    def disagreements(self) -> pd.DataFrame:
        """The rows of `linearization` on which the linear model and AC power flow disagree."""
        return self.linearization[self.linearization.linear_keeps != self.linearization.ac_keeps]

    def summary(self) -> dict[str, Any]:
        """What `validation.json` holds."""
        verdict = {"format_version": FORMAT_VERSION, "ok": self.ok, "steps": len(self.ac)}
        return (
            verdict
            | self.figures
            | {"breaches": describe(self.breaches, self.linear.network.net), **stored(self.notes)}
        )

    def plot(self) -> Figure:
        """The linear model's error against the AC value, for voltage and for loading."""
        return validation_figure(self)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the tables, a picture, `validation.html` and `validation.json`, or nothing.

        The folder may hold the schedule that was validated, but no other result.
        """
        with staged(folder, VALIDATION) as scratch:
            if results_in(Path(folder)).keys() - {VALIDATION} and not self._is_of(Path(folder)):
                raise InputError(
                    f"{folder} holds another schedule than the one that was validated: write this "
                    "validation to another folder"
                )
            write_csv(self.breaches, scratch / "breaches.csv", index=False)
            write_csv(self.linearization, scratch / "linearization.csv", index=False)
            validation_figure(self, shown=False).savefig(scratch / "linearization.png", dpi=120)
            write_json(self.summary(), scratch / "validation.json")
            write_page(validation_page(self), scratch / PAGE)

    def _is_of(self, folder: Path) -> bool:
        """Whether the setpoints that were replayed are those in a result's folder."""
        replayed = self.setpoints
        with collect(quiet=True), suppress(ValueError):
            saved = read_profiles(folder / "setpoints.csv")
            if (saved.index.tz is None) != (replayed.index.tz is None):
                saved, replayed = saved.tz_localize(None), replayed.tz_localize(None)
            return np.allclose(saved.reindex_like(replayed), replayed, rtol=0, atol=1e-9)
        return False

    def _repr_html_(self) -> str:
        return notebook_card(validation_top(self))

    def __repr__(self) -> str:
        figures = self.figures
        verdict = "valid: every limit is kept" if self.ok else "not valid: limits are violated"
        lines = [
            f"{verdict}, by {self.reference} at each of {len(self.ac)} steps{caveat(self.notes)}",
            *(f"  {line}" for line in describe(self.breaches, self.linear.network.net)),
            KEPT_WITHIN,
            "linear model off by up to",
            *(f"  {phrase}" for phrase in error_phrases(self)),
            f"  counting each element and step, it misses {figures['missed']} violations and "
            f"raises {figures['false_alarms']} false alarms",
        ]
        return "\n".join(lines)


@public
def validate(
    net: pp.pandapowerNet,
    profiles: object,
    setpoints: object,
    *,
    progress: Callable[[float], None] | None = None,
    **options: Unpack[ValidationOptions],
) -> Validation:
    """Replay a schedule with plain `runpp` or OpenDSS at every step, and check grid and devices.

    `min_power_factor` is checked for the inverters that have reactive setpoints.

    Args:
        net: The grid. It is not changed.
        profiles: As for `schedule`. With None, SimBench or synthetic ones of the setpoints' days.
        setpoints: The schedule, from any tool, as a DataFrame or file in the format of profiles.
            A list of them is joined.
        progress: Called with the share of the steps that is done.

    Returns:
        Whether it is `ok`, its `breaches`, and the AC and linear values, in pu and percent.
    """
    if setpoints is None:
        raise InputError("validate needs setpoints: `violations` checks a grid without any")
    with collect() as notes:
        replay = Replay(net, profiles, setpoints, {**options, "reactive": True})
        idle, asked = replay.window(slice(None))
        given = capped(idle, asked)[0]
        runs = list(
            device_runs(replay, idle, given if options.get("caps") else asked, replay.case.settings)
        )
        if any(
            str(limit).startswith("available_") for each in runs for limit in each.limit.unique()
        ):
            note(
                "above_available",
                "some setpoints are above what their generators have: if they are caps, as in a "
                f"plan from history, set {named('caps')}",
            )
        controls = replay.controls(given)
        idle, given = idle.with_controls(controls), given.with_controls(controls)
        runs += replay.at_connections(given)[0]
        predicted = first_prediction(replay.powerflow, idle, given)
        flows, ac = replay.powerflow.replay(given, progress)
    tables, by_phase = grid_tables(flows, ac), (predicted.phase_table(), ac.phase_table())
    return Validation(
        breaches=ranked(grid_runs(ac, replay.hours) + runs, replay.net),
        ac=ac.table(),
        predicted=predicted.table(ac),
        linearization=side_by_side(replay.network, *by_phase),
        figures=overall(extremes(tables)) | errors(replay.network, *by_phase),
        notes=notes,
        linear=predicted,
        hours=replay.hours,
        setpoints=replay.setpoints,
        reference=replay.powerflow.reference,
        controls=controls,
        **ac.by_phase(),
        **asymmetry(replay.network, given.time, flows),
    )
