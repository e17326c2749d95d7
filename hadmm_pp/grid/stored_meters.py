"""The meters of results from version 0.1, where each of several batteries on a bus had its own."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hadmm_pp.devices import added_tables
from hadmm_pp.grid.net_columns import labels_of
from hadmm_pp.model.arrays import Ints

Shares = dict[str, sparse.csc_array]


def has_meter_per_battery(storage: pd.DataFrame, meter_names: pd.Index) -> bool:
    """Whether a stored result's meters are named after batteries that have no label."""
    buses = storage.bus[labels_of(storage, "prosumer") == ""]
    return bool(meter_names.isin([f"bus {bus} storage {i}" for i, bus in buses.items()]).any())


def split_by_battery(
    net: Mapping[str, Any], bus: Ints, label: np.ndarray, share: Shares
) -> tuple[Ints, np.ndarray, Shares]:
    """Meters' buses, labels and shares, with load and generation split by the batteries' power."""
    storage, batteries = net["storage"], share["storage"].tocoo()
    split = (np.bincount(batteries.row, minlength=len(bus)) > 1) & (label == "")
    parted = split[batteries.row]
    whole = np.append(np.flatnonzero(~split), batteries.row[parted])
    battery = np.append(np.full((~split).sum(), -1), batteries.col[parted])
    order = np.argsort(whole, kind="stable")
    whole, battery, meter = whole[order], battery[order], np.arange(len(order))
    power = (np.maximum(storage.max_p_mw, -storage.min_p_mw) * storage.scaling).to_numpy() + 1e-30
    weight = np.where(battery < 0, 1.0, power[battery])
    weight /= np.bincount(whole, weight)[whole]
    divided = sparse.csc_array((weight, (meter, whole)))
    # A device is never divided: a battery has its own meter, and others take their bus's largest.
    largest = np.lexsort((weight, whole))[divided.indptr[1:] - 1]
    undivided = sparse.csc_array((np.ones(len(bus)), (largest, np.arange(len(bus)))), divided.shape)
    parts = {
        table: sparse.csc_array((undivided if table in added_tables() else divided) @ shares)
        for table, shares in share.items()
    }
    of_battery = largest[batteries.row]
    of_battery[parted] = meter[battery >= 0][np.argsort(battery[battery >= 0])]
    entries = batteries.data, (of_battery, batteries.col)
    parts["storage"] = sparse.csc_array(entries, (len(meter), len(storage)))
    names = np.array([f"storage {index}" for index in storage.index], object)
    return bus[whole], np.where(battery < 0, label[whole], names[battery]), parts
