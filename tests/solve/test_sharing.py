"""`sharing` on grids, against `central` and plain pandapower; the own-subtree model; the log."""

import numpy as np
import pandapower as pp
import pytest

import hadmm_pp as hp
from hadmm_pp.cases.case import Case
from hadmm_pp.cases.methods import heads_of
from hadmm_pp.circuit.linear import linearize
from hadmm_pp.grid.aggregators import aggregators
from hadmm_pp.model.messages import MessageLog
from hadmm_pp.solve.communicator import Communicator
from hadmm_pp.solve.sensitivity import SensitivityOperator
from hadmm_pp.solve.sharing.magnitudes import Magnitudes
from hadmm_pp.solve.sharing.own_subtree import own_subtree
from tests.nets import assert_batteries_physical, day_profiles, keeps_limits, two_level_net


def meshed(net):
    pp.create_line(net, 5, 8, 0.1, "NAYY 4x120 SE", max_loading_percent=100.0)


def shared_meter(net):
    net.storage.loc[1, "bus"] = net.storage.bus[0]
    for table in ("load", "sgen", "storage"):
        net[table]["prosumer"] = "home"


@pytest.mark.parametrize(
    ("change", "options"),
    [
        (None, {}),
        (None, {"curtail": True, "reactive": True, "max_vm_pu": 1.03}),
        (meshed, {"peak_weight": 1.0}),
        (shared_meter, {"peak_weight": 100.0}),
    ],
)
def test_agrees_with_central_and_keeps_the_limits(change, options):
    net = two_level_net()
    if change:
        change(net)
    profiles = day_profiles(net, steps=12)
    result, central = (
        hp.schedule(net, profiles, method=method, gap=1e-5, **options)
        for method in ("sharing", "central")
    )
    assert len(result.before.violations)
    assert result.status == central.status == "feasible"
    assert result.gap <= 1e-5
    assert result.objective_eur == pytest.approx(central.objective_eur, abs=0.02)
    assert keeps_limits(result.net, profiles, result.setpoints)
    assert_batteries_physical(net, result.setpoints)


@pytest.mark.parametrize(
    ("battery_kw", "max_vm_pu"), [(1.0, None), (12.0, 1.015)], ids=["small", "slack too high"]
)
def test_limits_that_cannot_be_kept_end_infeasible(battery_kw, max_vm_pu):
    net = two_level_net(battery_kw=battery_kw)
    net.storage["efficiency_percent"] = 100.0
    result = hp.schedule(net, day_profiles(net, steps=12), method="sharing", max_vm_pu=max_vm_pu)
    assert result.status == "infeasible"
    assert result.after.figures()["max_vm_pu"] < result.before.figures()["max_vm_pu"]


@pytest.mark.parametrize(("limit", "most"), [({"max_iterations": 4}, 4), ({"time_limit_s": 0}, 1)])
def test_stops_when_told(limit, most):
    net, checks = two_level_net(), []
    result = hp.schedule(
        net, day_profiles(net), method="sharing", progress=lambda _, c: checks.append(c), **limit
    )
    assert result.status == "not_converged"
    assert result.iterations == checks[-1].iteration == most


def dense(grid):
    """`[row, node, P or Q, step]`, from one unit of power at a time."""
    nodes, steps = len(grid.island), grid.offset.shape[1]
    units = np.eye(2 * nodes).reshape(-1, nodes, 2, 1) * np.ones(steps)
    columns = [SensitivityOperator(grid).change(unit) for unit in units]
    return np.stack(columns, axis=1).reshape(-1, nodes, 2, steps)


def linear_case(change=None):
    net = two_level_net()
    if change:
        change(net)
    case = Case.of(net, day_profiles(net, steps=2), {})
    return case, linearize(case.flows(case.fleet.idle))


@pytest.mark.parametrize("change", [None, meshed])
def test_step_sizes_rest_on_a_close_upper_bound_of_the_sensitivities(change):
    _, grid = linear_case(change)
    true, magnitudes = abs(dense(grid)), Magnitudes(SensitivityOperator(grid), Communicator())
    row, step = np.nonzero(np.ones(grid.offset.shape))
    random = np.random.default_rng(0)
    power, weight = random.random(true.shape[1:]), random.random(grid.offset.shape)
    for found, exact in (
        (magnitudes.by_row(row, step, power)[0], np.einsum("rnkt,nkt->rt", true, power).ravel()),
        (magnitudes.by_node(row, step, weight.ravel()), np.einsum("rnkt,rt->nkt", true, weight)),
    ):
        assert (found >= exact - 1e-12).all()
        assert (found <= 1.2 * exact + 1e-12).all()


def test_own_subtree_zeroes_exactly_the_sensitivities_to_other_subtrees():
    case, grid = linear_case()
    owners = aggregators(case.network, case.fleet.prosumers)[1]
    owner = [owners[node] for node in case.network.circuit.reduced.node]
    power = np.random.default_rng(0).normal(0, 0.01, (len(owner), 2, 2))
    cut = own_subtree(grid, np.array(list(heads_of(case))), power)
    read_by = [owner[node].id for node in grid.tree.row_node[np.argsort(grid.tree.rows)]]
    inside = np.array([[at.id[: len(id)] == id for at in owner] for id in read_by])
    assert abs(dense(grid)[~inside]).max() > 0.01
    assert dense(cut) == pytest.approx(dense(grid) * inside[:, :, None, None], abs=1e-12)
    assert SensitivityOperator(cut).quantities(power) == pytest.approx(
        SensitivityOperator(grid).quantities(power)
    )


@pytest.mark.parametrize("max_vm_pu", [1.043, 1.05])
def test_the_verdict_with_own_subtree_is_that_of_ac_power_flow(max_vm_pu):
    net = two_level_net()
    profiles, options = day_profiles(net), {"max_vm_pu": max_vm_pu}
    assert hp.schedule(net, profiles, **options).status == "feasible"
    result = hp.schedule(
        net, profiles, method="sharing", own_subtree=True, max_iterations=1000, **options
    )
    kept = keeps_limits(result.net, profiles, result.setpoints)
    assert result.status in (("feasible", "not_converged") if kept else ("not_converged",))
    assert kept == result.violations.empty
    assert any("own aggregator" in text for text in result.notes)


def logged(method, length):
    net, log = two_level_net(length=length), MessageLog()
    net.trafo["max_loading_percent"] = 12.0 * length
    options = {"method": method, "peak_weight": 10.0, "max_iterations": 25}
    return net, log, hp.schedule(net, day_profiles(net, steps=6), log=log, **options)


@pytest.mark.parametrize("method", ["sweep", "sharing"])
def test_the_size_of_a_message_ignores_the_number_of_prosumers(method):
    sizes = []
    for length in (1, 5):
        net, log, _ = logged(method, length)
        aggregators_ = {node.id for node in hp.hierarchy(net).branching()[1:]}
        assert {message.aggregator for message in log} == aggregators_ | {()}
        sizes.append({(m.aggregator, m.direction, m.name, m.size) for m in log if m.aggregator})
        assert max(message.size for message in log) <= 10 * 6
    # A short run may end before its step sizes adapt, and so lack a kind of message.
    assert len(sizes[0] & sizes[1]) >= 6 * 6
    assert len({kind[:3] for kind in sizes[0] | sizes[1]}) == len(sizes[0] | sizes[1])


def test_the_log_holds_each_feeders_summed_power_and_changes_nothing():
    net, log = two_level_net(), MessageLog()
    profiles = day_profiles(net, steps=6)
    result = hp.schedule(net, profiles, log=log)
    assert result.setpoints.equals(hp.schedule(net, profiles).setpoints)
    tree = hp.hierarchy(net)
    for feeder in tree.level(4):
        sent = [m for m in log if m.aggregator == feeder.id and m.name == "power"][-1]
        columns = [f"storage.{x.elements['storage'][0]}.p_mw" for x in tree.leaves(feeder)]
        total = result.setpoints[columns].sum(axis=1).to_numpy()
        assert sent.values[0] == pytest.approx(total, rel=0.02, abs=1e-4)  # but for line losses


def test_central_has_no_messages():
    net = two_level_net()
    with pytest.raises(hp.InputError, match="no messages"):
        hp.schedule(net, day_profiles(net), method="central", log=MessageLog())
