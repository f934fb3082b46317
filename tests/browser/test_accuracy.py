"""Asking for an accuracy, and seeing the errors."""

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.browser.actions import drop, inked, job_id, open_job, pixels, press, reading
from tests.support.requests import HEAT, short
from tests.support.steps import job_with_estimates

pytestmark = pytest.mark.slow


def test_an_accuracy_and_an_end_time_are_enough(page, service, api):
    page.goto(service.url)
    drop(page, HEAT)
    page.get_by_label("u1").fill("t")
    expect(accuracy := page.get_by_label("Accuracy, %")).to_have_value("0.1")
    accuracy.fill("0.7")
    page.get_by_label("End time").fill("3")
    expect(page.get_by_label("Time step")).to_have_value("")
    press(page, "Run")
    expect(page.locator("#place")).to_contain_text("t = 3,")
    job = api.job(job_id(page), wait=60)
    assert job["request"]["tolerance"]["output"] == 0.007 and job["request"]["problem"]["time"]["adaptive"]
    expect(page.locator(".tiles dt").first).to_have_text("Estimated error")


def test_an_accuracy_replaces_a_built_in_problems_residual(page, service, api):
    page.goto(service.url)
    page.get_by_role("radio", name="transmission_line").check()
    page.get_by_label("Accuracy, %").press_sequentially("0.5")
    expect(page.get_by_label("Kind of tolerance")).to_have_value("output")
    press(page, "Run")
    expect(page.locator(".titles")).to_contain_text("accuracy 0.5\u00a0%")


def test_the_band_is_as_high_as_the_estimated_error(page, service, api):
    request = {
        "problem": {"model": "transmission_line", "time": {"steps": 400}},
        "tolerance": {"output": 0.2},
        "compare": True,
    }
    request |= {"adaptation": {"strategy": "fixed"}, "training": {"basis_size": 2}}
    job = api.run(request)
    steps = api.steps(job["id"])
    values, errors = np.array([[step["outputs"]["v1"], step["errors"]["v1"]] for step in steps]).T
    open_job(page, service, job)
    first = page.locator(".tiles > div").first
    expect(first).to_contain_text(f"Output error{100 * job['summary']['output_errors']['v1']:.2g}\u00a0%")
    expect(reading(page, "outputs", "v1")).to_contain_text("±")

    open_job(page, service, api.run({**request, "compare": False}))
    assert inked(page, "errors", "series-0").any()
    red, _, blue, opacity = np.moveaxis(pixels(page, "outputs"), 2, 0)
    is_line, is_blue = (blue > red + 100) & (opacity > 200), (blue > red + 30) & (opacity > 40)
    per_unit = np.ptp(np.nonzero(is_line)[0]) / np.ptp(values)
    drawn = np.flatnonzero(is_line.any(axis=0))
    index = 30 + errors[30:].argmax()  # after the steep start, where the band leaves the plot
    column = round(np.interp(index, [0, len(steps) - 1], drawn[[0, -1]]))
    height = np.ptp(np.flatnonzero(is_blue[:, column])) + 1
    assert height > 8 and height == pytest.approx(2 * errors[index] * per_unit, rel=0.15)


def test_estimated_residuals_are_told_from_checked_ones(page, service, api):
    checked = np.arange(40) % 10 == 0
    open_job(page, service, job_with_estimates(service, checked, np.where(checked, 0.1, 1e-3)))
    expect(reading(page, "residual", "estimated")).to_have_text("0.001")
    true, estimated = (np.nonzero(inked(page, "residual", name)[:90, 100:])[0] for name in ("ink", "other"))
    assert np.median(true) < np.median(estimated) - 10
    open_job(page, service, api.run(short()))
    expect(reading(page, "residual", "estimated")).to_be_hidden()


def test_every_step_is_checked_only_on_request(page, service, api):
    def run_again(edit):
        page.get_by_role("link", name="Edit and run again").click()
        edit()
        press(page, "Run")
        expect(page.locator("#status")).to_have_text("succeeded")
        return api.job(job_id(page))["request"]["adaptation"]["verify"]

    def tick():
        page.locator("details", has=page.get_by_label("Check every step")).locator("summary").click()
        page.get_by_label("Check every step").check()

    open_job(page, service, api.run(short(adaptation={"strategy": "auto"})))
    assert run_again(lambda: page.get_by_label("Accuracy, %").fill("1")) is None
    assert run_again(tick) is True
    assert run_again(lambda: None) is True
