"""Headless Chromium, as Debian installs it."""

import os
import shutil
from contextlib import contextmanager

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect, sync_playwright

_QUIET = "gpu quic background-networking component-update sync"
expect.set_options(timeout=30_000)


@contextmanager
def chromium():
    program = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if program is None and not os.environ.get("CI"):
        pytest.skip("no Chromium on PATH")
    with sync_playwright() as playwright:
        flags = ["--no-first-run", *(f"--disable-{name}" for name in _QUIET.split())]
        yield playwright.chromium.launch(executable_path=program, args=flags)


@contextmanager
def opened(browser, url, size=(1280, 720), **options):
    """A page that may raise no error, and load nothing from elsewhere."""
    viewport = dict(zip(("width", "height"), size, strict=True))
    page, faults = browser.new_page(viewport=viewport, **options), []
    home = "/".join(url.split("/")[:3])
    page.on("pageerror", faults.append)
    page.on("dialog", faults.append)
    page.on("request", lambda r: r.url.startswith((home, "data:")) or faults.append(r.url))
    page.goto(url)
    yield page
    page.close()
    assert not faults


def assert_accessible(page):
    """Fail if axe-core finds any violation in what the page shows now."""
    found = Axe().run(page).response["violations"]
    faults = [
        (rule["id"], node["html"], node["failureSummary"])
        for rule in found
        for node in rule["nodes"]
    ]
    assert not faults, "\n".join(map(str, faults))
