import os
import shutil

import pandas as pd
import pytest

import hadmm_pp as hp
from tests.nets import day_profiles, replay, two_level_net

_CANDIDATES = (os.environ.get("CHROMIUM", ""), "chromium", "chromium-browser", "google-chrome")
_OFFLINE = "gpu quic background-networking component-update sync"


@pytest.fixture(scope="session")
def scan():
    """Two days, and plain `runpp` on them. Voltage is worst on the second, loading on the first."""
    net = two_level_net()
    profiles = day_profiles(net, steps=8, days=2)
    second = profiles.index.day == profiles.index[-1].day
    profiles.loc[second, profiles.filter(like="sgen").columns] *= 0.8
    profiles["ext_grid.0.vm_pu"] = 1.02 + 0.008 * second
    net.trafo["max_loading_percent"] = 25.0
    return hp.violations(net, profiles), *replay(net, profiles)


@pytest.fixture(scope="session")
def validation():
    """Hard charging, with the voltage limit between the AC voltage and the linear model's."""
    net = two_level_net(battery_kw=25.0)
    profiles = day_profiles(net, steps=4)
    setpoints = pd.DataFrame(0.0, profiles.index, [f"storage.{i}.p_mw" for i in net.storage.index])
    setpoints.iloc[-1] = 0.02
    lowest = replay(net, profiles, setpoints)[0].min(axis=None)
    return hp.validate(net, profiles, setpoints, min_vm_pu=round(lowest + 4e-4, 4))


@pytest.fixture(scope="module")
def browser():
    """Headless Chromium: the one on PATH, or that which CHROMIUM names."""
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
        if result is not None:
            result.save(tmp_path)
        address = (tmp_path / name).as_uri()
        own = address if result is not None else tmp_path.as_uri()  # a period has many files
        page.on("request", lambda asked: asked.url.startswith(own) or faults.append(asked.url))
        page.goto(address)
        if page.locator("script").count():
            page.wait_for_selector("body[data-ready=all]", timeout=60_000)
        return page

    yield open_page
    page.close()
    assert not faults
