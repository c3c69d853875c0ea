"""The live page in Chromium, used as a person would use it."""

import os
import threading
from contextlib import suppress

import numpy as np
import pytest
from selenium.common import ElementClickInterceptedException
from selenium.webdriver.common.by import By

from benchmarks.browser import MISSING, chromium, has_chromium
from tests.app.benches import edit, lab
from tests.app.live.running import Desk, best_db, live, true_db, until

MARKUP = '<img src=x onerror="document.title=1"><b>door'


@pytest.fixture(scope="module")
def browser():
    if not has_chromium():
        if os.environ.get("TRTC_REQUIRE_BROWSER") == "1":
            pytest.fail(MISSING, pytrace=False)
        pytest.skip(MISSING)
    with chromium() as opened:
        yield opened


class Page:
    def __init__(self, browser, client):
        self.browser = browser
        browser.get(client.url)
        self.find("input").send_keys(client.token + "\n")
        until(lambda: self.all("#status.good"))
        browser.get_log("browser")  # which has the 401 of the form

    def all(self, selector):
        return self.browser.find_elements(By.CSS_SELECTOR, selector)

    def find(self, selector):
        return until(lambda: self.all(selector))[0]

    def click(self, selector):
        def clicked():
            with suppress(ElementClickInterceptedException):  # The page moved under the pointer.
                self.find(f":is({selector}):not([inert] *, [hidden], :disabled)").click()
                return True

        until(clicked)

    def shows(self, selector, words):
        until(lambda: words in self.find(selector).text)

    def level_db(self):
        return float(self.find(".level").text.replace("\N{MINUS SIGN}", "-").replace("—", "nan"))


def test_clicks_change_the_simulators_truth_and_names_stay_text(browser, tmp_path):
    room = {"channel": "line_of_sight", "user_positions_m": ((-2, 0, 4), (2, 0, 4))}
    with lab(tmp_path, groups=(0, 1), rows=4, columns=6, **room) as bench:
        users = [{"name": MARKUP, "parameter": "S21"}, {"name": "desk", "parameter": "S31"}]
        edit(bench.path, users=users, surface={"settle_s": 0.02, "name": MARKUP})
        world = bench.world
        with live(bench.path) as client:
            page = Page(browser, client)
            page.click('#cells [data-row="1"][data-column="4"]')
            until(lambda: np.flatnonzero(world.states).tolist() == [10])
            page.find('#cells [data-row="1"][data-column="4"][data-state="1"]')
            until(lambda: abs(page.level_db() - true_db(world)[0]) < 0.1)
            assert page.find(".level").size["height"] > 100 and page.find("#simulated").text
            page.click("#presets :last-child")
            until(lambda: np.flatnonzero(1 - world.states).tolist() == [10])
            page.click("#freeze")
            page.shows(".change", "Δ")

            page.find("#fan").clear()
            page.find("#fan").send_keys("far\n")
            page.shows("#refusal", "'far' is neither")
            page.find("#fan").clear()
            page.find("#fan").send_keys("-54:54:9")
            page.click(".beam")
            page.shows("#peaks", MARKUP)
            until(lambda: true_db(world)[0] > best_db(world) - 1)
            until(lambda: len(page.all("#sweep-plot .js-line")) == 2)
            page.find("#history-plot .js-line")
            page.click("#calibrate")
            page.find(".null:enabled")
            page.click(".beam")
            page.shows("#status", "beam on")
            page.click(".user + .user .null")
            until(lambda: true_db(world)[1] < best_db(world, 1) - 25)
            page.click(".follow")
            page.shows("#status", f"Following {MARKUP}")
            assert page.find(".name").text == MARKUP and not page.all("img, b")

            browser.set_window_size(390, 844)
            overflow = "const e = document.documentElement; return e.scrollWidth - e.clientWidth"
            until(lambda: browser.execute_script(overflow) == 0)
            browser.execute_script("scrollTo(0, 9999)")
            page.click("#stop")
            page.shows("#alarm", "SAFE: RF is off")
            assert not bench.rf_on and not world.states.any() and np.isnan(page.level_db())
            browser.set_window_size(1440, 900)
            errors = [each["message"] for each in browser.get_log("browser")]
            assert [each for each in errors if "400 (Bad Request)" not in each] == []


def test_a_hang_a_fault_and_a_lost_server_are_never_shown_as_live(browser, tmp_path):
    desk, go_on = Desk(tmp_path), threading.Event()

    def hang_then_fail():
        go_on.wait()
        raise OSError("the cable fell out")

    with live(edit(desk.path, surface={"settle_s": 0.02}), desk.hooks) as client:
        page = Page(browser, client)
        desk.before_reading = hang_then_fail
        try:
            page.shows("#status", "No reading")
            assert np.isnan(page.level_db())
        finally:
            go_on.set()
        page.shows("#alarm", "the cable fell out")
        page.shows("#alarm", "NOT SAFE: trtc-hw cannot switch off")
        desk.before_reading = None
        page.click("#start")
        until(lambda: abs(page.level_db() - true_db(desk.world)[0]) < 0.1)
        assert not page.find("#alarm").is_displayed() and not page.find(".phase").text
    page.shows("#status", "No connection")
    assert np.isnan(page.level_db()) and not page.all('#cells [data-state="0"]')
