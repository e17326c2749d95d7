"""Assumptions made for the user: each is printed once, and kept with the result."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Self


class Note(str):
    """The text of an assumption. Programs test its `code`, since the wording may change."""

    code: str

    def __new__(cls, text: str, code: str = "") -> Self:
        self = super().__new__(cls, text)
        self.code = code
        return self


_log = logging.getLogger("hadmm_pp")
_open: ContextVar[tuple[list[Note], ...]] = ContextVar("notes", default=())
_quiet: ContextVar[bool] = ContextVar("quiet", default=False)


def note(code: str, text: str) -> None:
    """State an assumption. With logging left unconfigured, Python prints it to standard error."""
    books = _open.get()
    if not _quiet.get() and not any(text in book for book in books):
        _log.warning("note: %s", text)
    for book in books:
        if text not in book:
            book.append(Note(text, code))


def repeat(notes: Iterable[Note]) -> None:
    """State notes that were collected quietly, or stored."""
    for each in notes:
        note(each.code, str(each))


def codes_of(notes: Iterable[str]) -> list[str]:
    """Each note's code, for storing beside its text. Plain text has an empty one."""
    return [each.code if isinstance(each, Note) else "" for each in notes]


def restored(texts: list[str], codes: list[str] | None) -> list[Note]:
    """Stored notes. Files without codes give notes with empty ones."""
    return [Note(*pair) for pair in zip(texts, codes or [""] * len(texts), strict=True)]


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
