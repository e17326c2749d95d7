"""A table of profiles for a grid, ready to be filled in."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from hadmm_pp.devices import KINDS
from hadmm_pp.grid.clean.batteries import is_simbench_storage
from hadmm_pp.grid.net_columns import numbers
from hadmm_pp.io.scenario.assumptions import GENERATORS, LOADS, live_rows
from hadmm_pp.io.series.columns import fold
from hadmm_pp.io.series.labels import quantities
from hadmm_pp.io.series.prices import BUY, DEFAULTS, SELL, tariffs_of
from hadmm_pp.io.tabular.dates import DEFAULT_DAY, parse_days
from hadmm_pp.io.tabular.files import check_shape
from hadmm_pp.io.tabular.units import price_units_in
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.keywords import named, require_number

_USUAL_COP = 3.0


def template(net: pandapowerNet, day: str | date | None, step_minutes: float) -> pd.DataFrame:
    """A column in kW or kvar for each load and generator, holding the net's value, and prices."""
    require_number("step_minutes", step_minutes, 1, 1440)
    if (days := parse_days(day or DEFAULT_DAY)) is None:
        raise InputError(f"{named('day')} must be a date or FROM..TO for a template")
    wanted = {table: quantities()[table] for table in (*LOADS, *GENERATORS)}
    wanted |= {table: kind.profiles for table, kind in KINDS.items() if len(net.get(table, ()))}
    wanted["storage"] = ("p_mw", "q_mvar")
    first_row = {}
    for table, columns in wanted.items():
        rows = live_rows(net, table)
        if table == "storage":  # the others are scheduled
            rows = rows[(numbers(rows, "controllable") == 0) & ~is_simbench_storage(rows)]
        values = {
            column: np.nan_to_num(numbers(rows, column), nan=_USUAL_COP * (column == "cop"))
            for column in columns
            if column != "scaling"
        }
        for row, element in enumerate(_elements(net[table]).loc[rows.index]):
            for column, value in values.items():
                in_kilo = column.replace("_mw", "_kw").replace("_mvar", "_kvar")
                if value[row] or not column.startswith("q_"):
                    scale = 1 if in_kilo == column else 1e3
                    first_row[f"{table}.{element}.{in_kilo}"] = round(scale * value[row], 6)
    for tariff in tariffs_of(net) or [""]:
        prefix = f"price.{tariff}".removesuffix(".")
        first_row |= {f"{prefix}.buy": DEFAULTS[BUY], f"{prefix}.sell": DEFAULTS[SELL]}
    step, end = pd.Timedelta(minutes=step_minutes), days[1] + timedelta(days=1)
    check_shape("the template", (end - days[0]) // step.to_pytimedelta(), len(first_row))
    time = pd.date_range(days[0], end, freq=step, inclusive="left", name="time")
    if len(time) < 2:
        raise InputError(
            f"one row would not show its step: give several days, or fewer {named('step_minutes')}"
        )
    return pd.DataFrame(np.tile(list(first_row.values()), (len(time), 1)), time, list(first_row))


def _elements(rows: pd.DataFrame) -> pd.Series:
    """Label each element by its name, or by its index if the name is shared or could be misread."""
    names = rows.reindex(columns=["name"])["name"].fillna("").astype(str).str.strip()
    plain = names.str.fullmatch(r"[\w .,:#+&'-]*[^\W\d][\w .,:#+&'-]*")
    plain &= ~names.map(price_units_in).astype(bool)
    return names.where(plain & ~names.map(fold).duplicated(keep=False), rows.index.astype(str))
