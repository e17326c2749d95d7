"""The voltage variations and the unbalance that EN 50160:2010 allows, judged on every 7 days."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hadmm_pp.grid.pandapower.network import Network
from hadmm_pp.grid.pandapower.values import GridValues
from hadmm_pp.model.arrays import Bools, Floats

WEEK_HOURS = 168
_BAND_PU = (0.9, 1.1)
_UNBALANCE_PERCENT, _BALANCED_SHARE_PERCENT = 2.0, 95.0
_LOW_VOLTAGE_KV = 1.0
_BYTES_AT_ONCE = 16  # of packed flags, so 128 voltages


@dataclass(frozen=True)
class Rule:
    """A week must have `percent` of its steps in the band, and all within `always_pu`."""

    percent: float
    each_side_alone: bool
    always_pu: tuple[float, float]
    words: str


RULES = {
    "LV": Rule(
        95.0, False, (0.85, 1.1), "95 % of any 7 days within 10 %, and all within +10 % and -15 %"
    ),
    "MV": Rule(
        99.0,
        True,
        (0.85, 1.15),
        "99 % of any 7 days below +10 %, 99 % above -10 %, and all within 15 %",
    ),
}


def _most_in_a_week(flags: Bools, week: int) -> Floats:
    """For each column, the most flags that any `week` consecutive rows hold."""
    counts = np.cumsum(np.pad(flags, ((1, 0), (0, 0))), axis=0, dtype=np.int32)
    return (counts[week:] - counts[:-week]).max(axis=0)


def verdict(table: pd.DataFrame, hours: float) -> str:
    """The finding in a `Quality.table` of so many hours, which claims only what was checked."""
    by_phase = "unbalance_week_percent" in table
    if table.kept.all():
        checked = "voltage band and unbalance" if by_phase else "voltage band, in a balanced model"
        finding = f"kept for the {checked}"
    elif by_phase and (least := table.unbalance_week_percent.min()) < _BALANCED_SHARE_PERCENT:
        finding = (
            f"not kept, with an unbalance within {_UNBALANCE_PERCENT:g} % for {least:.2f} % of "
            f"the worst week, where {_BALANCED_SHARE_PERCENT:g} % are needed"
        )
    else:
        finding = "not kept"
    return finding + f", judged on {hours:g} h in place of a week" * (hours < WEEK_HOURS)


class Quality:
    """Takes a scan's voltages window by window, and keeps a few bits of each."""

    def __init__(self, network: Network, hours: float) -> None:
        self._own = (network.entries.quantity == "vm_pu").to_numpy()
        self._bus = network.entries["index"].to_numpy()[self._own]
        self._low_voltage = network.net.bus.vn_kv[self._bus].to_numpy() <= _LOW_VOLTAGE_KV
        self._week = max(round(WEEK_HOURS / hours), 1)
        self._lowest, self._highest = np.full(len(self._bus), np.inf), np.zeros(len(self._bus))
        self._outside: list[np.ndarray] = []
        self._unbalanced: list[np.ndarray] = []

    def add(self, values: GridValues, unbalance_percent: pd.DataFrame | None = None) -> None:
        if unbalance_percent is not None:
            by_bus = unbalance_percent[pd.unique(self._bus)].to_numpy()
            self._unbalanced.append(np.packbits(~(by_bus <= _UNBALANCE_PERCENT), axis=1))
        vm_pu = values.data[self._own].T
        self._lowest = np.minimum(self._lowest, vm_pu.min(axis=0))
        self._highest = np.maximum(self._highest, vm_pu.max(axis=0))
        self._outside.append(np.packbits([~(vm_pu >= _BAND_PU[0]), vm_pu > _BAND_PU[1]], axis=2))

    def table(self) -> pd.DataFrame:
        """A row for each bus, by its worst phase. Data of less than a week count as one."""
        packed = np.concatenate(self._outside, axis=1)
        steps, week = packed.shape[1], min(self._week, packed.shape[1])
        total, both, one_side = np.zeros((3, 8 * packed.shape[2]))
        for first in range(0, packed.shape[2], _BYTES_AT_ONCE):
            if (part := packed[:, :, first : first + _BYTES_AT_ONCE]).any():
                below, above = np.unpackbits(part, axis=2).view(bool)
                span = slice(8 * first, 8 * first + below.shape[1])
                total[span] = (below | above).sum(axis=0)
                both[span] = _most_in_a_week(below | above, week)
                one_side[span] = np.maximum(*(_most_in_a_week(f, week) for f in (below, above)))
        count, names = len(self._bus), np.where(self._low_voltage, "LV", "MV")
        weekly, kept = np.empty(count), np.empty(count, bool)
        for name, rule in RULES.items():
            outside = (one_side if rule.each_side_alone else both)[:count]
            percent, (least, most), own = (
                100 * (week - outside) / week,
                rule.always_pu,
                names == name,
            )
            always = (self._lowest >= least) & (self._highest <= most)
            weekly[own], kept[own] = percent[own], (always & (percent >= rule.percent))[own]
        columns = {
            "min_vm_pu": self._lowest,
            "max_vm_pu": self._highest,
            "within_percent": 100 * (steps - total[:count]) / steps,
            "worst_week_percent": weekly,
            "kept": kept,
            "rule": names.astype(object),
        }
        worst = dict.fromkeys(columns, "min") | {"max_vm_pu": "max", "rule": "first"}
        table = pd.DataFrame(columns, pd.Index(self._bus, name="bus"))
        table = table.groupby(level="bus", sort=False).agg(worst)
        if self._unbalanced:
            table["unbalance_week_percent"] = self._balanced_percent(week)[: len(table)]
            table["kept"] &= table.unbalance_week_percent >= _BALANCED_SHARE_PERCENT
        return table

    def _balanced_percent(self, week: int) -> Floats:
        """For each bus, the share of its worst week in which the unbalance is within the limit."""
        packed = np.concatenate(self._unbalanced)
        parts = np.array_split(packed, -(-packed.shape[1] // _BYTES_AT_ONCE), axis=1)
        steps = [_most_in_a_week(np.unpackbits(part, axis=1).view(bool), week) for part in parts]
        return 100 * (week - np.concatenate(steps)) / week
