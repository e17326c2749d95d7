"""The voltage variations and the unbalance that EN 50160:2010 allows, judged on every 7 days."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from hadmm_pp.grid.network import Network
from hadmm_pp.grid.values import GridValues
from hadmm_pp.model.arrays import Bools

WEEK_HOURS = 168
_BAND_PU = (0.9, 1.1)
_UNBALANCE_PERCENT, _BALANCED_SHARE_PERCENT = 2.0, 95.0
_LOW_VOLTAGE_KV = 1.0


class Rule(NamedTuple):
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


class _Tally:
    """Counts each column's flagged steps: in `total`, and the `most` in any `week` of steps."""

    def __init__(self, week: int, columns: int) -> None:
        self._last_week = np.zeros((week, columns), bool)
        self._in_last_week, self.most, self.total = np.zeros((3, columns), np.int64)

    def add(self, flags: Bools) -> None:
        """Take the next steps, as `[step, column]`."""
        leaving, self._last_week = np.split(np.vstack([self._last_week, flags]), [len(flags)])
        counts = self._in_last_week + np.cumsum(flags.astype(np.int8) - leaving, axis=0)
        self._in_last_week = counts[-1]
        self.most = np.maximum(self.most, counts.max(axis=0))
        self.total += flags.sum(axis=0)


def verdict(table: pd.DataFrame, hours: float) -> str:
    """A `Quality.table` in words, which claim only what was checked. It covers so many `hours`."""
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
    """Judges a scan's voltages, which arrive window by window. Less than a week counts as one."""

    def __init__(self, network: Network, hours: float, steps: int) -> None:
        self._is_voltage = (network.entries.quantity == "vm_pu").to_numpy()
        self._bus = pd.Index(network.entries["index"][self._is_voltage], name="bus")
        self._low_voltage = network.net.bus.vn_kv[self._bus].to_numpy() <= _LOW_VOLTAGE_KV
        self._steps, self._by_phase, count = steps, network.phases > 1, len(self._bus)
        self._week = min(max(round(WEEK_HOURS / hours), 1), steps)
        self._lowest, self._highest = np.full(count, np.inf), np.zeros(count)
        self._below, self._above, self._outside = (_Tally(self._week, count) for _ in range(3))
        self._unbalanced = _Tally(self._week, self._bus.nunique())

    def add(self, values: GridValues, unbalance_percent: pd.DataFrame | None) -> None:
        vm_pu = values.data[self._is_voltage].T
        self._lowest = np.minimum(self._lowest, vm_pu.min(axis=0))
        self._highest = np.maximum(self._highest, vm_pu.max(axis=0))
        below, above = ~(vm_pu >= _BAND_PU[0]), vm_pu > _BAND_PU[1]
        self._below.add(below)
        self._above.add(above)
        self._outside.add(below | above)
        if unbalance_percent is not None:
            by_bus = unbalance_percent.reindex(
                columns=self._bus.unique(), fill_value=0.0
            ).to_numpy()
            self._unbalanced.add(~(by_bus <= _UNBALANCE_PERCENT))

    def table(self) -> pd.DataFrame:
        """A row for each bus, by its worst phase."""
        names = np.where(self._low_voltage, "LV", "MV").astype(object)
        rules = pd.DataFrame([RULES[name] for name in names])
        least, most = np.transpose(rules.always_pu.tolist())
        one_side = np.maximum(self._below.most, self._above.most)
        outside = np.where(rules.each_side_alone, one_side, self._outside.most)
        weekly = 100 * (self._week - outside) / self._week
        columns = {
            "min_vm_pu": self._lowest,
            "max_vm_pu": self._highest,
            "within_percent": 100 * (self._steps - self._outside.total) / self._steps,
            "worst_week_percent": weekly,
            "kept": (self._lowest >= least) & (self._highest <= most) & (weekly >= rules.percent),
            "rule": names,
        }
        worst = dict.fromkeys(columns, "min") | {"max_vm_pu": "max", "rule": "first"}
        table = pd.DataFrame(columns).groupby(self._bus, sort=False).agg(worst)
        if self._by_phase:
            balanced = 100 * (self._week - self._unbalanced.most) / self._week
            table["unbalance_week_percent"] = balanced
            table["kept"] &= balanced >= _BALANCED_SHARE_PERCENT
        return table
