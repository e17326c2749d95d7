import pickle
from dataclasses import replace

import numpy as np
import pytest

from hadmm_pp.model.devices import Stores
from hadmm_pp.solve import modes

STEPS = 12


def batteries(count, seed=0, retention=1.0):
    random = np.random.default_rng(seed)
    power, size = random.uniform(1, 2, (2, count, 1))
    empty = np.zeros((count, STEPS))
    empty[:, -1:] = size / 2
    return Stores.from_energy(
        np.arange(count),
        power_mw=(-power, power),
        gain_h=(0.9 + 0 * power, 1.1 + 0 * power),
        band_mwh=(empty, size),
        start_mwh=size[:, 0] / 2,
        retention=np.full(count, retention),
        drain_mwh=np.zeros((count, STEPS)),
    )


def wide(stores):
    return {name for name, table in vars(stores).items() if table.ndim == 2 and table.strides[1]}


def test_steady_tables_stay_so_when_stores_are_cut_joined_and_pickled():
    stores, rows = batteries(5), np.array([3, 0])
    for changed, own in (
        (stores.take(rows), rows),
        (Stores.stack([Stores.none(STEPS), stores, stores.take(rows)]), np.r_[:5, rows]),
        (pickle.loads(pickle.dumps(stores)), slice(None)),
    ):
        assert wide(changed) == {"min_sum"}
        for name, table in vars(changed).items():
            np.testing.assert_array_equal(table, np.array(getattr(stores, name))[own])


def test_steady_stores_join_those_that_change_with_time():
    parts = [batteries(2), batteries(3, seed=1, retention=0.99)]
    joined = Stores.stack(parts)
    assert wide(joined) == {"charge_gain", "discharge_gain", "min_sum", "max_sum"}
    for name, table in vars(joined).items():
        np.testing.assert_array_equal(table, np.concatenate([getattr(p, name) for p in parts]))


@pytest.mark.parametrize("name", ["nearest_physical", "simultaneous", "rounded_modes"])
def test_steady_tables_give_what_full_ones_give(name):
    stores, function = batteries(7), getattr(modes, name)
    power = np.random.default_rng(2).uniform(-1, 1, (7, STEPS))
    dense = replace(stores, **{key: np.array(table) for key, table in vars(stores).items()})
    np.testing.assert_array_equal(function(stores, power), function(dense, power))
