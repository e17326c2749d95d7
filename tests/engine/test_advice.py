"""What an infeasible schedule does about its violations, and what it says would help."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import hadmm_pp as hp
from hadmm_pp.cases.sizing.batteries import BatteryPrices
from hadmm_pp.cases.sizing.search import Budget, size_batteries
from tests.nets import keeps_limits, replay


def sunny_street(days=1, steps=8):
    """A roof that overloads its transformer at noon, and a battery alone on the busbar."""
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 20.0, min_vm_pu=0.9, max_vm_pu=1.1))
    pp.create_buses(net, 2, 0.4, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_transformer(net, 0, 1, "0.25 MVA 20/0.4 kV", max_loading_percent=100.0)
    pp.create_line(net, 1, 2, 0.01, "NAYY 4x150 SE", parallel=3, max_loading_percent=100.0)
    pp.create_sgen(net, 2, 0.3)
    bounds = {"min_p_mw": -0.02, "max_p_mw": 0.02, "efficiency_percent": 95.0}
    pp.create_storage(net, 1, 0.0, 0.2, soc_percent=10.0, **bounds)
    time = pd.date_range("2024-06-01", periods=days * steps, freq=f"{24 // steps}h", name="time")
    sun = np.clip(np.cos((time.hour.to_numpy() - 12) * np.pi / 12), 0, None) ** 2
    weather = np.linspace(1, 0.95, days)[::-1].repeat(steps)
    columns = {"sgen.0.p_mw": 0.3 * sun * weather}
    return net, pd.DataFrame(columns | {"price.buy": 300.0, "price.sell": 20.0}, time)


def with_advice(result, share=1.0):
    net = copy.deepcopy(result.net)
    for bus, power, capacity, charge in result.extra_storage.itertuples(index=False):
        bounds = {"min_p_mw": -share * power, "max_p_mw": share * power}
        pp.create_storage(net, bus, 0.0, share * capacity, soc_percent=charge, **bounds)
    return net


def test_a_battery_with_no_customer_eases_a_limit_that_it_cannot_keep():
    net, profiles = sunny_street()
    result, noon = hp.schedule(net, profiles), profiles.iloc[[4]]
    least = replay(net, noon.assign(**{"storage.0.p_mw": 0.02}))[1]["trafo"].max(axis=None)
    assert result.status == "infeasible" and least > 105
    assert result.after.loading_percent["trafo"].max(axis=None) == pytest.approx(least, abs=0.1)


def test_storage_for_a_long_horizon_clears_it_and_is_little_more_than_its_worst_day_needs(tmp_path):
    net, profiles = sunny_street(days=9, steps=24)
    result, last_day = hp.schedule(net, profiles), hp.schedule(net, profiles.iloc[-24:])
    assert not result.suggests_storage  # asking solves nothing
    result.save(tmp_path)
    assert result.suggests_storage
    assert result.extra_storage.max_e_mwh.sum() < 1.1 * last_day.extra_storage.max_e_mwh.sum()
    larger = with_advice(result)
    cleared, noon = hp.schedule(larger, profiles), profiles.index[-14:-9]
    assert cleared.status == "feasible"
    assert keeps_limits(larger, profiles.loc[noon], cleared.setpoints.loc[noon])


@pytest.mark.parametrize("column", ["sgen.0.p_mw", "load.0.p_mw"])
@pytest.mark.parametrize("heavy", [slice(4, 12), slice(12, 16)])
def test_storage_that_is_sized_day_by_day_carries_energy_over_days(monkeypatch, column, heavy):
    net, profiles = sunny_street(days=4, steps=4)
    pp.create_load(net, 2, 0.0)
    power_mw = np.full(16, 0.1)
    power_mw[heavy] = 0.28
    result = hp.schedule(net, profiles.assign(**{"sgen.0.p_mw": 0.0} | {column: power_mw}))
    at_once = size_batteries([(result.case, result.setpoints)], BatteryPrices(), Budget(powers=16))
    monkeypatch.setattr("hadmm_pp.results.record.ASKED", Budget(powers=15))
    assert result.extra_storage.max_e_mwh.sum() == pytest.approx(
        1.1 * at_once.max_e_mwh.sum(), rel=0.02
    )
    assert hp.schedule(with_advice(result), result.profiles).status == "feasible"
    assert hp.schedule(with_advice(result, 0.8), result.profiles).status == "infeasible"


def test_storage_for_an_overload_that_never_ends_may_end_full():
    net, profiles = sunny_street()
    result = hp.schedule(net, profiles.assign(**{"sgen.0.p_mw": 0.29}))
    stored_mwh = 0.95 * 24 * 0.035 - 0.18  # beyond the transformer's rating and the battery's room
    assert result.extra_storage.max_e_mwh.sum() == pytest.approx(1.1 * stored_mwh, rel=0.15)
    assert hp.schedule(with_advice(result), result.profiles).status == "feasible"


def test_storage_beyond_the_budget_is_said_to_be_left_out_and_is_sized_on_request(
    monkeypatch, tmp_path
):
    monkeypatch.setattr("hadmm_pp.study.result.UNASKED", Budget(coefficients=10))
    result = hp.schedule(*sunny_street())
    result.save(tmp_path)
    assert pd.read_csv(tmp_path / "extra_storage.csv").empty
    assert "not worked out" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert hp.schedule(with_advice(result), result.profiles).status == "feasible"


def test_advice_covers_the_connection_limits_too():
    net, profiles = sunny_street()
    net.bus["max_export_mw"] = [np.nan, np.nan, 0.22]
    result = hp.schedule(net, profiles)
    assert result.remedies[0] == "with curtail, every limit could be kept"
    assert not any("wider limits" in text or "reactive, every" in text for text in result.remedies)
    assert hp.schedule(with_advice(result), profiles).status == "feasible"
    assert hp.schedule(with_advice(result, 0.8), profiles).status == "infeasible"


def test_a_wider_limit_admits_the_elements_that_had_a_wider_one_still():
    net, profiles = sunny_street()
    net.line["parallel"], net.line["max_loading_percent"] = 1, 200.0
    most = float(hp.schedule(net, profiles).remedies[-1].split("max_loading_percent ")[1])
    assert most == pytest.approx(replay(net, profiles)[1]["line"].max(axis=None), abs=0.3)
    assert hp.schedule(net, profiles, max_loading_percent=most).status == "feasible"


def test_curtailment_that_cannot_be_pro_rata_is_not_passed_off_as_such():
    net, profiles = sunny_street()
    pp.create_load(net, 1, 0.0)
    pp.create_sgen(net, 1, 0.0)
    noon = 0.1 * (profiles.index.hour == 12)
    profiles = profiles.assign(**{"load.0.p_mw": noon, "sgen.1.p_mw": noon})
    net.storage["in_service"], net.bus["max_import_mw"] = False, [np.nan, 0.001, np.nan]
    assert hp.schedule(net, profiles, curtail=True).status == "feasible"
    result = hp.schedule(net, profiles, curtail=True, fair_curtailment=True)
    assert (result.status, result.termination) == ("not_converged", "not_pro_rata")
    assert keeps_limits(net, profiles, result.setpoints)
