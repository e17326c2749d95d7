"""The cluster that `workers=N` starts."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

import hadmm_pp as hp
from hadmm_pp.cluster import connection
from hadmm_pp.cluster.workers import ClusterError
from hadmm_pp.model.notes import codes_of
from tests.cluster.test_spread import TIGHT, assert_same
from tests.nets import day_profiles, keeps_limits, two_level_net

ROOT = Path(__file__).parents[2]


def workers_of(process=None):
    children = psutil.Process(process).children()
    return [c for c in children if c.status() != "zombie" and "dask_worker" in str(c.cmdline())]


def test_a_killed_worker_is_replaced_and_nothing_is_lost_or_left_behind():
    net, checks, environment = two_level_net(), [], dict(os.environ)

    def progress(ac_round, check):
        checks.append(check)
        if len(checks) == 2:
            workers_of()[0].kill()

    spread = hp.schedule(net, day_profiles(net), workers=1, progress=progress, **TIGHT)
    assert not workers_of() and os.environ == environment
    assert {"worker_lost", "no_subtrees"} & set(codes_of(spread.notes)) == {"worker_lost"}
    assert keeps_limits(spread.net, spread.profiles, spread.setpoints)
    assert_same(spread, hp.schedule(net, day_profiles(net), **TIGHT))


def test_bad_input_leaves_no_worker_behind():
    net = two_level_net()
    with pytest.raises(hp.InputError, match="NaN"):
        hp.schedule(net, day_profiles(net) * float("nan"), workers=2)
    assert not workers_of()


def test_a_script_needs_no_guard_and_its_workers_are_on_loopback_and_die_with_it(tmp_path):
    (script := tmp_path / "script.py").write_text(
        f"import sys; sys.path.insert(0, {str(ROOT)!r}); print('begun')\n"
        "import hadmm_pp as hp\n"
        "from tests.nets import day_profiles, two_level_net\n"
        "net = two_level_net()\n"
        "hp.schedule(net, day_profiles(net), workers=2, progress=lambda *_: input('solving\\n'))\n"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, script], text=True, **pipes) as caller:
        lines = [caller.stdout.readline() for _ in range(2)]
        workers = workers_of(caller.pid)
        sockets = [c for p in (psutil.Process(caller.pid), *workers) for c in p.net_connections()]
        caller.kill()
        assert not caller.stdout.read()  # it ends when the last worker has closed it
    assert lines == ["begun\n", "solving\n"] and len(workers) == 2
    assert {each.laddr.ip for each in sockets} == {"127.0.0.1"}


@pytest.mark.parametrize("option", [{"workers": 2}, {"scheduler": "tcp://127.0.0.1:0"}])
def test_a_missing_dask_is_a_clear_error(monkeypatch, option):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(hp.InputError, match=f"^{next(iter(option))} needs Dask: pip install"):
        hp.schedule(two_level_net(), **option)


def test_an_address_with_no_scheduler_is_a_clear_error(monkeypatch):
    monkeypatch.setattr(connection, "_CONNECT_S", 0.5)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(ClusterError, match="no Dask scheduler answers"):
            hp.schedule(two_level_net(), scheduler=address)
