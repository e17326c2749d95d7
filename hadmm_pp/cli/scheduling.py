"""The commands that schedule: `run`, `simulate`, `compare` and `paper`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hadmm_pp.cli.inputs import Inputs
from hadmm_pp.cli.options import EXIT_CODES, PRICED_CASE, READ, Out, command
from hadmm_pp.cli.progress import bar, counting, solver_progress
from hadmm_pp.io.folders import check_folder, staged
from hadmm_pp.io.outputs import COMPARISON, EXPERIMENT, GRID_STUDY, PERIOD, SCHEDULE
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.interrupt import interruptible
from hadmm_pp.model.keywords import declared
from hadmm_pp.model.options import CaseOptions, Rules, RunOptions, SimulationOptions

if TYPE_CHECKING:
    from hadmm_pp.model.problem import Check

_MANY_DAYS = "Many days"


@command(*READ, RunOptions, first=(*PRICED_CASE, "curtail"))
def run(
    inputs: Inputs,
    out: Out,
    days: Annotated[
        str | None,
        typer.Option(
            help="Schedule each day of FROM..TO alone, resuming an earlier run.",
            rich_help_panel=_MANY_DAYS,
        ),
    ] = None,
    carry_charge: Annotated[
        bool,
        typer.Option(
            "--carry-charge",
            help="With --days, carry the charge from day to day.",
            rich_help_panel=_MANY_DAYS,
        ),
    ] = False,
) -> None:
    """Schedule a grid's batteries, and check the schedule by AC power flow.

    For example: hadmm-pp run net.json --profiles day.csv --out out/day

    A first run needs only the first box of options.

    Once there is a schedule, Ctrl-C writes the best one so far, and a second one aborts.
    """
    if days is not None:
        raise typer.Exit(_run_days(inputs, out, days, carry_charge))
    if carry_charge:
        raise InputError("--carry-charge has no effect without --days")
    with interruptible() as defer_interrupts:
        with bar("reading the grid") as update:
            from hadmm_pp.study.scheduling import schedule

            net, profiles = inputs.read((out, SCHEDULE))
            update("preparing", None)
            show = solver_progress(update)

            def progress(ac_round: int, check: "Check") -> None:
                defer_interrupts()
                show(ac_round, check)

            result = schedule(net, profiles, progress=progress, **inputs.options)
            defer_interrupts()
        result = inputs.with_notes(result)
        typer.echo(result)
        with bar("writing the results"):
            result.save(out)
    if result.suggests_storage and len(extra := result.extra_storage):
        size = f"{1e3 * extra.max_p_mw.sum():,.1f} kW and {1e3 * extra.max_e_mwh.sum():,.1f} kWh"
        typer.echo(f"about {size} of further storage, at bus {some(extra.bus)}, would clear it")
    elif result.status == "infeasible" and len(result.violations) and not result.suggests_storage:
        typer.echo("further storage was not worked out: result.extra_storage does it on request")
    typer.echo(f"written to {out}: open report.html")
    raise typer.Exit(EXIT_CODES[result.status])


def _run_days(inputs: Inputs, out: Path, days: str, carry_charge: bool) -> int:
    with bar("reading the grid") as update:
        from hadmm_pp.results.episodes import KEPT_WITHIN
        from hadmm_pp.results.period import worst_status
        from hadmm_pp.study.days import schedule_days

        net, profiles = inputs.read((out, PERIOD))
        if {"history", "confidence"} & inputs.options.keys():
            raise InputError("a plan from history is for one --day: backtest plans each of --days")
        inputs.options.update(days=days, out=out, carry_charge=carry_charge)
        progress = counting(update, "{} of {} days")
        table = schedule_days(net, profiles, progress=progress, **inputs.options)
    shown = table[["status", "objective_eur", "min_vm_pu", "max_vm_pu", "violations"]]
    lines = shown.rename_axis(None).to_string().splitlines()
    for line, caveat in zip(lines, ["", *table.caveat], strict=True):
        typer.echo(f"{line}  ({caveat})" if caveat else line)
    typer.echo(f"{KEPT_WITHIN}\nwritten to {out}, with a folder for each day: open report.html")
    return EXIT_CODES[worst_status(table.status)]


@command(*READ, SimulationOptions, first=(*PRICED_CASE, "forecast"))
def simulate(inputs: Inputs, out: Out) -> None:
    """Control the devices in closed loop: plan on a forecast, and apply it to the true profiles."""
    with bar("reading the grid") as update:
        from hadmm_pp.mpc import forecasts
        from hadmm_pp.study import simulation

        if inputs.options.get("forecast", "perfect") not in forecasts.KINDS:
            inputs.options["forecast"] = Path(inputs.options["forecast"])
        net, profiles = inputs.read((out, SCHEDULE))
        update("preparing", None)
        progress = counting(update, "step {} of {}")
        result = simulation.simulate(net, profiles, progress=progress, **inputs.options)
    result = inputs.with_notes(result)
    typer.echo(result)
    with bar("writing the results"):
        result.save(out)
    typer.echo(f"written to {out}: open report.html")
    raise typer.Exit(EXIT_CODES[result.status])


@command(*READ, CaseOptions, Rules, first=PRICED_CASE)
def compare(inputs: Inputs, out: Out) -> None:
    """Schedule a grid, then compare linear models against AC, and operators' rules."""
    with bar("reading the grid") as update:
        from hadmm_pp.io.results import as_text
        from hadmm_pp.io.tabular.tables import write_csv
        from hadmm_pp.report.study_plots import comparison_figure
        from hadmm_pp.report.wording import error_text
        from hadmm_pp.results.state import in_currency
        from hadmm_pp.study.comparison import compare_dimming, compare_models, compare_strategies
        from hadmm_pp.study.practice import checked_rules
        from hadmm_pp.study.scheduling import schedule

        net, profiles = inputs.read((out, COMPARISON))
        rules = {name: inputs.options.pop(name) for name in declared(Rules) & inputs.options.keys()}
        checked_rules(rules)
        result = schedule(net, profiles, progress=solver_progress(update), **inputs.options)
        update("comparing", None)
        models, strategies = compare_models(result), compare_strategies(result, **rules)
        dimming = compare_dimming(result, **rules) if "rebound_mw" in strategies else None
        with staged(out, COMPARISON) as scratch:
            write_csv(models, scratch / COMPARISON.files[0])
            write_csv(strategies, scratch / COMPARISON.files[1])
            figure = comparison_figure(models, strategies, dimming)
            figure.savefig(scratch / COMPARISON.files[2], dpi=120)
            if dimming is not None:
                write_csv(dimming, scratch / COMPARISON.files[3])
    errors = models.xs(1.0, level="scale").drop(columns=models.filter(like="mean"))
    errors["max_vm_error_pu"] = [error_text(e, "voltage") for e in errors.max_vm_error_pu]
    loading = errors.max_loading_error_percent
    errors[loading.name] = [error_text(e, "loading") for e in loading]
    typer.echo(f"{as_text(errors)}\n\n{as_text(in_currency(strategies.T, result.currency))}\n")
    typer.echo(f"full method: {result.status}\nwritten to {out}")
    raise typer.Exit(EXIT_CODES[result.status])


@command()
def paper(
    context: typer.Context,
    out: Out,
    scenarios: Annotated[int, typer.Option(help="How many random trees to solve.")] = 500,
    seed: Annotated[int, typer.Option(help="Seeds the trees, profiles and limits.")] = 0,
    checked: Annotated[
        int, typer.Option(help="How many of them to compare with the central optimum.")
    ] = 50,
    grids: Annotated[
        bool, typer.Option("--grids", help="Study LV and MV benchmark grids, not random trees.")
    ] = False,
    chosen: Annotated[
        list[str] | None,
        typer.Option("--grid", help="Study this grid in their place. Repeat it for several."),
    ] = None,
) -> None:
    """Repeat the paper's experiment on random trees, or run the study on grids that it promises."""
    if grids or chosen:
        for name in ("scenarios", "checked"):
            if getattr(context.get_parameter_source(name), "name", "") == "COMMANDLINE":
                raise InputError(f"--{name} is for random trees, and has no effect on grids")
        raise typer.Exit(_study_grids(out, chosen, seed))
    with bar("preparing") as update:
        from hadmm_pp.paper.experiments import experiment

        check_folder(out, EXPERIMENT)
        show = counting(update, "scenario {} of {}")
        result = experiment(scenarios, seed, checked=checked, progress=lambda n: show(n, scenarios))
        update("drawing the figures", None)
        result.save(out)
    typer.echo(f"{result}\nwritten to {out}")
    raise typer.Exit(0 if result.passed else EXIT_CODES["not_converged"])


def _study_grids(out: Path, chosen: list[str] | None, seed: int) -> int:
    with bar("reading the grids") as update:
        from hadmm_pp.paper.grids.study import GRIDS, grid_study

        check_folder(out, GRID_STUDY, map(Path, chosen or ()))
        study = grid_study(chosen or GRIDS, seed, progress=counting(update, "run {} of {}"))
        update("drawing the figures", None)
        study.save(out)
    typer.echo(f"{study}\nwritten to {out}")
    return 0 if study.passed else EXIT_CODES["not_converged"]
