"""The report of the largest grid: its size, and how soon it responds in headless Chromium.

python -m benchmarks.report_page [SIZE or the folder of a saved result]
"""

import logging
import os
import shutil
import sys
import time
from pathlib import Path
from statistics import median

from playwright.sync_api import Browser, sync_playwright

import hadmm_pp as hp
from benchmarks.cases import SIZES, scenario
from benchmarks.harness import OUT, schedule
from hadmm_pp.report.pages.rendering import write_page
from hadmm_pp.report.pages.schedule.page import schedule_page

_OFFLINE = "gpu quic background-networking component-update sync"
_NOTE_TIMES = """window.ready = {};
new MutationObserver(() => (ready[document.body.dataset.ready] = performance.now()))
    .observe(document, { subtree: true, attributeFilter: ["data-ready"] })"""
_DRAWN = "new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))"


def opening(browser: Browser, path: Path) -> list[float]:
    """Seconds until the map responds, until all is drawn, and for one move of the slider."""
    page = browser.new_page(viewport={"width": 1400, "height": 1000})
    page.add_init_script(_NOTE_TIMES)
    page.goto(path.resolve().as_uri())
    page.wait_for_selector("body[data-ready=all]")
    started = time.perf_counter()
    page.locator("#slider").fill("1")
    page.evaluate(_DRAWN)
    slider_s = time.perf_counter() - started
    times = page.evaluate("[ready.map / 1000, ready.all / 1000]")
    page.close()
    return [*times, slider_s]


def main(case: str = SIZES[-1]) -> None:
    logging.disable(logging.WARNING)
    result = schedule(scenario(case)) if case in SIZES else hp.load_result(case)
    OUT.mkdir(parents=True, exist_ok=True)
    path, started = OUT / "report.html", time.perf_counter()
    write_page(schedule_page(result), path)
    share = (time.perf_counter() - started) / result.seconds
    print(f"{len(result.net.bus):,} buses: written in {share:.2f} times the time of `schedule`")
    print(f"size: {path.stat().st_size / 1e6:.1f} MB (target: under 15)")
    if not (chromium := shutil.which(os.environ.get("CHROMIUM", "chromium"))):
        print("not opened: Chromium is not installed")
        return
    with sync_playwright() as playwright:
        flags = [f"--disable-{name}" for name in _OFFLINE.split()]
        browser = playwright.chromium.launch(executable_path=chromium, args=flags)
        runs = [opening(browser, path) for _ in range(3)]
    responds, drawn, slider = map(median, zip(*runs, strict=True))
    print(f"the map responds after {responds:.1f} s (target: within 3)")
    print(f"all is drawn after {drawn:.1f} s, and a move of the slider takes {slider:.2f} s")


if __name__ == "__main__":
    main(*sys.argv[1:])
