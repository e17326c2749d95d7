"""Load a grid by catalogue name, SimBench code or file."""

import os
import random
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

import numpy as np
import pandapower.networks
import pandas as pd
from pandapower import pandapowerNet

from hadmm_pp.grid.net_columns import labels_of, numbers
from hadmm_pp.io.catalogue import RECIPES, Recipe, catalogue
from hadmm_pp.io.grids.caveats import repeat_attached
from hadmm_pp.io.grids.files import read_grid
from hadmm_pp.io.grids.simbench_codes import load_simbench
from hadmm_pp.model.errors import InputError, did_you_mean, some
from hadmm_pp.model.keywords import named, public
from hadmm_pp.model.notes import note

_SIMBENCH_CODE = re.compile(r"\d-(complete_data|(EHV|HV|MV|LV)+)-.*-(no_)?sw", re.IGNORECASE)
_POWER_BOUNDS = ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")


@public
def load_grid(
    source: str | os.PathLike[str], *, taps: Literal["ignore", "apply"] = "ignore"
) -> pandapowerNet:
    """Load a catalogue grid, a SimBench code, or a file of pandapower, OpenDSS or MATPOWER.

    A catalogue grid comes without the placeholders that bound its external grids and generators.

    Args:
        source: The name, code or path.
        taps: For transformers that have a tap position but no `tap_changer_type`, as SimBench's
            do. pandapower ignores their position; "apply" makes them ratio tap changers.

    Returns:
        A pandapower net.
    """
    if taps not in ("ignore", "apply"):
        raise InputError(f'{named("taps")} must be "ignore" or "apply", not {taps!r}')
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a grid is given by name or path, not as {type(source).__name__}")
    name = os.fspath(source).strip()
    if name.lower() in RECIPES:
        net = _as_benchmark(_build(RECIPES[name.lower()]), name.lower())
    elif _SIMBENCH_CODE.fullmatch(name):
        net = _as_benchmark(load_simbench(name), name)
    elif Path(name).suffix.lower() in (".dss", ".txt"):
        from hadmm_pp.io.grids.opendss import read_feeder

        net = read_feeder(Path(source))
    elif Path(name).suffix.lower() in (".m", ".mat"):
        from hadmm_pp.io.grids.matpower import read_case

        net = read_case(Path(source))
    elif os.path.exists(source) or Path(name).suffix or os.sep in name:
        net = read_grid(source)
    else:
        hint = did_you_mean(name, list(catalogue().index))
        raise InputError(
            f"{name!r} is neither a file nor a known grid{hint}; `hadmm-pp grids` lists them"
        )
    if taps == "apply":
        _apply_taps(net)
    return net


def _build(recipe: Recipe) -> pandapowerNet:
    # Kerber's grids draw their cable types from the global generator.
    state = random.getstate()
    random.seed(0)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            return getattr(pandapower.networks, recipe.function)(**recipe.arguments)
    finally:
        random.setstate(state)


def _as_benchmark(net: pandapowerNet, name: str) -> pandapowerNet:
    """Mark a catalogue grid, drop its placeholder bounds, and make its batteries controllable."""
    net["benchmark"] = name
    for rows in (net.ext_grid, net.gen):
        rows[rows.columns.intersection(_POWER_BOUNDS)] = np.nan
    if len(net.storage):  # pandapower would fill in False as soon as the user adds one
        net.storage["controllable"] = True
    return net


def lacks_tap_changer_type(rows: pd.DataFrame) -> np.ndarray:
    return np.isin(labels_of(rows, "tap_changer_type"), ("", "None", "nan"))


def with_ratio_taps(rows: pd.DataFrame, chosen: np.ndarray) -> pd.DataFrame:
    types = rows.reindex(columns=["tap_changer_type"]).tap_changer_type.astype(object)
    return rows.assign(tap_changer_type=types.mask(chosen, "Ratio"))


def _ignored_taps(net: pandapowerNet) -> Iterator[tuple[str, np.ndarray]]:
    """Each table with taps that are off neutral and that pandapower ignores, and their rows."""
    for table in ("trafo", "trafo3w"):
        rows = net[table]
        steps = numbers(rows, "tap_pos") - numbers(rows, "tap_neutral")
        moved = abs(steps * numbers(rows, "tap_step_percent")) > 0
        if (ignored := moved & lacks_tap_changer_type(rows)).any():
            yield table, ignored


def _apply_taps(net: pandapowerNet) -> None:
    ignored = dict(_ignored_taps(net))
    for table, marked in ignored.items():
        net[table] = with_ratio_taps(net[table], marked)
        which = f"{table} {some(net[table].index[marked])}"
        note(
            "taps_applied",
            f"the tap position of {which} is applied, as a ratio tap changer",
            routine=True,
        )
    if not ignored:
        note(
            "no_taps_to_apply",
            f'{named("taps")} "apply" changes nothing: no transformer has an ignored tap position',
        )


def note_reading(net: pandapowerNet) -> None:
    """Repeat the notes from reading the net's file, and name the tap positions without effect."""
    repeat_attached(net)
    for table, marked in _ignored_taps(net):
        which = f"the tap position of {table} {some(net[table].index[marked])}"
        note(
            "taps_ignored",
            f"{which} is ignored, as pandapower ignores it without a tap_changer_type: set that "
            f'to "Ratio", or {named("taps")} to "apply" when the grid is loaded',
            caveat="" if net.get("benchmark") else f"without {which}",
            routine=bool(net.get("benchmark")),
        )
