"""Options that several commands share, and the wrapper that gives them to a command."""

import copy
import inspect
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from types import GenericAlias
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import Option, declared, flag, naming_flags, plain_types
from hadmm_pp.model.notes import collect
from hadmm_pp.model.options import GROUPS, Files, Reading

EXIT_CODES = {"feasible": 0, "infeasible": 3, "not_converged": 4}

Grid = Annotated[str, typer.Argument(help="A catalogue name, a SimBench code or a file.")]
Out = Annotated[Path, typer.Option(help="The folder for the results.")]

# A command passes an option on only when it is given, so the library's defaults are the only ones.
READ = (Files, Reading)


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
                typer.echo(f"error: {flags} is given as {some(values)}: give it once", err=True)
                raise typer.Exit(2)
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
            except MemoryError:
                typer.echo("error: out of memory: choose fewer days or longer steps", err=True)
                raise typer.Exit(2) from None
            except KeyboardInterrupt:
                typer.echo("interrupted: no unfinished result is written", err=True)
                raise typer.Exit(130) from None

        parameters = own | shared
        guarded.__signature__ = signature.replace(parameters=list(parameters.values()))  # type: ignore[attr-defined]
        guarded.__annotations__ = {name: p.annotation for name, p in parameters.items()}
        return guarded

    return decorate
