"""Workers of a user's own cluster that are stopped or killed in the middle of a run."""

import math
import os
import signal
import threading
from contextlib import suppress

import numpy as np
import psutil
import pytest

import hadmm_pp as hp
from hadmm_pp.cluster import workers as watching
from hadmm_pp.cluster.connection import connected
from hadmm_pp.cluster.workers import ClusterError
from hadmm_pp.model import clock
from hadmm_pp.model.interrupt import interruptible
from hadmm_pp.model.notes import codes_of
from tests.cluster.test_spread import TIGHT, assert_same
from tests.nets import day_profiles, keeps_limits, two_level_net


@pytest.fixture(scope="module")
def cluster():
    with connected(2, None, hp.schedule_days.__module__) as workers:
        yield workers


@pytest.fixture
def client(cluster):
    cluster.living(math.inf)  # which replaces those that were killed
    return cluster.client


@pytest.fixture
def processes(client, monkeypatch):
    """Silence alone never ends a wait here, unless a test shortens the longest."""
    monkeypatch.setattr(watching, "_SHORTEST_SILENCE_S", 1.5)
    monkeypatch.setattr(watching, "_LONGEST_SILENCE_S", 1e6)
    processes = [psutil.Process(pid) for pid in client.run(os.getpid).values()]
    yield processes
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.resume()


def at_second_call(*actions):
    calls = []

    def progress(*_):
        calls.append(None)
        if len(calls) == 2:
            for action in actions:
                action()

    return progress


def schedule(client, *actions, **options):
    net, progress = two_level_net(), at_second_call(*actions)
    return hp.schedule(
        net, day_profiles(net), scheduler=client, progress=progress, **TIGHT, **options
    )


def days(folder, **options):
    net = two_level_net(length=2)
    table = hp.schedule_days(
        net, day_profiles(net, steps=6, days=5), days="all", out=folder, **options
    )
    return table.status, hp.read_profiles(folder / "setpoints.csv")


def test_stopped_workers_do_not_hold_a_schedule_past_its_time_limit(client, processes, monkeypatch):
    def an_hour_passes(now=clock.now):
        monkeypatch.setattr(clock, "now", lambda: now() + 3600)

    stops = (each.suspend for each in processes)
    result = schedule(client, *stops, an_hour_passes, time_limit_s=3600)
    assert result.status == "not_converged" and "time_limit_s was reached" in result.verdict
    assert {"worker_lost", "no_subtrees"} <= set(codes_of(result.notes))
    kept = keeps_limits(result.net, result.profiles, result.setpoints)
    assert kept == result.violations.empty


def test_without_a_time_limit_a_stopped_worker_loses_nothing(client, processes, monkeypatch):
    monkeypatch.setattr(watching, "_LONGEST_SILENCE_S", 3.0)
    result = schedule(client, processes[0].suspend)
    assert "worker_lost" in codes_of(result.notes)
    assert_same(result, schedule(None))


def test_stopped_workers_do_not_hold_days_past_their_time_limit(client, processes, tmp_path):
    progress = at_second_call(*(each.suspend for each in processes))
    status, _ = days(tmp_path, scheduler=client, progress=progress, time_limit_s=1)
    assert len(status) == 5 and "worker_lost" in (tmp_path / "summary.json").read_text()


@pytest.mark.parametrize("deferred", [False, True])
def test_ctrl_c_ends_the_wait_for_a_stopped_worker(client, processes, deferred):
    ctrl_c = threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT))
    actions = processes[0].suspend, ctrl_c.start
    if deferred:  # as in the command, which then writes the best schedule so far
        with interruptible() as defer:
            assert "interrupted" in schedule(client, defer, *actions).verdict
    else:
        with pytest.raises(KeyboardInterrupt):
            schedule(client, *actions)


def test_days_survive_a_killed_worker_and_equal_those_in_process(client, processes, tmp_path):
    _, far = days(tmp_path / "far", scheduler=client, progress=at_second_call(processes[0].kill))
    np.testing.assert_allclose(far, days(tmp_path / "near")[1], rtol=0, atol=1e-6)


def test_losing_every_worker_is_a_clear_error(cluster, monkeypatch):
    monkeypatch.setattr(watching, "_PATIENCE_S", 1.0)
    processes = map(psutil.Process, cluster.client.run(os.getpid).values())
    with pytest.raises(ClusterError, match="no worker"):
        schedule(cluster.client, *(each.kill for each in processes))
