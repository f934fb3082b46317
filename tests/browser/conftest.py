import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.programs import require

expect.set_options(timeout=60_000)  # only so that a broken test ends


@pytest.fixture(scope="package")
def browser():
    path = require("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def page(browser, tmp_path):
    """A test fails if its page throws, breaks its content policy, or asks another host for anything."""
    context = browser.new_context(
        viewport={"width": 1440, "height": 900}, permissions=["clipboard-read", "clipboard-write"]
    )
    page, faults = context.new_page(), []
    page.on("pageerror", lambda error: faults.append(error.stack))
    page.on(
        "console", lambda message: "Content Security Policy" in message.text and faults.append(message.text)
    )
    context.route(
        lambda url: not url.startswith("http://127.0.0.1:"),
        lambda route: (faults.append(route.request.url), route.abort()),
    )
    yield page
    page.screenshot(path=tmp_path / "page.png")
    context.close()
    assert not faults
