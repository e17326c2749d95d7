"""Assumptions made for the user. A result keeps all; those that may call for action are printed."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Self


class Note(str):
    """The text of an assumption. Programs test its `code`, since the wording may change.

    Its `caveat`, if it has one, is the few words that the verdict's own line must add.
    A `routine` note is not printed unasked. One with a caveat is never routine.
    """

    code: str
    caveat: str
    routine: bool

    def __new__(cls, text: str, code: str = "", caveat: str = "", routine: bool = False) -> Self:
        self = super().__new__(cls, text)
        self.code, self.caveat, self.routine = code, caveat, routine and not caveat
        return self


_log = logging.getLogger("hadmm_pp")
_open: ContextVar[tuple[list[Note], ...]] = ContextVar("notes", default=())
_quiet: ContextVar[bool] = ContextVar("quiet", default=False)
_verbose: ContextVar[bool] = ContextVar("verbose", default=False)
# A summary without `note_caveats` has these by code.
_CAVEAT_OF_CODE = {
    "treated_as_balanced": "in the balanced model: single phases were not checked",
    "taps_not_ruled_out": "at the tap positions that were tried: others are not ruled out",
    "synthetic_profiles": "with made-up profiles",
    "synthetic_batteries": "with made-up batteries",
}


def note(code: str, text: str, caveat: str = "", *, routine: bool = False) -> None:
    """State an assumption. With logging left unconfigured, Python prints it to standard error.

    A note never excuses a result that may be wrong. It needs a `caveat` where the verdict rests on
    something made up, or leaves something unchecked.

    A `routine` note is logged as information, which Python does not print unasked. It tells of a
    format's or a benchmark's own convention, of how the work was done, or of what the result shows
    anyway. It is not for a guess, a default in place of the user's data, an input that is left out,
    or a limit on what was proven.
    """
    books, made = _open.get(), Note(text, code, caveat, routine)
    if not _quiet.get() and not any(text in book for book in books):
        level = logging.INFO if made.routine and not _verbose.get() else logging.WARNING
        _log.log(level, "note: %s", text)
    for book in books:
        if text not in book:
            book.append(made)


def repeat(notes: Iterable[Note]) -> None:
    """State notes that were collected quietly, or stored."""
    for each in notes:
        note(each.code, str(each), each.caveat, routine=each.routine)


def codes_of(notes: Iterable[str]) -> list[str]:
    """Each note's code. Plain text has an empty one."""
    return [each.code if isinstance(each, Note) else "" for each in notes]


def caveats_of(notes: Iterable[str]) -> list[str]:
    """Each note's caveat. Most are empty."""
    return [each.caveat if isinstance(each, Note) else "" for each in notes]


def caveat_clauses(notes: Iterable[str]) -> str:
    return "; ".join(dict.fromkeys(filter(None, caveats_of(notes))))


def caveat(notes: Iterable[str]) -> str:
    """What follows a verdict on its line, or nothing."""
    return f" ({clauses})" if (clauses := caveat_clauses(notes)) else ""


def stored(notes: list[Note]) -> dict[str, Any]:
    """The entries for notes in a result's JSON file."""
    return {
        "notes": notes,
        "note_codes": codes_of(notes),
        "note_caveats": caveats_of(notes),
        "note_is_routine": [isinstance(each, Note) and each.routine for each in notes],
    }


def restored(summary: Mapping[str, Any]) -> list[Note]:
    """The notes of a stored summary. One without codes gives notes with empty ones."""
    texts = summary["notes"]
    codes = summary.get("note_codes") or [""] * len(texts)
    caveats = summary.get("note_caveats") or [_CAVEAT_OF_CODE.get(code, "") for code in codes]
    routine = summary.get("note_is_routine") or [False] * len(texts)
    return [Note(*parts) for parts in zip(texts, codes, caveats, routine, strict=True)]


@contextmanager
def collect(*, quiet: bool = False) -> Iterator[list[Note]]:
    """Gather the notes made inside the block, printing a repeated one only once.

    A quiet block, for a study's inner runs, neither prints its notes nor hands them outwards.
    """
    book: list[Note] = []
    books = _open.set((book,) if quiet else (*_open.get(), book))
    silence = _quiet.set(quiet or _quiet.get())
    try:
        yield book
    finally:
        _open.reset(books)
        _quiet.reset(silence)


@contextmanager
def printing_routine(wanted: bool) -> Iterator[None]:
    """Inside the block, routine notes are printed like the others, if that is `wanted`."""
    token = _verbose.set(wanted)
    try:
        yield
    finally:
        _verbose.reset(token)
