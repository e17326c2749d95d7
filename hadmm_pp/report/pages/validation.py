"""`validation.html`: whether a schedule holds, and what the linear model would have missed."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hadmm_pp.model.notes import caveat
from hadmm_pp.report import wording
from hadmm_pp.report.pages import charts, tables
from hadmm_pp.report.pages.explorer import Explorer
from hadmm_pp.report.pages.packing import Json
from hadmm_pp.report.pages.rendering import render_page
from hadmm_pp.report.pages.state import State
from hadmm_pp.report.pages.tables import elements, numbers, table, times
from hadmm_pp.report.pages.top import Top, extreme_figures, scope
from hadmm_pp.report.studies import Validation
from hadmm_pp.report.wording import at_limit, counted, limit_name, noun
from hadmm_pp.results.episodes import episodes

_LINEAR = "linear model"


def _states(validation: Validation) -> list[State]:
    """By AC power flow, and by the linear model."""
    ac, linear = validation.ac, validation.linear
    ac_tables = {
        "vm_pu": ac["bus"],
        "loading_percent": ac.loc[:, ac.columns.get_level_values(0) != "bus"],
        "vm_pu_by_phase": validation.vm_pu_by_phase,
        "loading_percent_by_phase": validation.loading_percent_by_phase,
    }
    predicted = {"vm_pu": linear.vm_pu, "loading_percent": linear.loading_percent}
    predicted |= linear.by_phase()
    return [
        State.of("AC power flow", "after", validation.breaches, ac_tables),
        State.of(_LINEAR, "model", episodes(linear, validation.hours), predicted),
    ]


def validation_page(validation: Validation) -> str:
    top, time, wrong = validation_top(validation), validation.ac.index, validation.disagreements
    missed, alarms = wrong[~wrong.ac_keeps], wrong[wrong.ac_keeps]
    over_time = charts.extreme_charts(top.net, top.states)
    errors = charts.error_charts(top.net, validation.ac, _LINEAR, validation.predicted)

    def mark(name: str, role: str, misjudged: pd.DataFrame) -> None:
        for element, rows in misjudged.groupby("element"):
            ac, digits = rows.ac.to_numpy(), 7 if element == "bus" else 4
            steps = np.array(tables.steps_of(time, rows.time), float)
            if element in over_time:
                marks = charts.scatter(name, role, steps, ac, digits, "marks")
                over_time[element]["curves"].append(marks)
            marks = charts.scatter(name, role, ac, rows.error.to_numpy(), digits, "marks")
            errors["voltage" if element == "bus" else "loading"]["curves"].append(marks)

    mark("missed violation", "violated", missed)
    mark("false alarm", "fourth", alarms)
    controls = charts.control_charts({"after": validation.controls})
    figures = {"linear": [*over_time.values(), *errors.values(), *controls]}
    listings = {
        "violations": [tables.episode_table("By AC power flow", validation.breaches, time)],
        "linear": [
            _misjudged("Missed violations", missed, time),
            _misjudged("False alarms", alarms, time),
        ],
    }
    states = [_with_missed(state, missed, validation.hours) for state in top.states]
    data = {"grid": Explorer(validation.linear.network, validation.hours, states).data()}
    return render_page("validation.html", data, figures, listings, top=top)


def _with_missed(state: State, missed: pd.DataFrame, hours: float) -> State:
    """The state with an episode for each missed violation, so that the map rings it."""
    step = pd.Timedelta(hours=hours)
    rings = missed.assign(limit="missed", start=missed.time, end=missed.time + step)
    parts = [part for part in (state.episodes, rings) if len(part)]
    return replace(state, episodes=pd.concat(parts, join="inner")) if parts else state


def _misjudged(title: str, rows: pd.DataFrame, time: pd.Index) -> Json:
    columns = [
        elements("element", rows.element, rows["index"]),
        *tables.phases(rows),
        times("at", tables.steps_of(time, rows.time)),
        numbers("AC power flow, pu or %", rows.ac, 4, ~rows.ac_keeps),
        numbers("linear model, pu or %", rows.predicted, 4, ~rows.linear_keeps),
    ]
    return table(title, columns)


def validation_top(validation: Validation) -> Top:
    ok, errors, states = validation.breaches.empty, validation.figures, _states(validation)
    sentences = []
    if not ok:
        worst = validation.breaches.iloc[0]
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
    verdict = f"the schedule has {counted(len(validation.breaches), 'violation')}"
    if ok:
        verdict = "the schedule keeps every limit of the grid and the devices"
    return Top(
        kind="Validation",
        heading="Valid" if ok else "Not valid",
        tone="good" if ok else "bad",
        verdict=f"{verdict}, by AC power flow{caveat(validation.notes)}",
        sentences=sentences,
        scope=scope(states[0], validation.hours),
        limits=wording.stated_limits(validation.linear.network),
        states=states,
        figures=extreme_figures(states),
        caption="The linear model is each step's Jacobian with the devices uncontrolled.",
        net=validation.linear.network.net,
        notes=validation.notes,
    )
