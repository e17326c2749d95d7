"""From a command's arguments to a net and its profiles."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd
    from pandapower import pandapowerNet


def read_inputs(
    grid: str, options: dict[str, Any]
) -> tuple["pandapowerNet", "pd.DataFrame | None"]:
    """Read the files, taking their options out of `options`. What remains is the library's."""
    from hadmm_pp.io.grids import load_grid
    from hadmm_pp.io.profiles import read_profiles

    net = load_grid(grid, taps=options.pop("taps", "ignore"))
    path = options.pop("profiles", None)
    return net, None if path is None else read_profiles(path)
