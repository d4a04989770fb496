"""The Chromium on PATH, driven by Playwright.

with chromium() as browser, visit(browser, url_or_path, width=390) as tab:
    tab.page.click(...)
    assert tab.errors == [] and tab.outside == []
"""

import shutil
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

import pytest

FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
PATIENCE_MS = 60_000


@dataclass
class Tab:
    """`errors` are the console's and the scripts'. `outside` lists requests to any other origin; none is let out."""

    page: object
    errors: list[str] = field(default_factory=list)
    outside: list[str] = field(default_factory=list)

    def scrolls_sideways(self):
        return self.page.evaluate("document.documentElement.scrollWidth > document.documentElement.clientWidth")


@contextmanager
def chromium():
    """Skips the test if there is no browser."""
    executable = shutil.which("chromium") or shutil.which("chromium-browser")
    if not executable:
        pytest.skip("chromium is not on PATH")
    api = pytest.importorskip("playwright.sync_api")
    api.expect.set_options(timeout=PATIENCE_MS)
    with api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=executable, args=FLAGS)
        try:
            yield browser
        finally:
            browser.close()


@contextmanager
def visit(browser, address, *, width=1366, height=900, fake_clock=False, **options):
    """Open a URL or a file. `options` go to Playwright's context, such as `locale` and `timezone_id`."""
    url = address.resolve().as_uri() if isinstance(address, Path) else address
    context = browser.new_context(viewport={"width": width, "height": height}, **options)
    context.set_default_timeout(PATIENCE_MS)
    tab = Tab(context.new_page())

    def refuse(route):
        tab.outside.append(route.request.url)
        route.abort()

    context.route(lambda other: urlsplit(other)[:2] != urlsplit(url)[:2], refuse)
    tab.page.on("console", lambda message: tab.errors.append(message.text) if message.type == "error" else None)
    tab.page.on("pageerror", lambda error: tab.errors.append(str(error)))
    try:
        if fake_clock:
            tab.page.clock.install()
        tab.page.goto(url)
        yield tab
    finally:
        context.close()
