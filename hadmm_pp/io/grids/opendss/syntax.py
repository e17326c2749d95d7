"""The lines of an OpenDSS script, their parameters, and the files that they name."""

import re
from collections.abc import Iterator
from pathlib import Path

from hadmm_pp.io.tabular.files import file_format, read_text
from hadmm_pp.model.errors import InputError

Parameters = list[tuple[str, str]]  # a name, which may be empty, and a value without its quotes

_VALUE = r"""\"[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?|(?:(?!//)[^\s,=!])+"""
_TOKEN = re.compile(rf"[\s,]*(?:(?P<name>[^\s,=!\"'(\[{{]+)\s*=\s*)?(?P<value>{_VALUE})")
_QUOTES = {'"': '"', "(": ")", "[": "]", "{": "}", "'": "'"}


def parameters(line: str) -> Parameters:
    """A line's parameters, up to a comment."""
    given, position = [], 0
    while token := _TOKEN.match(line, position):
        value, position = token["value"], token.end()
        if value[0] in _QUOTES:
            value = value[1:].removesuffix(_QUOTES[value[0]])
        given.append(((token["name"] or "").lower(), value))
    return given


def quoted(value: str) -> str:
    if re.fullmatch(r"[\w.+-]+", value):
        return value
    value = value.replace("\t", " ")
    for start, end in _QUOTES.items():
        if end not in value and value.isprintable():
            return f"{start}{value}{end}"
    raise InputError(f"{value[:40]!r} cannot be a value")


def unabbreviated(short: str, names: list[str]) -> str | None:
    """OpenDSS takes the first name that begins with an abbreviation."""
    return short if short in names else next((n for n in names if n.startswith(short)), None)


def located(name: str, folder: Path) -> Path:
    """A file as Windows finds it, where these scripts are written: with any slash and case."""
    path = folder
    for part in Path(name.strip().replace("\\", "/")).parts:
        if not (path / part).exists() and path.is_dir():
            part = next((p.name for p in path.iterdir() if p.name.lower() == part.lower()), part)
        path = path / part
    return path


def numbered_lines(path: Path) -> Iterator[tuple[int, str]]:
    """Those outside of block comments."""
    if path.is_file() and not path.stat().st_size:
        return
    file_format(path)
    in_comment = False
    for number, line in enumerate(re.split(r"\r\n?|\n", read_text(path)), 1):
        in_comment |= line.lstrip().startswith("/*")
        if not in_comment:
            yield number, line
        in_comment &= "*/" not in line
