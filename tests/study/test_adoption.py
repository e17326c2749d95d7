import copy
import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy.stats import binomtest
from typer.testing import CliRunner

import hadmm_pp as hp
from hadmm_pp.cli import app
from hadmm_pp.results.state import overall
from tests.nets import day_profiles, keeps_limits, substation, two_level_net
from tests.phase_nets import unbalanced_net
from tests.report.pages import NAME, Parsed

SIZES = {"heat_kw": 17, "outdoor_c": -10}
ALL = {"pv_share": 0.5, "ev_share": 1, "heat_pump_share": 0.75, "battery_share": 0.25}


def street():
    """Eight homes that vehicles overload, with nothing to schedule."""
    net = two_level_net(length=2)
    net.storage, net.trafo["name"] = net.storage.iloc[:0], NAME
    net.sgen[["p_mw", "sn_mva"]] *= 0.1
    net.trafo["max_loading_percent"] = 18.0
    return net, day_profiles(net, steps=12)


@pytest.fixture(scope="module")
def study():
    return hp.adoption(*street(), draws=4, stages=4, seed=1, **SIZES, **ALL)


def assert_as_scanned(study, draw, stage, **options):
    scan, run = hp.violations(*study.case(draw, stage), **options), study.runs.loc[stage, draw]
    figures = overall(scan.steps) | {"violated_hours": scan.days.violated_hours.sum()}
    figures = pd.Series(figures | {"excess": scan.steps.excess.max()})
    figures = figures.drop(["max_unbalance_percent", "max_neutral_ka"], errors="ignore")
    np.testing.assert_allclose(run[figures.index].astype(float), figures, atol=1e-7)
    assert run.violated == (len(scan.episodes) > 0)
    return scan


def test_a_draws_figures_are_those_of_a_scan_of_its_case(study):
    assert_as_scanned(study, 2, 1)
    scan = assert_as_scanned(study, 3, 4)
    assert study.draws.index.tolist() == list(range(4))
    assert study.draws.max_vm_pu[3] == pytest.approx(scan.steps.max_vm_pu.max(), abs=1e-9)
    assert "with made-up devices" in repr(scan).splitlines()[0]


def test_devices_are_placed_by_share_and_stay_from_stage_to_stage(study):
    (early, _), (late, profiles) = study.case(0, 2), study.case(0)
    roofs = [set(net.sgen.bus.iloc[8:]) for net in (early, late)]
    assert list(map(len, roofs)) == [2, 4] and set(late.storage.bus) <= roofs[0] < roofs[1]
    assert (late.ev.bus.nunique(), len(late.heat_pump), len(late.storage)) == (8, 6, 2)
    assert len({frozenset(study.case(k)[0].heat_pump.bus) for k in range(4)}) > 1
    # The grid's own PV reaches its p_mw at noon, which is below its sn_mva.
    own = late.sgen.iloc[:8]
    assert profiles["sgen.8.p_mw"].max() == pytest.approx(7e-3 * own.p_mw.sum() / own.sn_mva.sum())
    assert profiles["heat_pump.0.heat_mw"].mean() == pytest.approx(0.017)
    again = pp.from_json_string(pp.to_json(late))
    assert again.ev.arrival.tolist() == late.ev.arrival.tolist()


def test_another_seed_gives_other_draws_and_the_net_is_left_as_it_is(study):
    net, profiles = street()
    before, options = copy.deepcopy(net), {"coordination": False} | SIZES | ALL
    other = hp.adoption(net, profiles, draws=2, stages=1, seed=2, **options)
    assert not np.allclose(other.draws.excess, study.draws.excess[:2])
    assert pp.toolbox.nets_equal(net, before) and other.fails_at.index.tolist() == ["none"]


def test_probabilities_and_failing_shares_follow_from_the_runs(study):
    counts, stages = study.runs.violated.groupby("stage").sum(), study.stages
    assert counts[0] == 0 and counts.between(1, 3).any()
    for stage in range(1, 5):
        exact = binomtest(int(counts[stage]), 4).proportion_ci()
        row = stages.loc[stage, ["probability", "low", "high"]].tolist()
        assert row == pytest.approx([counts[stage] / 4, exact.low, exact.high])
    none, coordinated = study.fails_at.stage
    assert none == counts.gt(0).idxmax() == study.draws.fails_at_stage.min() < coordinated
    assert study.fails_at.ev_share["none"] == none / 4


def test_the_first_to_fail_is_the_worst_episode_at_a_draws_first_failing_stage(study):
    stages = study.draws.fails_at_stage.dropna().astype(int).items()
    worst = [hp.violations(*study.case(*each)).episodes.iloc[0] for each in stages]
    expected = pd.DataFrame(worst).value_counts(["element", "index", "limit"]) / 4
    first = study.elements.fails_first
    assert first[first > 0].to_dict() == pytest.approx(expected.to_dict())


def test_coordination_holds_where_a_schedule_does_and_fails_where_the_central_solver_does(study):
    runs = study.runs[study.runs.violated]
    stage, draw = runs.index[~runs.violated_coordinated][-1]
    net, profiles = study.case(draw, stage)
    setpoints = hp.schedule(net, profiles).setpoints
    assert keeps_limits(net, profiles, setpoints)
    stage, draw = runs.excess[runs.violated_coordinated].idxmax()
    assert hp.schedule(*study.case(draw, stage), method="central").status == "infeasible"


def test_pv_alone_is_coordinated_only_with_a_lever():
    options = {"pv_share": [0.125, 1], "pv_kw": 60, "draws": 1, "max_loading_percent": 50}
    fixed, curtailed = (hp.adoption(*street(), curtail=c, **options) for c in (False, True))
    assert fixed.stages.pv_share.tolist() == [0, 0.125, 1]
    assert fixed.stages.probability_coordinated.tolist() == [0, 0, 1]
    assert curtailed.stages.probability[2] == 1 and not curtailed.runs.violated_coordinated.any()


def test_several_days_with_own_sessions_meters_and_connection_limits():
    net = street()[0]
    net.load["prosumer"], net.load["customers"] = "flat", [3, 0, *[None] * 6]
    net.bus["max_import_mw"], net.trafo["max_loading_percent"] = 0.016, 100.0
    stay = {"arrival": ["2024-06-21 20:00"], "departure": ["2024-06-22 06:00"], "bus": 4}
    net = hp.add_devices(net, ev=pd.DataFrame(stay | {"energy_kwh": 10, "max_p_kw": 3}))
    profiles = day_profiles(net, steps=12, days=2).tz_localize("Europe/Berlin")
    profiles.attrs["prices_in"] = "CHF"
    study = hp.adoption(net, profiles, ev_share=1, draws=1, stages=1)
    scan, sessions = assert_as_scanned(study, 0, 1), study.case(0)[0].ev.iloc[1:]
    assert study.case(0)[1].attrs == profiles.attrs
    assert study.customers == 9 and 4 not in set(sessions.bus) and {*sessions.prosumer} == {"flat"}
    assert set(study.elements.index) == {
        ("bus", i, "max_import_mw") for i in scan.episodes["index"]
    }
    assert study.draws.violated[0] and not study.draws.violated_coordinated[0]


def test_an_mv_load_stands_for_many_customers_with_the_stated_sessions():
    net = substation(max_vm_pu=1.1)
    net.bus["min_vm_pu"], net.line["max_loading_percent"] = 0.9, 52.0
    study = hp.adoption(net, day_profiles(net), ev_share=1, draws=1, stages=1)
    assert_as_scanned(study, 0, 1)
    sessions = study.case(0)[0].ev.iloc[-2150:]
    hour = (pd.to_datetime(sessions.arrival) - pd.Timestamp("2024-06-21")) / pd.Timedelta("1h")
    assert study.customers == 2150 and sessions.energy_mwh.mean() == pytest.approx(0.008, rel=0.05)
    assert (hour.mean(), hour.std()) == pytest.approx((18, 2.5), abs=0.2)
    assert study.draws.violated[0] and "coordinated as one" in repr(study).splitlines()[0]


def test_by_phase_a_device_is_on_its_customers_phase_or_on_a_drawn_one():
    net = unbalanced_net()
    free = net.load.bus.iloc[-1]
    study = hp.adoption(
        net, day_profiles(net, 4), pv_share=1, ev_share=1, draws=5, stages=1, coordination=False
    )
    assert_as_scanned(study, 1, 1)
    cases = [study.case(k)[0] for k in range(5)]
    roofs = pd.concat([each.sgen.iloc[len(net.sgen) :] for each in cases]).groupby("bus").phase
    found, own = roofs.agg(set).to_dict(), net.load.dropna(subset="phase")
    drawn = found.pop(free)
    assert found == {bus: {phase} for bus, phase in zip(own.bus, own.phase, strict=True)}
    assert len(drawn) > 1 and drawn <= {*"abc"}
    chargers = cases[0].ev.groupby(cases[0].ev.phase == "").max_p_mw.unique()
    assert chargers.explode().tolist() == pytest.approx([0.0074, 0.011])


def test_on_a_feeder_with_its_neutral_and_centre_tap(tmp_path):
    from tests import feeders

    net = hp.load_grid(feeders.write_feeder(tmp_path, feeders.FOUR_WIRES, feeders.CENTRE_TAP))
    options = dict.fromkeys(ALL, 1) | {"pv_kw": 2, "ev_kw": 2, "heat_kw": 2}
    assert_as_scanned(hp.adoption(net, draws=1, stages=1, **options), 0, 1)


def test_a_grid_without_profiles_gets_no_other_pv_and_a_diverging_draw_is_a_violation():
    net = street()[0]
    net.sgen = net.sgen.iloc[:0]
    study = hp.adoption(net, heat_pump_share=[0, 1], heat_kw=5e4, draws=1)
    assert study.case(0, 1)[0].sgen.empty and study.case(0, 1)[0].storage.empty
    last = study.draws.loc[0]
    assert last.violated and last.violated_coordinated and np.isnan(last.max_vm_pu)
    assert "diverges" in last.failure and "undecided" in repr(study).splitlines()[0]


def test_workers_give_the_same_draws_however_many_draws_and_stages_there_are(study, threads):
    done, options = [], {"draws": 2, "stages": 1, "seed": 1} | SIZES | ALL
    shared = hp.adoption(
        *street(), scheduler=threads, progress=lambda *n: done.append(n), **options
    )
    pd.testing.assert_frame_equal(shared.runs.loc[1], study.runs.loc[4][:2])
    assert done == [(1, 2), (2, 2)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "give at least one of pv_share"),
        ({"pv_share": 50}, "pv_share is 50: it must be a finite number from 0 to 1"),
        ({"pv_share": np.nan}, "pv_share is nan"),
        ({"pv_share": []}, r"pv_share is \[\]"),
        ({"pv_share": [0.5, 0.2]}, "must not fall"),
        ({"pv_share": [0.1, 0.2], "ev_share": [0.1, 0.2, 0.3]}, "equally many shares"),
        ({"pv_share": [0.1, 0.2], "stages": 5}, "stages is 5, but 2 shares are listed"),
        ({"pv_share": 1, "draws": 0}, "draws is 0"),
        ({"pv_share": 1, "pv_kw": 0}, "pv_kw is 0"),
        ({"pv_share": 1, "ev_kw": 22}, "ev_kw has no effect without ev_share"),
        ({"pv_share": 1, "curtail": True, "coordination": False}, "curtail has no effect"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(hp.InputError, match=message):
        hp.adoption(None, **options)


def test_the_page_has_the_studys_figures_and_names_stay_text(study, tmp_path):
    study.save(tmp_path)
    page = Parsed((tmp_path / "adoption.html").read_text("utf-8"))
    curves = page.charts()["Probability of a violation"]["curves"]
    assert curves[2]["y"] == pytest.approx(100 * study.stages.probability, abs=0.06)
    assert NAME in page.text and not any(tag == "img" for tag, _ in page.tags)
    stored = json.loads((tmp_path / "adoption.json").read_text("utf-8"))
    assert stored["fails_at"]["none"]["ev_share"] == study.fails_at.ev_share["none"]


def test_the_command_takes_a_share_for_each_stage(tmp_path):
    net, profiles = street()
    pp.to_json(net, str(tmp_path / "net.json"))
    profiles.to_csv(tmp_path / "day.csv")
    files = [str(tmp_path / "net.json"), f"--profiles={tmp_path}/day.csv", f"--out={tmp_path}/out"]
    flags = ["--pv-share=0.5", "--pv-share=1", "--pv-kw=1", "--draws=2", "--day=worst"]
    ran = CliRunner().invoke(app, ["adoption", *files, *flags])
    assert ran.exit_code == 0 and "the grid holds up to 100 % PV" in ran.output
    assert pd.read_csv(tmp_path / "out/stages.csv").pv_share.tolist() == [0, 0.5, 1]
