"""The power of a plant in a file of PVGIS, scaled to a net's generators."""

import re

import numpy as np
from pandapower import pandapowerNet

from hadmm_pp.grid.net_columns import numbers
from hadmm_pp.io.series.synthetic import shape_kinds
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.notes import note

_NAME = re.compile(r"PVGIS(?: (?P<kwp>\d+(\.\d+)?) kWp)? \[MW\]")


def is_plant(name: str) -> bool:
    return _NAME.fullmatch(name) is not None


def factors(net: pandapowerNet, name: str, taken: set[str]) -> dict[str, float]:
    """For each PV generator that has no column, what the plant's power is multiplied by."""
    free = [f"sgen.{index}.p_mw" not in taken for index in net.sgen.index]
    rows = net.sgen[np.array(free, bool) & (shape_kinds(net.sgen, "sgen") == "pv")]
    if rows.empty:
        raise InputError("the net has no PV sgen without a column that could take PVGIS's power")
    match = _NAME.fullmatch(name)
    kwp = float(match["kwp"]) if match and match["kwp"] else 0.0
    p_mw = numbers(rows, "p_mw")
    peak_mw = np.where(p_mw > 0, p_mw, numbers(rows, "sn_mva"))
    # 1 kWp is PVGIS's default, which stands for any size.
    if len(rows) == 1 and kwp != 1 and not (kwp and peak_mw[0] > 0):
        note("pvgis_power", f"the PVGIS power is used for sgen {rows.index[0]}")
        return {f"sgen.{rows.index[0]}.p_mw": 1.0}
    if not kwp:
        raise InputError(
            "the PVGIS file states no kWp, so its power cannot be scaled to several generators: "
            "keep the lines above its table"
        )
    if (unrated := ~(peak_mw > 0)).any():
        raise InputError(f"sgen {some(rows.index[unrated])}: PVGIS's power needs p_mw or sn_mva")
    note(
        "pvgis_power",
        f"PVGIS's power of {kwp:g} kWp is scaled to each sgen {some(rows.index)}, "
        "with its p_mw, or else its sn_mva, as its peak power",
    )
    return {f"sgen.{i}.p_mw": 1e3 * mw / kwp for i, mw in zip(rows.index, peak_mw, strict=True)}
