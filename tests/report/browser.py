"""Using a page in the browser, by mouse and by keys."""

RED = "rgb(208, 31, 46)"
_STOPS = """() => {
    const last = document.body.appendChild(document.createElement("button"));
    const all = [...document.querySelectorAll("a[href], button, input, select, summary, tr")];
    window.unreached = new Set(all.filter(each => each.tabIndex >= 0 && each.checkVisibility()));
    addEventListener("focusin", ({ target }) => unreached.delete(target));
    all[0].focus();
    unreached.delete(all[0]);
    return unreached.size;
}"""
_CUT = """() => [...document.querySelectorAll("html, main, main *")].filter(each => {
    const plot = each.closest(".plot"), box = each.getBoundingClientRect();
    if (!plot) return !each.closest("#map, svg") && each.scrollWidth > each.clientWidth + 1
        && each.clientWidth > 0;
    const room = plot.getBoundingClientRect();
    return each.tagName === "text" && !each.closest(".hoverlayer") && box.width > 0
        && (box.left < room.left - 1 || box.right > room.right + 1 || box.bottom > room.bottom + 1);
}).map(each => each.tagName + " " + each.textContent.slice(0, 60))"""
_RESIZED = """() => [...document.querySelectorAll(".plot")].every(
    plot => Math.abs(plot.querySelector("svg").clientWidth - plot.clientWidth) <= 1)"""


def assert_usable(page):
    """Tab reaches every control and then the page's end, and nothing is cut on a phone."""
    for _ in range(page.evaluate(_STOPS) + 3):  # a panel that scrolls may be a stop too
        page.keyboard.press("Tab")
    assert not (left := page.evaluate("[...unreached].map(each => each.outerHTML)")), left
    page.set_viewport_size({"width": 390, "height": 800})
    page.wait_for_function(_RESIZED)
    settle(page)
    assert not (cut := page.evaluate(_CUT)), cut


def shown(page):
    """The picked element, the clock, and the switches that are pressed."""
    settle(page)
    pressed = page.locator(".controls [aria-pressed=true]").all_inner_texts()
    return [page.inner_text("#details > h3"), page.inner_text("#clock"), *pressed]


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
