"""OpenDSS's own power flow: at the stated powers, and at any step of the shapes."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hadmm_pp.io.grids.opendss.feeder import elements
from hadmm_pp.io.tabular.files import check_shape
from hadmm_pp.model.errors import InputError

_CONSTANT_POWER = {"model": "1", "vminpu": "0", "vmaxpu": "100"}
# For each class: the settings that give constant power, and OpenDSS's default band for it.
_MODELS = {
    "load": (_CONSTANT_POWER | {"vlowpu": "0"}, (0.95, 1.05)),
    "generator": (_CONSTANT_POWER, (0.9, 1.1)),
    "pvsystem": (_CONSTANT_POWER, (0.9, 1.1)),
}


class Shape(NamedTuple):
    """Multipliers for each step, or with `actual` kW and kvar."""

    p: np.ndarray
    q: np.ndarray | None
    actual: bool


class Simulation:
    """Sets a circuit to constant power, as in `runpp_3ph`, and idle batteries, and solves it.

    All shapes are put on the shortest of their steps and over the longest of their spans.

    Attributes:
        steps: The number of steps, or 0 if no element has a shape.
        hours: The length of a step.
        shapes: By the full name of each element that follows one.
        models: By full name, the `model` that the script gives each load and generator.
        states_band: Whether it gives any of them a `vminpu` or `vmaxpu`.
    """

    def __init__(self, dss: Any, mode: str, switches_act: bool, source: str) -> None:
        self._dss, self._mode, self._source = dss, mode, source
        self._settings: dict[str, dict[str, str]] = {}
        self.states_band, self.steps, self.hours = False, 0, 1.0
        value, shape_names = dss.Properties.Value, {}
        for kind, (constant, band) in _MODELS.items():
            for name in elements(dss, kind):
                self._settings[f"{kind}.{name}"] = {key: value(key) for key in constant}
                self.states_band |= (float(value("vminpu")), float(value("vmaxpu"))) != band
                shape = value(mode) or value("daily") or value("yearly")
                if shape and not value(mode):
                    value(mode, shape)
                if shape and (kind == "pvsystem" or value("status").lower() != "fixed"):
                    shape_names[f"{kind}.{name}"] = shape
            dss(f"batchedit {kind}..* {' '.join(map('='.join, constant.items()))}")
        dss("batchedit storage..* state=idling %idlingkw=0 kvar=0")
        self.models = {name: int(stated["model"]) for name, stated in self._settings.items()}
        shapes = self._on_common_steps(set(shape_names.values()))
        self.shapes = {name: shapes[shape] for name, shape in shape_names.items()}
        dss(f"set mode=snapshot controlmode={'static' if switches_act else 'off'}")
        dss("set tolerance=1e-9 maxiterations=200")
        self._solve("at the stated powers")

    def _on_common_steps(self, names: set[str]) -> dict[str, Shape]:
        """Resample the shapes, in OpenDSS too. A value lasts its step; a short shape repeats."""
        if not names:
            return {}
        api = self._dss.LoadShape
        given = {name: _shape(api, name) for name in names}
        self.hours = min(hours for _, hours in given.values())
        span = max(len(shape.p) * hours for shape, hours in given.values())
        self.steps = round(span / self.hours)
        check_shape("the load shapes", self.steps, len(names))
        middles, shapes = self.hours * (np.arange(self.steps) + 0.5), {}
        for name, ((p, q, actual), hours) in given.items():
            rows = (middles // hours).astype(int) % len(p)
            shapes[name] = Shape(p[rows], None if q is None else q[rows], actual)
            api.Name(name)
            if api.HrInterval() != self.hours:
                api.Npts(self.steps)
                api.HrInterval(self.hours)
                api.PMult(p[rows])
                if len(api.QMult()) > 1:
                    api.QMult((0 * p if q is None else q)[rows])
        return shapes

    def _solve(self, when: str) -> None:
        self._dss.Solution.Solve()
        if not self._dss.Solution.Converged():
            raise InputError(
                f"OpenDSS's own power flow of {self._source} does not converge {when}, with loads "
                "of constant power: check the source's basekv, and that the feeder can carry them"
            )

    def solved(self, steps: range | list[int]) -> Iterator[int]:
        """Solve at each of these steps. Without shapes, that is at the stated powers."""
        if self.steps:
            self._dss(f"set mode={self._mode} number=1 controlmode=off")
            self._dss.Solution.StepSize(3600 * self.hours)
        for step in steps:
            self._dss.Solution.DblHour(step * self.hours)
            self._solve(f"at step {step + 1} of its shapes")
            yield step

    def restore_models(self) -> None:
        """Give loads and generators the script's own dependence on voltage again."""
        for name, settings in self._settings.items():
            self._dss.Circuit.SetActiveElement(name)
            for key, value in settings.items():
                self._dss.Properties.Value(key, value)


def _shape(api: Any, name: str) -> tuple[Shape, float]:
    """A shape as the script gives it, and the hours of its step."""
    api.Name(name)
    p, q, hours = np.array(api.PMult()), np.array(api.QMult()), api.HrInterval()
    if not hours:  # points at given hours, between which OpenDSS interpolates
        times, hours = np.array(api.TimeArray()), 0.25
        ends = np.arange(hours, times[-1] + hours / 2, hours)
        p, q = np.interp(ends, times, p), np.interp(ends, times, q) if len(q) == len(times) else q
    has_q = len(q) == len(p) and (len(q) > 1 or q.any())
    return Shape(p, q if has_q else None, api.UseActual()), hours
