"""The commands that study a grid, such as `violations`."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from hadmm_pp.cli.inputs import Inputs
from hadmm_pp.cli.options import CASE, EXIT_CODES, READ, Out, command
from hadmm_pp.cli.progress import bar, counting
from hadmm_pp.io.outputs import ADOPTION, BACKTEST, ENVELOPES, HOSTING, SCAN, VALIDATION
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.options import (
    AdoptionOptions,
    BacktestOptions,
    DeviceLimits,
    EnvelopeOptions,
    GridLimits,
    GridModel,
    ScanOptions,
    ScenarioOptions,
    SetpointFile,
    Solving,
    TapControl,
    ValidationOptions,
)


@command(*READ, SetpointFile, ScanOptions, first=CASE)
def violations(inputs: Inputs, out: Out) -> None:
    """Find where and when limits are violated, over a day or, with `--day all`, a year."""
    with bar("reading the grid") as update:
        from hadmm_pp.study.scan import PAGE, violations

        net, profiles = inputs.read((out, SCAN))
        progress = partial(update, "AC power flow")
        scan = inputs.with_notes(violations(net, profiles, progress=progress, **inputs.options))
        scan.save(out)
    typer.echo(f"{scan}\nwritten to {out}: open {PAGE}")


@command(*READ, SetpointFile, ValidationOptions, first=("setpoints", *CASE))
def validate(inputs: Inputs, out: Out) -> None:
    """Replay any schedule with plain runpp or OpenDSS, and check the limits of grid and devices."""
    with bar("reading the grid") as update:
        from hadmm_pp.study.validation import PAGE, validate

        net, profiles = inputs.read((out, VALIDATION))
        if "setpoints" not in inputs.options:
            raise InputError("give the schedule to check as --setpoints FILE")
        progress = partial(update, "power flow")
        validation = inputs.with_notes(validate(net, profiles, progress=progress, **inputs.options))
        update("writing the results", None)
        validation.save(out)
    typer.echo(f"{validation}\nwritten to {out}: open {PAGE}")
    raise typer.Exit(EXIT_CODES["feasible" if validation.ok else "infeasible"])


@command(
    *READ, ScenarioOptions, GridLimits, GridModel, TapControl, DeviceLimits, Solving, first=CASE
)
def hosting(
    inputs: Inputs,
    out: Annotated[Path | None, typer.Option(help="A folder for the results.")] = None,
    bus: Annotated[
        list[int] | None,
        typer.Option(help="A bus whose own capacity is wanted. Repeat it for more. Default: all."),
    ] = None,
) -> None:
    """Find the most PV that the grid can take, the fewest batteries, and each bus's capacity.

    Choose the days with `--day DATE` or `--day FROM..TO`.
    """
    with bar("reading the grid") as update:
        from hadmm_pp.study.hosting import PAGE, hosting

        net, profiles = inputs.read((out, HOSTING) if out else None)
        inputs.options.update(buses=bus or None, progress=lambda text: update(text, None))
        result = inputs.with_notes(hosting(net, profiles, **inputs.options))
        if out:
            result.save(out)
    typer.echo(result)
    if out:
        typer.echo(f"written to {out}" + f": open {PAGE}" * bool(result.values))


@command(
    *READ,
    AdoptionOptions,
    first=("profiles", "day", "pv_share", "ev_share", "heat_pump_share", "battery_share", "draws"),
)
def adoption(inputs: Inputs, out: Out) -> None:
    """Place PV, vehicles, heat pumps and batteries at random, and find when the grid fails."""
    with bar("reading the grid") as update:
        from hadmm_pp.study.adoption.result import PAGE
        from hadmm_pp.study.adoption.run import adoption

        net, profiles = inputs.read((out, ADOPTION))
        update("the first draw", None)
        progress = counting(update, "{} of {} draws")
        result = inputs.with_notes(adoption(net, profiles, progress=progress, **inputs.options))
        update("writing the results", None)
        result.save(out)
    typer.echo(f"{result}\nwritten to {out}: open {PAGE}")


@command(*READ, EnvelopeOptions, first=(*CASE, "rule", "headroom"))
def envelopes(inputs: Inputs, out: Out) -> None:
    """Give each customer limits on import and export, within which the grid holds."""
    with bar("reading the grid") as update:
        from hadmm_pp.study.envelopes import PAGE, envelopes

        net, profiles = inputs.read((out, ENVELOPES))
        progress = partial(update, "envelopes")
        result = inputs.with_notes(envelopes(net, profiles, progress=progress, **inputs.options))
        update("writing the results", None)
        result.save(out)
    typer.echo(f"{result}\nwritten to {out}: open {PAGE}")
    raise typer.Exit(EXIT_CODES[result.status])


@command(*READ, BacktestOptions, first=("profiles", "prices", "confidence", "curtail"))
def backtest(
    inputs: Inputs,
    out: Out,
    days: Annotated[
        list[str] | None,
        typer.Option(help="A date or FROM..TO. Repeat it for more. Default: all with a history."),
    ] = None,
    every: Annotated[int, typer.Option(help="Take only the first of so many days.")] = 1,
    strategies: Annotated[
        list[str] | None,
        typer.Option(
            help="Some of idle, mean-forecast, plan, envelopes, closed-loop and perfect-foresight, "
            "with commas between. Default: all."
        ),
    ] = None,
) -> None:
    """Replay a period day by day, and say on how many days each strategy kept every limit.

    A second run with the same --out replays only what is missing there.
    """
    with bar("reading the grid") as update:
        from hadmm_pp.study.backtest.result import PAGE
        from hadmm_pp.study.backtest.run import backtest

        net, profiles = inputs.read((out, BACKTEST))
        update("replaying the first day", None)
        inputs.options.update(days=days or None, every=every, strategies=strategies or None)
        progress = counting(update, "{} of {} days")
        result = backtest(net, profiles, out=out, progress=progress, **inputs.options)
        if result.notes != inputs.notes:
            (result := inputs.with_notes(result)).save(out)
    typer.echo(f"{result}\nwritten to {out}: open {PAGE}")
    is_open = result.totals[["failed", "not_converged"]].any(axis=None)
    raise typer.Exit(EXIT_CODES["not_converged"] if is_open else 0)
