from functools import cache

import numpy as np
import pandas as pd
import pytest

import hadmm_pp as hp
from tests.nets import day_profiles, two_level_net
from tests.scheduled import dear_noon

RESIDUALS = ["primal_residual_mw", "primal_residual_pu", "dual_residual_eur_per_mwh"]
BOTH = pytest.mark.parametrize("method", ["sweep", "sharing"])


@cache
def solved(method, trace=False, gap=1e-5):
    net = two_level_net()
    return hp.schedule(net, dear_noon(net), peak_weight=1.0, method=method, gap=gap, trace=trace)


@BOTH
def test_a_trace_has_every_iteration_and_changes_none(method):
    plain, traced = solved(method), solved(method, True)
    pd.testing.assert_frame_equal(traced.setpoints, plain.setpoints, check_exact=True)
    pd.testing.assert_frame_equal(traced.rounds, plain.rounds, check_exact=True)
    history, same = traced.history, ["round", "objective_eur", "excess"]
    assert history.index.tolist() == list(range(1, plain.iterations + 1))
    assert np.isfinite(history.to_numpy()).all() and history.seconds.is_monotonic_increasing
    assert history.groupby("round").size().tolist() == plain.rounds.iterations.tolist()
    pd.testing.assert_frame_equal(history.loc[plain.history.index, same], plain.history[same])
    assert plain.history[RESIDUALS].isna().all(axis=None)


@BOTH
def test_the_trace_closes_in_on_the_central_optimum(method):
    history, optimum = solved(method, True).history, solved("central", gap=1e-8).objective_eur
    last = history.iloc[-1]
    assert last.bound_eur == pytest.approx(optimum, rel=1e-4)
    assert last.objective_eur == pytest.approx(optimum, rel=1e-4)
    assert (last[RESIDUALS] < 1e-2 * history[RESIDUALS].max()).all()


def test_the_gap_in_money_covers_the_distance_from_the_optimum():
    rough, optimum = solved("sweep", gap=1e-2), solved("central", gap=1e-8).objective_eur
    assert 0 < abs(rough.objective_eur - optimum) <= rough.gap_eur
    assert rough.gap_eur / rough.gap == pytest.approx(rough.case.fleet.market.turnover_eur)
    assert f"or {rough.gap_eur:.2g} EUR" in repr(rough)


def test_a_simulation_counts_its_trace_through_all_windows():
    net = two_level_net()
    run = hp.simulate(net, day_profiles(net, steps=3), peak_weight=1.0, trace=True)
    assert run.history.index.tolist() == list(range(1, run.iterations + 1))
    assert run.history.groupby("round").size().tolist() == run.rounds.iterations.tolist()
    assert run.history.seconds.is_monotonic_increasing and np.isfinite(run.gap_eur)


def test_a_trace_is_saved(tmp_path):
    traced = solved("sweep", True)
    traced.save(tmp_path)
    loaded = hp.load_result(tmp_path)
    pd.testing.assert_frame_equal(loaded.history, traced.history)
    pd.testing.assert_frame_equal(
        pd.read_csv(tmp_path / "history.csv", index_col=0), traced.history
    )
    assert loaded.gap_eur == traced.gap_eur
    assert traced.gap_text in (tmp_path / "report.html").read_text(encoding="utf-8")
