"""From an upload to a run on a logger's file, on a laptop's screen."""

import json

import pytest
from playwright.sync_api import expect

from tests.browser.actions import await_end, drop, job_id, press
from tests.service.test_tables import SPEC, TANK

pytestmark = pytest.mark.slow


def load(page, picker, text):
    page.locator(picker).set_input_files({"name": "log.csv", "mimeType": "text/csv", "buffer": text.encode()})


def test_a_doubtful_table_is_settled_in_the_form_and_a_study_takes_a_bare_name(page, service, api):
    page.set_viewport_size({"width": 1366, "height": 640})  # what a browser leaves of 768 pixels
    page.goto(service.url)
    drop(page, {**TANK, "spec.json": json.dumps(SPEC).encode()})
    for label in ("heat", "End time"):
        expect(page.get_by_label(label, exact=True)).to_be_in_viewport(ratio=1)
    load(page, "#table-file", "Date,CH1,CH2\n01/02/2024,0,1\n01/03/2024,0,2\n")
    expect(page.get_by_role("alert")).to_contain_text("ambiguous")
    page.get_by_label("Date order").select_option("mdy")
    expect(page.get_by_role("alert")).to_contain_text("'CH1', 'CH2'")
    page.get_by_label("Column of heat").fill("CH2")
    page.get_by_label("Column of heat").press("Enter")
    expect(page.get_by_text("Times are in seconds from 2024-01-02")).to_be_visible()

    page.get_by_label("Fit k", exact=True).check()
    load(page, "#measured-file", "Date,y1\n2024-01-02 06:00,1\n")
    page.get_by_text("The request as JSON").click()
    expect(page.get_by_label("Weight of y1")).to_be_visible()
    request = json.loads(page.get_by_label("Request", exact=True).input_value())
    assert request["fit"]["measured"]["y1"]["times"] == [21600]
    page.get_by_label("Fit k", exact=True).uncheck()

    page.get_by_text("Run it many times").click()
    page.get_by_label("Field to vary").fill("k")
    page.get_by_label("Its values").fill("1, 3")
    press(page, "Run the study")
    await_end(page, 2)
    rows = api.job(job_id(page), path="studies")["rows"]
    assert [row["overrides"] for row in rows] == [{"problem.parameters.k": k} for k in (1, 3)]
    inputs = api.job(rows[0]["id"])["request"]["problem"]["inputs"]
    assert inputs == [{"times": [0, 86400], "values": [1, 2]}]
