import tracemalloc

import pytest

import hadmm_pp as hp
from hadmm_pp.study import memory
from tests.nets import day_profiles, two_level_net


def test_a_year_that_cannot_fit_is_refused_before_its_profiles_are_made(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 2e8)
    monkeypatch.setattr("hadmm_pp.io.series.synthetic.shapes", None)
    with pytest.raises(
        hp.InputError, match=r"17 buses over 35,136 steps need at least 0\.2 GB.*days"
    ):
        hp.schedule(two_level_net(), day="all")


def test_the_estimate_lies_below_the_real_peak_and_near_it():
    net = two_level_net(length=10)
    profiles = day_profiles(net, steps=96, days=2)
    hp.schedule(net, profiles[:4], max_iterations=5)
    tracemalloc.start()
    hp.schedule(net, profiles, max_iterations=5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak / 5 < memory.needed_bytes(net, len(profiles), 1) < peak
    assert memory.available_bytes() > peak
