"""Driving the page in Chromium. As a script, it checks that the pages at some addresses play."""

import os
import shutil
import sys
from contextlib import contextmanager

NAMES = ("chromium", "chromium-browser", "google-chrome")
CHROMIUM = os.environ.get("CHROMIUM") or next(filter(None, map(shutil.which, NAMES)), None)
_QUIET = "gpu quic background-networking component-update sync"


@contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    flags = [f"--disable-{name}" for name in _QUIET.split()]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=flags)


class Tab:
    """A page that starts paused. `faults` collects its errors, and `fetched` what it loads."""

    def __init__(self, browser, address, size=(960, 600)):
        viewport = {"width": size[0], "height": size[1]}
        self.page = page = browser.new_page(viewport=viewport, reduced_motion="reduce")
        self.faults, self.fetched = [], []
        page.set_default_timeout(60_000)
        page.on("pageerror", lambda error: self.faults.append(error))
        page.on("request", lambda request: self.fetched.append(request.url))
        page.goto(address)
        page.wait_for_selector(".panel")
        page.evaluate("async () => { window.player = (await import('viewer/main.js')).player }")

    def until(self, condition):
        """Wait for a condition in JavaScript, and then for the page to show it."""
        self.page.wait_for_function(condition)
        self.page.evaluate("player.advance(0)")

    def texts(self, selector):
        self.page.evaluate("player.advance(0)")
        return self.page.locator(selector).all_text_contents()

    def go_to(self, step):
        self.page.evaluate("step => player.seek(step)", step)
        self.until(f"player.time === {step}")

    def spot(self, car, panel=0):
        """Return where a car is drawn in a panel's overview."""
        spots = self.page.evaluate(f"(player.advance(0), player.panels[{panel}].overview.spots)")
        return next({"x": spot["x"], "y": spot["y"]} for spot in spots if spot["id"] == car)

    def click_car(self, car, panel=0):
        self.page.locator(".overview").nth(panel).click(position=self.spot(car, panel))


if __name__ == "__main__":
    if not CHROMIUM:
        sys.exit("The viewer cannot be checked: install Chromium, or set CHROMIUM.")
    with chromium() as browser:
        for address in sys.argv[1:]:
            tab = Tab(browser, address)
            tab.page.keyboard.press("Space")
            tab.until("player.step >= 2")
            assert tab.texts(".action")[0] and not tab.faults, (address, tab.faults)
