"""EN 50160's rule on unbalance, against symmetrical components by hand."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import hadmm_pp as hp


@pytest.mark.parametrize(("hours", "finding"), [(8, "kept for the"), (9, "not kept, with an unb")])
def test_unbalance_may_exceed_two_percent_for_five_percent_of_a_week(hours, finding):
    net = pp.create_empty_network(sn_mva=0.1)
    pp.create_buses(net, 2, 0.4, index=[4, 2])
    pp.create_ext_grid(net, 4, s_sc_max_mva=1e6, rx_max=0.1, x0x_max=1.0, r0x0_max=0.1)
    zero = {"r0_ohm_per_km": 0.3, "x0_ohm_per_km": 0.01, "c0_nf_per_km": 0.0}
    pp.create_line_from_parameters(net, 4, 2, 1.0, 0.3, 0.01, 0.0, 1.0, **zero)
    pp.create_load(net, 2, 0.0, phase="b")
    # 12 kW take 7.3 % from their phase, and a third of that is the negative sequence.
    time = pd.date_range("2024-01-01", periods=240, freq="h")
    power_mw = np.where(np.isin(np.arange(240), 100 + 12 * np.arange(hours)), 0.012, 0.004)
    scan = hp.violations(net, pd.DataFrame({"load.0.p_mw": power_mw}, time))
    table = scan.en50160
    assert table.unbalance_week_percent.to_dict() == pytest.approx(
        {4: 100.0, 2: 100 * (168 - hours) / 168}
    )
    assert table.kept.to_dict() == {4: True, 2: hours == 8} and scan.episodes.empty
    assert f"EN 50160: {finding}" in repr(scan)
    day = hp.violations(net, pd.DataFrame({"load.0.p_mw": 0.004}, time[:24]), phases=1)
    assert "in a balanced model, judged on 24 h in place of a week" in repr(day)
