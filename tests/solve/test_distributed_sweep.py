"""With real worker processes, on loopback."""

import os
import signal
import socket

import numpy as np
import psutil
import pytest

import hadmm_pp as hp
from hadmm_pp.engine.ac_loop import ac_loop
from hadmm_pp.engine.case import Case
from hadmm_pp.solve.dask import cluster
from hadmm_pp.solve.dask.solver import DistributedSweep
from tests.grid.odd_nets import odd_net
from tests.nets import assert_batteries_physical, day_profiles, keeps_limits, two_level_net
from tests.random_cases import with_devices

TIGHT = {"max_vm_pu": 1.0425, "max_loading_percent": 41.0, "peak_weight": 1.0}


@pytest.fixture(scope="module")
def client():
    with cluster.connected(2, None) as client:
        yield client


def kill_a_worker(client):
    os.kill(min(client.run(os.getpid).values()), signal.SIGKILL)


def test_a_local_cluster_listens_on_loopback_only(client):
    processes = [psutil.Process(), *(psutil.Process(p) for p in client.run(os.getpid).values())]
    listening = [c for p in processes for c in p.net_connections() if c.status == "LISTEN"]
    assert {connection.laddr.ip for connection in listening} == {"127.0.0.1"}


@pytest.mark.parametrize("name", ["plain", "radial and meshed islands", "all devices"])
def test_setpoints_equal_those_in_process(client, name):
    net = odd_net("plain" if name == "all devices" else name)
    profiles, options = day_profiles(net), TIGHT
    if name == "all devices":
        tables, profiles = with_devices(net, profiles, 0)
        net, options = hp.add_devices(net, **tables), TIGHT | {"curtail": True, "reactive": True}
    elif name != "plain":
        options = TIGHT | {
            "loss_price": 300.0,
            "wear": 20.0,
            "demand_charge": 900.0,
            "max_export_kw": 28.0,
        }
    local = hp.schedule(net, profiles, **options)
    spread = hp.schedule(net, profiles, scheduler=client.scheduler.address, **options)
    assert not any("in this process" in text for text in spread.notes)
    assert (spread.status, spread.iterations) == (local.status, local.iterations)
    np.testing.assert_allclose(spread.setpoints, local.setpoints, rtol=0, atol=1e-6)
    assert spread.gap == pytest.approx(local.gap, rel=1e-3, abs=1e-9)


def test_ten_times_the_prosumers_send_no_larger_messages(client):
    per_trip = []
    for length in (4, 40):
        net = two_level_net(feeders=4, length=length)
        net.line["length_km"] /= length
        net.sgen["p_mw"] /= length
        case = Case.of(net, day_profiles(net), {"peak_weight": 100.0, "max_iterations": 10})
        solver = DistributedSweep(client)
        ac_loop(case, solver)
        per_trip.append(solver.traffic.bytes / solver.traffic.round_trips)
    assert 0 < per_trip[1] <= 1.5 * per_trip[0]  # only the share of checks among the trips differs


def test_a_worker_killed_in_mid_solve_is_replaced(client):
    net = two_level_net()
    profiles, checks = day_profiles(net), []

    def progress(ac_round, check):
        checks.append(check)
        if len(checks) == 2:
            kill_a_worker(client)

    found = hp.schedule(net, profiles, scheduler=client, progress=progress, **TIGHT)
    assert any("starts again on the workers that remain" in text for text in found.notes)
    assert found.status == "feasible"
    assert keeps_limits(found.net, profiles, found.setpoints)
    assert_batteries_physical(net, found.setpoints)
    assert found.objective_eur == pytest.approx(
        hp.schedule(net, profiles, **TIGHT).objective_eur, abs=0.03
    )


def test_days_survive_a_killed_worker_and_equal_those_in_process(client, tmp_path):
    net = two_level_net(length=2)
    arguments = (net, day_profiles(net, steps=6, days=3))
    client.wait_for_workers(2, timeout=120)

    def progress(done, count):
        if done == 1:
            kill_a_worker(client)

    hp.schedule_days(
        *arguments, days="all", out=tmp_path / "far", scheduler=client, progress=progress
    )
    hp.schedule_days(*arguments, days="all", out=tmp_path / "near")
    far, near = (hp.read_profiles(tmp_path / name / "setpoints.csv") for name in ("far", "near"))
    np.testing.assert_allclose(far, near, rtol=0, atol=1e-6)


def test_losing_every_worker_is_a_clear_error(client, monkeypatch):
    monkeypatch.setattr(cluster, "_PATIENCE_S", 1.0)
    client.wait_for_workers(2, timeout=120)
    net = two_level_net()

    def progress(ac_round, check):
        client.cluster.scale(0)

    with pytest.raises(cluster.ClusterError, match="no worker"):
        hp.schedule(net, day_profiles(net), scheduler=client, progress=progress, gap=1e-9, **TIGHT)


def test_an_address_with_no_scheduler_is_a_clear_error(monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_S", 0.5)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(cluster.ClusterError, match="no Dask scheduler answers"):
            hp.schedule(two_level_net(), scheduler=address)
