import pickle

import numpy as np
import pytest

from hadmm_pp.model.arrays import compact, sum_by, take_rows, widened
from hadmm_pp.model.devices import Dispatch

STEPS = 5
COLUMN = np.array([[1.0], [2.0], [4.0]])


@pytest.mark.parametrize("factor", [1, 1 + 2j])
def test_a_steady_table_adds_up_like_a_full_one(factor):
    table, group = widened(factor * COLUMN, STEPS), np.array([2, 0, 2])
    expected = np.tile(factor * np.array([[2.0], [0.0], [5.0]]), STEPS)
    np.testing.assert_array_equal(sum_by(group, table, 3), expected)
    onto = np.full((3, STEPS), factor * 1.0)
    assert sum_by(group, table, 3, onto) is onto
    np.testing.assert_array_equal(onto, expected + factor)


def test_steady_tables_stay_so_when_they_are_cut_and_pickled():
    full, rows = np.arange(3.0 * STEPS).reshape(3, STEPS), np.array([2, 0])
    table = take_rows(widened(COLUMN, STEPS), rows)
    dispatch = pickle.loads(pickle.dumps(Dispatch(table, full, np.zeros((0, STEPS)))))
    assert compact(dispatch.store_mw).shape == (2, 1)
    np.testing.assert_array_equal(dispatch.store_mw, np.tile([[4.0], [1.0]], STEPS))
    np.testing.assert_array_equal(dispatch.inverter_mw, full)
    assert dispatch.inverter_mvar.shape == (0, STEPS)
