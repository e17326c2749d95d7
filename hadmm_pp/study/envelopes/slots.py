"""Where a customer's power flows. A *slot* is some phases and a connection to them.

The connection is wye, delta, or wye to earth beside a neutral conductor. A *key* is `SLOTS` times a
customer plus a slot.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from hadmm_pp.cases.case import Case
from hadmm_pp.grid.banks import drawing_tables
from hadmm_pp.grid.phases import ALL, ASYMMETRIC, CONNECTIONS, WORDS, phase_of
from hadmm_pp.model.arrays import Bools, Ints
from hadmm_pp.model.devices import phase_shares
from hadmm_pp.study.envelopes.customers import Customers

_CODES = np.array(sorted(WORDS))  # the phases that a device can be on
_DELTA = CONNECTIONS.index("delta")
SLOTS = len(CONNECTIONS) * len(_CODES)


def phase_and_connection(slot: Ints) -> tuple[Ints, np.ndarray]:
    phase, connection = np.divmod(slot, len(CONNECTIONS))
    return _CODES[phase], np.array(CONNECTIONS)[connection]


def _keys(case: Case, customer: Ints, phase: Ints, connection: Ints) -> Ints:
    phase = phase if case.network.phases > 1 else np.full(len(customer), ALL)
    return SLOTS * customer + len(CONNECTIONS) * _CODES.searchsorted(phase) + connection


def _connections(case: Case, bank: Ints) -> Ints:
    ports = case.network.circuit.ports
    in_delta = (abs(ports.across[bank].sum(axis=2)) < 1e-9).any(axis=1)
    return np.where(ports.to_earth[bank], 0, np.where(in_delta, _DELTA, 2))


def of_devices(case: Case, field: str, steps: Ints | slice = slice(None)) -> np.ndarray:
    """A field of the stores, followed by that of the inverters. A table is cut to some `steps`."""
    kinds = case.fleet.market.stores, case.fleet.market.inverters
    return np.concatenate([getattr(devices, field)[..., steps] for devices in kinds])


def device_keys(case: Case, customers: Customers) -> Ints:
    meter, node, phase = (of_devices(case, name) for name in ("meter", "node", "phase"))
    bank = pd.Index(case.network.circuit.reduced.input_of_bank).get_indexer(node)
    return _keys(case, customers.of_meter[meter], phase, _connections(case, bank))


def _elements(case: Case) -> Iterator[tuple[Ints, Bools, Ints]]:
    """Table by table: each element's meter, the ports that it uses, and their connection."""
    network, series = case.network, case.fleet.series
    for table in drawing_tables(network.net):
        meter = case.fleet.prosumers.meter_of(table)
        ports = phase_shares(phase_of(network.net[table]), 3) > 0
        if table in ASYMMETRIC:
            ports = np.column_stack([series.consumption(table, k).any(axis=1) for k in range(3)])
        used = (meter >= 0) & ports.any(axis=1)
        yield meter[used], ports[used], _connections(case, network.banks.of(table)[used])


def headroom_keys(case: Case, customers: Customers) -> Ints:
    """With headroom, where each customer's unknown power flows: on all phases that it uses.

    That is in delta only if all its elements are, since its grid may have no path to earth.
    """
    count = len(customers.buses) * customers.headroom
    used = np.zeros((count, len(CONNECTIONS), 3), bool)
    for meter, ports, connection in _elements(case) if count and case.network.phases > 1 else ():
        np.logical_or.at(used, (customers.of_meter[meter], connection), ports)
    wye, delta, earthed = np.asarray(used.any(axis=2)).T
    connection = np.select([wye, earthed, delta], [0, 2, _DELTA])
    ports = used.any(axis=1) | np.roll(used[:, _DELTA], 1, axis=1) & (wye | earthed)[:, None]
    ports[~ports.any(axis=1)] = True
    phase = _CODES[(ports[:, None] == (phase_shares(_CODES, 3) > 0)).all(axis=2).argmax(axis=1)]
    return _keys(case, np.arange(count), phase, connection)
