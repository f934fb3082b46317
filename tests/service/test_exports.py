"""Finite-element exports through the real service."""

import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from romsieve import Client
from tests.service.test_cli import Shell
from tests.support import reference
from tests.support.exports import SAMPLES, bar, sample, workbook

BAR = {"inputs": [100], "time": {"step": 2e-4, "steps": 200, "scheme": "crank_nicolson"}}
ROD = {"inputs": [2], "time": {"step": 1, "steps": 100}}
BARS = "abaqus_5col abaqus_coordinate_names empty_constrained_rows half_stored_mat harwell_boeing"
LAST_OUTPUTS = {  # by SciPy
    **dict.fromkeys([*BARS.split(), "nastran_dmig", "nastran_op4"], (BAR, 0.0399802)),
    **dict.fromkeys(["comsol_mphstate", "mat_with_object", "octave_text", "petsc_binary"], (ROD, 5.2360)),
    "thermal_C_K_names": (ROD, 5.2360),
    "damping_ignored": (BAR, 0.0389),
}


def outputs(api, model, problem):
    return api.outputs(api.run({"problem": {"model": model["id"], **problem}})["id"])


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if "5col" in name else [pytest.mark.slow]) for name in LAST_OUTPUTS]
)
def test_an_export_runs_with_no_spec(api, name):
    model, (problem, expected) = api.upload(sample(name)), LAST_OUTPUTS[name]
    assert not model["warnings"]
    assert outputs(api, model, problem)[-1, -1] == pytest.approx(expected, rel=2e-3)


def test_the_client_takes_places_and_logs_warnings(service, api, caplog):
    K, M = bar()
    with Client(service.url) as client:
        client.upload(K=K, M=M, loads={"tip": 13})
        assert "Nothing holds rows 1 to 13" in caplog.text
        model = client.upload(K=K, M=M, loads={"tip": 13}, fixed=[1], rayleigh={"alpha": 5, "beta": 1e-4})
    assert outputs(api, model, BAR)[-1, 0] == pytest.approx(0.0380, rel=2e-3)


def test_the_command_line_takes_places_and_shows_warnings(service, tmp_path):
    shell = Shell(tmp_path, ROMSIEVE_URL=service.url)
    shell.write({"force.xlsx": workbook(Sheet1=[["time", "push"], [0, 100], [1, 100]])})
    files = map(str, SAMPLES.glob("abaqus_5col/*.mtx"))
    places = ["--load", "push=node 13", "--probe", "tip=row 13", "--rayleigh", "5,1e-4"]
    time = ["--step", "2e-4", "--steps", "200", "--scheme", "crank_nicolson"]
    shell("run", *files, *places, "--inputs", "force.xlsx", *time, "--csv", "out.csv")
    assert shell.table("out.csv")[-1, -1] == pytest.approx(0.0380, rel=2e-3)
    told = shell("upload", str(SAMPLES / "half_stored_mat"), "--symmetric", "K").stderr
    assert "Warning: M (12 x 12) is triangular" in told


@pytest.mark.slow
class TestPublicExports:
    @pytest.fixture
    def files(self, public_folder):
        return lambda pattern: {p.name: p.read_bytes() for p in (public_folder / "exports").glob(pattern)}

    def test_nastran(self, api, files):
        model = api.upload(files("inboard.op4"), {"loads": {"f": {"row": 1}}})
        found = outputs(api, model, {"inputs": [1], "time": {"step": 0.001, "steps": 100}})
        assert found[-1, 0] == pytest.approx(0.0035545, rel=1e-3)

    @pytest.mark.parametrize("suffix", ["hb", "mmf"])
    def test_ansys(self, api, files, public_folder, suffix):
        spec = {"K": f"STIFF_ANSYS.{suffix}", "fixed": ["rows 1-12"], "loads": {"f": "node 21 dof UZ"}}
        model = api.upload(files(f"STIFF_ANSYS.{suffix}") | files("*.mapping"), spec)
        K = scipy.io.mmread((public_folder / "exports" / "STIFF_ANSYS.mmf").open("rb")).toarray()
        found = outputs(api, model, {"inputs": [1e6], "time": {"scheme": "steady"}})
        assert found[0, 0] == pytest.approx(1e6 * np.linalg.inv(K[12:, 12:])[-1, -1], rel=1e-3)

    def test_abaqus(self, api, files):
        loads, texts = {"loads": {"f": 528}}, files("block*")
        assert "Nothing holds rows 1 to 528" in api.upload(texts, loads)["warnings"][0]
        M, K = (np.loadtxt(texts[name].splitlines()).T for name in sorted(texts))
        M, K = (sp.csr_array((lines[2], lines[:2].astype(int) - 1))[48:, 48:] for lines in (M, K))
        model = api.upload(texts, {**loads, "fixed": ["rows 1-48"]})
        self.assert_response(api, model, M, K, 479, 1e-4)

    def test_an_abaqus_substructure(self, api, files):
        [text] = files("substructure.mtx").values()
        K, M = np.zeros((2, 52, 52))
        for matrix, numbers in zip((K, M), re.split(rb"\*MATRIX.*", text)[1:], strict=True):
            matrix[np.tril_indices(52)] = numbers.replace(b",", b" ").split()
            matrix += np.tril(matrix, -1).T
        model = api.upload(files("substructure.mtx"), {"loads": {"f": "node 2 dof 3"}})
        self.assert_response(api, model, M, K, 5, 1e-5)

    def assert_response(self, api, model, M, K, row, dt):
        one = sp.eye_array(M.shape[0], format="csr")
        E, A, B = sp.block_diag([one, M]), sp.block_array([[None, one], [-K, None]]), one[:, [row]]
        true = reference.backward_euler(
            E, A, sp.vstack([0 * B, B]), sp.hstack([B.T, 0 * B.T]), np.cos, dt, 100
        )
        found = outputs(api, model, {"inputs": ["cos(t)"], "time": {"step": dt, "steps": 100}})
        assert abs(found - true).max() < 1e-3 * abs(true).max()

    @pytest.mark.parametrize(
        ("pattern", "says"),
        [
            ("*.full", "ANSYS .full file"),
            ("test_string_v7.mat", "MATLAB object of class string"),
            ("matrix_factory.pch", "RANDM (21 x 21), CMPLX (21 x 50)"),
            ("double_bigmat_ascii.op4", "RMAT (25 x 31)"),
        ],
    )
    def test_refusals(self, api, files, pattern, says):
        assert says in api.try_upload(files(pattern)).json()["detail"]
