import importlib
import itertools
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numba
import numpy as np
import pandapower as pp
import pytest

import hadmm_pp as hp
from hadmm_pp.model import clock, kernels
from hadmm_pp.model.kernels import Kernel
from tests.nets import day_profiles, two_level_net

PROBE = """
from hadmm_pp.model.arrays import kernel

@kernel
def _inverse(value):
    return 1.0 / value

@kernel
def total(values, more):
    found = _inverse(more)
    for value in values:
        found += value * value
    return found
"""
SMALL, LARGE = np.ones(3), np.ones(400_000)


@pytest.fixture
def new_run(tmp_path, monkeypatch):
    """Gives a kernel as a new process would find it, with a cache that is empty at first."""
    (tmp_path / "probe.py").write_text(PROBE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("HADMM_PP_ALWAYS_COMPILE", "0")
    monkeypatch.setattr(kernels._progress, "done", 0)

    def imported():
        sys.modules.pop("probe", None)
        return importlib.import_module("probe").total

    yield imported
    sys.modules.pop("probe", None)


def test_a_large_call_compiles_and_later_runs_load_that(new_run):
    total = new_run()
    assert total(SMALL, 1.0) == 4 and not total.compiled.signatures
    assert total(LARGE, 1.0) == len(LARGE) + 1 and total.compiled.stats.cache_misses
    total = new_run()
    assert total(SMALL, 1.0) == 4 and total.compiled.stats.cache_hits


def test_a_process_that_has_compiled_much_finishes_the_job(new_run):
    total, kernels._progress.done = new_run(), 50
    assert total(SMALL, 1.0) == 4 and total.compiled.signatures


def test_small_runs_compile_once_their_times_add_up(new_run, monkeypatch):
    monkeypatch.setattr(time, "thread_time", itertools.count(step=0.03).__next__)
    compiled = []
    for _ in range(12):
        total = new_run()
        assert total(SMALL, 1.0) == 4
        compiled.append(bool(total.compiled.signatures))
    assert compiled == sorted(compiled) and not compiled[1] and compiled[-1]


@pytest.mark.filterwarnings("error")
def test_plain_python_is_as_silent_on_zero_and_overflow_as_compiled_code(new_run):
    total = new_run()
    for arguments in ((SMALL, 0.0), (1e200 * SMALL, 1.0)):
        assert total.interpreted(*arguments) == total.compiled(*arguments) == np.inf


def test_files_that_two_writers_mixed_up_or_cut_short_are_not_used(new_run):
    total = new_run()
    for values in (SMALL, SMALL.astype(np.int32)):
        total.compiled(values, 1.0)
    folder = Path(total.compiled.stats.cache_path)
    shutil.copy(*sorted(folder.glob("probe.total*.nbc")))
    assert new_run().compiled(np.arange(3, dtype=np.int32), 1.0) == 6
    next(folder.glob("probe.total*.nbi")).write_bytes(b"")
    for hits in (0, 1):
        total = new_run()
        assert total.compiled(SMALL, 1.0) == 4 and len(total.compiled.stats.cache_hits) == hits


def test_a_cached_kernel_follows_a_constant_of_another_file(tmp_path):
    package = tmp_path / "hadmm_pp"
    shutil.copytree(Path(hp.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "probe.py").write_text(
        "from hadmm_pp.constant import VALUE\nfrom hadmm_pp.model.arrays import kernel\n"
        "@kernel\ndef value(): return VALUE\nprint(value(), len(value.compiled.stats.cache_hits))"
    )

    def value_and_cache_hits(constant):
        (package / "constant.py").write_text(f"VALUE = {constant}")
        command = [sys.executable, "-B", "-m", "hadmm_pp.probe"]
        environment = os.environ | {"HADMM_PP_ALWAYS_COMPILE": "1"}
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    assert [value_and_cache_hits(n) for n in (5, 5, 7)] == [["5", "0"], ["5", "1"], ["7", "0"]]


def test_the_clock_stands_still_while_a_kernel_compiles_or_is_interpreted(monkeypatch):
    def slow():
        time.sleep(0.3)

    @numba.extending.overload(slow)
    def _():
        slow()
        return lambda: None

    monkeypatch.setattr(kernels.Kernel, "_compiling_pays", lambda *_: False)
    monkeypatch.setattr(kernels.Kernel, "_spend", lambda *_: None)
    for call in (numba.njit(lambda: slow()), Kernel(slow)):
        ours, real = clock.now(), time.monotonic()
        call()
        assert (time.monotonic() - real) - (clock.now() - ours) >= 0.3


@pytest.mark.parametrize("meshed", [False, True])
def test_a_schedule_is_the_same_in_plain_python(meshed, monkeypatch):
    net = two_level_net(feeders=1, length=2)
    net.trafo["max_loading_percent"] = 15.0
    if meshed:
        pp.create_line(net, *net.load.bus[:2], 0.05, "NAYY 4x50 SE")
        options = {"demand_charge": 100.0, "loss_price": 50.0, "reactive": True}
    else:
        net.load["phase"], options = "a", {}
    profiles = day_profiles(net, steps=4)
    compiled = hp.schedule(net, profiles, curtail=True, **options)
    monkeypatch.setattr(Kernel, "__call__", Kernel.interpreted)
    plain = hp.schedule(net, profiles, curtail=True, **options)
    assert len(plain.before.violations) and plain.status == "feasible"
    assert plain.iterations == compiled.iterations
    np.testing.assert_allclose(plain.setpoints, compiled.setpoints, rtol=0, atol=1e-9)
