"""What a feeder's loads, generators and sources do at each step of their shapes."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

from hadmm_pp.grid.opendss.commands import NAME
from hadmm_pp.grid.opendss.engine import elements
from hadmm_pp.io.tabular.dates import DEFAULT_DAY
from hadmm_pp.io.tabular.files import check_shape
from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.notes import note

_LONGEST_FROM_DEFAULT_DAY_H = 24 * 31
_BETWEEN_POINTS_H = 0.25  # the step for a shape whose points have hours of their own


class Profile(NamedTuple):
    """A cell of the net that is `factor` times the column `curve` of `Shapes`."""

    table: str
    column: str
    row: int
    curve: str
    factor: float


def shape_of(dss: Any, mode: str) -> str:
    """The name of the shape that the active element follows in a mode, or ""."""
    return str(dss.Properties.Value(mode) or dss.Properties.Value("daily")).lower()


class Shapes:
    """The shapes in use, on the shortest of their steps and over the longest of their spans.

    Attributes:
        steps: Their number, or 0 if no element has a shape.
        hours: The length of a step.
    """

    def __init__(self, dss: Any, mode: str) -> None:
        self._dss, self.mode, self.steps, self.hours = dss, mode, 0, 1.0
        self.profiles: list[Profile] = []
        self._curves: dict[str, Floats] = {}
        kinds = ("load", "generator", "pvsystem", "vsource")
        names = {shape_of(dss, mode) for kind in kinds for _ in elements(dss, kind)} - {""}
        api, spans = dss.LoadShape, []
        for name in names:
            api.Name(name)
            interval = api.HrInterval()
            span = api.Npts() * interval if interval else api.TimeArray()[-1]
            spans.append((interval or _BETWEEN_POINTS_H, span))
        if spans:
            self.hours = min(interval for interval, _ in spans)
            self.steps = max(round(max(span for _, span in spans) / self.hours), 1)
            check_shape("the load shapes", self.steps, len(names))
        self._ends = np.arange(1, self.steps + 1) * (3600 * self.hours) / 3600
        self._actual = {name: self._sample(name) for name in names}

    def _sample(self, name: str) -> bool:
        """Add a shape's curves as OpenDSS takes them, and say whether they are actual values."""
        api = self._dss.LoadShape
        api.Name(name)
        p, q, actual = np.array(api.PMult()), np.array(api.QMult()), bool(api.UseActual())
        has_q = len(q) == len(p) and (len(q) > 1 or q.any())
        for part, values in (("p", p), ("q", q))[: 1 + has_q]:
            if interval := api.HrInterval():
                curve = values[(np.round(self._ends / interval).astype(int) - 1) % len(values)]
            else:
                hours = np.array(api.TimeArray())
                late = self._ends > hours[-1]
                curve = np.interp(np.where(late, self._ends % hours[-1], self._ends), hours, values)
            self._curves[f"{name} {part}"] = curve
        return actual

    def follow_load(self, row: int, name: str, mva: complex, share: float, with_q: bool) -> None:
        """`mva` is its power without the shape, of which only a `share` is connected."""
        p, q = f"{name} p", f"{name} q" if f"{name} q" in self._curves else f"{name} p"
        if self._actual[name]:
            mva = complex(1, 1 if q != p else mva.imag / (mva.real or 1)) / 1e3
        self.profiles.append(Profile("load", "p_mw", row, p, share * mva.real))
        if with_q:
            self.profiles.append(Profile("load", "q_mvar", row, q, share * mva.imag))

    def follow_sources(self, net: pandapowerNet) -> None:
        for row, name in net.ext_grid[NAME].items():
            self._dss.Circuit.SetActiveElement(name)
            if shape := shape_of(self._dss, self.mode):
                value = self._dss.Properties.Value
                unit = float(value("pu")) * (float(value("basekv")) if self._actual[shape] else 1)
                factor = net.ext_grid.vm_pu[row] / unit
                self.profiles.append(Profile("ext_grid", "vm_pu", row, f"{shape} p", factor))

    def follow_generators(self, net: pandapowerNet, shares: dict[int, float]) -> None:
        """Inverters are not linear in their shapes, so OpenDSS gives their power at each step."""
        if not (self.steps and len(net.sgen)):
            return
        check_shape("the load shapes", self.steps, 2 * len(net.sgen))
        dss, rows = self._dss, dict(zip(net.sgen[NAME], net.sgen.index, strict=True))
        mva = np.zeros((self.steps, net.sgen.index.max() + 1), complex)
        for step in self.shown(range(self.steps)):
            for name, power in generation_mva(dss).items():
                if name in rows:
                    mva[step, rows[name]] = power
        for name, row in rows.items():
            for column, part in (("p_mw", mva.real), ("q_mvar", mva.imag)):
                self._curves[f"{name} {column}"] = part[:, row]
                self.profiles.append(Profile("sgen", column, row, f"{name} {column}", shares[row]))

    def shown(self, steps: range | list[int]) -> Iterator[int]:
        """Set OpenDSS's clock to each of these steps. Without shapes, it stays in a snapshot."""
        if self.steps:
            self._dss(f"set mode={self.mode} number=1 controlmode=off")
        for step in steps:
            self._dss.Solution.DblHour(self._ends[step] if self.steps else 0.0)
            yield step

    def tables(self) -> Iterator[tuple[tuple[str, str], pd.DataFrame]]:
        """The `profiles` of each column of the net."""
        if self.profiles:
            yield from pd.DataFrame(self.profiles).groupby(["table", "column"], sort=False)

    def at(self, steps: list[int]) -> pd.DataFrame:
        """Some steps as profiles, without their time."""
        columns = {
            f"{each.table}.{each.row}.{each.column}": each.factor * self._curves[each.curve][steps]
            for each in self.profiles
        }
        return pd.DataFrame(columns, pd.date_range(DEFAULT_DAY, periods=len(steps), freq="h"))

    def peaks(self, table: str) -> dict[int, float]:
        """The largest apparent power of each of a table's elements that have a profile."""
        squares: dict[int, Floats] = {}
        for each in (each for each in self.profiles if each.table == table):
            square = (each.factor * self._curves[each.curve]) ** 2
            squares[each.row] = squares.get(each.row, 0.0) + square
        return {row: float(np.sqrt(square.max())) for row, square in squares.items()}

    def extreme_steps(self) -> list[int]:
        """Those with the most and the least net consumption."""
        total = np.zeros(max(self.steps, 1))
        for (table, column), rows in self.tables():
            for curve, factor in rows.groupby("curve").factor.sum().items():
                total += (
                    (column == "p_mw")
                    * (1 if table == "load" else -1)
                    * factor
                    * self._curves[curve]
                )
        return sorted({int(total.argmin()), int(total.argmax())})

    def add_to(self, net: pandapowerNet) -> None:
        """Give the net a `ConstControl` for each column that follows a shape."""
        if not self.profiles:
            return
        is_short = self.steps * self.hours <= _LONGEST_FROM_DEFAULT_DAY_H
        start = DEFAULT_DAY if is_short else DEFAULT_DAY.replace(month=1, day=1)
        step = pd.Timedelta(hours=self.hours).round("ms")
        time = pd.date_range(start, periods=self.steps, freq=step)
        for (table, column), rows in self.tables():
            data = DFData(pd.DataFrame({name: self._curves[name] for name in rows.curve}, time))
            index, curves = rows.row.tolist(), rows.curve.tolist()
            ConstControl(net, table, column, index, curves, data, rows.factor.to_numpy())
        note(
            "opendss_shapes",
            f"the load shapes have no date: they are {self.steps} steps of {60 * self.hours:g} min "
            f"from {start}",
            routine=True,
        )


def generation_mva(dss: Any) -> dict[str, complex]:
    """What each generator and PV system gives at OpenDSS's present time, within its band."""
    dss.YMatrix.LoadsNeedUpdating(True)
    dss.YMatrix.GetPCInjCurr()
    return {
        f"{kind}.{each.Name().lower()}": complex(each.kW(), each.kvar()) / 1e3
        for kind, api in (("generator", dss.Generators), ("pvsystem", dss.PVsystems))
        for each in api
    }
