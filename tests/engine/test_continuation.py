"""Directions that are carried over from an earlier window never decide a verdict."""

import numpy as np
import pytest

from hadmm_pp.engine.ac_loop import ac_loop
from hadmm_pp.engine.case import Case
from hadmm_pp.solve.modes import modes_of
from hadmm_pp.solve.sweep.solver import Sweep
from tests.nets import day_profiles, two_level_net


def case_with(max_loading_percent):
    net = two_level_net()
    return Case.of(net, day_profiles(net), {"max_loading_percent": max_loading_percent})


def test_a_hint_that_would_make_the_case_infeasible_is_dropped():
    case = case_with(42.0)
    never_charge = -np.ones_like(case.fleet.idle.store_mw)
    hinted, plain = ac_loop(case, Sweep(), hint=never_charge), ac_loop(case, Sweep())
    assert hinted.status == plain.status == "feasible"
    costs = [case.objective_eur(outcome.dispatch) for outcome in (hinted, plain)]
    assert costs[0] == pytest.approx(costs[1], abs=2e-4 * case.fleet.market.turnover_eur)


def test_the_last_directions_skip_the_relaxation_of_an_infeasible_case():
    case = case_with(36.0)
    plain = ac_loop(case, Sweep())
    hint = modes_of(plain.last[0].market.stores, case.fleet.market.stores)
    hinted = ac_loop(case, Sweep(), hint=hint)
    assert hinted.status == plain.status == "infeasible"
    assert len(hinted.rounds) < len(plain.rounds)
    assert hinted.after.violation.max() == pytest.approx(plain.after.violation.max(), abs=1e-4)
