"""What the pages say, read from their HTML and their embedded data."""

import re
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import hadmm_pp as hp
from hadmm_pp.model.notes import Note
from hadmm_pp.report.pages.scan import scan_page
from hadmm_pp.report.pages.schedule.page import schedule_page
from hadmm_pp.report.pages.validation import validation_page
from hadmm_pp.results import element_values
from tests import scheduled
from tests.nets import day_profiles, replay, two_level_net
from tests.phase_nets import unbalanced_net
from tests.report.pages import NAME, Parsed
from tests.study.test_taps import substation


def top_of(result):
    text = Parsed(schedule_page(result)).text
    return text[: text.index("A violation is")]


def test_the_top_says_what_changed_and_what_it_cost():
    result = scheduled.plain()
    top, bills = top_of(result), result.bills.sum()
    before, after = (state.vm_pu.max(axis=None) for state in (result.before, result.after))
    assert f"clears all {len(result.before.violations)} violations" in top
    assert f"highest voltage falls from {before:.4f} pu to {after:.4f} pu" in top
    assert f"by {abs(bills.scheduled_eur - bills.idle_eur):.2f} EUR" in top
    assert f"them {bills.extra_eur:.2f} EUR" in top and "flattening the peak" in top
    assert "Voltage 0.95 to 1.043 pu" in top and "transformers 42 %" in top


def test_synthetic_data_is_named_at_the_top_by_its_code():
    notes = [Note("the sun is invented", "synthetic_pv"), Note("synthetic in name only", "other")]
    top = top_of(replace(scheduled.plain(), notes=notes))
    assert "Partly synthetic. The sun is invented." in top and "in name only" not in top
    assert "synthetic" not in top_of(replace(scheduled.plain(), notes=[]))


def test_every_verdict_has_its_caveat(scan, validation):
    notes = [Note("a note", "some_code", "with a made-up sun")]
    pages = (schedule_page, scheduled.plain()), (scan_page, scan[0]), (validation_page, validation)
    for page_of, result in pages:
        result = replace(result, notes=notes)
        for html in (page_of(result), result._repr_html_()):
            assert " (with a made-up sun).</p>" in html


def test_the_external_grids_bounds_are_named_only_where_there_are_any():
    net = two_level_net(feeders=1, length=1)
    profiles = day_profiles(net, steps=4)
    for bound in (np.nan, 5.0):
        net.ext_grid["max_p_mw"] = bound
        for call in (hp.schedule, hp.violations):
            text = Parsed(call(net, profiles, ext_grid_limits=True)._repr_html_()).text
            assert ("external grid's bounds" in text) == (bound == 5.0)


def test_a_scan_dates_its_worst_value_by_the_step_that_has_it():
    net = two_level_net(feeders=1, length=1)
    profiles = day_profiles(net, steps=8, days=2)
    profiles["ext_grid.0.vm_pu"] = 1.06 + 0.03 * (np.arange(16) == 9)
    worst_time = replay(net, profiles)[0].max(axis=1).idxmax()
    scan = hp.violations(net, profiles)
    assert scan.episodes.start[0].date() < worst_time.date()
    assert f"on {worst_time:%Y-%m-%d at %H:%M}." in Parsed(scan._repr_html_()).text


def test_an_open_loop_is_not_called_a_closed_one():
    net = two_level_net(feeders=1, length=1)
    result = hp.simulate(net, day_profiles(net, steps=4), open_loop=True)
    text = Parsed(schedule_page(result)).text
    assert "Open-loop simulation" in text and "closed" not in text.lower()


def test_an_infeasible_page_says_what_remains_and_what_would_help():
    result = scheduled.short()
    page = Parsed(schedule_page(result, result.extra_storage))
    assert page.text.index("Infeasible") < page.text.index("What would help")
    assert page.table("Still violated")["element"] == result.violations["index"].tolist()
    helps = page.text[page.text.index("What would help") : page.text.index("Further batteries")]
    assert result.remedies and all(text[1:] in helps for text in result.remedies)
    assert "reflect the penalty" in page.text


def test_the_terms_of_the_objective_the_cycles_and_connection_limits_are_shown():
    net = two_level_net()
    options = {"wear": 20, "demand_charge": 100, "loss_price": 90, "max_export_kw": 25}
    result = hp.schedule(net, day_profiles(net, steps=8), curtail=True, **options)
    page, terms = Parsed(schedule_page(result)), result.after.costs_eur
    for name, term in (("battery wear", "wear"), ("grid losses", "losses")):
        assert re.search(rf"{name} ?[\d.]+ EUR ?{terms[term]:.2f} EUR", page.text)
    assert "export limit 25 kW" in page.text
    np.testing.assert_allclose(page.table("Batteries")["full cycles"], result.cycles, atol=1e-5)
    panels = page.data["grid"]["groups"]["bus"]["panels"]
    assert {"export limit", "losses"} <= {c["name"] for panel in panels for c in panel["curves"]}


def test_every_tap_move_that_is_charged_is_drawn_listed_and_priced():
    net = substation()
    profiles = day_profiles(net, steps=8).iloc[4:]  # from noon, when the tap must move at once
    result = hp.schedule(net, profiles, control_taps=True, tap_cost=3.0)
    page, positions = Parsed(schedule_page(result)), result.setpoints["trafo.0.tap_pos"].tolist()
    (drawn,) = page.charts()["Tap positions"]["curves"]
    assert drawn["y"] == positions and drawn["start"] == 0 != positions[0]
    moves = pd.DataFrame(page.table("Tap moves"))
    assert moves.iloc[0].tolist() == [0, 0, 0, positions[0]]
    steps = (moves["to position"] - moves["from position"]).abs().sum()
    assert 3 * steps == result.after.costs_eur["tap moves"]
    assert f"the taps by {steps:.0f} steps costs {3 * steps:.2f} EUR" in top_of(result)


def test_the_tolerance_stands_beside_every_verdict(scan, validation):
    words = "limit counts as kept within 0.0001 pu, 0.1 % of loading, or 0.01 kW"
    pages = (schedule_page, scheduled.plain()), (scan_page, scan[0]), (validation_page, validation)
    for page_of, result in pages:
        for text in (Parsed(page_of(result)).text, result._repr_html_(), repr(result)):
            assert words in text


def test_users_text_stays_text():
    result = scheduled.plain()
    net = pp.pandapowerNet(dict(result.net, name=NAME, bus=result.net.bus.assign(name=NAME)))
    result = replace(result, net=net, notes=[NAME])
    page = Parsed(schedule_page(result))
    assert not {"img", "iframe"} & {tag for tag, _ in page.tags}
    assert NAME in page.text and set(page.data["grid"]["groups"]["bus"]["name"]) == {NAME}


def test_charts_are_there_for_each_kind_of_device_and_none_is_empty():
    charts = Parsed(schedule_page(scheduled.with_devices())).charts()
    for words in ("all vehicles", "charge of the heat pumps", "Reactive power", "Generation"):
        assert any(words in title for title in charts)
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 0.4))
    pp.create_load(net, 0, 0.003)
    page = Parsed(schedule_page(hp.schedule(net)))
    assert "No limit is violated" in page.text
    assert not any("loading" in title or "Nodal" in title for title in page.charts())


def test_a_case_too_large_to_embed_keeps_the_steps_around_its_worst(monkeypatch):
    result = scheduled.plain()
    monkeypatch.setattr(element_values, "MOST_VALUES", 6 * len(result.net.bus))
    grid = Parsed(schedule_page(result)).data["grid"]
    assert grid["held"]["shape"] == [1, 6]
    assert grid["worstStep"] == result.before.vm_pu.max(axis=1).argmax()
    assert grid["groups"]["storage"]["panels"][0]["curves"][0]["y"]["shape"][1] == 6


def test_a_long_scan_keeps_its_worst_days_whole_and_dates_each_extreme(monkeypatch):
    net = two_level_net(feeders=1, length=1)
    profiles = day_profiles(net, steps=4, days=5)
    profiles["ext_grid.0.vm_pu"] = 1.02 + 0.04 * (np.arange(20) == 7)
    profiles.iloc[12, 0] = 0.15
    monkeypatch.setattr(element_values, "MOST_VALUES", 8 * len(net.bus))
    monkeypatch.setattr("hadmm_pp.study.scan._WINDOW", 3 * len(net.bus))
    kept, (vm_pu, loading) = hp.violations(net, profiles).elements, replay(net, profiles)
    steps = [4, 5, 6, 7, 12, 13, 14, 15]
    np.testing.assert_allclose(kept.held[0]["bus"], vm_pu.iloc[steps], atol=1e-6)
    ranges = kept.ranges_by_phase[0]
    assert ranges.highest_step["trafo"].tolist() == loading["trafo"].to_numpy().argmax(0).tolist()
    assert ranges.lowest_step["bus"].tolist()[1:] == vm_pu.to_numpy().argmin(0).tolist()[1:]


@pytest.mark.parametrize("quantity", ["voltage", "loading"])
def test_a_scan_ranks_voltage_and_loading_apart(quantity, scan, tmp_path):
    scan, vm_pu, loading = scan
    scan.save(tmp_path)
    page = Parsed((tmp_path / "scan.html").read_text(encoding="utf-8"))
    worst = (vm_pu if quantity == "voltage" else loading["trafo"]).max(axis=1)
    assert page.table(f"Worst days by {quantity}")["day"][0] == str(worst.idxmax().date())
    assert scan.worst_voltage_day == vm_pu.max(axis=1).idxmax().date() != scan.worst_day
    assert f"{quantity.capitalize()} by day and hour" in page.charts()
    buses = page.table("Worst buses")
    np.testing.assert_allclose(buses["highest, pu"], vm_pu.max(), atol=1e-6)
    assert buses["hours above the limit"] == (3.0 * (vm_pu > 1.0431).sum()).tolist()
    duration = page.charts()["Duration curve of the extreme voltages"]["curves"][0]
    np.testing.assert_allclose(duration["y"][1:], np.sort(vm_pu.max(axis=1))[::-1], atol=1e-4)


def test_a_validation_draws_the_limit_and_marks_what_the_linear_model_missed(validation, tmp_path):
    validation.save(tmp_path)
    page = Parsed((tmp_path / "validation.html").read_text(encoding="utf-8"))
    ac, linear = validation.ac["bus"], validation.predicted["bus"]
    limit = validation.linear.network.net.bus.min_vm_pu.iloc[-1]
    missed = ((ac < limit - 1e-4) & (linear >= limit - 1e-4)).to_numpy()
    assert missed.any() and len(page.table("Missed violations")["element"]) == missed.sum()
    chart = page.charts()["Lowest and highest voltage"]
    marks = next(curve for curve in chart["curves"] if curve["name"] == "missed violation")
    assert limit in chart["limits"] and set(marks["x"]) == set(np.nonzero(missed)[0])


def test_hours_of_violation_count_once_where_phases_overlap(tmp_path):
    net = unbalanced_net()
    profiles = day_profiles(net, steps=8)
    hp.violations(net, profiles, max_vm_pu=1.025).save(tmp_path)
    page = Parsed((tmp_path / "scan.html").read_text(encoding="utf-8"))
    above = (
        hp.validate(net, profiles, profiles.iloc[:, :1], max_vm_pu=1.025).vm_pu_by_phase > 1.0251
    )
    phases = above.T.groupby(level="bus").sum()
    assert (phases > 1).any(axis=None)
    assert (
        page.table("Worst buses")["hours above the limit"]
        == (3.0 * (phases > 0).sum(axis=1)).tolist()
    )


def test_a_notebook_shows_tables(scan, validation):
    result = scheduled.plain()
    others = (hp.hierarchy(result.net), hp.sensitivities(result.net))
    for shown in (result, result.after, scan[0], validation, *others):
        assert "<table" in shown._repr_html_() and " object at 0x" not in repr(shown)
    assert f"{result.after.vm_pu.max(axis=None):.4f} pu" in result._repr_html_()
