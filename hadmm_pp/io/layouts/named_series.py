"""What the reader of every layout gives."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hadmm_pp.io.layouts.time_column import TimeColumn

ABSENT = -np.inf  # the value of a series at a time for which it has no row


class Cell(NamedTuple):
    """Where a value comes from, and its text or else what is wrong with it and how to mend that."""

    where: str
    text: str = ""
    flaw: str = ""


Cells = Callable[[int, int], Cell]


def with_flaws(cell: Cells, flaws: Mapping[tuple[int, int], Cell]) -> Cells:
    return (lambda row, column: flaws.get((row, column)) or cell(row, column)) if flaws else cell


@dataclass(frozen=True)
class NamedSeries:
    """Series side by side, in the units and at the times of their source.

    Attributes:
        layout: The source's layout, in words.
        headers: All that the source says of each series: its meter, register, column and unit.
        values: By row and series. It is NaN where a cell holds no number, or `ABSENT`.
        cell: Gives the origin of the value at a row and a series.
        names: What each series is matched to an element by, if that is not its header.
        about: What else it says of each, such as a tariff or the number of its only meter.
        remarks: The source's text outside its header and its numbers.
        unit: The unit that its titles give to the series that state none.
        holds: The option `layout`, if the source shows it.
        needs_mark: Whether its publisher stamps some files with starts and others with ends.
        is_weather: Whether it is simulated from the weather, and no measurement of a period.
    """

    source: str
    layout: str
    time: TimeColumn
    headers: list[str]
    values: np.ndarray
    cell: Cells
    names: list[str] | None = None
    about: list[str] | None = None
    remarks: str = ""
    unit: str | None = None
    holds: str | None = None
    needs_mark: bool = False
    is_weather: bool = False
