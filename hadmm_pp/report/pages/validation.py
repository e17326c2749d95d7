"""`validation.html`: whether a schedule holds, and what the linear model would have missed."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd

from hadmm_pp.grid.pandapower.values import GridValues
from hadmm_pp.model.notes import caveat
from hadmm_pp.report import wording
from hadmm_pp.report.pages import charts, tables
from hadmm_pp.report.pages.explorer import Explorer, State
from hadmm_pp.report.pages.packing import Json
from hadmm_pp.report.pages.rendering import render
from hadmm_pp.report.pages.tables import elements, numbers, table, times
from hadmm_pp.report.pages.top import Top, extreme_figures, ranges_of
from hadmm_pp.report.wording import at_limit, counted, limit_name, noun
from hadmm_pp.results.element_values import phase_values
from hadmm_pp.results.episodes import episodes
from hadmm_pp.results.state import extremes

_AC, _LINEAR = "AC power flow", "linear model"
_KINDS = {"missed": ("missed violation", "violated"), "false": ("false alarm", "fourth")}


class Validation(Protocol):
    """What is shown of the result of `validate`."""

    @property
    def breaches(self) -> pd.DataFrame: ...
    @property
    def ac(self) -> pd.DataFrame: ...
    @property
    def predicted(self) -> pd.DataFrame: ...
    @property
    def disagreements(self) -> pd.DataFrame: ...
    @property
    def figures(self) -> dict[str, float]: ...
    @property
    def notes(self) -> Sequence[str]: ...
    @property
    def linear(self) -> GridValues: ...
    @property
    def vm_pu_by_phase(self) -> pd.DataFrame | None: ...
    @property
    def loading_percent_by_phase(self) -> pd.DataFrame | None: ...
    @property
    def hours(self) -> float: ...


def _tables(found: Validation) -> list[dict[str, Any]]:
    """Those of AC power flow and of the linear model, named as in `GridState`."""
    loading = found.ac.loc[:, found.ac.columns.get_level_values(0) != "bus"]
    ac = {
        "vm_pu": found.ac["bus"],
        "loading_percent": loading,
        "vm_pu_by_phase": found.vm_pu_by_phase,
        "loading_percent_by_phase": found.loading_percent_by_phase,
    }
    linear = {"vm_pu": found.linear.vm_pu, "loading_percent": found.linear.loading_percent}
    return [ac, linear | found.linear.by_phase()]


def validation_page(found: Validation) -> str:
    net, time, wrong = found.linear.network.net, found.ac.index, found.disagreements
    misjudged = {"missed": wrong[~wrong.ac_keeps], "false": wrong[wrong.ac_keeps]}
    missed = misjudged["missed"].assign(limit="missed", start=lambda rows: rows.time)
    missed["end"] = missed.start + pd.Timedelta(hours=found.hours)
    columns = ["element", "index", "limit", "start", "end"]

    def with_missed(rows: pd.DataFrame) -> pd.DataFrame:
        return pd.concat([part[columns] for part in (rows, missed) if len(part)] or [rows])

    ac, linear = _tables(found)
    states = [
        State(_AC, "after", phase_values(ac), with_missed(found.breaches)),
        State(
            _LINEAR,
            "model",
            phase_values(linear),
            with_missed(episodes(found.linear, found.hours)),
        ),
    ]
    steps = {_AC: ("after", extremes(ac)), _LINEAR: ("model", extremes(linear))}
    over_time = charts.extreme_charts(net, steps)
    errors = charts.error_charts(net, found.ac, _LINEAR, found.predicted)
    for kind, rows in misjudged.items():
        _mark(kind, rows, time, over_time, errors)
    listings = {
        "violations": [tables.episode_table("By AC power flow", found.breaches, time)],
        "linear": [
            _misjudged("Missed violations", misjudged["missed"], time),
            _misjudged("False alarms", misjudged["false"], time),
        ],
    }
    data = {
        "grid": Explorer(found.linear.network, time, found.hours, states).data(),
        "charts": {"linear": charts.filled([*over_time.values(), *errors.values()])},
        "tables": {name: tables.filled(each) for name, each in listings.items()},
    }
    return render("validation.html", top=validation_top(found), data=data)


def _mark(
    kind: str,
    rows: pd.DataFrame,
    time: pd.Index,
    over_time: dict[str, Json],
    errors: dict[str, Json],
) -> None:
    """Add the misjudged values to the charts."""
    name, role = _KINDS[kind]
    for element, own in rows.groupby("element"):
        ac, digits = own.ac.to_numpy(), 7 if element == "bus" else 4
        steps = np.array(tables.steps_of(time, own.time), float)
        if element in over_time:
            marks = charts.scatter(name, role, steps, ac, digits, "marks")
            over_time[element]["curves"].append(marks)
        marks = charts.scatter(name, role, ac, own.error.to_numpy(), digits, "marks")
        errors["voltage" if element == "bus" else "loading"]["curves"].append(marks)


def _misjudged(title: str, rows: pd.DataFrame, time: pd.Index) -> Json:
    columns = [
        elements("element", rows.element, rows["index"]),
        *tables.phases(rows),
        times("at", tables.steps_of(time, rows.time)),
        numbers("AC power flow, pu or %", rows.ac, 4, ~rows.ac_keeps),
        numbers("linear model, pu or %", rows.predicted, 4, ~rows.linear_keeps),
    ]
    return table(title, columns)


def validation_top(found: Validation) -> Top:
    ok, errors, time = found.breaches.empty, found.figures, found.ac.index
    sentences = []
    if not ok:
        worst = found.breaches.iloc[0]
        value, bound = (at_limit(worst[c], worst.limit) for c in ("worst_value", "limit_value"))
        sentences.append(
            f"The worst violation is {value} at {noun(worst.element)} {worst['index']}, against "
            f"its {limit_name(worst.limit)} of {bound}."
        )
    misjudges = "It judges every limit of the grid as AC power flow does."
    if errors["missed"] or errors["false_alarms"]:
        misjudges = (
            "Counting each element and step, it misses "
            f"{counted(int(errors['missed']), 'violation')} and raises "
            f"{counted(int(errors['false_alarms']), 'false alarm')}."
        )
    sentences.append(
        f"The linear model is off by up to {errors['max_vm_error_pu']:.2g} pu in voltage and "
        f"{errors['max_loading_error_percent']:.2f} % in loading. {misjudges}"
    )
    ac, linear = map(phase_values, _tables(found))
    verdict = f"the schedule has {counted(len(found.breaches), 'violation')}"
    if ok:
        verdict = "the schedule keeps every limit of the grid and the devices"
    states = [
        (ranges_of(ac), found.breaches),
        (ranges_of(linear), episodes(found.linear, found.hours)),
    ]
    return Top(
        kind="Validation",
        heading="Valid" if ok else "Not valid",
        tone="good" if ok else "bad",
        verdict=f"{verdict}, by AC power flow{caveat(found.notes)}",
        sentences=sentences,
        scope=wording.scope(time, found.hours, found.ac["bus"].shape[1], len(ac)),
        limits=wording.stated_limits(found.linear.network),
        states=[_AC, _LINEAR],
        figures=extreme_figures(states),
        caption="The linear model is each step's Jacobian with the devices uncontrolled.",
        net=found.linear.network.net,
        notes=found.notes,
    )
