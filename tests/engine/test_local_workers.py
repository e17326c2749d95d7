"""One schedule on child processes of the caller."""

import os
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

import hadmm_pp as hp
from hadmm_pp.model.notes import codes_of
from hadmm_pp.solve.cluster import local, serve
from hadmm_pp.solve.cluster.workers import ClusterError
from tests.engine.test_distributed import TIGHT, all_devices, assert_same, by_phase
from tests.nets import day_profiles, keeps_limits, two_level_net

ROOT = Path(__file__).parents[2]


def workers_of(process=None):
    children = psutil.Process(process).children()
    return [c for c in children if c.status() != "zombie" and serve.__name__ in str(c.cmdline())]


@pytest.mark.parametrize("case", [all_devices, by_phase])
def test_the_result_is_that_of_one_process(case):
    net, profiles, options = case()
    here, spread = (hp.schedule(net, profiles, workers=n, **options) for n in (None, 2))
    assert spread.notes == here.notes
    assert_same(spread, here)
    assert not workers_of()


@pytest.mark.skipif(sys.platform != "linux", reason="only there do they start at a lower one")
def test_workers_solve_at_their_callers_priority():
    net, priorities = two_level_net(), set()

    def progress(*_):
        for worker in workers_of():  # its first thread reads the pipe, and its newest solves
            for thread in (worker.pid, max(worker.threads()).id):
                priorities.add(os.getpriority(os.PRIO_PROCESS, thread))

    hp.schedule(net, day_profiles(net), workers=2, progress=progress, **TIGHT)
    assert priorities == {os.nice(0)}


def test_a_killed_worker_is_replaced_and_nothing_is_lost():
    net, checks = two_level_net(), []

    def progress(ac_round, check):
        checks.append(check)
        if len(checks) == 2:
            workers_of()[0].kill()

    found = hp.schedule(net, day_profiles(net), workers=2, progress=progress, **TIGHT)
    assert "worker_lost" in codes_of(found.notes)
    assert keeps_limits(found.net, found.profiles, found.setpoints)
    assert_same(found, hp.schedule(net, day_profiles(net), **TIGHT))


def test_workers_that_keep_dying_are_a_clear_error(monkeypatch):
    monkeypatch.setattr(local, "_PROGRAM", "pass")
    net = two_level_net()
    with pytest.raises(ClusterError, match="4 workers have died"):
        hp.schedule(net, day_profiles(net), workers=2)


def test_bad_input_leaves_no_worker_behind():
    net = two_level_net()
    with pytest.raises(hp.InputError, match="NaN"):
        hp.schedule(net, day_profiles(net) * float("nan"), workers=2)
    assert not workers_of()


def test_a_plain_script_needs_no_dask_and_its_workers_die_with_it(tmp_path):
    (script := tmp_path / "script.py").write_text(
        f"import sys; sys.path.insert(0, {str(ROOT)!r}); sys.modules['distributed'] = None\n"
        "import hadmm_pp as hp\n"
        "from tests.nets import day_profiles, two_level_net\n"
        "net = two_level_net()\n"
        "hp.schedule(net, day_profiles(net), workers=2, progress=lambda *_: input('solving\\n'))\n"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, script], text=True, **pipes) as caller:
        assert caller.stdout.readline() == "solving\n"
        workers = workers_of(caller.pid)
        assert not any(worker.net_connections() for worker in workers)
        caller.kill()
    _, left = psutil.wait_procs(workers, timeout=30)
    assert len(workers) == 2 and all(worker.status() == "zombie" for worker in left)
