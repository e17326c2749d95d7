"""From cells to named series, by a reader for each layout. Nothing here knows of grids."""

from hadmm_pp.io.layouts.named_series import ABSENT, Cell, NamedSeries
from hadmm_pp.io.layouts.readers import from_cells, from_frame

__all__ = ["ABSENT", "Cell", "NamedSeries", "from_cells", "from_frame"]
