"""Starting from another state, and going on from a job."""

import pytest
from playwright.sync_api import expect

from tests.browser.actions import await_end, job_id, press

pytestmark = pytest.mark.slow


def test_a_run_starts_steady_and_is_continued(page, service, api):
    page.goto(service.url)
    page.get_by_role("radio", name="transmission_line").check()
    page.get_by_label("Initial state").fill("steady")
    page.get_by_label("End time").fill("0.5")
    press(page, "Run")
    await_end(page, 50)
    first = api.job(job_id(page))
    assert first["request"]["problem"]["initial_state"] == "steady"
    page.get_by_role("link", name="Continue").click()
    expect(page.get_by_text("Time carries on from t = 0.5,")).to_be_visible()
    page.get_by_label("End time").fill("0.8")
    press(page, "Run")
    await_end(page, 30)
    expect(page.locator("#place")).to_contain_text("t = 0.8,")
    expect(page.get_by_text("at t = 0.8")).to_be_visible()
    page.get_by_role("link", name="continues an earlier job").click()
    assert job_id(page) == first["id"]


def test_adaptive_steps_are_asked_for_and_go_on(page, service, api):
    page.goto(service.url)
    page.get_by_role("radio", name="transmission_line").check()
    page.get_by_label("Adaptive steps").check()
    page.get_by_label("End time").fill("0.5")
    press(page, "Run")
    await_end(page)
    time = api.job(job_id(page))["request"]["problem"]["time"]
    assert (time["adaptive"], time["step"], time["scheme"]) == (True, None, "bdf2")
    page.get_by_role("link", name="Continue").click()
    expect(page.get_by_label("End time")).to_have_value("1")
    press(page, "Run")
    expect(page.locator("#place")).to_contain_text("t = 1,")
