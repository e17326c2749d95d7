"""A progress bar on standard error, shown only in a terminal."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hadmm_pp.model.problem import Check

Update = Callable[[str, float | None], None]


@contextmanager
def bar(text: str) -> Iterator[Update]:
    """Gives a function that takes a new text, and the share done if that is known."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    columns = (BarColumn(20), TimeElapsedColumn(), TextColumn("{task.description}", markup=False))
    hidden = not console.is_terminal
    with Progress(*columns, console=console, transient=True, disable=hidden) as shown:
        task = shown.add_task(text, total=None)

        def update(text: str, done: float | None) -> None:
            total = None if done is None else 1.01  # a bar that is full would stop its clock
            shown.update(task, description=text, completed=done, total=total)

        yield update


def counting(update: Update, text: str) -> Callable[[int, int], None]:
    """Show how many of a total are done. `text` has a place for each of the two numbers."""
    return lambda done, total: update(text.format(done, total), done / total)


def solver_progress(update: Update) -> Callable[[int, "Check"], None]:
    """Show a solver's checks. The bar counts the decades from a distance of 0.1 down to 1e-4."""

    def show(ac_round: int, check: "Check") -> None:
        distance = max(check.excess, 0 if math.isnan(check.gap) else check.gap, 1e-4)
        violation = max(check.excess, 0)
        text = f"AC round {ac_round}, iteration {check.iteration}, violation {violation:.1e}"
        update(text, max(0.0, (-math.log10(distance) - 1) / 3))

    return show
