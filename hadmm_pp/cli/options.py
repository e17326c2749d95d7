"""Options that several commands share, and the wrapper that gives them to a command."""

import inspect
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from hadmm_pp.model.errors import InputError
from hadmm_pp.model.notes import collect

EXIT_CODES = {"feasible": 0, "infeasible": 3, "not_converged": 4}

Grid = Annotated[str, typer.Argument(help="A catalogue name, a SimBench code or a file.")]
Out = Annotated[Path, typer.Option(help="The folder for the results.")]

# A group is a title, and for each option its type and help. All are named as in the library, and
# passed on only when given, so the library's defaults are the only ones.
Group = tuple[str, dict[str, tuple[type, str]]]

INPUTS: Group = (
    "Inputs",
    {
        "profiles": (
            Path,
            "Profiles and prices, as CSV, Excel or Parquet. Default: SimBench's or synthetic.",
        ),
        "prices": (Path, "A separate price file, which may be hourly."),
        "day": (str, "The date to take from the profiles, or FROM..TO."),
        "taps": (str, "SimBench's tap positions: ignore (default) or apply."),
        "ev": (Path, "A table of charging sessions."),
        "heat_pumps": (Path, "A table of heat pumps with their thermal stores."),
    },
)
READING: Group = (
    "Reading files that are ambiguous",
    {
        "timezone": (str, "The zone of local times, such as Europe/Berlin."),
        "day_first": (bool, "Whether 01/02/2024 is 1 February."),
        "step_minutes": (float, "The length of a step, where rows are only numbered."),
        "decimal": (str, "The decimal mark: . or ,"),
        "encoding": (str, "The code page of a text file, such as cp1252."),
        "sheet": (str, "The workbook's sheet."),
    },
)
LIMITS: Group = (
    "Limits, in place of the net's own",
    {
        "min_vm_pu": (float, "The lowest voltage at any bus."),
        "max_vm_pu": (float, "The highest voltage at any bus."),
        "max_loading_percent": (float, "The highest loading of any line or transformer."),
    },
)
SYNTHETIC: Group = (
    "Synthetic data, for a grid without profiles or batteries",
    {
        "pv_kw": (float, "Peak PV power at each bus with load."),
        "battery_kw": (float, "The power of each battery."),
        "battery_kwh": (float, "The capacity of each battery."),
        "seed": (int, "Seeds all that is random. Default: 0."),
    },
)
GOALS: Group = (
    "Objective and flexibility",
    {
        "peak_weight": (
            float,
            "The cost of squared power at the root, in EUR/(MW² h). Default: 0.",
        ),
        "end_soc_percent": (
            float,
            "The least charge at the end. Default: the charge at the start.",
        ),
        "curtail": (bool, "Let generators be curtailed."),
        "curtail_penalty": (float, "A cost of curtailment beyond its lost revenue, in EUR/MWh."),
        "reactive": (bool, "Let inverters give reactive power within sn_mva."),
        "min_power_factor": (float, "Bound that reactive power by the active power."),
    },
)
SOLVING: Group = (
    "Solving",
    {
        "method": (str, "sweep (default), sharing or central."),
        "gap": (float, "The optimality gap to stop at. Default: 1e-4."),
        "time_limit_s": (float, "Seconds after which the best schedule so far is returned."),
        "max_iterations": (int, "Likewise, in iterations. Default: 20000."),
        "solver": (str, "The cvxpy solver for central. Default: CLARABEL."),
        "own_subtree": (bool, "Make sharing ignore the influence between subtrees."),
    },
)
CLUSTER: Group = (
    "Dask",
    {
        "workers": (int, "Start a local cluster of this many processes, bound to loopback."),
        "scheduler": (str, "Join the cluster at this address."),
    },
)
CASE = (INPUTS, READING, LIMITS, SYNTHETIC)
SCHEDULE = (*CASE, GOALS, SOLVING)


def _flag(name: str) -> str:
    return "--day-first/--month-first" if name == "day_first" else f"--{name.replace('_', '-')}"


def command(*groups: Group) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command these groups as its `**options`, and make bad input exit with code 2."""

    def decorate(function: Callable[..., None]) -> Callable[..., None]:
        signature = inspect.signature(function)
        own = {n: p for n, p in signature.parameters.items() if p.kind is not p.VAR_KEYWORD}
        shared = {
            name: inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY,
                default=None,
                annotation=Annotated[
                    kind | None,
                    typer.Option(_flag(name), help=text, rich_help_panel=title),
                ],
            )
            for title, options in groups
            for name, (kind, text) in options.items()
            if name not in own
        }

        @wraps(function)
        def guarded(**given: Any) -> None:
            try:
                with collect():
                    function(**{k: v for k, v in given.items() if k in own or v is not None})
            except InputError as error:
                typer.echo(f"error: {error}", err=True)
                raise typer.Exit(2) from None

        parameters = own | shared
        guarded.__signature__ = signature.replace(parameters=list(parameters.values()))  # type: ignore[attr-defined]
        guarded.__annotations__ = {name: p.annotation for name, p in parameters.items()}
        return guarded

    return decorate
