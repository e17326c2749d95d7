"""Assumptions made for the user: each is printed once, and kept with the result."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_log = logging.getLogger("hadmm_pp")
_open: ContextVar[tuple[list[str], ...]] = ContextVar("notes", default=())
_quiet: ContextVar[bool] = ContextVar("quiet", default=False)


def note(text: str) -> None:
    """State an assumption. With logging left unconfigured, Python prints it to standard error."""
    books = _open.get()
    if not _quiet.get() and not any(text in book for book in books):
        _log.warning("note: %s", text)
    for book in books:
        if text not in book:
            book.append(text)


@contextmanager
def collect(*, quiet: bool = False) -> Iterator[list[str]]:
    """Gather the notes made inside the block, printing a repeated one only once.

    A quiet block, for a study's inner runs, neither prints its notes nor passes them outwards.
    """
    book: list[str] = []
    books = _open.set((book,) if quiet else (*_open.get(), book))
    silence = _quiet.set(quiet or _quiet.get())
    try:
        yield book
    finally:
        _open.reset(books)
        _quiet.reset(silence)
