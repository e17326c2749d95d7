"""The command `plan`."""

from typing import Annotated

import typer

from hadmm_pp.cli.inputs import Inputs
from hadmm_pp.cli.options import EXIT_CODES, PRICED_CASE, READ, Out, command
from hadmm_pp.cli.progress import bar
from hadmm_pp.io.outputs import PLAN, REMEDIES
from hadmm_pp.model.options import PlanOptions


@command(*READ, PlanOptions, first=(*PRICED_CASE, "costs"))
def plan(
    inputs: Inputs,
    out: Out,
    remedies: Annotated[
        list[str] | None,
        typer.Option(help=f"Some of {', '.join(REMEDIES)}, with commas between. Default: all."),
    ] = None,
) -> None:
    """Find what coordination, curtailment, a battery, reinforcement and their best mix cost.

    `--day all` plans for all of the profiles, at best a year.
    """
    with bar("reading the grid") as update:
        from hadmm_pp.study.planning.result import PAGE
        from hadmm_pp.study.planning.run import plan

        net, profiles = inputs.read((out, PLAN))
        inputs.options.update(remedies=remedies or None)
        result = inputs.with_notes(plan(net, profiles, progress=update, **inputs.options))
        update("writing the results", None)
        result.save(out)
    typer.echo(f"{result}\nwritten to {out}: open {PAGE}")
    raise typer.Exit(EXIT_CODES["feasible" if result.keeps_limits else "infeasible"])
