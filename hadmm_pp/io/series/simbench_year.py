"""The relative profiles that a SimBench net carries, as absolute values."""

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from hadmm_pp.grid.net_columns import numbers
from hadmm_pp.io.layouts import from_frame
from hadmm_pp.io.series.conversion import time_tables
from hadmm_pp.io.series.joining import joined
from hadmm_pp.io.series.labels import unclaimed
from hadmm_pp.io.tabular.files import check_shape
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import chosen
from hadmm_pp.model.options import Reading

_YEAR = pd.date_range("2016-01-01", periods=35_136, freq="15min", tz="Europe/Berlin", name="time")
_PLANTS = ("powerplants", "renewables")
_SERIES = (
    ("load", "p_mw", ("load",), "_pload"),
    ("load", "q_mvar", ("load",), "_qload"),
    ("sgen", "p_mw", _PLANTS, ""),
    ("gen", "p_mw", _PLANTS, ""),
)


def _tables(net: pandapowerNet) -> dict[str, pd.DataFrame]:
    tables = net.get("profiles")
    if not isinstance(tables, dict):
        return {}
    parts = {name: tables.get(name) for name in ("load", *_PLANTS)}
    return {name: t for name, t in parts.items() if isinstance(t, pd.DataFrame) and len(t)}


def has_year(net: pandapowerNet) -> bool:
    """Tell whether a net carries profiles in SimBench's form."""
    return any("time" in table for table in _tables(net).values())


def year_index(net: pandapowerNet) -> pd.DatetimeIndex:
    """The times of the net's profiles: all of 2016, unless the user has cut or replaced them."""
    times = next(table["time"] for table in _tables(net).values() if "time" in table)
    if len(times) == len(_YEAR) and times.iloc[0] == "01.01.2016 00:00":
        return _YEAR
    reading = chosen(Reading, {"timezone": "Europe/Berlin"})
    series = from_frame(times.to_frame(), "net.profiles", reading, unclaimed)
    return joined(time_tables(series, {}, reading, is_frame=True, alone=True)).index


class YearProfiles:
    """The relative profiles at the times of an `index`, matched once to the elements."""

    def __init__(self, net: pandapowerNet, index: pd.DatetimeIndex) -> None:
        tables, self.index = _tables(net), index
        if uneven := [name for name, table in tables.items() if len(table) != len(index)]:
            raise InputError(
                f"net.profiles[{uneven[0]!r}] has another length than the other profiles"
            )
        self._most_columns = sum(len(net[table]) for table, *_ in _SERIES)
        self._shapes, names = list[np.ndarray](), list[str]()
        shape_of, ratings = [np.zeros(0, np.int64)], [np.zeros(0)]
        for table, quantity, sources, suffix in _SERIES:
            if "profile" not in net[table]:
                continue
            elements = net[table][net[table].profile.notna()]
            shapes = {k: v for name in sources if name in tables for k, v in tables[name].items()}
            codes, wanted = pd.factorize(elements.profile.astype(str) + suffix)
            if missing := [name for name in wanted if name not in shapes]:
                raise InputError(
                    f"net.{table}.profile names {some(missing)}, which net.profiles lacks"
                )
            shape_of.append(len(self._shapes) + codes)
            ratings.append(numbers(elements, quantity))
            for name in wanted:
                self._shapes.append(np.asarray(pd.to_numeric(shapes[name], "coerce"), float))
            names += [f"{table}.{i}.{quantity}" for i in elements.index]
        self._shape_of, self._ratings = np.concatenate(shape_of), np.concatenate(ratings)
        self._columns = pd.Index(names)

    def at(self, rows: slice) -> pd.DataFrame:
        """These rows, multiplied by each element's rating."""
        times = self.index[rows]
        check_shape("the SimBench period", len(times), self._most_columns)
        relative = np.array([shape[rows] for shape in self._shapes]).reshape(
            len(self._shapes), len(times)
        )
        values = relative[self._shape_of]
        values *= self._ratings[:, None]
        return pd.DataFrame(values.T, times, self._columns, copy=False)
