"""Options that several commands share, and the wrapper that gives them to a command."""

import copy
import inspect
from collections.abc import Callable, Sequence
from functools import wraps
from pathlib import Path
from types import GenericAlias
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperCommand

from hadmm_pp.cli.inputs import Inputs
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import Option, declared, flag, naming_flags, plain_types
from hadmm_pp.model.notes import collect, printing_routine
from hadmm_pp.model.options import GROUPS, Files, Reading

EXIT_CODES = {"feasible": 0, "infeasible": 3, "not_converged": 4}

Out = Annotated[Path, typer.Option(help="The folder for the results.")]
READ = (Files, Reading)
# Options that a first run of most commands needs.
CASE = ("profiles", "day", "min_vm_pu", "max_vm_pu")
PRICED_CASE = ("profiles", "prices", *CASE[1:])
_Grid = Annotated[
    str,
    typer.Argument(
        help="A grid's file, a study file, a SimBench code, or a name from `hadmm-pp grids`."
    ),
]
_VERBOSE = inspect.Parameter(
    "verbose",
    inspect.Parameter.KEYWORD_ONLY,
    default=False,
    annotation=Annotated[
        bool, typer.Option("--verbose", "-v", help="Print the routine notes too.")
    ],
)


def _refuse(reason: object) -> NoReturn:
    typer.echo(f"error: {reason}", err=True)
    raise typer.Exit(2) from None


class Command(TyperCommand):
    """Refuses an option that takes one value and is given several."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        single = [p for p in self.params if p.param_type_name == "option" and not p.multiple]
        gathering = copy.copy(self)
        gathering.params = [copy.copy(parameter) for parameter in self.params]
        for parameter in gathering.params:
            parameter.multiple = parameter.param_type_name == "option"
        given = gathering.make_parser(ctx).parse_args(list(args))[0]
        for parameter in single:
            values = given.get(str(parameter.name), ())
            if len(set(values)) > 1:
                flags = "/".join([*parameter.opts, *parameter.secondary_opts])
                _refuse(f"{flags} is given as {some(values)}: give it once")
        return super().parse_args(ctx, args)


def _parameter(name: str, kind: type, option: Option, title: str | None) -> inspect.Parameter:
    flags = "/".join(filter(None, (flag(name), option.opposite)))
    hint: Any = GenericAlias(list, kind) if option.repeatable else kind
    described = typer.Option(flags, help=option.help, rich_help_panel=title)
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=None,
        annotation=Annotated[hint | None, described],
    )


def command(
    *groups: type, first: Sequence[str] = ()
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Make a function a command that exits with code 2 on bad input.

    On the command line, its parameter `inputs` becomes the argument GRID and the options of these
    groups. Only the options that are given reach it, so the library's defaults are the only ones.
    `--help` opens with the function's own options and those named `first`. The rest are grouped.
    """
    kinds = plain_types(*groups)
    shared = {
        name: _parameter(name, kinds[name], option, None if name in first else group.__doc__)
        for group in GROUPS
        for name, (_, option) in declared(group).items()
        if name in kinds
    }
    shared = {name: shared[name] for name in first} | shared

    def decorate(function: Callable[..., None]) -> Callable[..., None]:
        @wraps(function)
        def guarded(*, verbose: bool = False, **given: Any) -> None:
            arguments = {name: value for name, value in given.items() if name not in shared}
            options = {name: given[name] for name in shared if given[name] is not None}
            try:
                with collect() as notes, naming_flags(), printing_routine(verbose):
                    if "grid" in arguments:
                        arguments["inputs"] = Inputs(arguments.pop("grid"), options, groups, notes)
                    function(**arguments)
            except InputError as error:
                _refuse(error)
            except MemoryError:
                _refuse("out of memory: choose fewer days or longer steps")
            except KeyboardInterrupt:
                typer.echo("interrupted: no unfinished result is written", err=True)
                raise typer.Exit(130) from None

        parameters = [
            each.replace(name="grid", annotation=_Grid) if each.name == "inputs" else each
            for each in (*inspect.signature(function).parameters.values(), *shared.values())
        ]
        if groups:
            parameters.append(_VERBOSE)
        guarded.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        guarded.__annotations__ = {each.name: each.annotation for each in parameters}
        return guarded

    return decorate
