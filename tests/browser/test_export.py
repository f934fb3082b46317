"""The export card says when an FMU will not run on the browser's machine."""

import pytest
from playwright.sync_api import expect

from tests.browser.actions import download, open_job
from tests.support import models
from tests.support.programs import require

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("system", "platforms", "banners"),
    [("Windows NT 10.0", ["linux64"], 1), ("Macintosh", ["win64"], 1), ("Macintosh", ["aarch64-darwin"], 0)],
)
def test_binaries_for_other_systems_get_a_banner(page, service, api, system, platforms, banners):
    require("cc")
    model = api.upload({"heat.mat": models.mat_bytes(models.heat(20))})["id"]
    job = api.run({"problem": {"model": model, "inputs": [1, 0], "time": {"step": 0.01, "steps": 20}}})
    page.add_init_script(f"Object.defineProperty(navigator, 'userAgent', {{value: '{system}'}})")
    page.route(
        lambda url: url.endswith("rom?fmu=true"),
        lambda route: route.fulfill(json={**route.fetch().json(), "platforms": platforms}),
    )
    open_job(page, service, job)
    download(page, "FMU")
    expect(page.locator("#export")).to_contain_text("for time scales from 0.01 to 0.2")
    expect(page.get_by_text("will not run on this machine")).to_have_count(banners)
