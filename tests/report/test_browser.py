"""The pages in headless Chromium: the one on PATH, or that which CHROMIUM names."""

import os
import re
import shutil
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import hadmm_pp as hp
from hadmm_pp.model.notes import Note
from hadmm_pp.report.pages.packing import packed
from tests import scheduled
from tests.backtests import street, street_profiles
from tests.nets import day_profiles, two_level_net
from tests.phase_nets import unbalanced_net
from tests.report.pages import NAME

_CANDIDATES = (os.environ.get("CHROMIUM", ""), "chromium", "chromium-browser", "google-chrome")
_OFFLINE = "gpu quic background-networking component-update sync"
RED = "rgb(208, 31, 46)"


@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, _CANDIDATES)), None)
    if path is None:
        (pytest.fail if os.environ.get("NEEDS_BROWSER") else pytest.skip)(
            "Chromium is not installed"
        )
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        flags = [f"--disable-{name}" for name in _OFFLINE.split()]
        yield playwright.chromium.launch(executable_path=path, args=flags)


@pytest.fixture
def opened(browser, tmp_path):
    """Saves and opens a result. The test fails on a script error, a dialog or a request."""
    page, faults = browser.new_page(viewport={"width": 1400, "height": 1000}), []
    page.on("pageerror", lambda error: faults.append(error.stack))
    page.on("console", lambda line: line.type == "error" and faults.append(line.text))
    page.on("dialog", lambda dialog: faults.append(dialog.message))

    def open_page(result, name="report.html"):
        result.save(tmp_path)
        address = (tmp_path / name).as_uri()
        page.on("request", lambda request: request.url == address or faults.append(request.url))
        page.goto(address)
        page.wait_for_selector("body[data-ready=all]", timeout=60_000)
        return page

    yield open_page
    page.close()
    assert not faults


def settle(page):
    page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")


def centre(locator):
    locator.scroll_into_view_if_needed()
    box = locator.bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


def hover(page, x, y):
    page.mouse.move(x - 1, y)
    page.wait_for_timeout(120)  # Plotly looks for a point at most every 50 ms
    page.mouse.move(x, y)
    page.wait_for_timeout(120)
    return page.inner_text("#tooltip")


def bus_place(page, bus):
    """A bus stands 18 pixels above its label."""
    x, y = centre(page.locator(f"#map .textpoint text[data-unformatted='{bus}']"))
    return x, y - 18


def points(page, colour):
    return page.locator(f"#map path.point[style*='fill: {colour}']")


def drawn(page, number):
    """The last curve of a chart of the picked element."""
    script = "plot => plot.data.filter(trace => trace.name).at(-1).y"
    return page.locator("#details .plot").nth(number).evaluate(script)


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
    rows.first.focus()
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    second = rows.nth(1).locator("td").first.inner_text()
    assert page.inner_text("#details > h3") == second.capitalize()


def test_the_choice_of_phase_and_a_violated_switch(opened):
    net = unbalanced_net()
    switch = pp.create_switch(net, net.line.from_bus[1], 1, "l", in_ka=0.001)
    result = hp.schedule(net, day_profiles(net, steps=6), max_iterations=20)
    page, by_phase = opened(result), result.after.vm_pu_by_phase
    phase, bus = by_phase.max().idxmax()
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


def test_a_scan_shows_where_and_when(opened, scan):
    page = opened(scan[0], "scan.html")
    violated = scan[0].episodes.drop_duplicates(["element", "index"]).query("element != 'line'")
    assert points(page, RED).count() == len(violated)
    assert page.locator("#voltage .heatmaplayer image").count() == 1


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


def test_a_validation_rings_what_was_missed(opened, validation):
    page = opened(validation, "validation.html")
    bus = validation.disagreements.query("element == 'bus' and not ac_keeps")["index"].iloc[0]
    assert "the linear model missed" in hover(page, *bus_place(page, bus))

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
    marks = page.locator(".strips i").evaluate_all("marks => marks.map(i => i.className)")
    assert marks == ["held", "violated", "failed", "violated", "held", "held", "failed", "held"]
    saved = page.locator("#costs .plot").evaluate("plot => plot.data[0].y.at(-1)")
    assert saved == pytest.approx(-result.totals.bills_eur.diff().iloc[-1], abs=0.01)
    page.get_by_role("button", name="Perfect foresight", exact=True).click()
    assert "is empty or NaN" in page.inner_text("#days tbody tr:nth-child(3)")
    assert page.locator("img").count() == 0
    page.set_viewport_size({"width": 390, "height": 800})
    page.wait_for_function("() => document.documentElement.scrollWidth <= 390")


def test_a_plan_prints_as_one_sheet_however_much_there_is_to_say(browser, tmp_path):
    net = two_level_net()
    net.storage["in_service"], net.line["name"] = False, NAME * 5
    net.line["max_loading_percent"] = 15.0
    result = hp.plan(net, day_profiles(net, steps=2), remedies="coordination, reinforcement")
    notes = [*result.notes, *(Note(f"{number} " + "word " * 60) for number in range(30))]
    replace(result, notes=notes).save(tmp_path)
    page = browser.new_page()
    page.goto((tmp_path / "plan.html").as_uri())
    assert len(result.measures) > page.locator("ol li").count() == page.locator("svg text").count()
    assert f"{result.remedies.yearly_eur.min():,.0f} EUR a year" in page.inner_text("h1")
    for paper in ("A4", "Letter"):
        assert len(re.findall(rb"/Type\s*/Page\b", page.pdf(format=paper))) == 1
    page.close()
