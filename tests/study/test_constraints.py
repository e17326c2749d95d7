import copy
from functools import cache

import cvxpy as cp
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import DiscreteTapControl
from scipy.optimize import linprog

import hadmm_pp as hp
from tests import scheduled
from tests.nets import day_profiles, replay, substation, two_level_net
from tests.phase_nets import replay_by_phase, unbalanced_net


@cache
def at_idle():
    net = two_level_net(feeders=1, length=2)
    return net, hp.linear_constraints(net, day_profiles(net, 4))


def ac_excess(net, rows, vm, loading):
    """The excess of each limit by plain pandapower's tables of one step."""
    for element, index, limit, phase, _ in rows.itertuples(index=False):
        first = (phase,) if phase else ()
        if element == "bus":
            value = vm[(phase, index) if phase else index] - net.bus[limit][index]
        else:
            value = (loading[*first, element, index] - net[element][limit][index]) / 1000
        yield value if limit.startswith("max") else -value


def assert_tangent_to(run, net, profiles, constraints, step):
    """The tightest side of a limit has the value of pandapower, and its slope in some direction."""
    x = constraints.setpoints.iloc[step].to_numpy()
    nudge = 1e-4 * np.random.default_rng(0).normal(size=len(x))
    moved = pd.DataFrame([x, x + nudge, x - nudge], columns=constraints.columns)
    vm, loading = run(net, profiles.iloc[[step] * 3].reset_index(drop=True), moved)
    rows, matrix = constraints.rows, constraints.A[step]
    excess = matrix @ x - constraints.b[step]
    first = rows.assign(excess=excess).groupby(list(rows)[:-1]).excess.idxmax().to_numpy()
    at, up, down = (
        np.array([*ac_excess(net, rows.loc[first], vm.iloc[k], loading.iloc[k])]) for k in range(3)
    )
    np.testing.assert_allclose(excess[first], at, atol=2e-6)
    # A line without load has a current of nearly zero, whose magnitude has no slope.
    smooth = (at > -0.099) | (rows.element[first] == "bus")
    slope = (up - down)[smooth] / 2
    np.testing.assert_allclose((matrix[first] @ nudge)[smooth], slope, atol=2e-3 * abs(slope).max())


@pytest.mark.parametrize("meshed", [False, True])
def test_rows_are_the_finite_differences_of_runpp(meshed):
    net = two_level_net(feeders=1)
    if meshed:
        pp.create_line(net, 2, 5, 0.2, "NAYY 4x120 SE", max_loading_percent=80.0)
    for table in ("load", "sgen", "storage"):
        net[table].index = 100 - 7 * net[table].index
        net[table]["scaling"] = np.linspace(0.5, 1.0, len(net[table]))
    net.storage.loc[93, "in_service"] = False
    profiles = day_profiles(net, 4)
    setpoints = pd.DataFrame({"storage.100.p_mw": 0.01, "sgen.86.q_mvar": -0.005}, profiles.index)
    columns = ["storage.*", "sgen.*", "load.*.p_mw"]
    constraints = hp.linear_constraints(net, profiles, setpoints, columns=columns)
    assert constraints.setpoints[setpoints.columns].equals(setpoints)
    assert not constraints.A[2, :, constraints.columns.get_loc("storage.93.p_mw")].any()
    assert_tangent_to(replay, net, profiles, constraints, 2)


def test_rows_by_phase_are_the_finite_differences_of_runpp_3ph():
    net = unbalanced_net()
    net.storage.loc[net.storage.index[0], "type"] = "delta"
    profiles = day_profiles(net, 4)
    constraints = hp.linear_constraints(net, profiles, columns=["storage.*", "load.*.p_mw"])
    assert set(constraints.rows.phase) == set("abc")
    assert_tangent_to(replay_by_phase, net, profiles, constraints, 2)


def cheapest(result, constraints, state):
    """The batteries and bills of a result as a cvxpy model, and its optimum."""
    net, profiles, rows = result.net, result.profiles, result.net.storage
    charge, discharge = (cp.Variable(constraints.setpoints.shape, nonneg=True) for _ in range(2))
    x, full = charge - discharge, np.tile(rows.max_e_mwh, (len(profiles), 1))
    energy = 0.2 * full + cp.cumsum(0.95 * charge - discharge / 0.95, axis=0)
    devices = [charge + discharge <= np.tile(rows.max_p_mw, (len(profiles), 1))]
    devices += [energy >= 0, energy <= full, energy[-1] >= 0.2 * full[-1]]
    load, pv = (profiles[[f"{t}.{i}.p_mw" for i in net[t].index]].values for t in ("load", "sgen"))
    metered, buy, sell = load - pv + x, profiles["price.buy"].values, profiles["price.sell"].values
    bills = cp.sum(sell @ metered + (buy - sell) @ cp.pos(metered))
    cost = bills + cp.sum_squares(cp.sum(metered, axis=1))
    return cp.Problem(cp.Minimize(cost), devices + state(x)).solve(cp.CLARABEL), x.value


def test_cvxpy_reaches_the_cost_of_schedule_within_its_gap():
    net = two_level_net()
    result = hp.schedule(net, scheduled.dear_noon(net), peak_weight=1.0)
    allowed = result.gap * result.case.fleet.market.turnover_eur
    exact = hp.linear_constraints(net, result.profiles, result.setpoints)
    dense = [lambda x: [A @ x[t] <= exact.b[t] for t, A in enumerate(exact.A)]]
    for state in (*dense, exact.cvxpy):
        assert cheapest(result, exact, state)[0] == pytest.approx(result.objective_eur, abs=allowed)

    # From idle batteries, two further linearisations get there too.
    x, errors = None, []
    for _ in range(3):
        constraints = hp.linear_constraints(net, result.profiles, x)
        cost, values = cheapest(result, constraints, constraints.cvxpy)
        x = pd.DataFrame(values, result.profiles.index, constraints.columns)
        errors.append(constraints.error(values).max_vm_error_pu)
    assert cost == pytest.approx(result.objective_eur, abs=allowed)
    assert errors[-1] < errors[0] / 10
    assert cheapest(result, exact, lambda x: [])[0] < result.objective_eur - 100 * allowed


def test_the_sparse_form_and_the_excess_agree_with_the_dense_matrices():
    constraints = at_idle()[1]
    steps, count = constraints.setpoints.shape
    dense = [
        linprog(np.ones(count), A, b, bounds=(-1, 1))
        for A, b in zip(constraints.A, constraints.b, strict=True)
    ]
    for step, chosen in ((2, dense[2:3]), (None, dense)):
        form = constraints.sparse(step)
        is_setpoint = np.arange(form.A_ub.shape[1]) < count * len(chosen)
        bounds = np.where(is_setpoint[:, None], [-1, 1], [-np.inf, np.inf])
        assert linprog(is_setpoint, *form, bounds).fun == pytest.approx(sum(s.fun for s in chosen))
    x = np.random.default_rng(0).normal(0, 0.01, (steps, count))
    expected = np.einsum("trc,tc->tr", np.array(constraints.A), x) - constraints.b
    np.testing.assert_allclose(constraints.excess(x), expected, atol=1e-12)


def test_the_error_is_that_of_validate():
    net, constraints = at_idle()
    setpoints = constraints.setpoints - 0.02
    figures = hp.validate(net, day_profiles(net, 4), setpoints).figures
    error = constraints.error(setpoints)
    assert error.to_dict() == pytest.approx({name: figures[name] for name in error.index}, rel=1e-3)
    assert error.max_vm_error_pu > 1e-5


def test_a_polygon_holds_a_current_that_reactive_power_turns():
    net = at_idle()[0]
    profiles, wide = day_profiles(net, 4), {"min_vm_pu": 0.5, "max_vm_pu": 1.5}
    highest = {}
    for sides in (0, None):
        constraints = hp.linear_constraints(
            net, profiles, columns="storage.0.*", sides=sides, **wide
        )
        x = linprog([0.2, 1], constraints.A[0], constraints.b[0], bounds=(-0.2, 0.2)).x
        setpoints = pd.DataFrame([x], profiles.index[:1], constraints.columns)
        highest[sides] = replay(net, profiles[:1], setpoints)[1]["trafo", 0].max()
    assert highest[None] == pytest.approx(42, rel=0.03) and highest[0] > 60


def test_other_limits_and_devices_have_rows_and_columns():
    net = copy.deepcopy(scheduled.device_net())
    net.ext_grid["max_p_mw"], net.bus.loc[3, "max_import_mw"] = 0.1, 0.004
    profiles = (
        day_profiles(net).tz_localize("Europe/Berlin").assign(**{"bus.5.max_export_mw": 0.01})
    )
    constraints = hp.linear_constraints(net, profiles)
    assert {"ev.1.p_mw", "heat_pump.0.p_mw"} <= set(constraints.columns)
    assert constraints.setpoints["ev.0.p_mw"].sum() == pytest.approx(0.02, rel=0.2)
    worst = constraints.excess(constraints.setpoints).max()
    episodes = hp.violations(net, profiles).episodes.query("limit.str.endswith('_mw')")
    beyond = (episodes.worst_value - episodes.limit_value).groupby(episodes.limit).max()
    assert len(beyond) == 3
    for limit, mw in beyond.items():
        assert worst.xs(limit, level="limit").max() == pytest.approx(10 * mw)
    x = constraints.setpoints.to_numpy()
    np.testing.assert_allclose(
        constraints.A[9] @ x[9] - constraints.b[9], constraints.excess(x).iloc[9], atol=1e-12
    )


def test_controls_are_held_where_they_settle_under_the_setpoints():
    net = substation()
    DiscreteTapControl(net, 0, 0.997, 1.02)
    profiles = day_profiles(net, 4)
    charging = pd.DataFrame({"storage.0.p_mw": 5.0}, profiles.index)
    idle, moved = (hp.linear_constraints(net, profiles, x) for x in (None, charging))
    assert not idle.controls.equals(moved.controls)
    assert "controls_held" in [note.code for note in moved.notes]
    vm = replay(net, profiles, charging, moved.controls)[0][2]
    np.testing.assert_allclose(
        moved.excess(charging)["bus", 2, "max_vm_pu", "", 0], vm - 1.03, atol=1e-8
    )
    assert (
        moved.error(charging).max_vm_error_pu < 1e-9 < 0.01 < idle.error(charging).max_vm_error_pu
    )


def test_a_net_without_devices_has_its_loads_as_variables():
    net = copy.deepcopy(at_idle()[0])
    net.storage = net.storage.iloc[:0]
    profiles = day_profiles(net, 4)
    constraints = hp.linear_constraints(net, profiles)
    assert constraints.setpoints.equals(profiles.filter(regex=r"load.*p_mw"))
    assert "loads_as_variables" in [note.code for note in constraints.notes]


def test_bad_input_is_refused(monkeypatch):
    net, constraints = at_idle()
    for options, message in (
        ({"columns": "storage.9.p_mw"}, "no power of a load"),
        ({"columns": ["load.*", "load.1.p_mw"]}, "load.1.p_mw twice"),
        ({"columns": []}, "no variables"),
        ({"sides": -1}, "sides"),
    ):
        with pytest.raises(hp.InputError, match=message):
            hp.linear_constraints(net, day_profiles(net, 4), **options)
    for call, argument, message in (
        (constraints.error, np.zeros((2, 2)), "shape"),
        (constraints.error, None, "no solution"),
        (constraints.error, np.full(constraints.setpoints.shape, np.nan), "storage.0.p_mw"),
        (constraints.excess, constraints.setpoints[:2], "cover all steps"),
        (constraints.sparse, 4, "from 0 to 3"),
        (constraints.cvxpy, cp.Variable(4), "shape"),
    ):
        with pytest.raises(hp.InputError, match=message):
            call(argument)
    monkeypatch.setattr("hadmm_pp.study.constraints.export.available_bytes", lambda: 100)
    with pytest.raises(hp.InputError, match=r"use sparse\(\)"):
        constraints.A[0]
