"""A fit and sensitivities, from the form to their plots."""

import io
import json

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.browser.actions import await_end, download, drop, inked, job_id, press
from tests.support import models
from tests.support.derivatives import INPUT, Plate

pytestmark = pytest.mark.slow


def test_from_a_log_to_fitted_parameters_and_their_sensitivities(page, service, api):
    variables, spec = (plate := Plate(6, is_linear=True)).upload()
    times = 0.02 * np.arange(41)
    values = plate.solve(plate.parameters, times).real + 0.005 * np.random.default_rng(0).standard_normal(
        (40, 2)
    )
    log = "\n".join(
        ["t,spot,mean", *(",".join(map(str, row)) for row in np.column_stack([times[1:], values]))]
    )
    page.goto(service.url)
    drop(page, {"plate.mat": models.mat_bytes(variables), "spec.json": json.dumps(spec).encode()})
    page.get_by_label("Fit h", exact=True).check()
    page.locator("#measured-file").set_input_files(
        {"name": "log.csv", "mimeType": "text/csv", "buffer": log.encode()}
    )
    page.get_by_label("Weight of mean").fill("2")
    for label in ("By k", "By w"):
        page.get_by_label(label, exact=True).check()
    page.get_by_label("Adaptive steps").uncheck()
    typed = {"u": INPUT, "End time": "0.8", "Time step": "0.02", "h": "6", "Least h": "7"}
    for label, text in typed.items():
        page.get_by_label(label, exact=True).fill(text)
    press(page, "Run")
    expect(page.get_by_role("alert")).to_contain_text("outside the bounds")
    page.get_by_label("Least h").fill("1")
    press(page, "Run")
    await_end(page, 40)
    found = api.job(job_id(page))["summary"]["fit"]["parameters"]["h"]
    assert found == pytest.approx(2, rel=0.1)
    expect(page.locator("#fit")).to_contain_text(f"{found:.6g}")
    page.get_by_label("Parameter", exact=True).select_option("w")
    expect(page.locator("#sensitivities h2")).to_have_text("Derivatives by w")
    assert all(inked(page, figure, "series-1").any() for figure in ("fitted", "misfit", "sensitivities"))
    assert np.load(io.BytesIO(download(page, "Sensitivities")))["sensitivities"].shape == (40, 2, 2)
    page.get_by_role("link", name="Edit and run again").click()
    expect(page.get_by_label("Weight of mean")).to_have_value("2")
