"""Kernels run as plain Python until compiling them pays, and are kept on disk from then on.

Each kernel adds up the time that it has been interpreted for, in all runs so far. It is compiled
once that exceeds what compiling it would take, or when a single call is large. So a small case does
not wait, and any number of small ones together lose about as much time as the compiler takes. A
process that has compiled many kernels goes on with all that it calls, so that its next run is at
full speed. Both forms of a kernel agree to rounding.
"""

import hashlib
import logging
import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, cached_property, update_wrapper
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
import numpy as np
from numba.core import event

from hadmm_pp.model import clock

_COMPILING_S = 1e-3  # for a byte of a kernel's code, with that of the kernels that it calls
_MANY = 20  # kernels, a fifth of those that a schedule calls
_WORTH_SAVING_S = 0.01
_REPORT_EVERY_S = 10.0
_SPENT = "seconds interpreted"

_timed_blocks: list[None] = []


@contextmanager
def always_compiled() -> Iterator[None]:
    """No kernel is interpreted inside this block, whose times are to be reported."""
    _timed_blocks.append(None)
    try:
        yield
    finally:
        _timed_blocks.pop()


@cache
def _package_digest() -> bytes:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).digest()


class _Cache:
    """Numba's files for one kernel, with each entry under a label that says what it is.

    Numba writes an index and then numbered files, without a lock. After two writers at once, or one
    that was interrupted, a number could stand for the code of other arguments or an older version.
    """

    def __init__(self, files: Any) -> None:
        # Numba watches only a kernel's own file, but compiles in constants and kernels of others.
        self._files, self._version = files, (_package_digest(), numba.__version__)
        files._source_stamp = self._version  # noqa: SLF001

    def load(self, key: object) -> Any:
        try:
            label, content = self._files.load(key) or (None, None)
        except Exception:  # whatever is wrong with the files, compiling again mends it
            with suppress(OSError):
                self._files.flush()
            return None
        return content if label == (self._version, key) else None

    def save(self, key: object, content: object) -> None:
        with suppress(OSError):  # a full disk is no reason to fail
            self._files.save(key, ((self._version, key), content))


class Kernel:
    """A function in the part of Python that numba compiles, with these `options` of `njit`.

    With `large` numbers in its arguments, one interpreted call takes about as long as compiling.
    """

    def __init__(self, function: Any, large: Any = 300_000, **options: object) -> None:
        update_wrapper(self, function)
        self._function, self._code = function, function.__code__
        self._large, self._options = large, options
        self._call: Callable[..., Any] = self._choose
        self._unsaved_s = 0.0

    def __call__(self, *arguments: object) -> Any:
        return self._call(*arguments)

    @cached_property
    def compiled(self) -> Any:
        """Numba's dispatcher, which loads or compiles the code for each kind of arguments."""
        try:
            dispatcher = numba.njit(self._function, cache=True, **self._options)
        except RuntimeError:  # neither the package's folder nor the user's cache can be written
            return numba.njit(self._function, **self._options)
        dispatcher._cache._cache_file = _Cache(dispatcher._cache._cache_file)  # noqa: SLF001
        return dispatcher

    @property
    def _numba_type_(self) -> Any:
        """What a compiled kernel sees when it calls this one."""
        return numba.typeof(self.compiled)

    @cached_property
    def _cache(self) -> _Cache | None:
        return getattr(self.compiled._cache, "_cache_file", None)  # noqa: SLF001

    @cached_property
    def _callees(self) -> dict[str, "Kernel"]:
        named = {name: self._function.__globals__.get(name) for name in self._code.co_names}
        return {name: value for name, value in named.items() if isinstance(value, Kernel)}

    @cached_property
    def _family(self) -> set["Kernel"]:
        return {self}.union(*(callee._family for callee in self._callees.values()))  # noqa: SLF001

    @cached_property
    def _plain(self) -> Callable[..., Any]:
        """The function with NumPy's numbers for Python's, which would raise on dividing by zero."""
        callees = {name: callee._plain for name, callee in self._callees.items()}  # noqa: SLF001
        names = self._function.__globals__ | callees | {"complex": np.complex128}
        names |= {name: _as_numpy(names[name]) for name in self._code.co_names if name in names}
        code = self._code.replace(co_consts=_as_numpy(self._code.co_consts))
        return FunctionType(code, names, argdefs=self._function.__defaults__)

    def interpreted(self, *arguments: object) -> Any:
        """Call it as plain Python. Like compiled code, that is silent on overflow and NaN."""
        with np.errstate(all="ignore"):
            return self._plain(*_as_numpy(arguments))

    @cached_property
    def _spent_s(self) -> float:
        """The time for which it has been interpreted. Once it is compiled, that is infinite."""
        return (self._cache and self._cache.load(_SPENT)) or 0.0

    def _spend(self, seconds: float) -> None:
        self._spent_s += seconds
        self._unsaved_s += seconds
        if self._cache and self._unsaved_s > _WORTH_SAVING_S:
            self._spent_s = max(self._spent_s, (self._cache.load(_SPENT) or 0.0) + self._unsaved_s)
            self._cache.save(_SPENT, self._spent_s)
            self._unsaved_s = 0.0

    def _compiling_pays(self, arguments: tuple[object, ...]) -> bool:
        always = os.environ.get("HADMM_PP_ALWAYS_COMPILE", "0") not in ("", "0")
        if always or _timed_blocks or _progress.done >= _MANY:
            return True
        size = sum(len(kernel._code.co_code) for kernel in self._family)  # noqa: SLF001
        return self._spent_s > _COMPILING_S * size or _numbers(arguments) > self._large

    def _choose(self, *arguments: object) -> Any:
        if self._compiling_pays(arguments):
            result = self.compiled(*arguments)
            self._call = self.compiled
            if self._spent_s < math.inf:
                self._spend(math.inf)
            return result
        with clock.paused:
            started = time.thread_time()
            result = self.interpreted(*arguments)
            self._spend(time.thread_time() - started)
        return result


def _as_numpy(value: Any) -> Any:
    if type(value) is tuple:
        return tuple(map(_as_numpy, value))
    return np.array(value)[()] if type(value) in (float, complex) else value


def _numbers(value: object) -> int:
    return sum(map(_numbers, value)) if isinstance(value, tuple) else getattr(value, "size", 0)


class _Progress(event.Listener):
    """Pauses the clock while numba compiles, and says so now and then. Loading is no event.

    Numba compiles under one lock, and a kernel's callees inside it.
    """

    def __init__(self) -> None:
        self.done, self._told = 0, -math.inf

    def on_start(self, started: Any) -> None:
        clock.paused.__enter__()
        dispatcher = started.data["dispatcher"]
        package, _, module = dispatcher.__module__.partition(".")
        if package != "hadmm_pp" or time.monotonic() < self._told + _REPORT_EVERY_S:
            return
        if self.done:
            text = f"{self.done} kernels are done, and now those of {module}"
        elif dispatcher.stats.cache_path:
            text = "this can take a minute or two, and later runs reuse the code"
        else:
            text = (
                "there is no folder to keep the code in, so every start compiles it again: "
                "set NUMBA_CACHE_DIR to one that can be written"
            )
        self._told = time.monotonic()
        logging.getLogger("hadmm_pp").warning("compiling: %s", text)

    def on_end(self, ended: Any) -> None:
        self.done += ended.data["dispatcher"].__module__.startswith("hadmm_pp")
        clock.paused.__exit__()


_progress = _Progress()
event.register("numba:compile", _progress)
