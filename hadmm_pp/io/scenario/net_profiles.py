"""The profiles that a net carries itself, in `ConstControl` objects or in SimBench's form."""

from datetime import date

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from hadmm_pp.grid.pandapower.controllers import CLOCK
from hadmm_pp.grid.profile_columns import columns_of
from hadmm_pp.io.profiles import match_profiles, read_tables, with_net_profiles
from hadmm_pp.io.scenario.assumptions import without_column
from hadmm_pp.io.series.controllers import controller_tables, drop_profiles, profile_controllers
from hadmm_pp.io.series.simbench_year import YearProfiles, has_year, year_index
from hadmm_pp.io.series.timetable import TimeTable
from hadmm_pp.io.tabular.dates import parse_days, rows_of_days
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.notes import note
from hadmm_pp.model.options import Reading

_SIMBENCH_DAY = date(2016, 5, 20)
_LONGEST_UNASKED = pd.Timedelta(days=31)
_ZONE = "Europe/Berlin"  # of SimBench's and the synthetic profiles


def exist(net: pandapowerNet) -> bool:
    return has_year(net) or len(profile_controllers(net)) > 0


def _read(
    tables: object, reading: Reading, net: pandapowerNet, *, alone: bool = True
) -> list[TimeTable]:
    """The options that say what the user's files hold are not for the net's own tables."""
    return read_tables(tables, {**reading, "map": None, "layout": None}, net, alone=alone)


def set_clock(net: pandapowerNet, time: pd.Timestamp, step: int) -> None:
    """State by which number the net's controllers know a time, unless that has been done."""
    if len(net.get("controller", ())) and CLOCK not in net:
        net[CLOCK] = pd.DataFrame({"time": [time.isoformat()], "step": [step]})


def times(net: pandapowerNet, reading: Reading) -> pd.DatetimeIndex:
    """All steps of the net's own profiles."""
    if len(controllers := profile_controllers(net)):
        return _read(controller_tables(controllers), reading, net)[0].times
    return year_index(net)


def of_day(net: pandapowerNet, day: str | date | None, reading: Reading) -> pd.DataFrame:
    """The net's profiles for these days. The controllers that hold them are removed from it."""
    if len(controllers := profile_controllers(net)):
        note(
            "const_control",
            f"no profiles are given: using those of the net's {len(controllers)} controllers",
            routine=True,
        )
        tables = controller_tables(controllers)
        drop_profiles(net, controllers.index)
        read = _read(tables, reading, net)
        if (steps := next(iter(tables.values())).index).dtype.kind in "iu":
            set_clock(net, read[0].times[0], steps.min())
        frame = match_profiles(net, read, day)
        if day is None and frame.index[-1] - frame.index[0] > _LONGEST_UNASKED:
            return frame.iloc[rows_of_days(frame.index, parse_days(_default_day(frame.index)))]
        return frame
    index = year_index(net)
    rows = rows_of_days(index, parse_days(_default_day(index) if day is None else day))
    return match_profiles(net, _simbench_profiles(net, index, rows))


def beside(net: pandapowerNet, given: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """Matched profiles, joined with the net's own for the elements that they leave out."""
    if len(controllers := profile_controllers(net)):
        given = _beside_controllers(net, given, controllers, reading)
        drop_profiles(net, controllers.index)
    if not has_year(net):
        return given
    lacking = {table: without_column(net, given, table) for table in ("load", "sgen", "gen")}
    index, days = year_index(net), parse_days(days_of(given.index))
    if not any(map(len, lacking.values())) or not days:
        return given
    if days[0] < index[0].date() or index[-1].date() < days[1]:
        return given
    frame = _simbench_profiles(net, index, rows_of_days(index, days))
    wanted = [
        positions[np.isin(indices, lacking[table])]
        for (table, _), (positions, indices) in columns_of(frame).by_element.items()
    ]
    frame = frame.iloc[:, np.concatenate(wanted)].drop(columns=given.columns, errors="ignore")
    if frame.empty:
        return given
    note("own_profiles", "the elements that have no column keep their SimBench profiles")
    return joined(given, frame)


def _beside_controllers(
    net: pandapowerNet, given: pd.DataFrame, controllers: pd.Series, reading: Reading
) -> pd.DataFrame:
    tables = controller_tables(controllers)
    lacking = {
        key: table.loc[:, columns_of(given).positions(*key, table.columns) < 0]
        for key, table in tables.items()
    }
    if not (names := [f"{t}.{i}.{column}" for (t, column), of in lacking.items() for i in of]):
        return given
    note("own_profiles", f"{some(names, 4)} follows its ConstControl, as it has no column")
    try:
        return joined(given, match_profiles(net, _read(lacking, reading, net, alone=False)))
    except InputError as error:
        raise InputError(
            f"a ConstControl has the profile {some(names, 4)}, which cannot be joined to the given "
            f"ones: give it a column too, or take the controller out of service ({error})"
        ) from error


def days_of(time: pd.DatetimeIndex) -> str:
    """The dates that these steps touch, on the clock of SimBench's and the synthetic profiles."""
    local = time if time.tz is None else time.tz_convert(_ZONE)
    last = local[-1] + pd.Timedelta(time.freq) - pd.Timedelta(1)
    return f"{local[0].date()}..{last.date()}"


def joined(given: pd.DataFrame, further: pd.DataFrame) -> pd.DataFrame:
    """The given profiles together with further ones, over the given period and on its clock."""
    if given.index.tz is None:
        further = further.tz_localize(None)
    elif further.index.tz is not None:
        further = further.tz_convert(given.index.tz)
    return with_net_profiles(given, further) if further.shape[1] else given


def _default_day(index: pd.DatetimeIndex) -> date:
    first = index[0].date()
    day = _SIMBENCH_DAY if first <= _SIMBENCH_DAY <= index[-1].date() else first
    note("default_day", f"no day is given: using {day} of the net's own profiles")
    return day


def _simbench_profiles(net: pandapowerNet, index: pd.DatetimeIndex, rows: slice) -> pd.DataFrame:
    if len(net.storage):
        net["storage"] = net.storage.assign(p_mw=0.0)
        note(
            "simbench_storage_profiles",
            "SimBench's storage profiles are not used: the batteries are idle unless scheduled",
            routine=True,
        )
    return YearProfiles(net, index).at(rows)
