"""Plans. The judges are plain pandapower, an exhaustive search, and sums worked out by hand."""

import copy
import tomllib

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower import control
from pandapower.toolbox import nets_equal
from typer.testing import CliRunner

import hadmm_pp as hp
from benchmarks.exhaustive import least_yearly_eur, small_grid
from hadmm_pp.cli import app
from tests.nets import keeps_limits
from tests.phase_nets import replay_by_phase, with_zero_sequence


def street(batteries=False):
    """Two roofs on a thin cable. The second day has the higher peak, and the third more energy."""
    net = pp.create_empty_network(name="<b>Elm</b>")
    pp.create_ext_grid(net, pp.create_bus(net, 20.0), vm_pu=1.01)
    pp.create_buses(net, 3, 0.4, name=["busbar", "<i>middle</i>", "=end"])
    pp.create_transformer(net, 0, 1, "0.25 MVA 20/0.4 kV")
    pp.create_lines(net, [1, 2], [2, 3], [0.2, 0.15], "NAYY 4x50 SE")
    pp.create_loads(net, [2, 3], 0.0)
    pp.create_sgens(net, [2, 3], 0.0)
    if batteries:
        pp.create_storage(net, 3, 0.0, 0.1, soc_percent=10.0, min_p_mw=-0.02, max_p_mw=0.02)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, 1.05
    sun = [0, 0, 10, 10, 0, 0, 0, 0, 27, 5, 0, 0, 0, 0, 24, 24, 0, 0]
    use = np.tile([2, 2, 1, 1, 20, 3], 3)
    columns = {f"sgen.{i}.p_mw": np.array(sun) / 1e3 for i in (0, 1)}
    columns |= {f"load.{i}.p_mw": use / 1e3 for i in (0, 1)}
    time = pd.date_range("2024-06-01", periods=18, freq="4h", name="time")
    return net, pd.DataFrame(columns | {"price.buy": 300.0, "price.sell": 80.0}, time)


@pytest.fixture(scope="module")
def planned():
    net, profiles = street()
    given = copy.deepcopy(net)
    result = hp.plan(net, profiles, costs={"interest_percent": 4})
    assert nets_equal(net, given)
    return result, profiles


def test_the_saved_reinforcement_holds_in_plain_pandapower_at_the_price_of_its_cables(
    planned, tmp_path
):
    result, profiles = planned
    result.save(tmp_path)
    table = pd.read_csv(tmp_path / "plan.csv", index_col="remedy")
    assert table.keeps_limits.tolist() == [False, True, True, True, True]
    assert table.yearly_eur["cheapest"] == table.yearly_eur.min()
    assert keeps_limits(pp.from_json(tmp_path / "reinforcement/net.json"), profiles.iloc[8:11])
    lines = result.nets["reinforcement"].line
    eur = ((lines.parallel - 1) * lines.length_km).sum() * (60_000 + 100 * 50)
    assert table.investment_eur["reinforcement"] == pytest.approx(eur)
    assert table.yearly_eur["reinforcement"] == pytest.approx(eur * (0.04 / (1 - 1.04**-40) + 0.01))
    assert tomllib.loads((tmp_path / "used_costs.toml").read_text())["interest_percent"] == 4
    page = (tmp_path / "plan.html").read_text(encoding="utf-8")
    assert "<b>Elm" not in page and "&lt;b&gt;Elm" in page and "indicative" in page


def test_the_battery_serves_every_day_and_nine_tenths_of_it_do_not(planned):
    net, profiles = copy.deepcopy(planned[0].nets["grid_battery"]), planned[1]
    for steps, size in ((slice(6, 12), ["min_p_mw", "max_p_mw"]), (slice(12, 18), ["max_e_mwh"])):
        day, smaller = profiles.iloc[steps], copy.deepcopy(net)
        scheduled = hp.schedule(net, day)
        assert scheduled.status == "feasible"
        assert keeps_limits(net, day.iloc[2:4], scheduled.setpoints.iloc[2:4])
        smaller.storage[size] *= 0.9
        assert hp.schedule(smaller, day).status == "infeasible"


def test_curtailment_costs_its_energy_and_runs_from_its_folder(planned, tmp_path):
    planned[0].save(tmp_path / "plan")
    study, row = tmp_path / "plan/curtailment/study.toml", planned[0].remedies.loc["curtailment"]
    ran = CliRunner().invoke(app, ["run", str(study), "--out", str(tmp_path / "run")])
    assert ran.exit_code == 0, ran.output
    yearly_mwh = hp.load_result(tmp_path / "run").curtailed_mwh * 365 / 3
    assert row.curtailed_mwh == pytest.approx(yearly_mwh, rel=0.02)
    assert row.yearly_eur == pytest.approx(80 * row.curtailed_mwh)


def test_coordination_costs_the_owners_extra_bills_and_reinforcement_holds_for_their_own_choice():
    net, profiles = street(batteries=True)
    profiles["price.buy"] = np.tile([400, 400, 400, 400, 20, 400], 3)  # it charges at the peak
    profiles["price.sell"] = profiles["price.buy"] - 5
    profiles = profiles.iloc[:6] * np.where(profiles.columns.str.startswith("sgen"), 0, 1)
    result = hp.plan(net, profiles, remedies="coordination, curtailment, reinforcement")
    assert result.before[0].episodes.empty and len(result.before[1].episodes)
    extra_eur = hp.schedule(net, profiles).bills.extra_eur.sum()
    assert result.remedies.yearly_eur["coordination"] == pytest.approx(365 * extra_eur, rel=0.01)
    assert extra_eur > 0.1 and not result.remedies.keeps_limits["curtailment"]
    alone = hp.schedule(net, profiles, min_vm_pu=0.5).setpoints
    assert keeps_limits(result.nets["reinforcement"], profiles.iloc[[4]], alone.iloc[[4]])


@pytest.mark.parametrize(("seed", "ring"), [(1, False), (18, True)])
def test_reinforcement_is_as_cheap_as_an_exhaustive_search(seed, ring):
    net, profiles = small_grid(seed, 4, ring)
    result = hp.plan(net, profiles, remedies="reinforcement")
    least_eur = least_yearly_eur(net, profiles)
    assert 0.999 * least_eur <= result.remedies.yearly_eur["reinforcement"] <= 1.05 * least_eur
    assert keeps_limits(result.nets["reinforcement"], profiles)


def test_by_phase_a_new_cable_keeps_each_phase():
    net, profiles = street()
    net.sgen["phase"], net.load["phase"] = "a", "b"
    profiles = profiles.iloc[6:12] * np.where(profiles.columns.str.startswith("price"), 1, 0.25)
    result = hp.plan(with_zero_sequence(net), profiles, remedies="reinforcement")
    reinforced = result.nets["reinforcement"]
    np.testing.assert_allclose(reinforced.line.r0_ohm_per_km, 3.5 * reinforced.line.r_ohm_per_km)
    voltages = replay_by_phase(reinforced, profiles.iloc[[2]])[0]
    assert len(result.before[0].episodes) and abs(voltages - 1).max(axis=None) <= 0.0501


def test_vehicles_that_stay_over_midnight_are_coordinated_across_it():
    net, profiles = street()
    profiles = profiles.iloc[:12].assign(**{"sgen.0.p_mw": 0.0, "sgen.1.p_mw": 0.0})
    stay = {"arrival": "2024-06-01 16:00", "departure": "2024-06-02 04:00", "energy_kwh": 150.0}
    net = hp.add_devices(net, ev=pd.DataFrame([stay | {"bus": 3, "max_p_kw": 22.0}]))
    result = hp.plan(net, profiles, remedies="coordination, curtailment, grid battery")
    assert len(result.before[0].episodes) and result.measures.empty
    assert result.remedies.keeps_limits.tolist() == [True, False, True]
    assert result.remedies.yearly_eur["coordination"] == pytest.approx(0, abs=1)


def test_a_tap_that_a_controller_moves_is_left_to_it():
    net, profiles = street()
    net.bus["min_vm_pu"], profiles = 0.9, profiles.iloc[6:12]
    for position in (1, 0):
        reinforced = hp.plan(net, profiles, remedies=["reinforcement"]).nets["reinforcement"]
        assert reinforced.trafo.tap_pos[0] == position
        assert hp.violations(reinforced, profiles).episodes.empty
        control.DiscreteTapControl(net, 0, 0.99, 1.03)


def test_a_feeder_gets_no_reinforcement_and_its_plan_replaces_another(planned, tmp_path):
    from tests.feeders import write_feeder

    net = hp.load_grid(write_feeder(tmp_path))
    result = hp.plan(net, remedies="curtailment,reinforcement", max_vm_pu=1.0)
    assert "OpenDSS" in result.remedies.description["reinforcement"]
    planned[0].save(tmp_path / "out")
    result.save(tmp_path / "out")
    assert not (tmp_path / "out/reinforcement").exists()
    assert len(hp.load_grid(tmp_path / "out/curtailment/net.json").opendss)


def test_a_source_outside_its_own_limits_has_no_remedy(tmp_path):
    net, profiles = street()
    net.bus.loc[0, "max_vm_pu"] = 1.0
    pp.to_json(net, tmp_path / "net.json")
    profiles.iloc[:6].to_csv(tmp_path / "day.csv")
    arguments = ["plan", tmp_path / "net.json", "--profiles", tmp_path / "day.csv"]
    ran = CliRunner().invoke(app, list(map(str, [*arguments, "--out", tmp_path / "out"])))
    table = pd.read_csv(tmp_path / "out/plan.csv")
    assert ran.exit_code == 3 and not table.keeps_limits.any() and table.yearly_eur.isna().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"costs": {"cable": {"lifetime_year": 3}}}, "did you mean cable.lifetime_years"),
        ({"costs": {"battery": {"lifetime_years": 0}}}, "above 0"),
        ({"costs": {"interest_percent": float("nan")}}, "from 0 up"),
        ({"costs": {"interest_percent": "5"}}, "must be a number"),
        ({"costs": "no such file.toml"}, "no such file"),
        ({"currency": "JPY"}, "default costs in EUR"),
        ({"remedies": "battery"}, "did you mean grid_battery"),
        ({"curtail": True}, "one of its remedies"),
    ],
)
def test_what_cannot_be_used_is_refused(options, message):
    with pytest.raises(hp.InputError, match=message):
        hp.plan(*street(), **options)


def test_workers_give_the_same_plan(planned, threads, monkeypatch):
    monkeypatch.setattr("hadmm_pp.study.planning.days._DAYS_IN_A_JOB", 1)
    shared = hp.plan(*street(), remedies="curtailment", scheduler=threads).remedies
    assert shared.yearly_eur.curtailment == pytest.approx(
        planned[0].remedies.yearly_eur.curtailment
    )
