"""A job's page."""

import io
import re
import signal

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.browser.actions import await_end, download, inked, job_id, open_job, pixels, press, reading
from tests.support import models
from tests.support.requests import ENDLESS, FAILS_AT_STEP_31, HEAT, PNG, short
from tests.support.service import until

pytestmark = pytest.mark.slow


def shown(page, figure, name):
    words = reading(page, figure, name).inner_text().split()
    return [float(word.strip("()").replace(",", "")) for word in words if word != "±"]


def steps_drawn(page):
    return int(re.search(r"step ([\d,]+)", page.locator("#place").inner_text())[1].replace(",", ""))


def test_three_linked_plots_show_the_jobs_numbers(page, service, api):
    job = api.run({"problem": {"model": "fitzhugh_nagumo"}, "compare": True, "store_states": True})
    open_job(page, service, job)
    page.locator("#residual .u-over").click(position={"x": 200, "y": 20})
    step = api.steps(job["id"])[steps_drawn(page) - 1]
    assert 200 < step["step"] < 400
    assert shown(page, "outputs", "v0") == pytest.approx(
        [step["outputs"]["v0"], step["full_outputs"]["v0"]], rel=1e-3
    )
    assert shown(page, "dimension", "dimension") == [step["dimension"]]
    assert shown(page, "residual", "residual") == pytest.approx([step["residual"]], rel=1e-2)
    assert len({marker.bounding_box()["x"] for marker in page.locator(".marker").all()}) == 1
    expect(page.locator("#state")).to_contain_text(f"at t = {step['time']:g}")

    limit, residual = (np.nonzero(inked(page, "residual", colour))[0] for colour in ("limit", "ink"))
    assert limit.max() - limit.min() <= 2 and np.median(residual) > limit.max()
    assert inked(page, "outputs", "reference").any() and inked(page, "dimension", "refined").any()

    def marks():
        return (np.diff(inked(page, "dimension", "compressed").any(axis=0).astype(int)) == 1).sum()

    assert marks() == job["summary"]["compressions"]
    page.locator("#outputs .u-over").hover(position={"x": 20, "y": 20})  # which scrolls it back into view
    box = page.locator("#outputs .u-over").bounding_box()
    page.mouse.move(box["x"] + 0.01 * box["width"], box["y"] + 20)
    page.mouse.down()
    page.mouse.move(box["x"] + 0.11 * box["width"], box["y"] + 20, steps=4)
    page.mouse.up()
    until(lambda: marks() == 4)  # at steps 26, 51, 76 and 101
    page.locator("#dimension .u-over").dblclick()
    until(lambda: marks() == job["summary"]["compressions"])
    page.get_by_role("checkbox", name="w0").uncheck()
    until(lambda: not inked(page, "outputs", "series-1").any())

    assert download(page, "Plot").startswith(PNG)
    assert (np.load(io.BytesIO(download(page, "States"))) == api.states(job["id"])).all()


def test_the_map_follows_the_slider_and_lies_the_right_way_up(page, service, api):
    job = api.run({"problem": {"model": "reaction_diffusion", "resolution": 32}, "store_states": True})
    states = api.states(job["id"])
    open_job(page, service, job)
    for step in (20, 70):
        page.get_by_role("slider").fill(str(step - 1))
        expect(page.locator("#state")).to_contain_text(f"at t = {step / 100:g}")
        brightness = pixels(page, "state")[::-1, :, 1].T  # x to the right, and y upward
        assert np.corrcoef(brightness.ravel(), states[:, step - 1])[0, 1] > 0.98
    press(page, "Play")
    until(lambda: steps_drawn(page) > 80)


def test_plots_grow_through_a_restart_until_the_job_is_cancelled(page, service, api):
    page.goto(service.url)
    running = api.submit({**ENDLESS, "label": "Long run"})
    link = page.locator(f"#job-list a[href='#{running}']")
    expect(link).to_contain_text(re.compile(r"running.* of 1,000,000"))
    expect(link).to_contain_text(re.compile(r"Long run.*\ss so far · about .* left"))
    link.click()
    expect(page.get_by_role("heading", level=1)).to_have_text("Long run")
    expect(page.locator("#progress")).to_contain_text(re.compile(r"so far · about .* left"))
    before = steps_drawn(page)
    service.children("app")[0].send_signal(signal.SIGKILL)
    until(lambda: steps_drawn(page) > before + 5000, pause=0.2)
    press(page, "Cancel")
    expect(page.locator("#status")).to_have_text("cancelled")
    await_end(page, api.job(running)["progress"]["step"], "cancelled")
    assert steps_drawn(page) == api.job(running)["progress"]["step"]
    expect(link).to_contain_text("cancelled")
    page.on("dialog", lambda dialog: dialog.accept())
    press(page, "Delete")
    expect(link).to_have_count(0)
    page.goto(f"{service.url}/#{running}")
    expect(page.get_by_role("alert")).to_contain_text("it may have been deleted")


def test_100000_steps_are_all_there(page, service, api):
    model = api.upload(
        {"spike.mat": models.mat_bytes({"A": -1e4 * np.eye(1), "B": 1e4 * np.eye(1), "C": np.eye(1)})}
    )["id"]
    problem = {
        "model": model,
        "inputs": ["pulse(t, 777.765, 777.775)"],
        "time": {"step": 0.01, "steps": 100_000},
    }
    open_job(page, service, api.run({"problem": problem}))
    rows, columns = np.nonzero(
        pixels(page, "outputs")[:60, 70:, 2] - pixels(page, "outputs")[:60, 70:, 0] > 100
    )
    assert len(set(rows)) > 30 and np.ptp(columns) <= 3  # one step's spike is drawn
    page.get_by_role("slider").fill("77776")
    expect(page.locator("#place")).to_have_text("t = 777.77, step 77,777")
    assert shown(page, "outputs", "y1")[0] == 0.9901


@pytest.mark.parametrize(
    "change",
    [
        {"inputs": [0, 0]},
        {"inputs": [1e-40, 1e-40]},
        {"inputs": [1e40, 1e40]},
        {"time": {"step": 1e-18, "steps": 50}},
        {"time": {"scheme": "steady"}},
    ],
)
def test_odd_scales_are_drawn(page, service, api, change):
    problem = {
        "model": api.upload(HEAT)["id"],
        "inputs": [1, 2],
        "time": {"step": 0.1, "steps": 50},
        **change,
    }
    open_job(page, service, api.run({"problem": problem, "store_states": True}))
    expect(page.locator("#state")).to_contain_text("at t =")
    drawn = pixels(page, "outputs")
    assert (drawn[..., 0] - drawn[..., 2] > 60).any() and drawn[
        :150, :55, 3
    ].any()  # the orange line, and ticks


def test_unverified_and_failed_jobs_say_so(page, service, api):
    open_job(page, service, api.run(short(adaptation={"strategy": "fixed", "verify": False})))
    expect(page.locator(".tiles")).to_contain_text("not verified")
    open_job(page, service, api.run(FAILS_AT_STEP_31, "failed"))
    expect(page.get_by_role("alert")).to_contain_text(
        re.compile("Step 31: the input 'current'.*The 30 steps before")
    )


def test_a_narrow_screen_never_scrolls_sideways(page, service, api):
    page.set_viewport_size({"width": 320, "height": 640})
    model = api.upload(HEAT, {"name": "x" * 200, "outputs": ["y" * 200, "z"]})["id"]
    request = {"problem": {"model": model, "inputs": [1, 2], "time": {"step": 0.1, "steps": 9}}}
    job = api.run({**request, "store_states": True, "compare": True})
    study = api.study({"base": request, "vary": {"tolerance.relative": [0.1, 0.01]}})
    for place, last in (
        (job["id"], "#state canvas"),
        (study["id"], "table"),
        (f"new/{job['id']}", "fieldset"),
    ):
        page.goto(f"{service.url}/#{place}")
        page.wait_for_selector(last)
        assert page.evaluate("document.documentElement.scrollWidth") == 320, place
    press(page, "Run")
    await_end(page, 9)
    press(page, "Jobs")
    expect(page.locator(f"#job-list a[href='#{job_id(page)}']")).to_be_in_viewport()
