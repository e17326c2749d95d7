"""`hadmm-pp paper`."""

from typing import Annotated

import typer

from hadmm_pp.cli.options import EXIT_CODES, Out, command
from hadmm_pp.cli.progress import bar
from hadmm_pp.io.folders import check_folder
from hadmm_pp.io.outputs import EXPERIMENT


@command()
def paper(
    out: Out,
    scenarios: Annotated[int, typer.Option(help="How many random trees to solve.")] = 500,
    seed: Annotated[int, typer.Option(help="Seeds the trees, profiles and limits.")] = 0,
    checked: Annotated[
        int, typer.Option(help="How many of them to compare with the central optimum.")
    ] = 50,
) -> None:
    """Repeat the paper's experiment on random trees, and draw its figures."""
    with bar("preparing") as update:
        from hadmm_pp.paper.experiments import experiment

        def progress(done: int) -> None:
            update(f"scenario {done} of {scenarios}", done / scenarios)

        check_folder(out, EXPERIMENT)
        result = experiment(scenarios, seed, checked=checked, progress=progress)
        update("drawing the figures", None)
        result.save(out)
    typer.echo(f"{result}\nwritten to {out}")
    raise typer.Exit(0 if result.passed else EXIT_CODES["not_converged"])
