"""The pages in headless Chromium. Each kind of page is also tabbed through, and made narrow."""

import re
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import hadmm_pp as hp
from hadmm_pp.model.notes import Note
from hadmm_pp.report.pages.packing import packed
from hadmm_pp.results import element_values
from tests import scheduled
from tests.backtests import street, street_profiles
from tests.nets import day_profiles, replay, two_level_net
from tests.phase_nets import unbalanced_net
from tests.report.browser import (
    RED,
    assert_usable,
    bus_place,
    centre,
    drawn,
    hover,
    points,
    settle,
    shown,
)
from tests.report.pages import NAME


def test_hover_the_slider_and_picking_a_battery(opened):
    result = scheduled.plain()
    named = {table: result.net[table].assign(name=NAME) for table in ("bus", "storage")}
    page = opened(replace(result, net=pp.pandapowerNet(dict(result.net, **named))))
    bus, before = int(result.before.vm_pu.max().idxmax()), result.before.vm_pu

    assert points(page, RED).count() == 0
    text = hover(page, *bus_place(page, bus))
    assert f"bus {bus} {NAME}" in text and f"{result.after.vm_pu[bus].max():.4f} pu" in text

    page.get_by_role("button", name="Before", exact=True).click()
    for step in (12, 2):
        page.locator("#slider").fill(str(step))
        settle(page)
        assert page.inner_text("#clock") == f"{before.index[step]:%Y-%m-%d %H:%M}"
        assert f"{before[bus].iloc[step]:.4f} pu" in hover(page, *bus_place(page, bus))
        overloaded = result.before.loading_percent["trafo"].iloc[step] > 42.1
        assert points(page, RED).count() == (before.iloc[step] > 1.0431).sum() + overloaded.sum()

    place = centre(points(page, "rgb(20, 134, 107)").nth(3))
    assert "battery 3" in hover(page, *place)
    page.mouse.click(*place)
    settle(page)
    assert page.inner_text("#details > h3") == f"Battery 3 {NAME}"
    assert f"bus {result.net.storage.bus[3]}" in page.inner_text("#details dl")
    np.testing.assert_allclose(
        drawn(page, 0)[:-1], 1e3 * result.setpoints["storage.3.p_mw"], atol=0.06
    )
    np.testing.assert_allclose(drawn(page, 1)[1:], result.soc_percent[3], atol=0.06)
    assert page.locator("img").count() == 0

    # Each way to the worst overload leads to the step that has it.
    loading = result.before.loading_percent["trafo"]
    trafo, time = loading.max().idxmax(), loading.max(axis=1).idxmax()
    worst = [f"Transformer {trafo}", f"{time:%Y-%m-%d %H:%M}", "Before", "One step"]
    row = page.locator("#violations tbody tr", has_text=f"transformer {trafo}")
    chip = page.locator("#extremes button", has_text="transformer")
    for way in (row, page.locator("header button", has_text="transformer").first, chip):
        page.get_by_role("button", name="Worst of all steps").click()
        settle(page)
        assert f"{time:%H:%M}" in way.inner_text()
        way.press("Enter")
        assert shown(page) == worst and f"{loading.max(axis=None):.1f} %" in chip.inner_text()
        assert page.locator("#details > h3:focus").count() == 1
        page.keyboard.press("Escape")
        assert way.evaluate("way => way === document.activeElement")
    page.get_by_role("button", name="Zoom in").first.press("Enter")
    settle(page)
    assert page.get_attribute("#map :focus", "aria-label") == "Zoom in"


def test_zoom_search_and_tables(opened):
    result = scheduled.with_devices()
    page = opened(result)
    span = "plot => plot.layout.xaxis.range[1] - plot.layout.xaxis.range[0]"
    whole = page.locator("#map").evaluate(span)
    page.mouse.move(*centre(page.locator("#map")))
    page.mouse.wheel(0, -300)
    page.wait_for_timeout(500)
    assert page.locator("#map").evaluate(span) < whole

    page.click("#find")
    page.keyboard.type("vehicle 10")
    page.keyboard.press("Backspace")
    assert page.input_value("#find") == "vehicle 1"
    page.keyboard.press("Tab")
    assert page.inner_text("#matches :focus") == "vehicle 1"
    page.keyboard.press("Shift+Tab")
    page.keyboard.press("Enter")
    assert page.inner_text("#details > h3") == "Vehicle 1"

    highest = result.after.loading_percent["line"].max()
    rows = page.locator("#elements tbody tr")
    assert rows.count() == len(highest)
    assert rows.first.locator("td").first.inner_text() == f"line {highest.idxmax()}"
    page.locator("#elements").get_by_role("button", name="highest after, %").click()
    rows.first.click()
    assert page.inner_text("#details > h3") == f"Line {highest.idxmin()}"
    page.keyboard.press("Escape")
    for key in ("ArrowDown", "ArrowDown", "ArrowUp", "Enter"):
        page.keyboard.press(key)
    second = rows.nth(1).locator("td").first.inner_text()
    assert page.inner_text("#details > h3:focus") == second.capitalize()

    wanted = {"pv 3": "Generator 3", "load 3": "Load 3", "storage.3": "Battery 3"}
    for text, title in (wanted | {"Trafo1": "Transformer 1", "ev.0.p_mw": "Vehicle 0"}).items():
        page.fill("#find", text)
        page.keyboard.press("Enter")
        assert page.inner_text("#details > h3:focus") == title
    assert_usable(page)


def test_the_choice_of_phase_and_a_violated_switch(opened):
    net = unbalanced_net()
    switch = pp.create_switch(net, net.line.from_bus[1], 1, "l", in_ka=0.001)
    result = hp.schedule(net, day_profiles(net, steps=6), max_iterations=20)
    page, by_phase = opened(result), result.after.vm_pu_by_phase
    phase, bus = by_phase.max().idxmax()
    phase_name = f"bus {bus}, phase {phase}, {by_phase[phase, bus].idxmax():%H:%M}"
    assert f"{by_phase.max(axis=None):.4f} pu on phase {phase}" in hover(
        page, *bus_place(page, bus)
    )
    page.locator("#slider").fill("3")
    for phase in "abc":
        page.locator("#phases").get_by_role("button", name=phase, exact=True).click()
        settle(page)
        assert f"{by_phase[phase, bus].iloc[3]:.4f} pu" in hover(page, *bus_place(page, bus))
    text = hover(page, *bus_place(page, net.switch.bus[switch]))
    assert f"rated current of switch {switch}" in text

    assert phase_name in page.locator("header tr", has_text="highest voltage").first.inner_text()
    first = result.before.violations.query("element == 'bus' and phase != 'c'").iloc[0]
    rows = page.locator(".listing", has_text="Before scheduling").locator("tbody tr")
    rows.nth(first.name).click()
    at = f"{first.worst_time:%Y-%m-%d %H:%M}"
    assert shown(page) == [f"Bus {first['index']}", at, "Before", first.phase, "One step"]


def test_a_scan_shows_where_and_when(opened, scan):
    page = opened(scan[0], "scan.html")
    violated = scan[0].episodes.drop_duplicates(["element", "index"]).query("element != 'line'")
    assert points(page, RED).count() == len(violated)
    loading = scan[2]["trafo"]
    trafo, time = loading.max().idxmax(), loading.max(axis=1).idxmax()
    assert time.date() != scan[0].worst_voltage_day
    page.get_by_role("button", name="Overloads").click()
    page.locator("#loading tbody tr").first.click()
    assert shown(page)[:2] == [f"Transformer {trafo}", f"{time:%Y-%m-%d %H:%M}"]
    assert f"{time:%d %b}" in page.inner_text("#details .plot")

    heat = page.locator("#voltage .heatmaplayer image")
    x, y = centre(heat)
    hover(page, x + 100, y - 5)  # noon of the second day
    page.mouse.click(x + 100, y - 5)
    noon = scan[1].index[12]
    assert shown(page)[:2] == [f"Bus {scan[1].loc[noon].idxmax()}", f"{noon:%Y-%m-%d %H:%M}"]
    assert_usable(page)


def test_a_period_leads_to_each_day_and_says_which_it_does_not_hold(opened, tmp_path, monkeypatch):
    net, profiles = street(battery_kw=2.0), street_profiles().iloc[-16:].copy()
    net.name = NAME
    profiles["sgen.0.p_mw"] *= np.repeat([1.8, 0.5, 1.2, 1.7], 4)
    monkeypatch.setattr(element_values, "MOST_VALUES", 2 * 4 * 2)  # two days
    days = hp.schedule_days(net, profiles, days="all", out=tmp_path)
    vm_pu = replay(net, profiles, hp.read_profiles(tmp_path / "setpoints.csv"))[0][1]
    peaks = vm_pu[vm_pu > 1.0301].groupby(lambda time: time.date()).idxmax()
    least, _, most = sorted(peaks, key=vm_pu.get)
    page = opened(None)
    assert page.inner_text("h1") == "Not feasible on 3 of 4 days" and len(days) == 4
    said = f"{vm_pu[most]:.4f} pu at bus 1, on {most:%Y-%m-%d at %H:%M}"
    assert said in page.inner_text("header").replace("\xa0", " ")

    page.locator("#violations tbody tr").first.click()
    assert shown(page)[:3] == ["Bus 1", f"{most:%Y-%m-%d %H:%M}", "After"]
    np.testing.assert_allclose(drawn(page, 0)[:-1], vm_pu[str(most.date())], atol=6e-5)
    page.locator("#day").press("ArrowUp")
    assert shown(page)[1].startswith(page.input_value("#day")) and shown(page)[1] < str(most.date())
    page.locator("#violations tbody tr").last.click()
    assert shown(page)[1] == "all steps" and str(least.date()) in page.inner_text("#missing")
    assert page.inner_text("#day-page") == f"Report of {least.date()}"
    assert_usable(page)

    page.locator("#days tbody tr", has_text=str(least.date())).press("Enter")
    page.wait_for_url(f"**/{least.date()}/report.html")
    page.wait_for_selector("body[data-ready=all]")
    assert page.inner_text("h1") == "Infeasible" and page.is_hidden("#unstyled")
    np.testing.assert_allclose(drawn(page, 0)[:-1], vm_pu[str(least.date())], atol=6e-5)


def test_adoption_maps_its_worst_draw(opened):
    net = two_level_net(feeders=1, length=1)
    options = {"pv_share": 1.0, "ev_share": 1.0, "draws": 2, "stages": 1, "max_vm_pu": 1.02}
    study = hp.adoption(net, day_profiles(net, steps=4), **options)
    page = opened(study, "adoption.html")
    assert f"{study.draws.max_vm_pu.max():.4f} pu" in page.inner_text("#extremes")
    assert_usable(page)


def test_hosting_shows_each_buss_capacity_and_what_sets_it(opened):
    net = two_level_net(feeders=1, length=2)
    net.sgen, net.bus["name"] = net.sgen.iloc[:0], NAME
    found = hp.hosting(net, day_profiles(net, steps=4))
    page, row = opened(found, "hosting.html"), found.buses.loc[8]
    page.locator("#states").get_by_role("button", name="More load").click()
    settle(page)
    said = f"Capacity for more load: {1e3 * row.load_mw:.2f} kW, set by transformer 1, loading"
    assert said in hover(page, *bus_place(page, 8))
    assert f"Smallest: bus {found.buses.load_mw.idxmin()}" in page.inner_text("#extremes")
    assert_usable(page)


def test_envelopes_show_each_customers_band_and_what_sets_it(opened):
    net = two_level_net(feeders=1, length=2)
    net.bus["name"], net.bus["max_import_mw"] = NAME, np.where(net.bus.index == 3, 0.0125, np.nan)
    found = hp.envelopes(net, day_profiles(net, steps=4), headroom=True)
    page, kw = opened(found, "envelopes.html"), 1e3 * found.limits

    page.locator("#states").get_by_role("button", name="Export").click()
    page.locator("#slider").fill("1")
    page.keyboard.press("ArrowRight")
    settle(page)
    assert page.inner_text("#clock") == f"{kw.index[2]:%Y-%m-%d %H:%M}"
    assert "Import limit: 12.50 kW, set by connection limit" in hover(page, *bus_place(page, 3))
    exports = kw.iloc[2].filter(like="export")
    narrowest = int(exports.idxmin().split(".")[1])
    place = bus_place(page, narrowest)
    assert "rgb(43, 15, 84)" in page.evaluate(
        "([x, y]) => [...document.querySelectorAll('#map path.point')].filter(point => {"
        "const box = point.getBoundingClientRect();"
        "return Math.hypot(box.x + box.width / 2 - x, box.y + box.height / 2 - y) < 5"
        "}).map(point => point.style.fill)",
        list(place),
    )
    hover(page, *place)
    page.mouse.click(*place)
    settle(page)
    assert page.inner_text("#details > h3") == f"Bus {narrowest} {NAME}"
    band = page.locator("#details .plot").first.evaluate("plot => plot.data.map(each => each.y)")
    expected = kw.filter(like=f"bus.{narrowest}.").to_numpy().T[::-1] * [[-1], [1]]
    np.testing.assert_allclose(np.array(band)[:2, :-1], expected, atol=0.006)

    element, index, limit = found.set_by[exports.idxmin()].iloc[2].split(".")
    assert (element, limit) == ("bus", "max_vm_pu")
    line = page.locator("#details dd").nth(1)
    assert line.inner_text() == f"{exports.min():.2f} kW, set by bus {index}, upper voltage limit"
    line.get_by_role("button").press("Enter")
    held = (found.set_by.iloc[2].filter(like="export") == f"bus.{index}.max_vm_pu").sum()
    assert f"Sets the export limit of {held} customer" in page.inner_text("#details")

    page.locator("#customers tbody tr").first.click()
    imports = kw["bus.3.max_import_mw"]
    assert page.inner_text("#details > h3") == f"Bus 3 {NAME}"
    assert page.inner_text("#states [aria-pressed=true]") == "Import"
    page.get_by_role("button", name="Worst of all steps").click()
    assert f"narrowest import limit\n{imports.min():.2f} kW" in page.inner_text("#details")
    assert page.locator("img").count() == 0
    assert_usable(page)


def test_a_validation_rings_what_was_missed(opened, validation):
    page = opened(validation, "validation.html")
    bus = validation.disagreements.query("element == 'bus' and not ac_keeps")["index"].iloc[0]
    assert "the linear model missed" in hover(page, *bus_place(page, bus))

    error = (validation.predicted["bus"] - validation.ac["bus"]).abs()
    bus, time = error.max().idxmax(), error.max(axis=1).idxmax()
    assert f"at bus {bus}, on {time:%Y-%m-%d at %H:%M}" in page.inner_text("header")
    plot = page.locator("figure", has_text="Error of the linear model in voltage")
    plot.scroll_into_view_if_needed()
    highest = "dots => dots.map(dot => dot.getBoundingClientRect()).sort((a, b) => a.y - b.y)[0]"
    dot, bar = plot.locator(".point").evaluate_all(highest), plot.locator(".modebar").bounding_box()
    assert dot["y"] > bar["y"] + bar["height"]
    place = dot["x"] + dot["width"] / 2, dot["y"] + dot["height"] / 2
    hover(page, *place)
    assert f"bus {bus}, {time:%H:%M}" in plot.locator(".hoverlayer").text_content()
    page.mouse.click(*place)
    assert shown(page)[:2] == [f"Bus {bus}", f"{time:%Y-%m-%d %H:%M}"]
    assert_usable(page)

    # Any page can unpack numbers, whatever their size and sign.
    values = np.array([[0.0, -1.234, 9.9e8], [np.nan, 0.001, -9.9e8]])
    script = "async data => Array.from((await unpacked(data)).values)"
    data = packed(values, 3) | {"shape": [2, 3]}
    np.testing.assert_array_equal(page.evaluate(script, data), values.ravel())


def test_a_backtest_shows_each_day_and_fits_a_phone(opened):
    net, profiles = street(), street_profiles()
    net.name = NAME
    profiles.loc["2024-07-07 06:00", "load.0.p_mw"] = np.nan
    profiles = pd.concat([profiles, profiles.tail(8).head(4).shift(2, "D")])
    result = hp.backtest(net, profiles, strategies="idle,perfect foresight")
    page = opened(result, "backtest.html")
    assert page.inner_text("h1") == "Perfect foresight: held on 3 of 4 days"
    marks = page.locator(".strips a").evaluate_all("marks => marks.map(i => i.className)")
    assert marks == ["held", "violated", "failed", "violated", "held", "held", "failed", "held"]
    saved = page.locator("#costs .plot").evaluate("plot => plot.data[0].y.at(-1)")
    assert saved == pytest.approx(-result.totals.bills_eur.diff().iloc[-1], abs=0.01)
    page.get_by_role("button", name="Perfect foresight", exact=True).click()
    assert "is empty or NaN" in page.inner_text("#days tbody tr:nth-child(3)")
    assert page.locator("img").count() == 0
    assert_usable(page)


def test_a_plan_prints_as_one_sheet_however_much_there_is_to_say(opened):
    net = two_level_net()
    net.storage["in_service"], net.line["name"] = False, NAME * 5
    net.line["max_loading_percent"] = 15.0
    result = hp.plan(net, day_profiles(net, steps=2), remedies="coordination, reinforcement")
    notes = [*result.notes, *(Note(f"{number} " + "word " * 60) for number in range(30))]
    page = opened(replace(result, notes=notes), "plan.html")
    assert len(result.measures) > page.locator("ol li").count() == page.locator("svg text").count()
    assert f"{result.remedies.yearly_eur.min():,.0f} EUR a year" in page.inner_text("h1")
    for paper in ("A4", "Letter"):
        assert len(re.findall(rb"/Type\s*/Page\b", page.pdf(format=paper))) == 1
    assert_usable(page)
