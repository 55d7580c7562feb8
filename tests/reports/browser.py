"""Headless Chromium, for looking at the pages as a reader's browser does. It opens files only."""

import base64
import os
import shutil
from contextlib import contextmanager
from pathlib import Path

from selenium import webdriver

from tests.programs import require

FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --disable-dev-shm-usage --hide-scrollbars"
)
PROBLEMS = """
const page = document.documentElement, found = [];
if (page.scrollWidth > page.clientWidth) found.push(`the page is ${page.scrollWidth} px wide`);
for (const image of document.images) if (!image.naturalWidth) found.push(`broken image: ${image.alt}`);
for (const part of document.querySelectorAll("[src], link[href]"))
    if (!(part.src || part.href).startsWith("data:")) found.push(`needs ${part.src || part.href}`);
return found;
"""


class Browser:
    def __init__(self, driver):
        self.driver = driver

    def open(self, path, width=1280):
        """Load a page at a width in pixels, and return the WebDriver."""
        screen = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
        self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        self.driver.get(Path(path).resolve().as_uri())
        return self.driver

    def problems(self):
        """Sideways scrolling, broken images, other files that the page needs, and errors in the console."""
        errors = [line["message"] for line in self.driver.get_log("browser") if line["level"] == "SEVERE"]
        return self.driver.execute_script(PROBLEMS) + errors

    def screenshot(self, path):
        """The whole page, as a PNG file."""
        size = self.driver.execute_cdp_cmd("Page.getLayoutMetrics", {})["cssContentSize"]
        whole = {"captureBeyondViewport": True, "clip": size | {"scale": 1}}
        Path(path).write_bytes(base64.b64decode(self.driver.execute_cdp_cmd("Page.captureScreenshot", whole)["data"]))

    def printed(self):
        """The page on A4, as the bytes of a PDF file."""
        paper = {"paperWidth": 8.27, "paperHeight": 11.69}
        return base64.b64decode(self.driver.execute_cdp_cmd("Page.printToPDF", paper)["data"])


@contextmanager
def chromium():
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium-browser") or require("chromium")
    # Chromium does not start as root with its sandbox.
    for flag in FLAGS.split() + ["--no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    # Given the driver's path, Selenium downloads nothing.
    with webdriver.Chrome(options, webdriver.ChromeService(require("chromedriver"))) as driver:
        yield Browser(driver)
