"""Options that several commands share, and the wrapper that gives them to a command."""

import inspect
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from hadmm_pp.model.errors import InputError
from hadmm_pp.model.keywords import Option, declared, flag, naming_flags, plain_types
from hadmm_pp.model.notes import collect
from hadmm_pp.model.options import GROUPS, Files, Reading

EXIT_CODES = {"feasible": 0, "infeasible": 3, "not_converged": 4}

Grid = Annotated[str, typer.Argument(help="A catalogue name, a SimBench code or a file.")]
Out = Annotated[Path, typer.Option(help="The folder for the results.")]

# A command passes an option on only when it is given, so the library's defaults are the only ones.
READ = (Files, Reading)


def _parameter(name: str, kind: type, option: Option, title: str | None) -> inspect.Parameter:
    flags = "/".join(filter(None, (flag(name), option.opposite)))
    described = typer.Option(flags, help=option.help, rich_help_panel=title)
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=None,
        annotation=Annotated[kind | None, described],
    )


def command(*groups: type) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command these groups as its `**options`, and make bad input exit with code 2."""

    def decorate(function: Callable[..., None]) -> Callable[..., None]:
        signature = inspect.signature(function)
        own = {n: p for n, p in signature.parameters.items() if p.kind is not p.VAR_KEYWORD}
        kinds = plain_types(*groups)
        shared = {
            name: _parameter(name, kinds[name], option, group.__doc__)
            for group in GROUPS
            for name, (_, option) in declared(group).items()
            if name in kinds
        }

        @wraps(function)
        def guarded(**given: Any) -> None:
            try:
                with collect(), naming_flags():
                    function(**{k: v for k, v in given.items() if k in own or v is not None})
            except InputError as error:
                typer.echo(f"error: {error}", err=True)
                raise typer.Exit(2) from None

        parameters = own | shared
        guarded.__signature__ = signature.replace(parameters=list(parameters.values()))  # type: ignore[attr-defined]
        guarded.__annotations__ = {name: p.annotation for name, p in parameters.items()}
        return guarded

    return decorate
