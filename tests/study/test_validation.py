import numpy as np
import pandas as pd
import pytest

import hadmm_pp as hp
from hadmm_pp.study.validation import validate
from tests import scheduled
from tests.nets import day_profiles, replay, two_level_net


def breached(found):
    return set(found.breaches[["element", "index", "limit"]].itertuples(index=False, name=None))


def test_a_schedule_is_valid_and_its_values_are_runpps():
    result = scheduled.with_devices()
    found = validate(
        scheduled.device_net(), result.profiles, result.setpoints, min_power_factor=0.9
    )
    assert found.ok, found
    kept = result.profiles.drop(columns=result.setpoints.columns, errors="ignore")
    vm, loading = replay(result.net, kept, result.setpoints)
    np.testing.assert_allclose(found.ac["bus"], vm, atol=1e-7)
    np.testing.assert_allclose(found.ac[loading.columns], loading, atol=1e-4)
    assert 0 < found.figures["max_vm_error_pu"] < 1e-3


def test_each_limit_of_a_device_is_checked():
    result = scheduled.with_devices()
    net, wrong = result.net, result.setpoints.copy()
    time, most = wrong.index, net.storage.max_p_mw
    wrong[wrong.filter(regex=r"storage\.[0-4]\.").columns] = 0.0
    wrong.loc[time[2], "storage.0.p_mw"] = 1.01 * most[0]
    wrong.loc[time[:4], "storage.1.p_mw"] = most[1]
    wrong.loc[time[2:4], "storage.2.p_mw"] = [-most[2], most[2] * 0.99 + 1e-9]
    wrong.loc[time[4], "storage.2.p_mw"] = 0.5 * most[2]
    wrong.loc[time[2], "storage.3.p_mw"] = -0.1 * most[3]
    wrong.loc[time[2], ["storage.4.p_mw", "storage.4.q_mvar"]] = [0.1 * most[4], 0.2 * most[4]]
    wrong.loc[time[1], "sgen.0.p_mw"] = 0.001
    wrong.loc[time[12], ["sgen.1.p_mw", "sgen.1.q_mvar"]] = [0.02, 0.036]
    wrong["ev.0.p_mw"] *= 0.9
    wrong.loc[time[23], "ev.1.p_mw"] = 1e-4
    wrong["heat_pump.0.p_mw"] = 0.0
    limits = {"max_vm_pu": 1.2, "max_loading_percent": 200}
    found = validate(net, result.profiles, wrong, min_power_factor=0.9, **limits)
    assert breached(found) == {
        ("storage", 0, "max_p_mw"),
        ("storage", 1, "max_e_mwh"),
        ("storage", 2, "min_e_mwh"),
        ("storage", 3, "end_e_mwh"),
        ("storage", 4, "power_factor_q_mvar"),
        ("sgen", 0, "available_p_mw"),
        ("sgen", 1, "sn_mva"),
        ("sgen", 1, "power_factor_q_mvar"),
        ("ev", 0, "end_e_mwh"),
        ("ev", 1, "max_p_mw"),
        ("ev", 1, "max_e_mwh"),
        ("heat_pump", 0, "min_e_mwh"),
        ("heat_pump", 0, "end_e_mwh"),
    }
    full = found.breaches.query("element == 'storage' and limit == 'max_e_mwh'").iloc[0]
    assert full.worst_value == pytest.approx((0.5 + 4 * 0.95) * most[1]) and full.start == time[2]
    assert "MWh against" in repr(found)


def test_limits_that_only_one_model_calls_kept_are_listed(tmp_path):
    net = two_level_net(battery_kw=60.0)
    profiles = day_profiles(net)[:2]
    setpoints = pd.DataFrame({f"storage.{i}.p_mw": [0.0, 0.04] for i in range(12)}, profiles.index)
    first = validate(net, profiles, setpoints)
    ac, linear = first.ac["bus", 16].iloc[1], first.predicted["bus", 16].iloc[1]
    assert linear > ac + 1e-3  # voltage falls faster than linearly

    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.5, 1.5
    net.bus.loc[16, "min_vm_pu"] = (ac + linear) / 2
    found = validate(net, profiles, setpoints, max_loading_percent=500)
    assert breached(found) == {("bus", 16, "min_vm_pu")}
    assert (found.figures["missed"], found.figures["false_alarms"]) == (1, 0)
    found.save(tmp_path)
    table = pd.read_csv(tmp_path / "linearization.csv")
    assert len(table) == 2 * (len(net.bus) + len(net.line) + len(net.trafo))
    row = table[table.linear_keeps & ~table.ac_keeps].squeeze()
    assert (row["index"], row.ac, row.predicted) == pytest.approx((16, ac, linear))
    assert len(found.disagreements) == 1


def test_the_end_charge_can_be_lifted_and_rounding_is_no_breach():
    net = two_level_net()
    profiles = day_profiles(net)[:3]
    setpoints = pd.DataFrame({"storage.0.p_mw": -0.001}, profiles.index)
    assert breached(validate(net, profiles, setpoints)) == {("storage", 0, "end_e_mwh")}
    assert validate(net, profiles, setpoints, end_soc_percent=0).ok
    result = scheduled.plain()
    assert validate(net, result.profiles, result.setpoints.round(6)).ok


def test_setpoints_that_cannot_be_used_are_refused():
    net = two_level_net()
    profiles = day_profiles(net)
    for column, value, cause in (
        ("storage.0.p_mw", np.nan, "storage.0"),
        ("storage.99.p_mw", 0.0, "99"),
    ):
        with pytest.raises(hp.InputError, match=cause):
            validate(net, profiles, pd.DataFrame({column: value}, profiles.index))
    with pytest.raises(hp.InputError, match="needs setpoints"):
        validate(net, profiles, None)
