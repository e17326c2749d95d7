"""Further power at some buses of a case, and how far it takes each limit."""

import numpy as np
import pandas as pd

from hadmm_pp.cases.added_storage import AddedStorage
from hadmm_pp.cases.case import Case
from hadmm_pp.engine.connections import PER_MW
from hadmm_pp.grid.meters import prosumers
from hadmm_pp.grid.series import NetSeries
from hadmm_pp.grid.tariffs import connection_limits
from hadmm_pp.model.arrays import Floats, Ints
from hadmm_pp.model.notes import collect

LIMIT = ["element", "index", "limit"]


class Probes(AddedStorage):
    """`limits` names the grid's lower limits, its upper ones, and then those of its connections.

    Attributes:
        metered: The buses of the last, whose import limits come before their export limits.
    """

    def __init__(self, case: Case, buses: Ints, phase: Ints | int, connection: np.ndarray) -> None:
        super().__init__(case, buses, phase, connection)
        network = self.network = self.powerflow.network
        with collect(quiet=True):  # the notes are those of the case
            self._meters = prosumers(network)
        stated = self.connection = connection_limits(case.net, self._meters.table, case.profiles)
        self.metered = stated.bus[stated.first] if stated else np.zeros(0, np.int64)
        entries = network.entries
        parts = [entries.assign(limit=side + entries.quantity) for side in ("min_", "max_")]
        parts += [
            pd.DataFrame({"element": "bus", "index": self.metered, "limit": limit, "phase": ""})
            for limit in ("max_import_mw", "max_export_mw")
            if stated
        ]
        self.limits = pd.concat(parts, ignore_index=True)[[*LIMIT, "phase"]]
        self.limits.loc[self.limits.element == "switch", "limit"] = "in_ka"

    def at_grid(self, values: Floats) -> Floats:
        """`[limit, step]`: the violations of the grid's `limits`, from the values by entry."""
        low, high, unit = self.network.entry_bounds
        return np.vstack([(low - values) * unit, (values - high) * unit])

    def at_connections(self, series: NetSeries, steps: slice) -> Floats:
        """The same for the connections, in one of its `series` over these steps of the case."""
        if not (stated := self.connection):
            return np.zeros((0, len(series.time)))
        power_mw = stated.bus_mw(self._meters.power_mw(series))
        imports, exports = (
            most[stated.first, steps] for most in (stated.max_import_mw, stated.max_export_mw)
        )
        return PER_MW * np.vstack([power_mw - imports, -power_mw - exports])
