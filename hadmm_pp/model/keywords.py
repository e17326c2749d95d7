"""What turns the declarations of `options.py` into signatures, documentation, checks and flags."""

import difflib
import inspect
import math
import textwrap
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import wraps
from numbers import Integral, Real
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast, get_args

from hadmm_pp.model.errors import InputError

_P = ParamSpec("_P")
_T = TypeVar("_T")
_as_flags: ContextVar[bool] = ContextVar("as_flags", default=False)


class KeywordError(InputError, TypeError):
    """A call got a keyword that it does not take. Python itself calls that a `TypeError`."""


@dataclass(frozen=True)
class Option:
    """All that is known of an option besides its name and type.

    Attributes:
        text: Its help, with the unit. The default and the choices are added to it.
        default: Its value when it is not given.
        within: The least and the most that a number may be.
        choices: The values that it may have.
        needs: Another option, and the value of it without which this one has no effect.
        kind: Its type on the command line, where that is not the first of its annotation.
        repeatable: Whether the command takes it several times, and a study file as a list.
        opposite: The flag that sets it to False.
    """

    text: str
    default: Any = None
    within: tuple[float, float] | None = None
    choices: tuple[object, ...] = ()
    needs: tuple[str, object] | None = None
    kind: type | None = None
    repeatable: bool = False
    opposite: str = ""

    @property
    def help(self) -> str:
        choices = f" One of {', '.join(map(str, self.choices))}." if self.choices else ""
        if self.default is None or self.default is False:
            return self.text + choices
        shown = f"{self.default:g}" if isinstance(self.default, float) else self.default
        return f"{self.text}{choices} Default: {shown}."


def declared(*groups: type) -> dict[str, tuple[Any, Option]]:
    """The type and the description of each option in these groups."""
    return {
        name: (hint.__origin__, hint.__metadata__[0])
        for group in groups
        for name, hint in group.__annotations__.items()
    }


def plain_types(*groups: type) -> dict[str, type]:
    """Each option's type in a command or a study file."""
    return {
        name: option.kind or (*get_args(hint), hint)[0]
        for name, (hint, option) in declared(*groups).items()
    }


def chosen(group: type[_T], options: Mapping[str, Any]) -> _T:
    """A group's part of some options, with defaults for those that are not given."""
    values = {name: options.get(name, o.default) for name, (_, o) in declared(group).items()}
    return cast(_T, values)


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def named(name: str) -> str:
    """An option for a message, as the user typed it: a keyword, or in the command a flag."""
    return flag(name) if _as_flags.get() else name


@contextmanager
def naming_flags() -> Iterator[None]:
    """Inside the block, `named` gives flags."""
    token = _as_flags.set(True)
    try:
        yield
    finally:
        _as_flags.reset(token)


def suggestion(name: str, known: Collection[str]) -> str:
    close = difflib.get_close_matches(name.lower(), known, 1, cutoff=0.7)
    return f"did you mean {close[0]}?" if close else f"it takes {', '.join(known) or 'none'}"


def check_names(call: str, given: Iterable[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            raise KeywordError(f"{call} has no option {name}: {suggestion(str(name), known)}")


def check_values(group: type, values: Mapping[str, Any]) -> None:
    """Refuse a value that its declaration rules out, or that would have no effect."""
    options = {name: option for name, (_, option) in declared(group).items() if name in values}
    for name, option in options.items():
        value = values[name]
        if value is None and option.default is None:
            continue
        if option.choices and value not in option.choices:
            choices = ", ".join(map(str, option.choices))
            raise InputError(f"{named(name)} is {value!r}: choose from {choices}")
        if option.within:
            require_number(name, value, *option.within)
    for name, option in options.items():
        if option.needs and values[name] and values.get(option.needs[0]) != option.needs[1]:
            other, wanted = option.needs
            needed = named(other) if wanted is True else f"{named(other)} {wanted}"
            raise InputError(f"{named(name)} has no effect without {needed}")


def by_file(name: str, given: object) -> dict[str, str]:
    """An option's values by the file that they are for. That for all other files is under "".

    `given` is a `VALUE`, a `FILE=VALUE`, a list of these, or a dict.
    """
    if isinstance(given, Mapping):
        given = [f"{file}={value}" for file, value in given.items()]
    values: dict[str, str] = {}
    for entry in given if isinstance(given, list | tuple) else [] if given is None else [given]:
        file, _, value = (part.strip() for part in str(entry).rpartition("="))
        if values.setdefault(file, value) != value:
            raise InputError(
                f"{named(name)} is given as {values[file]}, {value}: give it once, or once for "
                f"each file, like meter.csv={value}"
            )
    return values


def is_file(name: str, path: Path) -> bool:
    """Whether a name is the end of a path, with or without its suffix."""
    parts = Path(name).parts
    return bool(parts) and parts in (path.parts[-len(parts) :], (path.stem,))


def for_file(name: str, given: object, path: Path | None) -> str | None:
    """The value of an option that may be given `by_file`."""
    values = by_file(name, given)
    own = [value for file, value in values.items() if path and is_file(file, path)]
    return own[0] if own else values.get("")


def whole_number(name: str, value: object) -> int:
    if not (isinstance(value, Integral) and int(value) >= 1):
        raise InputError(f"{named(name)} is {value!r}: it must be a whole number of at least 1")
    return int(value)


def require_number(name: str, value: object, least: float, most: float) -> None:
    if not (isinstance(value, Real) and math.isfinite(value) and least <= float(value) <= most):
        span = f"of at least {least:g}" if most == math.inf else f"from {least:g} to {most:g}"
        raise InputError(f"{named(name)} is {value!r}: it must be a finite number {span}")


def public(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Make a call answer a misspelt keyword with a suggestion.

    If it takes `**options: Unpack[Group]`, its signature and its `Args` get the group's options.
    It still receives only those that are given.
    """
    signature = inspect.signature(function)
    parameters = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
    rest = [p for p in signature.parameters.values() if p.kind is p.VAR_KEYWORD]
    options = declared(*(get_args(p.annotation)[0] for p in rest))
    parameters += [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=o.default, annotation=hint)
        for name, (hint, o) in options.items()
    ]
    known = [p.name for p in parameters if p.name != "self"]
    call = function.__qualname__.removesuffix(".__init__")

    @wraps(function)
    def checked(*arguments: _P.args, **keywords: _P.kwargs) -> _T:
        check_names(call, keywords, known)
        return function(*arguments, **keywords)

    checked.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    checked.__doc__ = _with_options(inspect.cleandoc(function.__doc__ or ""), options)
    return checked


def _with_options(text: str, options: Mapping[str, tuple[Any, Option]]) -> str:
    """A docstring with an entry for each option at the end of its `Args`."""
    entries = "".join(
        "\n"
        + textwrap.fill(f"{name}: {o.help}", 96, initial_indent=" " * 4, subsequent_indent=" " * 8)
        for name, (_, o) in options.items()
    )
    before, title, after = text.partition("Args:\n")
    section, gap, rest = after.partition("\n\n")
    return before + title + section + entries + gap + rest


def frozen_option() -> str:
    """How the user freezes the grid's own controls."""
    flag = named("no_run_control")
    return flag if flag.startswith("--") else "run_control=False"
