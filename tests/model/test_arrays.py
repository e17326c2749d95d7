import pickle

import numpy as np
import pytest

from hadmm_pp.model.arrays import behind, compact, sum_by, take_rows, widened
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


@pytest.mark.parametrize("failing", [0, 2])
def test_work_that_is_handed_over_keeps_its_order_and_its_errors(failing, monkeypatch):
    monkeypatch.setattr("hadmm_pp.model.arrays._THREADS", 2)
    done = []
    with pytest.raises(ZeroDivisionError), behind() as hand_over:
        for number in range(3):
            hand_over(lambda n: done.append(n + 0 // (n - failing)), number)
    assert done == list(range(failing))
