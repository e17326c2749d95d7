import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import hadmm_pp as hp
from hadmm_pp.model.notes import collect
from hadmm_pp.study.comparison import compare_models, compare_strategies
from tests import scheduled
from tests.nets import day_profiles, replay, two_level_net


def test_models_rank_as_expected_and_the_jacobians_error_is_quadratic():
    table = compare_models(scheduled.plain(), [0, 0.5, 1])
    error = table.max_vm_error_pu.drop("LinDistFlow", level="model")
    assert error.xs(1.0, level="scale").is_monotonic_decreasing
    assert error.xs(0.0, level="scale").max() < 1e-9
    for model, growth in (("Jacobian by step", 4), ("own subtree", 2)):
        assert error[model, 1.0] / error[model, 0.5] == pytest.approx(growth, rel=0.1)


def test_the_jacobians_error_is_that_of_finite_differences_of_runpp():
    result = scheduled.plain()
    idle, nudged, full = (
        replay(result.net, result.profiles, scale * result.setpoints)[0] for scale in (0, 1e-3, 1)
    )
    expected = (idle + 1e3 * (nudged - idle) - full).abs().max(axis=None)
    found = compare_models(result, [1]).max_vm_error_pu["Jacobian by step", 1.0]
    assert found == pytest.approx(expected, rel=0.01)


def test_a_mesh_has_one_aggregator_and_an_impossible_scale_is_left_out():
    net = two_level_net()
    pp.create_line(net, 13, 16, 0.4, "NAYY 4x120 SE")
    table = compare_models(hp.schedule(net, day_profiles(net)), [1, 500])
    assert set(table.index.unique("scale")) == {1}
    pd.testing.assert_frame_equal(table.loc["own subtree"], table.loc["Jacobian by step"])
    with pytest.raises(hp.InputError, match="scales"):
        compare_models(scheduled.plain(), [np.nan])


def test_strategies():
    result = scheduled.plain()
    table = compare_strategies(result)
    assert list(table.index) == [
        "idle",
        "selfish",
        "export cap",
        "Q(U)",
        "P(U)",
        "envelopes",
        "single solve",
        "full method",
    ]
    assert (table.violations > 0)[["idle", "selfish", "full method"]].tolist() == [
        True,
        True,
        False,
    ]
    # At idle the Jacobian understates what charging achieves, so one solve does a little too much.
    assert 0 < table.objective_eur["single solve"] - result.objective_eur < 0.5
    free = hp.schedule(
        copy.deepcopy(result.net), result.profiles, max_vm_pu=1.5, max_loading_percent=500
    )
    assert table.bills_eur["selfish"] == pytest.approx(free.objective_eur, abs=0.05)
    assert table.bills_eur.idxmin() == "selfish"


def test_lin_dist_flow_is_the_textbooks_recursion():
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 10.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0, vm_pu=1.03)
    pp.create_lines_from_parameters(net, [0, 1, 2], [1, 2, 3], 2.0, 0.5, 0.3, 0.0, 0.3)
    pp.create_loads(net, [1, 2, 3], 1.0, 0.4)
    pp.create_storage(net, 3, 0.0, 4.0, soc_percent=50.0, min_p_mw=-0.5, max_p_mw=0.5)
    result = hp.schedule(net, day_profiles(net, 4))
    p, q = (result.profiles.filter(like=name).to_numpy(copy=True) for name in ("p_mw", "q_mvar"))
    p[:, 2] += result.setpoints["storage.0.p_mw"]
    p, q = (x[:, ::-1].cumsum(axis=1)[:, ::-1] for x in (p, q))
    vm = np.sqrt(1.03**2 - 2 * (1.0 * p + 0.6 * q).cumsum(axis=1) / 10**2)
    loading = 100 * np.hypot(p, q) / (np.sqrt(3) * 10.3 * 0.3)
    ac_vm, ac_loading = replay(net, result.profiles, result.setpoints)
    found = compare_models(result, [1]).loc["LinDistFlow", 1.0]
    assert found.max_vm_error_pu == pytest.approx(
        abs(vm - ac_vm[[1, 2, 3]]).max(axis=None), rel=1e-4
    )
    assert found.max_loading_error_percent == pytest.approx(
        abs(loading - ac_loading).max(axis=None), rel=1e-4
    )


def one_battery(load_kw, buy):
    """Its strategies and their notes, where a battery and a load share the end of a weak cable."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 0.4, min_vm_pu=0.95, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 0.6, "NAYY 4x50 SE")  # 19.6 kW reach the lower limit
    pp.create_load(net, 1, 0.0)
    pp.create_storage(net, 1, 0.0, 0.015, soc_percent=50.0, min_p_mw=-0.015, max_p_mw=0.015)
    time = pd.date_range("2024-01-01", periods=len(buy), freq="h")
    profiles = pd.DataFrame({"load.0.p_mw": np.divide(load_kw, 1e3), "price.buy": buy}, time)
    result = hp.schedule(net, profiles.assign(**{"price.sell": 0.0}))
    with collect() as notes:
        table = compare_strategies(result)
    return table, {text.partition(" has ")[0]: text for text in notes}


def test_a_violation_that_is_interrupted_counts_twice_and_a_note_says_so():
    table, notes = one_battery([25] * 5, [100, 100, 400, 100, 100])
    assert table.violations[["idle", "selfish"]].tolist() == [1, 2]
    assert table.violation_hours[["idle", "selfish"]].tolist() == [5, 4]
    assert "1 of them count as 2" in notes["selfish"] and "new" not in notes["selfish"]


def test_a_cheap_hour_makes_a_new_violation_and_a_note_says_so():
    table, notes = one_battery([15] * 3, [400, 100, 400])
    assert table.violations[["idle", "selfish", "full method"]].tolist() == [0, 1, 0]
    assert table.worst_excess_pu["selfish"] == pytest.approx(0.95 - table.min_vm_pu["selfish"])
    assert "1 is new, since the devices follow their own tariffs" in notes["selfish"]
    assert "linear model" in notes["single solve"] and "full method" not in notes


def test_a_practice_is_not_judged_by_limits_of_its_own():
    table, _ = one_battery([25] * 5, [100] * 5)
    assert table.violation_hours["envelopes"] <= 5  # all that the one bus's voltage can have
