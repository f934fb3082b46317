"""Controllers and held tables in the form, and warnings that cure themselves at a click."""

import pytest
from playwright.sync_api import expect

from tests.browser.actions import await_end, inked, job_id, open_job, press, reading
from tests.support.requests import short

pytestmark = pytest.mark.slow


def open_form(page, service):
    page.goto(service.url)
    page.get_by_role("radio", name="transmission_line").check()
    page.get_by_label("End time").fill("1")


def test_a_thermostat_is_set_up_run_and_edited(page, service, api):
    open_form(page, service)
    page.get_by_label("Adaptive steps").check()
    press(page, "thermostat")
    expect(page.get_by_label("Adaptive steps")).not_to_be_checked()
    press(page, "Run")
    expect(page.get_by_role("alert")).to_contain_text("On below: This field is required")
    page.get_by_label("On below").fill("0.008")
    page.get_by_label("Off above").fill("0.01")
    page.get_by_label("Value while off").fill("0.25")
    press(page, "Run")
    await_end(page, 100)
    [(name, value)] = api.steps(job_id(page))[-1]["inputs"].items()
    expect(reading(page, "inputs", name)).to_have_text(f"{value:g}")
    assert inked(page, "inputs", "series-0").any(axis=1).sum() > 40  # it has switched
    page.get_by_role("link", name="Edit and run again").click()
    expect(page.get_by_label("Off above")).to_have_value("0.01")
    press(page, "Remove it")
    press(page, "PID controller")
    page.get_by_label("Target").fill("0.01*step(t - 0.2)")
    page.get_by_label("Proportional gain").fill("50")
    page.get_by_label("Integral gain").fill("1000")
    press(page, "Run")
    await_end(page, 100)
    assert api.steps(job_id(page))[-1]["outputs"]["v1"] == pytest.approx(0.01, rel=0.05)


def test_a_table_can_hold_its_values(page, service, api, tmp_path):
    open_form(page, service)
    (table := tmp_path / "steps.csv").write_text("t,u\n0,0\n0.5,1\n")
    page.locator("#table-file").set_input_files(table)
    page.get_by_label("Hold each value until the next").check()
    press(page, "Run")
    await_end(page, 100)
    outputs = [step["outputs"]["v1"] for step in api.steps(job_id(page))]
    assert not any(outputs[:49]) and outputs[49] > 0
    expect(page.locator("#inputs")).to_have_count(0)


def test_a_warning_is_cured_with_a_click(page, service, api):
    request = short(20, tolerance={"output": 0.01}, adaptation={"strategy": "auto"})
    request["problem"]["inputs"] = ["pulse(t, 0.103, 0.106)"]
    open_job(page, service, first := api.run(request))
    expect(banner := page.locator("main .banner.warning:visible")).to_contain_text("between two time steps")
    assert '"time"' in first["warnings"][0] and "{" not in banner.inner_text()
    press(page, "Use adaptive steps")
    page.wait_for_url(lambda url: first["id"] not in url)
    expect(page.locator("#status")).to_have_text("succeeded")
    expect(banner).to_have_count(0)
    assert api.job(job_id(page))["summary"]["output_ranges"]["v1"]["greatest"] > 0.002
    open_job(page, service, api.study({"base": request, "vary": {"problem.time.steps": [20, 30]}}))
    expect(banner).to_contain_text("The run misses that. Use adaptive steps.")
