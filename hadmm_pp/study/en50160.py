"""The voltage variations and the unbalance that EN 50160:2010 allows, judged on every 7 days."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from hadmm_pp.grid.network import Network
from hadmm_pp.grid.values import GridValues
from hadmm_pp.model.arrays import Bools, Ints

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
        self._last_week = np.zeros((columns, week), bool)
        self._in_last_week, self.most, self.total = np.zeros((3, columns), np.int64)

    def add(self, flagged: Ints, flags: Bools) -> None:
        """Take the next steps, as `[column, step]` for the only columns that may be `flagged`."""
        active, steps = np.union1d(flagged, np.flatnonzero(self._in_last_week)), flags.shape[1]
        entering = np.zeros((len(active), steps), bool)
        entering[active.searchsorted(flagged)] = flags
        both = np.hstack([self._last_week[active], entering])
        leaving, self._last_week[active] = both[:, :steps], both[:, steps:]
        changes = np.cumsum(entering.astype(np.int8) - leaving, axis=1)
        self.most[active] = np.maximum(
            self.most[active], self._in_last_week[active] + changes.max(axis=1)
        )
        self._in_last_week[active] += changes[:, -1]
        self.total[flagged] += flags.sum(axis=1)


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
        lowest, highest = values.ends[self._is_voltage].T
        self._lowest = np.minimum(self._lowest, lowest)
        self._highest = np.maximum(self._highest, highest)
        leaving = np.flatnonzero(~(lowest >= _BAND_PU[0]) | (highest > _BAND_PU[1]))
        vm_pu = values.data[np.flatnonzero(self._is_voltage)[leaving]]
        below, above = ~(vm_pu >= _BAND_PU[0]), vm_pu > _BAND_PU[1]
        self._below.add(leaving, below)
        self._above.add(leaving, above)
        self._outside.add(leaving, below | above)
        if unbalance_percent is not None:
            flags = ~(unbalance_percent.to_numpy().T <= _UNBALANCE_PERCENT)
            column, flagged = (
                self._bus.unique().get_indexer(unbalance_percent.columns),
                flags.any(1),
            )
            self._unbalanced.add(column[flagged], flags[flagged])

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
