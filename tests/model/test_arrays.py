import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import hadmm_pp
from hadmm_pp.model.arrays import compact, sum_by, take_rows, widened
from hadmm_pp.model.devices import Dispatch

STEPS = 5
PROBE = """
from hadmm_pp.constant import VALUE
from hadmm_pp.model.arrays import kernel

@kernel
def value():
    return VALUE

print(value(), len(value.stats.cache_hits))
"""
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


def test_a_cached_kernel_follows_a_constant_of_another_file(tmp_path):
    package = tmp_path / "hadmm_pp"
    shutil.copytree(
        Path(hadmm_pp.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__")
    )
    (package / "probe.py").write_text(PROBE)

    def value_and_cache_hits(constant):
        (package / "constant.py").write_text(f"VALUE = {constant}")
        command = [sys.executable, "-B", "-m", "hadmm_pp.probe"]
        return subprocess.check_output(command, cwd=tmp_path, text=True).split()

    assert [value_and_cache_hits(n) for n in (5, 5, 7)] == [["5", "0"], ["5", "1"], ["7", "0"]]
