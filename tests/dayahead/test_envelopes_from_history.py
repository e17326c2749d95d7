"""Envelopes from history, at their corners on fresh days whose other quantities differ."""

import numpy as np
import pandas as pd
import pytest

import hadmm_pp as hp
from tests.dayahead.test_plan import DAY, street, weather
from tests.nets import keeps_limits


def with_others(net, days, seed):
    """The weather, with a source whose voltage wanders and loads that draw reactive power."""
    frame, random = weather(net, days, seed), np.random.default_rng(seed)
    reactive = 0.4 * frame.filter(like="load").rename(columns=lambda name: name[:-4] + "q_mvar")
    return frame.assign(**reactive, **{"ext_grid.0.vm_pu": random.normal(1.01, 0.002, len(frame))})


def at_corner(net, frame, limits, side):
    """Days on which each customer with an envelope imports or exports all that it may."""
    frame, sign = frame.copy(), 1 if side == "import" else -1
    for index, bus in net.load.bus.items():
        if (name := f"bus.{bus}.max_{side}_mw") in limits:
            frame[f"load.{index}.p_mw"] = sign * np.resize(limits[name], len(frame))
            frame[f"sgen.{index}.p_mw"] = 0.0
    return frame


def share_held(net, limits):
    fresh = with_others(net, 200, seed=5)
    scans = (hp.violations(net, at_corner(net, fresh, limits, way)) for way in ("import", "export"))
    return (sum(scan.days.violated_hours for scan in scans) == 0).mean()


@pytest.mark.parametrize("headroom", [None, False])
def test_they_hold_at_their_corners_on_fresh_days_and_those_of_the_forecast_do_not(headroom):
    net = street(1.02)
    history = with_others(net, 70, seed=0)
    found = hp.envelopes(net, history=history, day=DAY, confidence=0.9, headroom=headroom)
    assert found.ok and found.headroom == (headroom is None)
    assert "confidence of 0.9, calibrated on the 61 days" in repr(found)
    assert 0.85 <= share_held(net, found.limits) < 1
    assert keeps_limits(net, at_corner(net, history.loc["2024-07-31"], found.limits, "export"))
    forecast = hp.schedule(net, history=history, day=DAY, max_vm_pu=1.1).profiles
    assert share_held(net, hp.envelopes(net, forecast, headroom=found.headroom).limits) < 0.5

    recent = history.loc["2024-07-04":"2024-07-31"]
    demand = (recent["load.0.p_mw"] - recent["sgen.0.p_mw"]).groupby(recent.index.hour).max()
    assert (found.limits[f"bus.{net.load.bus[0]}.max_import_mw"].to_numpy() >= demand - 1e-8).all()
    history.loc[DAY:] = np.nan
    again = hp.envelopes(net, history=history, day=DAY, confidence=0.9, headroom=headroom)
    pd.testing.assert_frame_equal(again.limits, found.limits, check_exact=True)
