"""A study's page."""

import io
import re
import zipfile

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.browser.actions import await_end, download, drop, inked, job_id, open_job, press
from tests.support.requests import HEAT, short

pytestmark = pytest.mark.slow


def test_a_sample_shows_what_its_runs_computed(page, service, api):
    page.goto(service.url)
    drop(page, HEAT)
    page.get_by_label("u2").fill("0")
    page.get_by_label("Label").fill("Left heater")
    page.get_by_label("Compare with the full model").uncheck()
    page.get_by_text("Run it many times").click()
    page.get_by_label("Sample ranges").check()
    page.get_by_label("Field to vary").fill("problem.inputs.0")
    page.get_by_label("Its range").fill("1, 9")
    page.get_by_label("Number of runs").fill("4")
    press(page, "Run the study")
    await_end(page, 4)
    rows = api.job(job_id(page), path="studies")["rows"]
    expect(page.get_by_role("heading", level=1)).to_have_text("Left heater")
    assert "spec.json" in zipfile.ZipFile(io.BytesIO(download(page, "Model to upload"))).namelist()
    expect(page.locator("#export")).to_contain_text("u1 from 0 to 9")
    expect(page.get_by_text("Pareto fronts")).to_be_hidden()

    page.get_by_label("Output", exact=True).select_option("y2")
    expect(page.get_by_role("row").first).to_contain_text("greatest y2")
    cells = page.get_by_role("row").nth(1).get_by_role("cell").all_inner_texts()
    expected = [rows[0]["overrides"]["problem.inputs.0"], *rows[0]["output_ranges"]["y2"].values()]
    assert list(map(float, cells[1:5])) == pytest.approx(expected, rel=1e-3)
    assert not re.search(r"\d{8}", page.locator("table").inner_text())
    assert np.load(io.BytesIO(download(page, "Outputs")))["outputs"].shape[::2] == (4, 2)

    # The model is linear, so the figure rises along a line, and the top curve has the greatest input.
    down, across = np.nonzero(inked(page, "response-0", "series-0"))
    assert np.corrcoef(down, across)[0, 1] < -0.99
    box = page.locator("#overlay .u-over").bounding_box()
    page.mouse.move(box["x"] + box["width"] - 3, box["y"] + 0.06 * box["height"])
    top = max(rows, key=lambda row: row["overrides"]["problem.inputs.0"])
    expect(page.locator("#overlay .reading")).to_contain_text(f"Run {top['index']}: u1 = ")
    page.mouse.down()
    page.mouse.up()
    await_end(page)
    assert job_id(page) == top["id"]


def test_the_runs_warnings_are_shown(page, service, api):
    base = short(50, tolerance={"output": 0.01}, adaptation={"strategy": "fixed"})
    open_job(page, service, api.study({"base": base, "vary": {"training.basis_size": [1, 2]}}))
    expect(banner := page.locator("main .banner.warning:visible")).to_contain_text(
        "2 of the runs have warnings"
    )
    banner.get_by_role("link").click()
    await_end(page, 50)
    expect(banner.first).to_contain_text("The fixed ROM")
