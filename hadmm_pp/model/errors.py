"""The errors that users see."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """The input cannot be used. The message names the cause and, where there is one, the fix."""


class PowerFlowError(InputError):
    """AC power flow found no solution. The message names the step."""


def did_you_mean(name: str, known: list[str]) -> str:
    """A remark for a message, or nothing if no known name is close."""
    close = difflib.get_close_matches(name, known)
    return f" (did you mean {' or '.join(close)}?)" if close else ""


def some(items: Iterable[object], most: int = 8) -> str:
    """List items in a message, cutting a long list short."""
    names = [str(item) for item in items]
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
