"""Open a user's file: its size, its real format and its text."""

import os
import unicodedata
import zipfile
from pathlib import Path
from typing import Literal

from charset_normalizer import from_bytes

from hadmm_pp.model.errors import InputError
from hadmm_pp.model.keywords import named
from hadmm_pp.model.notes import note

MAX_FILE_BYTES = 2 * 1024**3
MAX_STEPS = 1_100_000
MAX_VALUES = 300_000_000
# Tables are mostly digits, so a free choice among all code pages misreads them. Even with only
# these to choose from, valid UTF-8 can be taken for Windows-1252, and so that is not left to it.
_ENCODINGS = ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]


def file_format(path: Path) -> Literal["excel", "parquet", "text"]:
    """Tell a file's format from its first bytes, and refuse what is missing, huge or unsafe."""
    if not os.path.isfile(path):
        raise InputError(f"{path} {'is not a file' if os.path.exists(path) else 'does not exist'}")
    try:
        size = path.stat().st_size
        with path.open("rb") as file:
            start = file.read(4)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    _check_size(path, size)
    if not size:
        raise InputError(f"{path} is empty")
    pickled = start[:1] == b"\x80" and start[1:2] in (b"\x02", b"\x03", b"\x04", b"\x05")
    if pickled or path.suffix.lower() in (".p", ".pkl", ".pickle"):
        raise InputError(
            f"{path} is a pickle, which can run any code when read: if you trust it, load it in "
            "Python and save it again, a grid with pandapower.to_json and a table as CSV"
        )
    if start == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{path} is an old or password-protected workbook: save it as plain .xlsx")
    if start[:2] == b"\x1f\x8b":
        raise InputError(f"{path} is compressed: unpack it first")
    if start == b"PK\x03\x04":
        _check_workbook(path)
        return "excel"
    return "parquet" if start == b"PAR1" else "text"


def _check_size(path: Path, size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(f"{path} holds {size:,} bytes: the limit is {MAX_FILE_BYTES:,}")


def _check_workbook(path: Path) -> None:
    try:
        with zipfile.ZipFile(path) as archive:
            parts = archive.infolist()
    except zipfile.BadZipFile:
        raise InputError(f"{path} is a damaged or incomplete workbook") from None
    if not any(part.filename.startswith("xl/") for part in parts):
        raise InputError(f"{path} is an archive but no Excel workbook: unpack it or save as .xlsx")
    _check_size(path, sum(part.file_size for part in parts))


def read_text(path: Path, encoding: str | None = None, *, is_table: bool = False) -> str:
    """Decode by `encoding`, which only tables have as an option, or as Unicode or Windows-1252."""
    data = path.read_bytes()
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"{encoding!r} is not a known encoding") from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise InputError(f"{path} is not {encoding} text, at byte {error.start}") from None
        if (match := from_bytes(data, cp_isolation=_ENCODINGS).best()) is None:
            remedy = f", or set {named('encoding')} to its code page" * is_table
            raise InputError(
                f"{path} is not Unicode or Windows-1252 text: save it as UTF-8{remedy}"
            ) from None
        if match.encoding == "cp1252":
            note(
                "default_encoding",
                f"{path.name} is read as Windows-1252: if names look wrong, save it as UTF-8",
            )
        text = str(match)
    return unicodedata.normalize("NFC", text.replace("\0", "").lstrip("\ufeff").rstrip("\x1a"))


def check_shape(source: str, rows: int, columns: int) -> None:
    """Refuse a table past the limits on steps and values."""
    if rows > MAX_STEPS:
        raise InputError(f"{source} has more than {MAX_STEPS:,} rows: use a shorter period")
    if rows * columns > MAX_VALUES:
        raise InputError(f"{source} has more than {MAX_VALUES:,} values: use a shorter period")
