"""From a command's arguments to a net and its profiles."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from hadmm_pp.cli.options import READING

if TYPE_CHECKING:
    import pandas as pd
    from pandapower import pandapowerNet

_TIME_SERIES = ("profiles", "prices", "setpoints", "forecast")  # options that name such files


def read_inputs(
    grid: str, options: dict[str, Any]
) -> tuple["pandapowerNet", "pd.DataFrame | None"]:
    """Read the files, taking their options out of `options`. What remains is the library's."""
    from hadmm_pp.io.devices import add_devices
    from hadmm_pp.io.grids import load_grid
    from hadmm_pp.io.profiles import read_profiles

    reading = {name: options.pop(name) for name in READING[1] if name in options}
    for name in _TIME_SERIES:
        if isinstance(options.get(name), Path):
            options[name] = read_profiles(options[name], **reading)
    net = load_grid(grid, taps=options.pop("taps", "ignore"))
    net = add_devices(net, ev=options.pop("ev", None), heat_pumps=options.pop("heat_pumps", None))
    return net, options.pop("profiles", None)
