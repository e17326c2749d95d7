"""What a kind of device declares, and the view of its table that it reads."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hadmm_pp.devices.physics import ROUNDING_MWH, Physics
from hadmm_pp.model.arrays import Bools, Floats
from hadmm_pp.model.devices import Stores
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.settings import Settings


def column_of(rows: pd.DataFrame, column: str, default: float | Floats) -> Floats:
    """An optional numeric column, with gaps filled."""
    given = rows[column].to_numpy(float, na_value=np.nan) if column in rows else np.nan
    return np.where(np.isnan(given), default, given) + np.zeros(len(rows))


@dataclass(frozen=True)
class Table:
    """One table of devices over a horizon of steps that last `hours`.

    `profiles[column]` is `[row, step]`, and NaN where neither a profile nor the table has a value.
    """

    name: str
    rows: pd.DataFrame
    time: pd.DatetimeIndex
    hours: float
    profiles: Mapping[str, Floats]
    settings: Settings

    def column(self, column: str, default: float | Floats) -> Floats:
        try:
            return column_of(self.rows, column, default)
        except (TypeError, ValueError):
            raise InputError(f"{self.name}: {column} must hold numbers") from None

    def require(self, valid: Bools, rule: str) -> None:
        """Raise an error that names the rows which are not `valid` throughout."""
        bad = ~(valid.all(axis=1) if valid.ndim == 2 else valid)
        if bad.any():
            raise InputError(f"{self.name} {some(self.rows.index[bad])}: {rule}")

    def amount(self, column: str) -> Floats:
        """A column that must hold finite numbers from 0 up."""
        values = self.column(column, np.nan)
        self.require(np.isfinite(values) & (values >= 0), f"{column} must be 0 or more")
        return values

    def gains_h(self, default_percent: float) -> tuple[Floats, Floats]:
        """The change of stored energy in a step, in MWh per MW, for charging and discharging."""
        one_way = self._efficiency_percent("efficiency_percent", default_percent)
        charging, discharging = (self._efficiency_percent(c, one_way) / 100 for c in EFFICIENCIES)
        return self.hours * charging[:, None], self.hours / discharging[:, None]

    def _efficiency_percent(self, column: str, default: float | Floats) -> Floats:
        percent = self.column(column, default)
        self.require((percent > 1) & (percent <= 100), f"{column} must be above 1 and at most 100")
        return percent

    def tank(
        self,
        power_mw: tuple[Floats, Floats],
        gain_h: tuple[Floats, Floats],
        drain_mwh: Floats,
        end_soc_percent: float | None = None,
    ) -> Physics:
        """The physics of stores that have a battery's columns: `max_e_mwh`, `soc_percent`, etc."""
        empty, full = self.column("min_e_mwh", 0.0), self.amount("max_e_mwh")
        start = full * self.amount("soc_percent") / 100
        end = full * self.column("end_soc_percent", self.column("soc_percent", 0.0)) / 100
        if end_soc_percent is not None:
            end = full * end_soc_percent / 100
        loss = self.column("self_discharge_percent_per_day", 0.0) / 100
        inside = (empty - ROUNDING_MWH <= start) & (start <= full + ROUNDING_MWH)
        self.require(inside, "soc_percent must put it between min_e_mwh and max_e_mwh")
        self.require(end <= full + ROUNDING_MWH, "end_soc_percent must be at most 100")
        kept = np.clip(1 - loss, 0, None) ** (self.hours * len(self.time) / 24)
        self.require(
            (loss >= 0) & (kept > 1e-6),
            "self_discharge_percent_per_day must be 0 or more, and leave some energy by the end",
        )
        band, retention = (empty[:, None], full[:, None]), (1 - loss) ** (self.hours / 24)
        end = np.clip(end, empty, full)
        return Physics(
            power_mw,
            gain_h,
            band,
            start,
            retention,
            drain_mwh,
            end_mwh=end,
            most_end_mwh=end if self.settings.cyclic else np.inf,
            end_steps=(*(cut - 1 for cut in self.settings.cuts), -1),
        )


@dataclass(frozen=True, kw_only=True)
class Kind:
    """A kind of device with one state in time, whose setpoint is the column `p_mw`.

    Attributes:
        table: Its table in the net.
        plural: Its name in messages and plots.
        model: Its name in mosaik.
        physics: Checks the table, and gives its bounds and energy balance.
        uncontrolled: The power of these stores with no control, given their drain in MW.
        required: The columns that a user's table must have.
        optional: Those that it may have, beside `COMMON_COLUMNS`.
        profiles: The columns that may change with time.
        sessions: Whether a row is one visit, from `arrival` to `departure`. Otherwise it has a
            `soc_percent`.
        need: The demand that it serves, as named in the error if full power cannot meet it. A
            kind without one raises no error, and ends as full as it can.
        wears: Whether the energy that it gives costs `wear_eur_per_mwh`.
        in_pandapower: Whether pandapower's power flow knows the table.
    """

    table: str
    plural: str
    model: str
    physics: Callable[[Table], Physics]
    uncontrolled: Callable[[Stores, Floats], Floats]
    required: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    profiles: tuple[str, ...] = ()
    sessions: bool = False
    need: str | None = None
    wears: bool = False
    in_pandapower: bool = False


COMMON_COLUMNS = ("index", "name", "prosumer", "in_service", "min_e_mwh")
EFFICIENCIES = ("charge_efficiency_percent", "discharge_efficiency_percent")
SESSION_TIMES = ("arrival", "departure")
