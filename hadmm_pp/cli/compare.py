"""`hadmm-pp compare`."""

from typing import Any

import typer

from hadmm_pp.cli.inputs import read_inputs
from hadmm_pp.cli.options import EXIT_CODES, READ, Grid, Out, command
from hadmm_pp.cli.progress import bar, solver_progress
from hadmm_pp.io.folders import staged
from hadmm_pp.io.outputs import COMPARISON
from hadmm_pp.model.options import CaseOptions

_GROUPS = (*READ, CaseOptions)


@command(*_GROUPS)
def compare(grid: Grid, out: Out, **options: Any) -> None:
    """Schedule a grid, then compare linear models against AC, and simpler strategies."""
    with bar("reading the grid") as update:
        from hadmm_pp.io.results import as_text
        from hadmm_pp.io.tabular.tables import write_csv
        from hadmm_pp.report.study_plots import comparison_figure
        from hadmm_pp.results.state import in_currency
        from hadmm_pp.study.comparison import compare_models, compare_strategies
        from hadmm_pp.study.scheduling import schedule

        net, profiles = read_inputs(grid, options, _GROUPS, writes=(out, COMPARISON))
        result = schedule(net, profiles, progress=solver_progress(update), **options)
        update("comparing", None)
        models, strategies = compare_models(result), compare_strategies(result)
        with staged(out, COMPARISON) as scratch:
            write_csv(models, scratch / COMPARISON.files[0])
            write_csv(strategies, scratch / COMPARISON.files[1])
            comparison_figure(models, strategies).savefig(scratch / COMPARISON.files[2], dpi=120)
    errors = models.xs(1.0, level="scale").drop(columns=models.filter(like="mean"))
    typer.echo(f"{as_text(errors)}\n\n{as_text(in_currency(strategies.T, result.currency))}\n")
    typer.echo(f"full method: {result.status}\nwritten to {out}")
    raise typer.Exit(EXIT_CODES[result.status])
