"""`hadmm-pp run`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hadmm_pp.cli.inputs import read_inputs
from hadmm_pp.cli.options import EXIT_CODES, READ, Grid, Out, command
from hadmm_pp.cli.progress import bar, solver_progress
from hadmm_pp.io.outputs import PERIOD, SCHEDULE
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.interrupt import interruptible
from hadmm_pp.model.notes import collect
from hadmm_pp.model.options import ScheduleOptions

if TYPE_CHECKING:
    from hadmm_pp.model.problem import Check

_GROUPS = (*READ, ScheduleOptions)


@command(*_GROUPS)
def run(
    grid: Grid,
    out: Out,
    days: Annotated[
        str | None,
        typer.Option(help="Schedule each day of FROM..TO alone, resuming an earlier run."),
    ] = None,
    carry_charge: Annotated[
        bool,
        typer.Option("--carry-charge", help="With --days, carry the charge from day to day."),
    ] = False,
    **options: Any,
) -> None:
    """Schedule a grid's batteries, and check the schedule by AC power flow.

    GRID may be a TOML study file. `--day worst` picks the day that violates a limit by most,
    and `--day worst-voltage` does so by voltage alone.

    Once there is a schedule, Ctrl-C writes the best one so far, and a second one aborts.
    """
    if days is not None:
        raise typer.Exit(_run_days(grid, out, days, carry_charge, options))
    if carry_charge:
        raise InputError("--carry-charge has no effect without --days")
    with interruptible() as defer_interrupts:
        with bar("reading the grid") as update, collect() as notes:
            from hadmm_pp.study.scheduling import schedule

            net, profiles = read_inputs(grid, options, _GROUPS, writes=(out, SCHEDULE))
            update("preparing", None)
            show = solver_progress(update)

            def progress(ac_round: int, check: "Check") -> None:
                defer_interrupts()
                show(ac_round, check)

            result = schedule(net, profiles, progress=progress, **options)
            defer_interrupts()
        result = replace(result, notes=notes)  # those on the files too
        typer.echo(result)
        with bar("writing the results"):
            result.save(out)
    if result.suggests_storage and len(extra := result.extra_storage):
        size = f"{1e3 * extra.max_p_mw.sum():,.1f} kW and {1e3 * extra.max_e_mwh.sum():,.1f} kWh"
        typer.echo(f"about {size} of further storage, at bus {some(extra.bus)}, would clear it")
    elif result.status == "infeasible" and not result.suggests_storage:
        typer.echo("further storage was not worked out: result.extra_storage does it on request")
    typer.echo(f"written to {out}: open report.html")
    raise typer.Exit(EXIT_CODES[result.status])


def _run_days(grid: str, out: Path, days: str, carry_charge: bool, options: dict[str, Any]) -> int:
    with bar("reading the grid") as update:
        from hadmm_pp.study.days import schedule_days
        from hadmm_pp.study.period_folder import worst_status

        def progress(done: int, count: int) -> None:
            update(f"{done} of {count} days", done / count)

        net, profiles = read_inputs(grid, options, _GROUPS, writes=(out, PERIOD))
        table = schedule_days(
            net,
            profiles,
            days=days,
            out=out,
            carry_charge=carry_charge,
            progress=progress,
            **options,
        )
    shown = table[["status", "objective_eur", "min_vm_pu", "max_vm_pu", "violations"]]
    lines = shown.rename_axis(None).to_string().splitlines()
    for line, caveat in zip(lines, ["", *table.caveat], strict=True):
        typer.echo(f"{line}  ({caveat})" if caveat else line)
    typer.echo(f"written to {out}, with a folder for each day")
    return EXIT_CODES[worst_status(table.status)]
