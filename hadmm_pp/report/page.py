"""`report.html`: one file that opens offline, with the verdict first."""

from functools import partial

import pandas as pd

from hadmm_pp.devices import KINDS
from hadmm_pp.grid.aggregators import aggregators
from hadmm_pp.report import plots
from hadmm_pp.report.html import render
from hadmm_pp.results.episodes import leading, period, with_unit
from hadmm_pp.results.record import Record

_ROWS = 10
_MOST_IN_TREE = 3000  # lines of the hierarchy that name prosumers
_FIGURES = {
    "objective_eur": ("Objective", "{:,.2f} EUR"),
    "bills_eur": ("Sum of bills", "{:,.2f} EUR"),
    "peak_mw": ("Peak at an external grid", "{:.4g} MW"),
    "losses_mwh": ("Losses", "{:.4g} MWh"),
    "min_vm_pu": ("Lowest voltage", "{:.4f} pu"),
    "max_vm_pu": ("Highest voltage", "{:.4f} pu"),
    "max_line_loading_percent": ("Highest line loading", "{:.1f} %"),
    "max_trafo_loading_percent": ("Highest transformer loading", "{:.1f} %"),
    "max_trafo3w_loading_percent": ("Highest three-winding loading", "{:.1f} %"),
    "violations": ("Episodes of violation", "{:,}"),
}


def _named(result: Record, element: str, index: int | None) -> str:
    name = result.net[element].get("name", {}).get(index)
    plain = pd.isna(name) is True or str(name).strip() in ("", str(index))
    return f"{element} {index}" + ("" if plain else f" ({str(name)[:80]})")


def page(result: Record) -> str:
    counts = {"buses": result.after.vm_pu.shape[1], "prosumers": len(result.after.meters)}
    counts |= {kind.plural: len(result.net.get(table, ())) for table, kind in KINDS.items()}
    before, after = result.before.figures(), result.after.figures()
    tree, _, heads = aggregators(result.case.network, result.case.fleet.prosumers)
    return render(
        "schedule.html",
        result=result,
        name=str(result.net.get("name") or "").strip(),
        step=pd.Timedelta(hours=result.hours),
        counts=counts,
        headline=[
            (label, form.format(before[key]), form.format(after[key]))
            for key, (label, form) in _FIGURES.items()
            if key in after
        ],
        roots=tree.roots,
        most_leaves=_MOST_IN_TREE // len(heads),
        most_rows=_ROWS,
        plots=plots,
        named=partial(_named, result),
        leading=leading,
        period=period,
        with_unit=with_unit,
    )
