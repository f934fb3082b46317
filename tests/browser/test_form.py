"""From the form to a job."""

import json
import re
import subprocess

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.browser.actions import await_end, download, drop, inked, job_id, press, reading
from tests.support import models, reference
from tests.support.requests import HEAT, HEAT_OUTPUTS, HEAT_TABLE, PNG, ROOT
from tests.support.service import Service, clean_environment

pytestmark = pytest.mark.slow


def run_copied_curl(page, **environment):
    press(page, "Copy as curl")
    expect(page.locator("#curl-state")).to_contain_text("Copied")
    command = page.evaluate("navigator.clipboard.readText()")
    press(page, "Close")
    options = {"env": clean_environment(no_proxy="*", **environment), "capture_output": True, "check": True}
    return command, json.loads(subprocess.run(["sh", "-c", command], **options).stdout)


@pytest.mark.parametrize("model", ["fitzhugh_nagumo", "transmission_line", "burgers", "reaction_diffusion"])
def test_an_untouched_form_runs_the_models_defaults(page, service, api, model):
    page.goto(service.url)
    page.get_by_role("radio", name=re.compile(f"^{model}")).check()
    press(page, "Run")
    plain = api.run({"problem": {"model": model}, "compare": True, "store_states": True})
    await_end(page, plain["progress"]["steps"])
    assert api.job(job_id(page))["request"] == plain["request"]


def test_the_readmes_way_from_files_to_a_plot(page, service):
    page.goto(service.url)
    drop(page, {file.name: file.read_bytes() for file in (ROOT / "examples" / "plate").iterdir()})
    page.get_by_label("right_heater").fill("sin(3*t)")
    expect(page.get_by_text("There is no E")).to_be_visible()
    press(page, "Run")
    await_end(page)
    expect(page.get_by_role("heading", level=1)).to_have_text("heated plate")
    job = service.api.job(job_id(page))
    assert job["request"]["problem"]["time"]["adaptive"] and not job["warnings"]
    assert all(inked(page, "outputs", f"series-{index}").any(axis=0).sum() > 300 for index in range(3))


def test_unclear_files_are_explained_and_a_table_gives_the_inputs(page, service, api):
    heat = models.heat()
    heat["conduction"] = heat.pop("A")
    page.goto(service.url)
    page.set_input_files(
        "#model-files", {"name": "rod.mat", "mimeType": "", "buffer": models.mat_bytes(heat)}
    )
    expect(page.get_by_role("alert")).to_contain_text("Settle it with a spec")
    page.get_by_label("Spec, as JSON").fill('{"A": "conduction", "inputs": ["left", "right"]}')
    press(page, "Upload again")
    expect(page.get_by_label("left", exact=True)).to_be_visible()
    page.set_input_files("#table-file", {"name": "inputs.csv", "mimeType": "", "buffer": HEAT_TABLE})
    expect(page.get_by_placeholder("a table of 2 rows")).to_have_count(2)
    page.get_by_label("Adaptive steps").uncheck()
    page.get_by_label("End time").fill("3")
    page.get_by_label("Steps", exact=True).fill("300")
    press(page, "Run")
    await_end(page, 300)
    assert reference.relative_error(api.outputs(job_id(page)), HEAT_OUTPUTS) < 1e-4


def test_a_refusal_points_at_its_field_and_a_failed_job_can_be_mended(page, service):
    page.goto(service.url)
    drop(page, HEAT)
    (first := page.get_by_label("u1")).fill("sin(x)")
    press(page, "Run")
    expect(page.get_by_role("alert")).to_contain_text("u1: Unknown name 'x'")
    expect(first).to_be_focused()
    first.fill("sqrt(0.305 - t)")
    press(page, "Run")
    expect(page.get_by_role("alert")).to_contain_text("the input 'u1' is nan")
    page.get_by_role("link", name="Edit and run again").click()
    first.fill("sqrt(t)")
    page.reload()
    mine = page.get_by_role("radio", checked=True).get_attribute("value")
    for model in ("burgers", mine):
        page.locator(f"input[value='{model}']").check()
    expect(first).to_have_value("sqrt(t)")
    press(page, "Run")
    await_end(page)


def test_the_fields_the_json_and_curl_are_one_request(page, service):
    page.goto(service.url)
    page.get_by_label("Kind of tolerance").select_option("Relative")
    page.get_by_text("Settings of the method").click()
    page.get_by_label("Compress every").fill("10")
    page.get_by_label("Leaves").select_option("wavelet")
    page.get_by_text("The request as JSON").click()
    expect(text := page.get_by_label("Request", exact=True)).to_have_value(re.compile("wavelet"))
    request = json.loads(text.input_value())
    text.fill("{")
    press(page, "Run")
    expect(page.get_by_role("alert")).to_contain_text("JSON cannot be used")
    request["problem"]["time"]["steps"] = 12
    text.fill(json.dumps(request))
    expect(page.get_by_label("Steps", exact=True)).to_have_value("12")
    sent = run_copied_curl(page)[1]["request"]
    assert (sent["problem"]["time"]["steps"], sent["tolerance"]["relative"]) == (12, 5e-4)
    assert (sent["adaptation"]["compress_every"], sent["training"]["tree"]["leaves"]) == (10, "wavelet")


def test_a_study_shows_its_front_and_leads_to_its_runs(page, service, api):
    page.goto(service.url)
    page.get_by_role("radio", name=re.compile("^transmission_line")).check()
    page.get_by_text("Run it many times").click()
    page.get_by_label("Field to vary").fill("tolerance.residual")
    page.get_by_label("Its values").fill("1e-2, 1e-3, 1e-30")
    press(page, "Run the study")
    await_end(page, 3)
    study = api.job(job_id(page), path="studies")
    expect(page.get_by_role("row").last).to_contain_text("below round-off")
    assert download(page, "Plot").startswith(PNG) and len(download(page, "Rows").splitlines()) == 4
    page.locator("#pareto-dimension").scroll_into_view_if_needed()
    rows, columns = np.nonzero(inked(page, "pareto-dimension", "series-0"))
    page.locator("#pareto-dimension .plot").click(
        position={"x": int(columns.max()) - 4, "y": int(rows.max()) - 4}
    )
    await_end(page, 1000)
    assert job_id(page) == study["pareto"]["dimension"][-1]["id"]


def test_it_works_by_keyboard_alone(page, service):
    def tab_to(control):
        expect(control).to_be_visible()
        for _ in range(60):
            page.keyboard.press("Tab")
            if control.evaluate("node => node === document.activeElement"):
                return
        pytest.fail(f"Tab never reaches {control}")

    page.goto(service.url)
    tab_to(page.get_by_role("radio").first)
    page.keyboard.press("ArrowDown")
    tab_to(page.get_by_label("Steps", exact=True))
    page.keyboard.type("40")
    tab_to(scheme := page.get_by_label("Scheme"))
    page.keyboard.press("ArrowDown")
    expect(scheme).to_be_focused()
    tab_to(page.get_by_role("button", name="Run", exact=True))
    page.keyboard.press("Enter")
    await_end(page, 40)
    tab_to(page.get_by_role("slider"))
    page.keyboard.press("Home")
    page.keyboard.press("ArrowRight")
    expect(page.locator("#place")).to_have_text("t = 0.02, step 2")
    expect(page.locator("#state")).to_contain_text("at t = 0.02")
    tab_to(link := page.locator("#job-list a").first)
    service.api.run({"problem": {"model": "burgers", "time": {"steps": 2}}})
    expect(link).to_contain_text("burgers")
    expect(page.locator("#job-list a").nth(1)).to_be_focused()


def test_users_text_stays_text(page, service):
    markup = "<img src=x onerror=alert(1)>"
    spec = {
        "name": markup,
        "inputs": [markup, "it's"],
        "outputs": [markup, "__proto__"],
        "fields": {markup: 100, "b": 100},
    }
    page.goto(service.url)
    drop(page, {**HEAT, f"{markup}.txt": b"1 2", "spec.json": json.dumps(spec).encode()})
    page.get_by_role("textbox", name=markup).fill(markup)
    press(page, "Run")
    expect(page.get_by_role("alert")).to_contain_text(markup)
    assert page.locator("img").count() == 1  # the logo
    page.get_by_role("textbox", name=markup).fill("0")
    page.get_by_text("The request as JSON").click()
    expect(text := page.get_by_label("Request", exact=True)).to_have_value(re.compile("problem"))
    request = json.loads(text.input_value())
    request["problem"]["inputs"] = {markup: 0, "it's": 2}
    text.fill(json.dumps(request))
    assert run_copied_curl(page)[1]["request"]["problem"]["inputs"] == [0, 2]
    press(page, "Run")
    await_end(page)
    expect(page.get_by_role("heading", level=1)).to_have_text(markup)
    expect(page.locator("#job-list a").first).to_contain_text(markup)
    expect(page.get_by_label("Field")).to_have_value(markup)
    expect(reading(page, "outputs", "__proto__")).to_have_text(re.compile(r"^\d\.\d+"))
    assert page.locator("img").count() == 1


def test_with_keys_on(page, tmp_path):
    with Service(tmp_path, "--workers", "1", key="secret", ROMSIEVE_API_KEYS="secret") as service:
        job = service.api.run({"problem": {"model": "transmission_line"}, "store_states": True})
        page.goto(f"{service.url}/#{job['id']}")
        for key in ("wrong", "secret"):
            page.get_by_label("API key").fill(key)
            press(page, "Use this key")
            if key == "wrong":
                expect(page.get_by_role("alert")).to_contain_text("not accepted")
        await_end(page, 1000)
        expect(page.locator("#state")).to_contain_text("at t = 10")
        assert download(page, "Steps") == service.api.get(f"/v1/simulations/{job['id']}/steps.csv").content
        command, copy = run_copied_curl(page, ROMSIEVE_API_KEY="secret")
        assert copy["request"] == job["request"] and "secret" not in command + page.url
        drop(page, HEAT)
        expect(page.get_by_label("u1")).to_be_visible()
        press(page, "Forget key")
        expect(page.get_by_label("API key")).to_be_visible()
        expect(page.locator("#job-list a")).to_have_count(0)


def test_the_apis_description_works_offline(page, service):
    page.goto(f"{service.url}/docs")
    page.get_by_text("Submit Simulation").click()
    press(page, "Execute")
    expect(page.locator(".live-responses-table")).to_contain_text('"model": "fitzhugh_nagumo"')
    expect(page.locator(".errors-wrapper")).to_have_count(0)
