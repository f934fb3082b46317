"""Modes, from the form to a shape that swings on the mesh."""

import io

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.browser.actions import await_end, download, drop, open_job, pixels, press
from tests.support import beams, meshes
from tests.support.service import until

pytestmark = pytest.mark.slow


def test_a_calculix_export_has_its_modes_listed_and_animated(page, service, tmp_path):
    true, files = beams.frequencies(tmp_path, True, 6), beams.export(tmp_path, True)
    page.goto(service.url)
    drop(page, {**files, "beam.inp": (tmp_path / "beam.inp").read_bytes()})
    expect(page.get_by_role("alert")).to_contain_text("For its modes alone")
    page.get_by_label("Loads").fill("none")
    press(page, "Upload again")
    expect(page.get_by_text("1,920 unknowns").first).to_be_visible()
    page.get_by_label("Compute").select_option("modes")
    page.get_by_label("How many").fill("6")
    press(page, "Run")
    await_end(page, 6)
    expect(page.locator("#shape h2")).to_have_text("Mode 1")
    listed = page.locator("#modes td:nth-child(2)").all_inner_texts()
    np.testing.assert_allclose(np.array(listed, float), true, rtol=1e-5)

    def outline():
        return pixels(page, "shape")[..., 3] == 255

    before = outline()
    until(lambda: (outline() != before).mean() > 0.01)
    page.get_by_label("Animate").uncheck()
    first = outline()
    assert first.any() and (outline() == first).all()
    press(page, "Mode 3")
    expect(page.locator("#shape h2")).to_have_text("Mode 3")
    assert (outline() != first).mean() > 0.01
    assert np.load(io.BytesIO(download(page, "Arrays")))["shapes"].shape == (960, 6)


def test_a_thermal_model_lists_time_constants(page, service, api):
    model = meshes.run_on_block(api, meshes.heat())["model"]
    open_job(page, service, api.run({"problem": {"model": model, "modes": 3}}))
    expect(page.locator("#shape h2")).to_have_text("Mode 1")
    listed = page.locator("#modes td:nth-child(2)").all_inner_texts()
    true = 10 / np.linalg.eigvalsh(meshes.stiffness().toarray())[:3]
    np.testing.assert_allclose(np.array(listed, float), true, rtol=1e-5)
    expect(page.get_by_label("Animate")).to_have_count(0)
    page.get_by_role("link", name="Edit and run again").click()
    expect(page.get_by_label("How many")).to_have_value("3")
