"""With real worker processes, on loopback."""

import math
import subprocess
import sys
from collections import Counter
from itertools import takewhile
from operator import attrgetter

import numpy as np
import pandapower as pp
import pytest

import hadmm_pp as hp
from hadmm_pp.circuit.fixed_point import TOLERANCE_PU
from hadmm_pp.cluster import spread as spreading
from hadmm_pp.cluster.connection import connected
from hadmm_pp.cluster.joined import JoinedPlant
from hadmm_pp.model.errors import PowerFlowError
from hadmm_pp.model.notes import codes_of
from hadmm_pp.paper import MessageLog
from tests.grid.odd_nets import odd_net
from tests.nets import day_profiles, keeps_limits, two_level_net
from tests.phase_nets import unbalanced_net
from tests.random_cases import with_devices

TIGHT = {"max_vm_pu": 1.0425, "max_loading_percent": 41.0, "peak_weight": 1.0}


@pytest.fixture(scope="module")
def client():
    with connected(2, None, spreading.__name__) as workers:
        workers.living(math.inf)
        yield workers.client


def test_a_worker_does_without_pandapower():
    check = "import sys, hadmm_pp.cluster.spread; sys.exit('pandapower' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0


def assert_same(spread, local):
    assert (spread.status, spread.iterations) == (local.status, local.iterations)
    np.testing.assert_allclose(spread.setpoints, local.setpoints, rtol=0, atol=1e-9)
    assert spread.after.figures() == pytest.approx(local.after.figures(), abs=1e-6)
    for table in ("before.vm_pu", "after.loading_percent", "predicted", "prices.total", "rounds"):
        found, expected = map(attrgetter(table), (spread, local))
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-6, err_msg=table)


def all_devices():
    net = odd_net("plain")
    tables, profiles = with_devices(net, day_profiles(net), 0)
    return hp.add_devices(net, **tables), profiles, TIGHT | {"curtail": True, "reactive": True}


def islands_with_all_costs():
    net = odd_net("radial and meshed islands")
    costs = {"loss_price": 300.0, "wear": 20.0, "demand_charge": 900.0, "max_export_kw": 28.0}
    return net, day_profiles(net), TIGHT | costs


def generator_and_feed_in_premium():
    net = odd_net("gen")
    profiles = day_profiles(net, steps=6)
    return net, profiles.assign(**{"price.buy": -50.0, "price.sell": [-80, 20] * 3}), TIGHT


def moving_tap_and_limits_out_of_reach():
    net = odd_net("voltage dependent")
    net.ext_grid["min_p_mw"] = -0.1
    profiles = day_profiles(net).assign(**{"trafo.0.tap_pos": [-1, 0] * 12})
    return net, profiles, TIGHT | {"ext_grid_limits": True}


def substations_on_one_source():
    net = two_level_net(feeders=1)
    for _ in range(7):
        more = two_level_net(feeders=1)
        more.ext_grid = more.ext_grid[:0]
        net, moved = pp.toolbox.merge_nets(
            net, more, validate=False, net2_reindex_log_level=None, return_net2_reindex_lookup=True
        )
        pp.toolbox.fuse_buses(net, 0, [moved["bus"][0]])
    profiles = day_profiles(net)
    return net, profiles.assign(**{"ext_grid.0.vm_pu": np.linspace(1.02, 1.03, 24)}), TIGHT


def by_phase():
    net = unbalanced_net()
    net.load.loc[net.load.index[1], "type"] = net.storage.loc[net.storage.index[-1], "type"] = (
        "delta"
    )
    options = {"phases": 3, "loss_price": 200.0, "max_unbalance_percent": 1.0, "curtail": True}
    return net, day_profiles(net, steps=6), options


@pytest.mark.parametrize(
    "case",
    [
        all_devices,
        islands_with_all_costs,
        generator_and_feed_in_premium,
        moving_tap_and_limits_out_of_reach,
        substations_on_one_source,
        by_phase,
    ],
)
def test_the_result_is_that_of_one_process(client, case):
    net, profiles, options = case()
    local = hp.schedule(net, profiles, **options)
    spread = hp.schedule(net, profiles, scheduler=client, **options)
    assert spread.notes == local.notes
    assert_same(spread, local)


@pytest.mark.parametrize(("name", "cause"), [("svcs", "cannot be split"), ("plain", "converge")])
def test_a_power_flow_that_workers_cannot_do_stays_here(client, monkeypatch, name, cause):
    def diverge(*_):
        raise PowerFlowError("diverges")

    monkeypatch.setattr(JoinedPlant, "flows", diverge)
    net = odd_net(name)
    found = hp.schedule(net, day_profiles(net, steps=2), scheduler=client)
    assert [cause in text for text in found.notes if text.code == "no_subtrees"] == [True]
    assert keeps_limits(found.net, found.profiles, found.setpoints) == (found.status == "feasible")


def test_subtrees_that_hang_from_a_source_iterate_on_their_own(client):
    (net, profiles, options), log = substations_on_one_source(), MessageLog(values=False)
    result = hp.schedule(net, profiles, scheduler=client, log=log, **options)
    sent = Counter(message.aggregator for message in log if message.name == "AC voltage")
    assert set(sent.values()) == {len(result.rounds) + 1}  # once for each power flow


def test_ten_times_the_prosumers_send_no_larger_messages(client):
    sizes = []
    for length in (4, 40):
        net, log = two_level_net(feeders=4, length=length), MessageLog(values=False)
        net.line["length_km"] /= length
        for table in ("load", "sgen", "storage"):
            net[table]["scaling"] = 1 / length
        options = {
            "peak_weight": 100.0,
            "max_iterations": 10,
            "scheduler": client.scheduler.address,
        }
        found = hp.schedule(net, day_profiles(net), log=log, **options)
        assert "no_subtrees" not in codes_of(found.notes)
        sizes.append(log.table().groupby("name")["size"].max().to_dict())
    assert sizes[0] == sizes[1]
    assert {"Norton current", "AC voltage", "AC load", "AC slope", "flows", "row scale"} < set(
        sizes[0]
    )


def test_the_logged_voltages_are_those_of_the_grid(client):
    net, log = two_level_net(), MessageLog()
    found = hp.schedule(net, day_profiles(net, steps=6), scheduler=client, log=log)
    first_power_flow = takewhile(lambda message: message.name != "AC load", log)
    *_, last = (message for message in first_power_flow if message.name == "AC voltage")
    off = found.before.vm_pu.sub(abs(last.values.view(complex))[0], axis=0).abs().max()
    assert off.min() <= TOLERANCE_PU
    assert hp.hierarchy(net)[last.aggregator].kind != "prosumer"


def test_workers_give_the_trace_of_one_process(client):
    net = two_level_net()
    spread, local = (
        hp.schedule(net, day_profiles(net, steps=6), trace=True, scheduler=where, **TIGHT)
        for where in (client, None)
    )
    found, expected = (result.history.drop(columns="seconds") for result in (spread, local))
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6)
