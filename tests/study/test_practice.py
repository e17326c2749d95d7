import copy

import numpy as np
import pytest

import hadmm_pp as hp
from hadmm_pp.cases.case import Case
from hadmm_pp.study.practice import checked_rules, practices
from tests.nets import day_profiles, keeps_limits, replay, two_level_net


@pytest.fixture(scope="module")
def result():
    net = two_level_net(battery_kw=2.0)
    net.trafo["max_loading_percent"] = 100.0
    return hp.schedule(net, day_profiles(net, steps=6), curtail=True)


def setpoints_of(case, name, **rules):
    case, dispatch = practices(case, checked_rules(rules))[name]()
    return case.fleet.series.frame(case.fleet.cells(dispatch))


def test_coordination_is_cheaper_than_any_practice_that_keeps_the_limits(result):
    table = hp.compare_strategies(result)
    safe = table[table.violations == 0]
    assert {"P(U)", "envelopes", "full method"} <= set(safe.index) and "selfish" not in safe.index
    assert safe.objective_eur["full method"] < safe.objective_eur[["P(U)", "envelopes"]].min()
    assert table.curtailed_mwh["P(U)"] > table.curtailed_mwh["full method"] > 0


def test_generators_end_on_their_curves(result):
    net, profiles = result.net, result.profiles
    sun = profiles.filter(regex="^sgen").to_numpy()
    for name in ("P(U)", "Q(U)"):
        setpoints = setpoints_of(result.case, name)
        vm = replay(net, profiles, setpoints)[0][net.sgen.bus].to_numpy()
        depth = np.interp(vm, [1.043 - 0.2 * (1.043 - 0.95), 1.043], [0, 1])
        column, expected = (
            ("p_mw", sun * (1 - depth)) if name == "P(U)" else ("q_mvar", -0.44 * 0.04 * depth)
        )
        assert depth.max() > 0.3
        np.testing.assert_allclose(setpoints.filter(regex=f"^sgen.*{column}"), expected, atol=1e-4)


def test_generators_that_do_not_settle_give_no_figures(result, monkeypatch):
    monkeypatch.setattr("hadmm_pp.study.practice._MOST_ITERATIONS", 1)
    costs = hp.compare_strategies(result).objective_eur
    assert set(costs.index[costs.isna()]) == {"P(U)", "Q(U)"}


@pytest.mark.parametrize(("percent", "rated"), [(None, True), (0, True), (60, False)])
def test_the_export_cap_is_a_share_of_each_customers_installed_power(result, percent, rated):
    """Without a rating that is the net's power, even on a day that does not reach it."""
    net, profiles = copy.deepcopy(result.net), result.profiles
    net.sgen["sn_mva"] = 1.05 * net.sgen.p_mw if rated else np.nan
    profiles = profiles.assign(**(0.97 * profiles.filter(regex="^sgen")))
    case = Case(net, profiles, result.case.settings)
    rules = {} if percent is None else {"export_cap_percent": percent}
    setpoints = setpoints_of(case, "export cap", **rules)
    given, stored = (setpoints.filter(regex=f"^{t}").to_numpy() for t in ("sgen", "storage"))
    export = given - stored - profiles.filter(regex="^load.*p_mw").to_numpy()
    share = rules.get("export_cap_percent", 70) / 100
    np.testing.assert_allclose(
        export.max(axis=0), share * net.sgen.sn_mva.fillna(net.sgen.p_mw), atol=2e-5
    )


def test_fair_curtailment_evens_the_shares_at_a_stated_cost(result):
    fair = hp.schedule(result.net, result.profiles, curtail=True, fair_curtailment=True)
    assert fair.status == "feasible" and keeps_limits(fair.net, fair.profiles, fair.setpoints)
    assert result.curtailment.curtailed_mwh.sum() == pytest.approx(result.curtailed_mwh)
    assert np.ptp(fair.curtailment.share) < 0.1 * np.ptp(result.curtailment.share)
    more = fair.objective_eur - result.objective_eur
    assert more > 0 and any(f"costs {more:.4g} EUR" in note for note in fair.notes)
