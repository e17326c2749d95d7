"""Array types, and the one way in which kernels are declared and threaded."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from hadmm_pp.model.kernels import Kernel

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])

_THREADS = numba.config.NUMBA_NUM_THREADS
# Waking another thread and waiting for it takes about as long as this many simple array updates.
_SMALLEST_SHARE = 600_000
_BLOCK = 2**15  # numbers, so that a few tables of this size fit in a core's cache


def allocating_kernel(function: _Function, **options: object) -> _Function:
    """Make a function a `Kernel`. Compiled, it is free of the interpreter lock."""
    if numba.config.DISABLE_JIT:
        return function
    options |= {"nogil": True, "error_model": "numpy", "forceinline": True}
    options["no_cfunc_wrapper"] = True  # none is passed as a value, and it takes long to compile
    options.setdefault("_nrt", True)  # or else it would follow the first kernel that calls it
    return cast(_Function, Kernel(function, **options))


def kernel(function: _Function, **options: object) -> _Function:
    """A kernel that neither makes nor returns an array, and so need not count references.

    Threads would contend for the count at every row that they take from a table.
    """
    return allocating_kernel(function, _nrt=False, **options)


def summing_kernel(function: _Function) -> _Function:
    """A kernel that may add in any order, and so with vector instructions."""
    return kernel(function, fastmath={"reassoc"})


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(_THREADS, f"hadmm_pp-{process}")


def in_threads(function: Callable[..., None], count: int, cost: int, *arguments: object) -> None:
    """Call `function(first, last, *arguments)` on slices of `range(count)`, one for each thread.

    Items must be independent, so the result does not depend on the number of threads, which is
    `NUMBA_NUM_THREADS`. `cost` is roughly the number of array updates for one item.
    """
    threads = max(1, min(_THREADS, count, count * cost // _SMALLEST_SHARE))
    first, *others = pairwise(count * part // threads for part in range(threads + 1))
    running = [_pool(os.getpid()).submit(function, *span, *arguments) for span in others]
    function(*first, *arguments)
    for job in running:
        job.result()


@contextmanager
def behind() -> Iterator[Callable[..., None]]:
    """Gives `hand_over(function, *arguments)`, whose calls run in order while the caller goes on.

    Each waits for the one before, and the block for the last. With one thread they run at once.
    """
    running: list[Future[None]] = []

    def hand_over(function: Callable[..., None], *arguments: object) -> None:
        if running:
            running.pop().result()
        if _THREADS > 1:
            running.append(thread.submit(function, *arguments))
        else:
            function(*arguments)

    with ThreadPoolExecutor(1) as thread:
        yield hand_over
        for job in running:
            job.result()


def row_blocks(rows: int, steps: int) -> Iterator[slice]:
    """A table's rows, a few at a time. NumPy's temporaries for those take no memory to speak of."""
    size = max(_BLOCK // max(steps, 1), 1)
    return (slice(first, first + size) for first in range(0, max(rows, 1), size))


def zeroed(scratch: Floats | None, shape: tuple[int, ...]) -> Floats:
    """Zeros, in `scratch` if there is one. A large new array takes longer: each page faults."""
    if scratch is None:
        return np.zeros(shape)
    scratch.fill(0.0)
    return scratch


def stacked(tables: list[Floats], steps: int) -> Floats:
    """Tables `[item, step]` below one another. A single one is not copied."""
    return tables[0] if len(tables) == 1 else np.concatenate([np.zeros((0, steps)), *tables])


def steady(table: Floats) -> Floats:
    """A table `[item, step]`. If no item changes with time, it holds one column only."""
    first = table[:, :1]
    return np.broadcast_to(first.copy(), table.shape) if (compact(table) == first).all() else table


def compact(table: NDArray[Any]) -> NDArray[Any]:
    """The one column of a `steady` table, or else all of it."""
    return table[:, :1] if table.ndim == 2 and table.strides[1] == 0 else table


def take_rows(table: Floats, rows: Ints) -> Floats:
    """`table[rows]`, which stays `steady` if the table is."""
    return widened(compact(table)[rows], table.shape[1])


def rows_at(table: NDArray[Any], rows: Ints) -> NDArray[Any]:
    """`table[rows]`, which is no copy if they follow one another."""
    if len(rows) and rows[0] >= 0 and (np.diff(rows) == 1).all():
        return table[rows[0] : rows[-1] + 1]
    return table[rows]


def widened(table: Floats, steps: int) -> Floats:
    """The inverse of `compact`."""
    return table if table.shape[1] == steps else np.broadcast_to(table, (len(table), steps))


def narrow(table: Floats) -> Floats:
    """`compact`, for a kernel."""
    return compact(table).copy() if table.strides[1] == 0 else np.ascontiguousarray(table)


@kernel
def _add_rows(group: Ints, values: Floats, totals: Floats) -> None:
    for row in range(len(group)):
        total, added = totals[group[row]], values[row]
        for column in range(len(added)):
            total[column] += added[column]


def sum_by(
    group: Ints, values: NDArray[Any], count: int, onto: NDArray[Any] | None = None
) -> NDArray[Any]:
    """Add the rows of `values` into `count` groups, which start at zero or are added `onto`."""
    lowest, highest = np.min(group, initial=0), np.max(group, initial=0)
    if len(group) != len(values) or lowest < 0 or highest >= max(count, 1):
        raise IndexError(f"each of {len(values)} rows needs one of {count} groups")
    kind = np.result_type(values, float)
    totals = np.zeros((count, *values.shape[1:]), kind) if onto is None else onto
    if compact(values).size < values.size:
        totals += sum_by(group, compact(values), len(totals))
    elif values.size:
        values = np.ascontiguousarray(values, kind)
        flat = (array.reshape(len(array), -1).view(float) for array in (values, totals))
        _add_rows(np.ascontiguousarray(group, np.int64), *flat)
    return totals
