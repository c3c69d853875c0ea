"""Debian's Chromium without a window, for the live view's benchmark and tests."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager

from selenium.webdriver.chrome.options import Options
from selenium.webdriver.chrome.service import Service
from selenium.webdriver.chrome.webdriver import WebDriver

MISSING = "Chromium is missing: apt-get install chromium chromium-driver"
_SWITCHES = (
    "--headless",
    "--no-sandbox",  # It may run as root, and opens only our own page.
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--no-proxy-server",
    # No name resolves, so the page must work offline, and the browser calls nobody.
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--window-size=1440,900",
)


def has_chromium() -> bool:
    return bool(shutil.which("chromium") and shutil.which("chromedriver"))


@contextmanager
def chromium() -> Iterator[WebDriver]:
    """Both programs are named, or Selenium would try to download its own."""
    if not has_chromium():
        raise FileNotFoundError(MISSING)
    options = Options()
    options.binary_location = str(shutil.which("chromium"))
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for switch in _SWITCHES:
        options.add_argument(switch)
    with WebDriver(options, Service(shutil.which("chromedriver"))) as browser:
        yield browser
