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
from hadmm_pp.report.wording import counted
from hadmm_pp.results.episodes import episodes
from hadmm_pp.results.linear_error import largest_errors

_LINEAR = "linear model"
_MOST_ERRORS = 10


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
    predicted = validation.linear.phase_table()
    ac = validation.linearization.ac.to_numpy().reshape(predicted.shape, order="F")
    errors = charts.error_charts(
        top.net, pd.DataFrame(ac, time, predicted.columns), _LINEAR, predicted
    )

    def mark(name: str, role: str, misjudged: pd.DataFrame) -> None:
        for element, rows in misjudged.groupby("element"):
            if element in over_time:
                over_time[element]["curves"].append(_marks(name, role, rows, time, over_time=True))
            marks = _marks(name, role, rows, time, over_time=False)
            errors["voltage" if element == "bus" else "loading"]["curves"].append(marks)

    mark("missed violation", "violated", missed)
    mark("false alarm", "fourth", alarms)
    controls = charts.control_charts({"after": validation.controls})
    figures = {"linear": [*over_time.values(), *errors.values(), *controls]}
    listings = {
        "violations": [tables.episode_table("By AC power flow", validation.breaches, time)],
        "linear": [
            _compared("Missed violations", missed, time),
            _compared("False alarms", alarms, time),
        ],
        "errors": [
            _compared(f"In {quantity}", rows, time)
            for quantity, rows in largest_errors(validation.linearization, _MOST_ERRORS).items()
        ],
    }
    states = [_with_missed(state, missed, validation.hours) for state in top.states]
    data = {"grid": Explorer(validation.linear.network, validation.hours, states).data()}
    return render_page("validation.html", data, figures, listings, top=top)


def _marks(name: str, role: str, rows: pd.DataFrame, time: pd.Index, *, over_time: bool) -> Json:
    """Large dots for some rows of one kind of element: their AC values in time, or their errors."""
    steps, ac = np.array(tables.steps_of(time, rows.time), float), rows.ac.to_numpy()
    x, y = (steps, ac) if over_time else (ac, rows.error.to_numpy())
    dots = charts.scatter(name, role, x, y, 7, lambda at: charts.named(rows, at, steps[at]))
    return dots | {"style": "marks"}


def _with_missed(state: State, missed: pd.DataFrame, hours: float) -> State:
    """The state with an episode for each missed violation, so that the map rings it."""
    step = pd.Timedelta(hours=hours)
    rings = missed.assign(limit="missed", start=missed.time, end=missed.time + step)
    rings["worst_time"] = missed.time
    parts = [part for part in (state.episodes, rings) if len(part)]
    return replace(state, episodes=pd.concat(parts, join="inner")) if parts else state


def _compared(title: str, rows: pd.DataFrame, time: pd.Index) -> Json:
    columns = [
        elements("element", rows.element, rows["index"]),
        *tables.phases(rows),
        times("at", tables.steps_of(time, rows.time)),
        numbers("AC power flow, pu or %", rows.ac, 4, ~rows.ac_keeps),
        numbers("linear model, pu or %", rows.predicted, 4, ~rows.linear_keeps),
        numbers("error, pu or %", rows.error, 6),
    ]
    return table(title, columns)


def error_phrases(validation: Validation) -> list[str]:
    """The largest error in voltage and in loading, each with its element and time."""
    largest = largest_errors(validation.linearization)
    return [
        f"{wording.error_text(abs(row.error), quantity)} {unit} in {quantity} "
        + wording.where_and_when(row, row.time)
        for quantity, unit in wording.UNITS.items()
        for _, row in largest.get(quantity, pd.DataFrame()).iterrows()
    ]


def validation_top(validation: Validation) -> Top:
    ok, errors, states = validation.breaches.empty, validation.figures, _states(validation)
    sentences = [] if ok else [f"The worst is {wording.worst_episode(validation.breaches)}."]
    misjudges = "The model judges every limit of the grid as AC power flow does."
    if errors["missed"] or errors["false_alarms"]:
        misjudges = (
            "Counting each element and step, the model misses "
            f"{counted(int(errors['missed']), 'violation')} and raises "
            f"{counted(int(errors['false_alarms']), 'false alarm')}."
        )
    sentences.append(
        f"The linear model is off by up to {', and by '.join(error_phrases(validation))}."
    )
    sentences.append(misjudges)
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
