"""The calibration, on random days whose true chance of holding is counted on fresh ones."""

import numpy as np
import pytest

from hadmm_pp.dayahead.calibration import RECENT_DAYS, Errors, Outlook, is_extrapolated

DRAWS = {
    "normal": lambda random, shape: random.normal(size=shape),
    "exponential": lambda random, shape: random.exponential(size=shape),
    "bounded": lambda random, shape: random.beta(4, 1, shape),
}


def share_held(draw, days, confidence, drift=0.0, lead=1):
    """How often a fresh day stays below the bound at all steps, over many histories."""
    random, held = np.random.default_rng(1), []
    for _ in range(40):
        past = draw(random, (days, 2, 4)) + drift * np.arange(days)[:, None, None]
        fresh = draw(random, (300, 2, 4)) + drift * (days - 1 + lead)
        multiple = Errors(past.copy(), lead, confidence).multiple(np.full((2, 4), -np.inf))
        held.append((fresh <= Outlook.of(past[-RECENT_DAYS:]).bound(multiple)).all(axis=(1, 2)))
    return np.mean(held)


@pytest.mark.parametrize("draw", DRAWS.values(), ids=DRAWS)
def test_all_limits_hold_together_as_often_as_asked_and_not_much_more(draw):
    assert 0.77 <= share_held(draw, 90, 0.8) <= 0.86


@pytest.mark.parametrize("draw", DRAWS.values(), ids=DRAWS)
@pytest.mark.parametrize("days", [14, 60])
def test_a_short_history_is_extrapolated_cautiously(draw, days):
    assert is_extrapolated(0.99, days)
    assert share_held(draw, days, 0.99) >= 0.985


def test_a_drift_is_allowed_for_also_where_the_history_ends_days_before():
    assert share_held(DRAWS["normal"], 150, 0.9, drift=0.1, lead=7) >= 0.86
