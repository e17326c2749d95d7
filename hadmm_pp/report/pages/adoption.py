"""`adoption.html`: how likely a violation is as the shares rise, and what fails first."""

import numpy as np
import pandas as pd

from hadmm_pp.model.notes import caveat
from hadmm_pp.report.pages import charts
from hadmm_pp.report.pages.charts import PARTS, chart, curve
from hadmm_pp.report.pages.explorer import Explorer
from hadmm_pp.report.pages.packing import Json, listed
from hadmm_pp.report.pages.rendering import render_page
from hadmm_pp.report.pages.state import State
from hadmm_pp.report.pages.tables import elements, numbers, table, texts
from hadmm_pp.report.pages.top import Figure, Top, scope
from hadmm_pp.report.studies import Adoption
from hadmm_pp.report.wording import BRANCHES, counted, joined, limit_name, noun
from hadmm_pp.results.episodes import KEPT_WITHIN

RISK = 0.05  # the grid fails at the first stage at which more than this share of the draws do
_DEVICES = {
    "pv_share": "PV",
    "ev_share": "vehicles",
    "heat_pump_share": "heat pumps",
    "battery_share": "batteries",
}
# For each control: its name, the end of its columns' names, and the role of its curves.
_CONTROLS = {
    "none": ("no control", "", "second"),
    "coordinated": ("coordinated", "_coordinated", "first"),
}
_MOST_ELEMENTS = 5  # in the printed text


def _devices(adoption: Adoption) -> dict[str, str]:
    """The kinds that are adopted. If none is, PV stands for them."""
    used = {share: name for share, name in _DEVICES.items() if adoption.stages[share].any()}
    return used or {"pv_share": "PV"}


def _controls(adoption: Adoption) -> list[tuple[str, str, str]]:
    return [_CONTROLS[control] for control in adoption.fails_at.index]


def _percent(share: float) -> str:
    return f"{100 * share:.3g} %"


def _shares(adoption: Adoption, stage: int) -> str:
    row = adoption.stages.loc[stage]
    return joined([f"{_percent(row[share])} {name}" for share, name in _devices(adoption).items()])


def _probability(row: pd.Series, end: str) -> str:
    probability, low, high = (100 * row[name + end] for name in ("probability", "low", "high"))
    return f"{probability:.3g} %" + f" ({low:.0f} to {high:.0f})" * bool(low < high)


def _fate(adoption: Adoption, control: str) -> str:
    """What the grid does under a control, as the predicate of a sentence."""
    stage = adoption.fails_at.stage[control]
    if np.isnan(stage):
        held = adoption.draws[f"fails_at_stage{_CONTROLS[control][1]}"].isna()
        shares = _shares(adoption, adoption.stages.index[-1])
        return f"holds up to {shares} in {held.sum():,} of {counted(len(held), 'draw')}"
    return f"fails at {_shares(adoption, int(stage))}" if stage else "fails already as it is"


def _verdict(adoption: Adoption) -> str:
    first, last = adoption.time[0].date(), adoption.time[-1].date()
    when = f"on {first}" if first == last else f"from {first} to {last}"
    text, stage = (
        f"{when}, with no control, the grid {_fate(adoption, 'none')}",
        adoption.fails_at.stage,
    )
    if "coordinated" in stage and pd.notna(stage["none"]):
        same = stage["coordinated"] == stage["none"]
        text += f"; coordinated, it {'does too' if same else _fate(adoption, 'coordinated')}"
    return text + caveat(adoption.notes)


def _first_failures(adoption: Adoption) -> list[str]:
    rows = adoption.elements[adoption.elements.fails_first > 0]
    return [
        f"the {limit_name(limit)} of {noun(element)} {index}"
        + f" ({row['name']})" * bool(row["name"])
        + f", in {_percent(row.fails_first)} of the draws"
        for (element, index, limit), row in rows.head(_MOST_ELEMENTS).iterrows()
    ]


def _method(adoption: Adoption) -> str:
    return (
        f"Shares are of {counted(adoption.customers, 'customer')}, on top of the devices that are "
        f"there. The grid fails where more than {_percent(RISK)} of "
        f"{counted(len(adoption.draws), 'draw')} violate a limit in AC power flow."
    )


def _state(adoption: Adoption) -> State:
    scan = adoption.scan
    return State.of_period("AC power flow", "after", scan.episodes, scan.steps, scan.elements)


def _scope(adoption: Adoption) -> list[str]:
    return scope(_state(adoption), adoption.scan.hours, adoption.time)


def adoption_text(adoption: Adoption) -> str:
    """What the command prints."""
    stages = adoption.stages
    shown = {name: stages[share].map(_percent) for share, name in _devices(adoption).items()}
    for name, end, _ in _controls(adoption):
        shown[name] = stages.apply(_probability, axis=1, end=end)
    lines = [
        _verdict(adoption),
        ", ".join(_scope(adoption)),
        _method(adoption),
        KEPT_WITHIN,
        "probability of a violation, with its 95 % confidence interval:",
        pd.DataFrame(shown).reset_index().to_string(index=False),
    ]
    if first := _first_failures(adoption):
        lines += ["first to fail, with no control:", *(f"  {text}" for text in first)]
    return "\n".join(lines)


def adoption_top(adoption: Adoption) -> Top:
    stages, fails_at, controls = adoption.stages, adoption.fails_at, _controls(adoption)
    last, failing = stages.iloc[-1], fails_at.stage.notna()
    figures = {
        f"fails at a share of {name}": [
            Figure("-") if np.isnan(share) else Figure(_percent(share), True)
            for share in fails_at[column]
        ]
        for column, name in _devices(adoption).items()
        if failing.any()
    }
    figures["probability of a violation at the last stage"] = [
        Figure(_probability(last, end), last[f"probability{end}"] > RISK) for _, end, _ in controls
    ]
    heading = "Coordination keeps the limits" if failing.any() else "The grid holds"
    first = [f"First to fail is {text}." for text in _first_failures(adoption)[:1]]
    return Top(
        kind="Adoption",
        heading="The grid fails" if failing.all() else heading,
        tone="bad" if failing.all() else "good" if stages.high.max() <= RISK else "unsure",
        verdict=_verdict(adoption),
        sentences=[_method(adoption), *first],
        scope=_scope(adoption),
        limits=adoption.limits,
        headers=[name for name, _, _ in controls],
        figures=figures,
        caption=f"The last stage has {_shares(adoption, stages.index[-1])}. In brackets is the "
        "95 % confidence interval.",
        net=adoption.scan.net,
        notes=[each for each in adoption.notes if each.code != "default_prices"],  # none is used
    )


def adoption_page(adoption: Adoption) -> str:
    scan, (stage, draw) = adoption.scan, adoption.worst
    data = {"grid": Explorer(scan.elements.network, scan.hours, [_state(adoption)]).data()}
    x, x_title = _axis(adoption)
    figures = {
        "risk": [_risk(adoption, x) | {"xTitle": x_title, "wide": True}],
        "spread": [each | {"xTitle": x_title} for each in _spreads(adoption, x)],
    }
    listings = {
        "risk": [_stages(adoption)],
        "first": [_elements(adoption)],
        "draws": [_draws(adoption)],
    }
    about = f"This is the worst draw, number {draw}, at {_shares(adoption, stage)} with no control."
    top = adoption_top(adoption)
    return render_page("adoption.html", data, figures, listings, top=top, about_map=about)


def _axis(adoption: Adoption) -> tuple[list[float | None], str]:
    """The first share that rises at every stage, or else the stages' numbers."""
    stages, devices = adoption.stages, _devices(adoption)
    for share, name in devices.items():
        if (np.diff(stages[share]) > 0).all():
            others = ", with the other shares of that stage" * (len(devices) > 1)
            return listed(100 * stages[share], 3), f"% of customers with new {name}{others}"
    return listed(stages.index, 0), "stage"


def _band(name: str, role: str, x: list[float | None], rows: np.ndarray, digits: int) -> list[Json]:
    """From rows of the middle values and of their two ends."""
    styles = zip(("edge", "range", "points"), rows[[1, 2, 0]], strict=True)
    return [curve(name, role, values, digits, x=x, style=style) for style, values in styles]


def _risk(adoption: Adoption, x: list[float | None]) -> Json:
    curves = []
    for name, end, role in _controls(adoption):
        rows = adoption.stages[[each + end for each in ("probability", "low", "high")]]
        curves += _band(name, role, x, 100 * rows.to_numpy().T, 1)
    note = "The shade is the 95 % confidence interval."
    return chart("Probability of a violation", "%", curves, note=note)


def _spreads(adoption: Adoption, x: list[float | None]) -> list[Json]:
    def bands(names: dict[str, str], digits: int) -> list[Json]:
        present = [column for column in names if column in adoption.runs]
        quantiles = adoption.runs[present].groupby("stage").quantile([0.5, 0.05, 0.95])
        return [
            each
            for column, role in zip(present, PARTS, strict=False)
            for each in _band(
                names[column], role, x, quantiles[column].to_numpy().reshape(-1, 3).T, digits
            )
        ]

    net, note = adoption.scan.net, "The line is the median draw, and the shade the middle 90 %."
    voltages = bands({"max_vm_pu": "highest", "min_vm_pu": "lowest"}, 4)
    loadings = bands({f"max_{t}_loading_percent": name for t, name in BRANCHES.items()}, 1)
    return [
        chart("Extreme voltages", "pu", voltages, limits=charts.voltage_limits(net), note=note),
        chart("Highest loading", "%", loadings, limits=charts.loading_limits(net), note=note),
    ]


def _stages(adoption: Adoption) -> Json:
    stages = adoption.stages
    columns = [numbers("stage", stages.index, 0)]
    columns += [numbers(f"{n}, %", 100 * stages[s], 1) for s, n in _devices(adoption).items()]
    for name, end, _ in _controls(adoption):
        shown = stages.apply(_probability, axis=1, end=end)
        columns.append(texts(name, shown, stages[f"probability{end}"]))
    return table("Stages", columns)


def _elements(adoption: Adoption) -> Json:
    rows = adoption.elements.reset_index()
    columns = [
        elements("element", rows.element, rows["index"]),
        texts("limit", map(limit_name, rows.limit)),
        numbers("fails first, % of draws", 100 * rows.fails_first, 1),
        numbers("violated at the last stage, % of draws", 100 * rows.probability, 1),
        numbers("earliest stage", rows.from_stage, 0),
    ]
    note = "An element fails first if it is violated most at the first stage with any violation."
    return table("With no control", columns, note=note)


def _draws(adoption: Adoption) -> Json:
    rows = adoption.draws
    columns = [
        numbers("draw", rows.index, 0),
        *(
            numbers(f"fails at stage, {name}", rows[f"fails_at_stage{end}"], 0)
            for name, end, _ in _controls(adoption)
        ),
        numbers("lowest, pu", rows.min_vm_pu, 4),
        numbers("highest, pu", rows.max_vm_pu, 4),
        *(
            numbers(f"{name}, %", rows[column], 1)
            for element, name in BRANCHES.items()
            if (column := f"max_{element}_loading_percent") in rows
        ),
        numbers("hours violated", rows.violated_hours, 2, rows.violated),
    ]
    note = "Voltages, loadings and hours are those of the last stage, with no control."
    return table("Each draw", columns, note=note)
