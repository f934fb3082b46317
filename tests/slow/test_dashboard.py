import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.service import Service

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")]


def test_the_dashboard_runs_a_job_and_draws_its_steps(tmp_path):
    with (
        Service(tmp_path, "--workers", "1", ROMSIEVE_API_KEYS="secret") as service,
        sync_playwright() as playwright,
    ):
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page, errors = browser.new_page(viewport={"width": 1300, "height": 860}), []
        page.on("pageerror", lambda error: errors.append(error))
        page.goto(service.url)
        page.get_by_label("API key").fill("secret")
        page.get_by_role("button", name="Use").click()
        expect(page.locator("#model")).to_have_value("fitzhugh_nagumo")
        page.get_by_role("button", name="Run").click()
        expect(page.locator("#status")).to_contain_text("succeeded, step 1000 of 1000", timeout=60_000)
        assert page.locator("#residual path").first.get_attribute("d").count("L") > 500
        page.screenshot(path=tmp_path / "dashboard.png")

        page.get_by_label("Request").fill('{"problem": {"model": "burgers", "time": {"steps": 5000000}}}')
        page.get_by_role("button", name="Run").click()
        expect(page.locator("#status")).to_contain_text("stepping", timeout=60_000)
        page.get_by_role("button", name="Cancel").click()
        expect(page.locator("#status")).to_contain_text("cancelled", timeout=60_000)

        page.get_by_label("Request").fill('{"problem": {"model": "burger"}}')
        page.get_by_role("button", name="Run").click()
        expect(page.get_by_role("alert")).to_contain_text("Did you mean 'burgers'?")
        assert not errors
