"""The customers' limits and what sets them, as arrays and as the data of `static/bands.js`."""

import numpy as np
import pandas as pd

from hadmm_pp.model.arrays import Floats, Ints
from hadmm_pp.report.pages.packing import Json, listed, packed
from hadmm_pp.report.studies import Envelopes
from hadmm_pp.report.wording import limit_name, noun, power_unit

_OTHERS = {
    "devices": "own devices",
    "connection": "connection limit",
    "switchgear": "assumed switchgear",
    "power flow": "power flow that diverges or jumps",
}
_SHADES = 5


def shade_edges(limits: Floats) -> list[float | None]:
    """Round limits between the map's shades, which about equally many of these have."""
    shown = limits[limits >= 0.01]
    quantiles = np.quantile(shown, np.arange(1, _SHADES) / _SHADES) if len(shown) else [0.01]
    return listed(np.unique([float(f"{each:.2g}") for each in quantiles]), 2)


class Bands:
    """Tables are `[import or export, customer, step]`, and powers are in the `unit`.

    Attributes:
        cause: For each of the `limits`, its row in `causes`.
        causes: As in `EnvelopeContext`, with the `words` for each limit, and its whole `text`.
        by_grid: Marks the limits that one of the grid's sets.
    """

    def __init__(self, envelopes: Envelopes) -> None:
        context, shape = envelopes.context, (2, -1, len(envelopes.limits))
        self.buses, self.hours = context.buses, context.hours
        limits_mw = envelopes.limits.to_numpy().T.reshape(shape)
        self.factor, prefix = power_unit(float(np.median(limits_mw.max(axis=(0, 2)))))
        self.limits, self.unit = self.factor * limits_mw, prefix + "W"
        self._uncontrolled = self.factor * context.uncontrolled_mw
        cause, names = pd.factorize(envelopes.set_by.to_numpy().T.ravel())
        rows = context.causes.loc[names]
        words = [
            limit_name(limit) + f" of phase {phase}" * bool(phase) if limit else _OTHERS[name]
            for name, limit, phase in zip(names, rows.limit, rows.phase, strict=True)
        ]
        words = [each.replace("phase n", "the neutral") for each in words]
        text = [
            f"{noun(element)} {index}, " * bool(element) + each
            for element, index, each in zip(rows.element, rows["index"], words, strict=True)
        ]
        self.cause, self.causes = cause.reshape(shape), rows.assign(words=words, text=text)
        self.by_grid = (rows.element != "").to_numpy()[self.cause]

    def text(self, power: float) -> str:
        return f"{power:,.2f} {self.unit}"

    def hours_by_cause(self, side: int) -> pd.Series:
        """By `(customer, cause)`, for how long that sets this side's limit."""
        customer = np.arange(len(self.buses))[:, None]
        keys, steps = np.unique(customer * len(self.causes) + self.cause[side], return_counts=True)
        index = pd.MultiIndex.from_arrays(
            np.divmod(keys, len(self.causes)), names=["customer", "cause"]
        )
        return pd.Series(self.hours * steps, index)

    def data(self, held: Ints) -> Json:
        """The steps that the map has `held`, and then a column with each narrowest limit of all.

        The map opens where the grid sets the most limits, on the narrowest of those.
        """
        narrowest = self.limits.argmin(axis=2, keepdims=True)
        limits, cause = (
            np.concatenate([table[..., held], np.take_along_axis(table, narrowest, 2)], axis=2)
            for table in (self.limits, self.cause)
        )
        shown, by_grid = self.limits[..., held], self.by_grid[..., held]
        order = np.lexsort((shown.sum(axis=1).ravel(), -by_grid.sum(axis=1).ravel()))
        side, step = divmod(int(order[0]), shown.shape[2])
        customer = np.lexsort((shown[side, :, step], ~by_grid[side, :, step]))[0]
        return {
            "buses": self.buses.tolist(),
            "unit": self.unit,
            "hours": self.hours,
            "limits": [packed(each, 2) for each in limits],
            "setBy": [packed(each, 0) for each in cause],
            "uncontrolled": packed(self._uncontrolled[:, held], 2),
            "causes": self.causes[["element", "index", "words", "text"]].to_dict("records"),
            "edges": shade_edges(self.limits),
            "first": {"state": side, "step": int(held[step]), "bus": int(self.buses[customer])},
        }
