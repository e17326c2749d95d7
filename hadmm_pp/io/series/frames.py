"""Profiles in Python's forms, as one DataFrame: a Series, a `DFData` or a dict of tables."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from hadmm_pp.grid.clean.batteries import is_simbench_storage
from hadmm_pp.io.layouts.spacing import numbered_steps
from hadmm_pp.io.series.simbench_year import has_year, year_index
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import named
from hadmm_pp.model.notes import note
from hadmm_pp.model.options import Reading

# The minutes of a step, where numbered rows are just a day or a year of them.
_MINUTES_BY_COUNT = {24: 60, 8760: 60, 8784: 60, 96: 15, 35040: 15, 35136: 15}


def frame_of(
    given: object, source: str, reading: Reading, net: pandapowerNet | None
) -> pd.DataFrame:
    table = _from_mapping(given, net) if isinstance(given, Mapping) else _unwrap(given)
    if isinstance(table, pd.Series):
        table = table.to_frame()
    if not isinstance(table, pd.DataFrame):
        raise InputError(
            f"{source} must be a DataFrame, a path, a DFData or a dict of tables, "
            f"not {type(given).__name__}"
        )
    # pandapower's data sources and SimBench's tables count their steps.
    counted = table.index.dtype.kind in "iu" and len(table) and table.index.name is None
    if counted and not isinstance(given, pd.DataFrame | pd.Series):
        table = table.set_axis(_step_times(table.index.to_numpy(), reading, net))
    return table


def _unwrap(table: object) -> object:
    """Take the table out of a `DFData`."""
    return table if isinstance(table, pd.DataFrame | pd.Series) else getattr(table, "df", table)


def _step_times(steps: np.ndarray, reading: Reading, net: pandapowerNet | None) -> pd.DatetimeIndex:
    minutes, usual = reading["step_minutes"], _MINUTES_BY_COUNT.get(len(steps))
    if net is not None and has_year(net) and minutes in (None, 15):
        if usual == 60 and not minutes and steps.min() == 0:
            raise InputError(
                f"the {len(steps)} numbered steps can be hours, or quarter hours of the net's "
                f"SimBench profiles: set {named('step_minutes')} to 60 or 15"
            )
        year = year_index(net)
        if steps.min() >= 0 and steps.max() < len(year):
            note(
                "simbench_steps",
                "the numbered steps are read as rows of the net's SimBench profiles",
                routine=True,
            )
            return year[steps] if len(steps) > 1 else year[steps[0] : steps[0] + 1]
    if minutes is None:
        if usual is None:
            raise InputError(
                f"the profiles have {len(steps)} numbered steps, which do not show how long a "
                f"step is: set {named('step_minutes')}"
            )
        minutes = usual
        note(
            "default_step",
            f"{len(steps)} numbered steps are taken for a whole day or year: if a step is not "
            f"{usual} min, set {named('step_minutes')}",
            caveat=f"with steps taken to be {usual} min",
        )
    return numbered_steps(steps, minutes, reading["timezone"])


def _from_mapping(tables: Mapping[object, object], net: pandapowerNet | None) -> pd.DataFrame:
    parts: dict[str, pd.DataFrame] = {}
    names = [".".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in tables]
    for name, value in zip(names, tables.values(), strict=True):
        part = _unwrap(value)
        if isinstance(part, pd.Series):
            part = part.to_frame(name)
        elif not isinstance(part, pd.DataFrame):
            raise InputError(f"the profile {name} must be a DataFrame, a Series or a DFData")
        else:
            # Beside loads they are SimBench's absolute values, and alone a user's setpoints.
            if name == "storage.p_mw" and "load.p_mw" in names and net is not None:
                scheduled = part.columns.isin(net.storage.index[is_simbench_storage(net.storage)])
                if scheduled.any():
                    note(
                        "simbench_storage_profiles",
                        "SimBench's storage profiles are dropped: the batteries are scheduled",
                        routine=True,
                    )
                    part = part.loc[:, ~scheduled]
            table, _, quantity = name.rpartition(".")
            part = part.set_axis([f"{table}.{element}.{quantity}" for element in part], axis=1)
        if part.shape[1]:
            parts[name] = part
    if not parts:
        raise InputError("the dict of profiles holds no column")
    first, *others = parts
    if differing := [name for name in others if not parts[name].index.equals(parts[first].index)]:
        raise InputError(f"the profile {some(differing)} has other steps than {first}")
    return pd.concat(parts.values(), axis=1)
