"""Reading a net in the middle of a user's simulation: its powers, and whether its grid changed."""

import hashlib

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.toolbox import pp_elements

from hadmm_pp.cosim.devices import state_column
from hadmm_pp.devices import KINDS, added_tables
from hadmm_pp.devices.kind import column_of
from hadmm_pp.grid.series import power_tables, rows_of
from hadmm_pp.mpc.corrected_forecast import Measurements

# What may change from step to step while the grid stays the same.
_MEASURED = (
    *(
        (table, column)
        for table, (_, pairs) in power_tables().items()
        if table not in added_tables()
        for pair in pairs
        for column in filter(None, pair)
    ),
    ("load", "scaling"),
    ("sgen", "scaling"),
    ("ext_grid", "vm_pu"),
)


def measured(net: pp.pandapowerNet) -> Measurements:
    """The net's present values. A gap in an element out of service counts as zero."""
    values = {}
    for table, column in _MEASURED:
        if len(rows := rows_of(net, table)):
            unused = np.where(column_of(rows, "in_service", 1.0) > 0, np.nan, 0.0)
            values[table, column] = column_of(rows, column, unused)
    return values


def grid_state(net: pp.pandapowerNet) -> bytes:
    """A digest of every other number in the net's elements: taps, switches, ratings, limits."""
    digest = hashlib.sha256()
    for table in (table for table in added_tables() if len(rows_of(net, table))):
        varying = ["p_mw", state_column(table), *KINDS[table].profiles]
        rows = net[table].drop(columns=varying, errors="ignore")
        digest.update(pd.util.hash_pandas_object(rows).to_numpy().tobytes())
    for table in sorted(pp_elements(other_elements=False) | {"switch"}):
        rows = net.get(table)
        if isinstance(rows, pd.DataFrame) and len(rows):
            digest.update(rows.index.to_numpy(np.int64).tobytes())
            for column, values in rows.infer_objects().items():
                steady = (table, column) not in _MEASURED and column != "soc_percent"
                if steady and pd.api.types.is_numeric_dtype(values):
                    digest.update(values.to_numpy(float, na_value=np.nan).tobytes())
    return digest.digest()
