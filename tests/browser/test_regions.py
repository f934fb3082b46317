"""A mesh's regions, before any run."""

import json

import pytest
from playwright.sync_api import expect

from tests.browser.actions import await_end, drop, pixels, press
from tests.support.heat import EXAMPLES, MODULE
from tests.support.service import until

pytestmark = pytest.mark.slow


def test_a_mesh_alone_is_drawn_and_becomes_a_model_that_runs(page, service):
    def painted(panel):
        """How many pixels the ticked regions cover."""
        return int((pixels(page, panel)[..., 3] == 255).sum())

    page.goto(service.url)
    expect(page.get_by_text("Drop your model's files")).to_be_visible()
    drop(page, {"module.msh": (EXAMPLES / "module" / "module.msh").read_bytes()})
    expect(page.locator("#survey tr", has_text="sink")).to_contain_text("1.6e-5 m³")
    whole = until(lambda: painted("survey"))
    for name in ("sink", "fins"):
        page.locator("#survey").get_by_label(name).uncheck()
    assert 0.1 * whole < painted("survey") < 0.5 * whole
    spec = page.get_by_label("Spec, as JSON")
    assert json.loads(spec.input_value())["heat"]["length_unit"] == "mm"

    spec.fill(json.dumps(MODULE))
    press(page, "Upload again")
    expect(page.locator("#regions tr", has_text="sink")).to_contain_text("38.78 J/K")
    expect(page.locator("#survey")).to_be_empty()
    assert until(lambda: painted("regions")) == pytest.approx(whole, rel=0.1)
    press(page, "Run")
    await_end(page, None)
