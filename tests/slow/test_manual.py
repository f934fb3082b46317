"""Runs the examples of the README and the docs, and follows their links."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from fmpy.validation import validate_fmu

from examples.make_bracket import bracket
from examples.make_plate import plate
from tests.support import models
from tests.support.requests import PNG, ROOT, short
from tests.support.service import clean_environment

pytestmark = pytest.mark.slow
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(<!-- not run: .+ -->\n)?^```(\w*)\n((?s:.*?))^```$", re.MULTILINE)


def blocks(page, language):
    return [code for excuse, kind, code in BLOCK.findall(page.read_text()) if kind == language and not excuse]


def cases(*languages):
    found = [(page, language) for page in PAGES for language in languages if blocks(page, language)]
    return [pytest.param(page, language, id=f"{page.stem}-{language}") for page, language in found]


def test_no_block_escapes_by_its_language():
    assert {kind for page in PAGES for _, kind, _ in BLOCK.findall(page.read_text())} == {
        "sh",
        "python",
        "json",
        "nginx",  # which the proxy's tests run
    }


@pytest.mark.parametrize(("page", "language"), cases("sh", "python"))
def test_a_pages_scripts_run_in_order(service, tmp_path, page, language):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    script = "\n".join(blocks(page, language)).replace("localhost:8000", service.url.removeprefix("http://"))
    environment = clean_environment(ROMSIEVE_URL=service.url, MPLBACKEND="agg", no_proxy="*")
    environment["PATH"] = f"{Path(sys.executable).parent}:{environment['PATH']}"
    command = ["bash", "-euo", "pipefail"] if language == "sh" else [sys.executable]
    result = subprocess.run(
        [*command, "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    for picture in re.findall(r"[ \"](\w+\.png)", script):
        assert (tmp_path / picture).read_bytes().startswith(PNG)
    for unit in re.findall(r"[ \"](\w+\.fmu)", script):
        assert validate_fmu(str(tmp_path / unit)) == []


@pytest.mark.parametrize(("page", "language"), cases("json"))
def test_a_pages_json_is_accepted(api, page, language):
    variables = dict.fromkeys(
        ("M", "A0", "A1", "F", "G", "inflow", "means", "gradients", "masses"), -np.eye(3)
    )
    variables |= {"B": np.ones((3, 2)), "C": np.ones((2, 3)), "x_coordinate": np.ones((3, 1))}
    for text in blocks(page, language):
        if "model-..." in text:
            text = text.replace("model-...", api.upload({"heat.mat": models.mat_bytes(models.heat())})["id"])
        if "job-..." in text:
            text = text.replace("job-...", api.run(short())["id"])
        if "base" in (body := json.loads(text)):
            assert api.delete(f"/v1/studies/{api.submit(body, 'studies')}").status_code == 204
        elif "problem" in body:
            api.run(body)
        elif "heat" in body:
            mesh = ROOT / "examples" / "module" / body["mesh"]
            assert not api.upload({mesh.name: mesh.read_bytes()}, body)["warnings"]
        else:
            api.upload({"model.mat": models.mat_bytes(variables)}, body)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", BLOCK.sub("", page.read_text())):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings], (
                link
            )


def test_the_example_plate_is_what_its_script_makes():
    stored = scipy.io.loadmat(ROOT / "examples" / "plate" / "plate.mat")
    assert all((stored[name] != matrix).nnz == 0 for name, matrix in plate().items())


def test_the_example_bracket_is_what_its_script_makes():
    folder, (matrices, _, spec) = ROOT / "examples" / "bracket", bracket()
    stored = scipy.io.loadmat(folder / "bracket.mat")
    assert all(abs(stored[name] - matrix).max() <= 1e-12 * matrix.max() for name, matrix in matrices.items())
    assert json.loads((folder / "spec.json").read_text()) == spec
