import numpy as np
import pandapower as pp
import pandas as pd
import power_grid_model as pgm
import pytest

import hadmm_pp as hp
from hadmm_pp.cases.case import Case
from hadmm_pp.circuit.flows import Flows
from hadmm_pp.circuit.linear import linearize
from hadmm_pp.grid.pandapower.powerflow import PandapowerFlow
from hadmm_pp.grid.series import NetSeries
from hadmm_pp.grid.values import asymmetry
from hadmm_pp.solve.sensitivity import SensitivityOperator
from tests.nets import day_profiles, two_level_net
from tests.phase_nets import (
    PHASES,
    replay_by_phase,
    solved_steps,
    unbalanced_net,
    with_zero_sequence,
)


def _asymmetric(net):
    pp.create_asymmetric_load(net, 5, 0.004, 0.001, 0.0, 0.001, 0.0, 0.002, type="delta")
    pp.create_asymmetric_load(net, 13, 0.0, 0.003, 0.001, scaling=0.7)
    pp.create_asymmetric_sgen(net, 8, 0.0, 0.0, 0.005, technology="CHP")
    pp.create_load(net, 7, 0.006, 0.002, type="delta")


def _switched(net):
    twin = pp.create_bus(net, 0.4, index=90)
    pp.create_switch(net, 4, twin, "b")
    pp.create_switch(net, 8, pp.create_line(net, 5, 8, 0.05, "NAYY 4x50 SE"), "l", closed=False)
    pp.create_line(net, 3, 2, 0.11, "NAYY 4x50 SE", parallel=2)
    pp.create_shunt(net, 5, -0.01, 0.001)
    pp.create_load(net, pp.create_bus(net, 0.4), 0.01)


def _earthed_both_sides(net):
    net.trafo.loc[0, ["vector_group", "shift_degree", "mag0_percent"]] = ["YNyn", 0.0, 500.0]
    pp.create_asymmetric_load(net, 1, 0.05)


def _two_sources(net):
    pp.create_ext_grid(net, 9, vm_pu=1.02)
    pp.create_asymmetric_load(net, 9, 0.05, type="delta")


VARIANTS = {
    "plain": lambda net: None,
    "asymmetric": _asymmetric,
    "switched": _switched,
    "YNyn": _earthed_both_sides,
    "meshed": lambda net: pp.create_line(net, 5, 8, 0.05, "NAYY 4x120 SE"),
    "two sources": _two_sources,
}


def variant(name):
    net = unbalanced_net()
    VARIANTS[name](net)
    groups = net.trafo[["vector_group", "mag0_percent"]].copy()
    with_zero_sequence(net).trafo[list(groups)] = groups
    return net


def solved(net, profiles):
    case = Case.of(net, profiles, {})
    flows = case.powerflow.solve(NetSeries.of(case.net, case.profiles))
    return flows, case.values(flows)


@pytest.mark.parametrize("name", VARIANTS)
def test_batch_equals_runpp_3ph(name, monkeypatch):
    monkeypatch.delattr(PandapowerFlow, "runpp")  # no step may fall back
    net = variant(name)
    profiles = day_profiles(net, steps=4).assign(**{"ext_grid.0.vm_pu": [1.02, 1.019, 1.021, 1.02]})
    flows, values = solved(net, profiles)
    vm, loading = values.by_phase().values()
    plain_vm, plain_loading = replay_by_phase(net, profiles)
    assert set(vm.columns) == set(plain_vm.columns)
    np.testing.assert_allclose(vm, plain_vm[vm.columns], rtol=0, atol=1e-7)
    np.testing.assert_allclose(loading, plain_loading[loading.columns], rtol=0, atol=1e-4)

    *_, last = solved_steps(net, profiles)
    tables = asymmetry(values.network, values.time, flows)
    unbalance, neutral = (table.iloc[-1] for table in tables.values())
    np.testing.assert_allclose(unbalance, last.res_bus_3ph.unbalance_percent.dropna(), atol=1e-5)
    np.testing.assert_allclose(neutral, last.res_line_3ph.i_n_ka, atol=1e-7)
    lost = sum(last[f"res_{t}_3ph"].filter(like="pl_").sum().sum() for t in ("line", "trafo"))
    assert flows.losses_mw()[-1] == pytest.approx(lost, abs=1e-8)


def test_values_and_largest_violations_follow_the_quantities_and_keep_nan():
    net = unbalanced_net()
    net.bus["max_unbalance_percent"], net.ext_grid["max_p_mw"] = 1.0, 0.01
    flows = solved(net, day_profiles(net, steps=3))[0]
    flows = Flows(flows.operation.within(np.array([0.0, 0.01, 0.02]), 0.0), flows.voltage.copy())
    flows.voltage[5, 1, 2], limits = np.nan, flows.circuit.limits
    np.testing.assert_allclose(
        flows.values[:, :2], limits.values(flows.quantities[0])[:, :2], rtol=1e-8, atol=1e-8
    )
    names, group = np.unique(limits.quantity, return_inverse=True)
    expected = [flows.violation[group == k].max(axis=0) for k in range(4)]
    np.testing.assert_allclose(flows.largest_violations(group, 4), expected, atol=1e-12)
    assert (np.isnan(expected)[:, 2] == (names != "p_mw")).all()


@pytest.mark.parametrize("name", ["switched", "two sources"])
def test_the_check_by_phase_leaves_a_start_that_is_wrong(name):
    net = variant(name)
    case = Case.of(net, day_profiles(net, steps=2), {})
    flows = case.powerflow.solve(series := NetSeries.of(case.net, case.profiles))
    case.powerflow.confirm(series, flows)
    for wrong in (1.0001, np.array([1.0, 1.0001, 0.9999])[:, None]):
        with pytest.raises(hp.PowerFlowError, match="disagrees"):
            case.powerflow.confirm(series, Flows(flows.operation, wrong * flows.voltage))


def test_the_check_by_phase_makes_no_dense_admittance_matrix(monkeypatch):
    net = unbalanced_net()
    plain = replay_by_phase(net, profiles := day_profiles(net, steps=2))[0]
    monkeypatch.setattr("scipy.sparse.csr_matrix.todense", None)
    monkeypatch.setattr("scipy.sparse.csc_matrix.todense", None)
    case = Case.of(net, profiles, {})
    vm = case.powerflow.replay(NetSeries.of(case.net, case.profiles))[1].by_phase()[
        "vm_pu_by_phase"
    ]
    np.testing.assert_allclose(vm, plain[vm.columns], rtol=0, atol=1e-7)


def test_batch_equals_power_grid_model():
    net = unbalanced_net()
    net.ext_grid["s_sc_max_mva"] = 1e9  # there the positive sequence has an impedance too
    net.trafo[["pfe_kw", "i0_percent"]] = 0.0
    profiles = day_profiles(net, steps=2)
    vm = solved(net, profiles)[1].by_phase()["vm_pu_by_phase"].iloc[1]

    ids = iter(range(1000, 9999))

    def table(kind, count, **columns):
        rows = pgm.initialize_array("input", kind, count)
        rows["id"] = [next(ids) for _ in range(count)]
        for name, values in columns.items():
            rows[name] = np.asarray(values)
        return rows

    line, trafo, on = net.line, net.trafo, {"from_status": 1, "to_status": 1}
    loads = next(solved_steps(net, profiles.iloc[1:])).asymmetric_load
    per_km = {
        "r1": "r_ohm",
        "x1": "x_ohm",
        "r0": "r0_ohm",
        "x0": "x0_ohm",
        "c1": "c_nf",
        "c0": "c0_nf",
    }
    sizes = {
        key: line[f"{name}_per_km"] * line.length_km * (1e-9 if key[0] == "c" else 1)
        for key, name in per_km.items()
    }
    windings = {"winding_from": pgm.WindingType.delta, "winding_to": pgm.WindingType.wye_n}
    taps = dict.fromkeys(("tap_side", "tap_pos", "tap_min", "tap_max", "tap_size", "i0", "p0"), 0)
    data = {
        "node": table("node", len(net.bus), id=net.bus.index, u_rated=1e3 * net.bus.vn_kv),
        "line": table(
            "line",
            len(line),
            from_node=line.from_bus,
            to_node=line.to_bus,
            tan1=0,
            tan0=0,
            **on,
            **sizes,
        ),
        "transformer": table(
            "transformer",
            len(trafo),
            from_node=trafo.hv_bus,
            to_node=trafo.lv_bus,
            u1=20e3,
            u2=400,
            sn=1e6 * trafo.sn_mva,
            uk=trafo.vk_percent / 100,
            pk=1e4 * trafo.vkr_percent * trafo.sn_mva,
            clock=5,
            **on,
            **windings,
            **taps,
        ),
        "source": table("source", 1, node=0, status=1, u_ref=1.02, sk=1e15),
        "asym_load": table(
            "asym_load",
            len(loads),
            node=loads.bus,
            status=1,
            type=pgm.LoadGenType.const_power,
            p_specified=1e6 * loads[[f"p_{p}_mw" for p in PHASES]],
            q_specified=1e6 * loads[[f"q_{p}_mvar" for p in PHASES]],
        ),
    }
    theirs = pgm.PowerGridModel(data).calculate_power_flow(symmetric=False)["node"]["u_pu"]
    assert np.ptp(theirs, axis=1).max() > 0.01
    np.testing.assert_allclose(vm.unstack("phase"), theirs, rtol=0, atol=1e-5)


@pytest.mark.parametrize("name", VARIANTS)
def test_sensitivities_by_phase_equal_finite_differences(name):
    net, step = variant(name), 2e-5
    found = hp.sensitivities(net, phases=3)
    for bus, phase in [((4, "b"), (16, "a"))[len(name) % 2]]:
        probe = pp.create_storage(net, bus, 0.0, 1.0, phase=phase)
        moves = {"p_mw": [step, -step, 0, 0], "q_mvar": [0, 0, step, -step]}
        vm, loading = replay_by_phase(net, pd.DataFrame(moves).add_prefix(f"storage.{probe}."))
        tables = (found.dvm_dp, found.dvm_dq, found.dloading_dp, found.dloading_dq)
        for table, plain, row in zip(tables, (vm, vm, loading, loading), (0, 2, 0, 2), strict=True):
            smooth = table.index[plain.iloc[row : row + 2].min()[table.index] > 0.9]  # |I| > 0
            slope = ((plain.iloc[row] - plain.iloc[row + 1]) / (2 * step))[smooth]
            mine = table.loc[smooth, (phase, bus)]
            np.testing.assert_allclose(mine, slope, rtol=0, atol=2e-3 * abs(slope).max())


@pytest.mark.parametrize("name", VARIANTS)
def test_the_reduced_linear_grid_is_the_derivative_of_every_limit(name):
    net = variant(name)
    net.ext_grid[["max_p_mw", "min_q_mvar"]] = [0.2, -0.1]
    pp.create_switch(net, 2, 0, "t", in_ka=0.4)
    options = {"max_unbalance_percent": 2.0, "ext_grid_limits": True, "reactive": True}
    case = Case.of(net, day_profiles(net, steps=4), options)
    idle, random = case.fleet.idle, np.random.default_rng(0)
    grid = linearize(case.flows(idle))
    if grid.mesh is None:
        assert len(grid.island) < case.network.nodes
    p, q = (1e-5 * random.normal(size=a.shape) for a in (idle.store_mw, idle.inverter_mvar))
    up, down = (type(idle)(sign * p, idle.inverter_mw, sign * q) for sign in (1, -1))
    expected = (case.flows(up).quantities[0] - case.flows(down).quantities[0]) / 2
    change = SensitivityOperator(grid).change(case.plant.node_power(up))
    same_end = case.flows(up).quantities[1] == case.flows(down).quantities[1]
    for quantity in np.unique(case.network.limits.quantity):
        own = (case.network.limits.quantity == quantity)[:, None] & same_end
        share = 3e-3 if quantity in ("p_mw", "q_mvar") else 1e-5  # without the source's own losses
        np.testing.assert_allclose(
            change[own], expected[own], atol=share * abs(expected[own]).max()
        )


def test_a_balanced_net_has_the_same_voltages_by_phase_whatever_it_holds():
    net = two_level_net()
    pp.create_motor(net, 7, 0.005, 0.9, efficiency_percent=90)
    pp.create_ward(net, 12, 0.002, 0.001, 0.003, 0.001)
    pp.create_switch(net, 7, pp.create_bus(net, 0.4), "b", z_ohm=0.01, in_ka=0.1)
    pp.create_impedance(net, 17, pp.create_bus(net, 0.4), 0.01, 0.02, 1.0, bf_pu=0.001)
    pp.create_load(net, 18, 0.01)
    pp.set_user_pf_options(net, trafo_loading="power")
    profiles = day_profiles(net, steps=2)
    nothing = profiles.iloc[:, :1]
    by_phase, balanced = (hp.validate(net, profiles, nothing, phases=n) for n in (3, 1))
    np.testing.assert_allclose(by_phase.ac, balanced.ac, atol=1e-4)
    np.testing.assert_allclose(by_phase.ac["bus"], balanced.ac["bus"], atol=1e-7)
    assert "default_zero_sequence" in [note.code for note in by_phase.notes]


def _step_up(net):
    high = pp.create_bus(net, 20.0)
    pp.create_transformer(net, high, 5, "0.25 MVA 20/0.4 kV")
    net.trafo["vector_group"] = "Dyn"
    pp.create_load(net, high, 0.001)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda net: pp.create_gen(net, 9, 0.0, vm_pu=1.02), "gen 0 has no three-phase model"),
        (lambda net: net.trafo.replace("Dyn", "Yy0", inplace=True), "vector group of trafo 0, 1"),
        (lambda net: net.load.replace("a", "north", inplace=True), "phase of load"),
        (_step_up, "bus 19 is fed through a winding that is not earthed"),
    ],
)
def test_what_the_model_cannot_hold_is_refused(change, cause):
    net = unbalanced_net()
    change(net)
    profiles = day_profiles(net, steps=2)
    for call in (hp.schedule, hp.violations, hp.envelopes):
        with pytest.raises(hp.InputError, match=f"{cause}.*phases"):
            call(net, profiles)
    assert "balanced model" in hp.schedule(net, profiles, phases=1).verdict


def test_a_vector_group_without_a_model_is_harmless_above_three_phase_loads():
    net = unbalanced_net()
    high = pp.create_bus(net, 110.0)
    pp.create_transformer(net, high, 0, "25 MVA 110/20 kV")
    net.ext_grid["bus"] = high
    assert net.trafo.vector_group.iloc[-1] == "YNd5"
    assert solved(net, day_profiles(net, steps=2))[1].network.phases == 3


def test_only_a_benchmark_gets_synthetic_phases():
    net = hp.load_grid("kerber_landnetz_freileitung_1")
    net.load["p_mw"] = 0.003
    phases = [Case.of(net, None, {"phases": 3, "seed": s}).net.load.phase for s in (0, 0, 1)]
    assert set(phases[0]) == set(PHASES) and phases[0].equals(phases[1])
    assert not phases[0].equals(phases[2]) and "phase" not in net.load
    assert Case.of(net, None, {}).network.phases == 1
    assert "phase" not in Case.of(two_level_net(), None, {"phases": 3}).net.load
