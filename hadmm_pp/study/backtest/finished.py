"""The rows that runs have finished, each in a file that is named by a digest of its inputs.

So a row is found again by any run that has the same inputs for it, and by no other.
"""

import hashlib
import json
from contextlib import suppress
from datetime import date, timedelta
from functools import partial
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.grid.pandapower.controllers import copied
from hadmm_pp.io.folders import write_new_file
from hadmm_pp.io.grids.stored_controllers import storable
from hadmm_pp.io.series.controllers import controller_tables, drop_profiles, profile_controllers
from hadmm_pp.io.series.timetable import TimeTable
from hadmm_pp.model.keywords import chosen
from hadmm_pp.model.options import CaseOptions
from hadmm_pp.study.backtest.judging import FAILED, Row
from hadmm_pp.study.backtest.period import Period
from hadmm_pp.study.backtest.strategies import STRATEGIES
from hadmm_pp.study.resuming import deciding, grid_digest

_FOLDER = ".finished"
_BEYOND = timedelta(days=2)  # a table on another clock has rows of a day on the next date


def _hashes(frame: pd.DataFrame) -> np.ndarray:
    """One for each row, with its index."""
    return pd.util.hash_pandas_object(frame).to_numpy()


def _net_digest(net: pp.pandapowerNet) -> "hashlib._Hash":
    """With the profiles that the net carries itself."""
    net = pp.pandapowerNet({k: v for k, v in net.items() if not k.startswith(("_", "res_"))})
    frames = dict(net.pop("profiles")) if isinstance(net.get("profiles"), dict) else {}
    if len(controllers := profile_controllers(net)):
        frames |= controller_tables(controllers)
        net["controller"] = copied(net.controller, net)
        drop_profiles(net, controllers.index)
    digest = grid_digest(storable(net))
    for name, frame in frames.items():
        if isinstance(frame, pd.DataFrame):
            digest.update(repr((name, list(frame), frame.index.dtype)).encode())
            digest.update(_hashes(frame).tobytes())
    return digest


def _write(row: Row, path: Path) -> None:
    path.write_text(json.dumps(row), "utf-8")


class _Table:
    def __init__(self, table: TimeTable) -> None:
        times = table.times
        read_as = table.names, table.headers, table.units, table.sources, table.remarks, table.rank
        self._head = repr((*read_as, table.step, table.ends, times.dtype)).encode()
        self._rows = _hashes(pd.DataFrame(table.values, times, copy=False))
        self._dates = times.tz_localize(None).to_numpy("datetime64[D]")

    def through(self, day: date) -> bytes:
        """All that a day can depend on, so that later rows may be added."""
        return self._head + self._rows[self._dates < day + _BEYOND].tobytes()


class Finished:
    """Those of a period, below the folder of its results."""

    def __init__(self, folder: Path, period: Period) -> None:
        self._folder, self._period = folder / _FOLDER, period
        self._digest = _net_digest(period.net)
        self._profiles = list(map(_Table, period.tables or ()))
        self._prices = list(map(_Table, period.options["prices"] or ()))

    def _path(self, day: date, strategy: str) -> Path:
        digest, price_day = self._digest.copy(), self._period.price_day(day)
        options = self._period.options | {"prices": len(self._prices), "price_day": price_day}
        for group in (CaseOptions, *STRATEGIES[strategy].groups):
            digest.update(deciding(chosen(group, options)))
        for table in self._profiles:
            digest.update(table.through(day))
        for table in self._prices:
            digest.update(table.through(price_day or day))
        return self._folder / f"{day}-{strategy.replace(' ', '-')}-{digest.hexdigest()[:32]}.json"

    def row(self, day: date, strategy: str) -> Row | None:
        with suppress(OSError, ValueError):
            row = json.loads(self._path(day, strategy).read_bytes())
            if isinstance(row, dict) and row.keys() >= {*FAILED, "notes"}:
                return row
        return None

    def add(self, day: date, strategy: str, row: Row) -> None:
        """Keep a row, unless another try might end otherwise."""
        if row["status"] not in (FAILED["status"], "not_converged"):
            write_new_file(self._path(day, strategy), partial(_write, row))
