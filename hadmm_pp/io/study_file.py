"""A study file: a grid and a command's options, as TOML."""

import re
import tomllib
from collections.abc import Collection, Mapping
from datetime import date, datetime
from pathlib import Path
from typing import Any

from hadmm_pp.io.tabular.files import file_format, read_text
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.keywords import suggestion

_KINDS = {
    str: "text in quotes",
    Path: "a path in quotes",
    float: "a number",
    int: "a whole number",
    bool: "true or false",
}


def read_toml(path: Path) -> dict[str, Any]:
    if file_format(path) != "text":
        raise InputError(f"{path} is not a text file")
    text = re.sub(r"\r\n?", "\n", read_text(path)).replace("\xa0", " ")  # as pasted from a page
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Put text in straight quotes, write numbers with "
            "a decimal point, and paths with / or in single quotes"
        ) from None


def read_study(
    path: Path, kinds: Mapping[str, type], repeatable: Collection[str] = ()
) -> tuple[str, dict[str, Any]]:
    """The grid, and the options, whose types `kinds` gives. Paths start at the file's folder.

    A `repeatable` option may be a list, and always comes back as one.
    """
    kinds, options = {"grid": str, **kinds}, dict[str, Any]()
    for key, value in read_toml(path).items():
        name = re.sub(r"[-\s]+", "_", key.strip(" -").lower())
        if name not in kinds:
            hint = suggestion(name, kinds)
            what = "a study file has no sections" if isinstance(value, dict) else hint
            raise InputError(f"{path}: {key!r} is unknown; {what}")
        if name in options:
            raise InputError(f"{path}: {name} is given twice")
        if name in repeatable:
            if isinstance(value, dict):
                value = [f"{source}={target}" for source, target in value.items()]
            several = value if isinstance(value, list) and value else [value]
            options[name] = [_typed(path, name, each, kinds[name]) for each in several]
        else:
            options[name] = _typed(path, name, value, kinds[name])
    if not (grid := options.pop("grid", "")):
        raise InputError(f'{path} names no grid: add a line such as grid = "case33bw"')
    is_file = re.search(r"[/\\]|\.[A-Za-z]+$", grid)  # SimBench's codes have dots too
    return str(_beside(path, grid)) if is_file else grid, options


def _typed(path: Path, name: str, value: object, kind: type) -> Any:
    if name.endswith("day") and isinstance(value, date) and not isinstance(value, datetime):
        return value.isoformat()
    allowed = {Path: (str,), float: (int, float)}.get(kind, (kind,))
    if type(value) not in allowed:
        raise InputError(f"{path}: {name} is {value!r}, but must be {_KINDS[kind]}")
    if isinstance(value, str):
        if re.search(r"[\x00-\x1f]", value := value.strip()):
            raise InputError(f"{path}: {name} is {value!r}. Write paths with / or in single quotes")
        if name == "map" and "=" not in value:
            return str(_beside(path, value))
        return _beside(path, value) if kind is Path else value
    return value


def _beside(path: Path, text: str) -> Path:
    return path.parent / text.replace("\\", "/")
