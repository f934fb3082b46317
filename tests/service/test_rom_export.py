"""A ROM leaves the service as arrays, as a StateSpace, and as an FMU that FMPy validates and runs."""

import ctypes
import io
import os
import pickle
import subprocess
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec

import fmpy
import numpy as np
import pytest
import scipy.io
import scipy.signal
from fmpy.fmi2 import FMU2Slave
from fmpy.validation import validate_fmu
from scipy.integrate import solve_ivp

from romsieve import Client, ServiceError
from tests.support import models
from tests.support.programs import require
from tests.support.service import ROMSIEVE, Service, clean_environment
from worker.fmu import compilers
from worker.fmu.archive import fmu
from worker.fmu.linear import linear_unit

pytestmark = pytest.mark.slow

HEAT = {**models.heat(60), "D": np.array([[0.0, 0.5], [0.0, 0.0]]), "c": np.full((60, 1), 0.02)}
INPUTS, OUTPUTS = ['*/ system("x"); /*', "Wärme <2> & %s"], ["probe", "k"]
SPEC = {
    "inputs": INPUTS,
    "outputs": OUTPUTS,
    "parameters": {"k": 1},
    "A": [{"matrix": "A", "coefficient": "k"}],
}
TIME = np.linspace(0, 3, 301)
SIGNALS = np.column_stack([np.sin(9 * TIME), np.minimum(TIME, 1)])


def exact(k=2, interp=True):
    """The full model's outputs for `SIGNALS`, which are linear or else held between their points."""
    A, B = (
        np.linalg.solve(HEAT["E"].toarray(), m)
        for m in (k * HEAT["A"].toarray(), np.hstack([HEAT["B"], HEAT["c"]]))
    )
    system = A, B, HEAT["C"], np.pad(HEAT["D"], ((0, 0), (0, 1)))
    return scipy.signal.lsim(system, np.column_stack([SIGNALS, np.ones(len(TIME))]), TIME, interp=interp)[1]


def assert_close(found, true):
    assert (np.abs(found - true).max(axis=0) <= 1e-3 * np.abs(true).max(axis=0)).all()


def request(model, **more):
    problem = {"model": model, "inputs": [1, 0], "parameters": {"k": 2}, "time": {"step": 0.01, "steps": 300}}
    return {"problem": problem, **more}


@pytest.fixture(scope="module")
def client(service):
    with Client(service.url) as client:
        yield client


@pytest.fixture(scope="module")
def model(client):
    return client.upload(**HEAT, spec=SPEC)["id"]


@pytest.fixture(scope="module")
def result(service, model):
    with Client(service.url) as closed_before_use:
        return closed_before_use.run(request(model))


@pytest.fixture(scope="module")
def unit(client, result, tmp_path_factory):
    require("cc")
    client.export(result.job["id"], path := tmp_path_factory.mktemp("fmu") / "heat.fmu")
    return path


def test_the_state_space_holds_for_other_inputs_and_says_what_it_omits(result, caplog):
    system, rom = result.state_space(), result.rom()
    assert "leaves out the ROM's c" in caplog.text
    widened = (
        system.A,
        np.column_stack([system.B, rom["c"]]),
        system.C,
        np.column_stack([system.D, rom["y0"]]),
    )
    assert_close(scipy.signal.lsim(widened, np.column_stack([SIGNALS, np.ones(len(TIME))]), TIME)[1], exact())
    assert "V" not in rom and result.rom(basis=True)["V"].shape == (60, len(rom["A"]))
    with pytest.raises(ServiceError, match="was stored"):
        pickle.loads(pickle.dumps(result)).rom()


def test_the_mat_file_from_the_command_line_holds_the_same(service, result, tmp_path):
    command = [ROMSIEVE, "export", result.job["id"], str(tmp_path / "rom.mat"), "--basis"]
    done = subprocess.run(
        command, env=clean_environment(ROMSIEVE_URL=service.url), capture_output=True, text=True
    )
    assert "for time scales from 0.01 to 3" in done.stdout, done.stderr
    stored, rom = scipy.io.loadmat(tmp_path / "rom.mat"), result.rom(basis=True)
    assert all(np.array_equal(stored[name], rom[name]) for name in "EABCDV")
    assert stored["x0"].shape == (len(rom["A"]), 1)
    assert [cell.item() for cell in stored["inputs"].ravel()] == INPUTS


def test_the_fmu_is_valid_and_keeps_names_out_of_its_source(unit):
    assert validate_fmu(str(unit)) == []
    names = [variable.name for variable in fmpy.read_model_description(unit).modelVariables]
    assert names == [*INPUTS, *OUTPUTS, "k_"]
    with zipfile.ZipFile(unit) as archive:
        text = "".join(
            archive.read(name).decode("ascii") for name in archive.namelist() if "sources/" in name
        )
    assert "fmi2DoStep" in text and not any(name in text for name in [*INPUTS, "probe"])


def test_fmpy_runs_the_fmu_to_the_full_models_outputs(unit):
    table = np.rec.fromarrays([TIME, *SIGNALS.T], names=["time", *INPUTS])
    found = fmpy.simulate_fmu(unit, input=table, output_interval=0.01)
    # FMPy reads the outputs before it sets the next inputs.
    true = exact(interp=False) - np.diff(SIGNALS, axis=0, prepend=0) @ HEAT["D"].T
    assert_close(np.column_stack([found[name] for name in OUTPUTS]), true)


def test_steps_of_any_length_are_exact_and_can_be_taken_back(unit, result, tmp_path):
    about, rom = fmpy.read_model_description(unit), result.rom()
    folder = fmpy.extract(unit, tmp_path)
    slave = FMU2Slave(
        guid=about.guid, unzipDirectory=folder, modelIdentifier=about.coSimulation.modelIdentifier
    )
    slave.instantiate()
    slave.setupExperiment()
    slave.enterInitializationMode()
    slave.exitInitializationMode()
    slave.setReal([0, 1], inputs := [1.0, -2.0])
    start, time, rest = slave.getFMUstate(), 0.0, -np.linalg.solve(rom["A"], rom["B"] @ inputs + rom["c"])
    for step in (1e-9, 0.0123, 0.01, 0.7, 1e4):
        slave.doStep(time, step)
        state = rest - scipy.linalg.expm(rom["A"] * (time := time + step)) @ rest
        np.testing.assert_allclose(
            slave.getReal([2, 3]), rom["C"] @ state + rom["D"] @ inputs + rom["y0"], 1e-8, 1e-12
        )
    slave.setFMUstate(start)
    np.testing.assert_allclose(slave.getReal([2, 3, 4]), [*(rom["D"] @ inputs + rom["y0"]), 2])
    slave.setRealInputDerivatives([1], [1], [4.0])
    slave.doStep(0.0, 0.5)
    ramp = [[1, -2, 1], [1, 0, 1]]
    system = rom["A"], np.column_stack([rom["B"], rom["c"]]), rom["C"], np.column_stack([rom["D"], rom["y0"]])
    np.testing.assert_allclose(slave.getReal([2, 3]), scipy.signal.lsim(system, ramp, [0, 0.5])[1][-1], 1e-8)
    with pytest.raises(Exception, match="fmi2SetReal"):
        slave.setReal([4], [3.0])
    slave.freeFMUstate(start)
    slave.freeInstance()


def test_without_a_compiler_the_fmu_says_so_and_its_source_builds_elsewhere(result, monkeypatch, tmp_path):
    """Two units link into one library, in which each has its own names. FMPy's own build needs plain ones."""
    compiler, rom = require("cc"), result.rom()
    monkeypatch.setattr(compilers, "_commands", lambda: {"linux64": [["false"]]})
    for arrays in (rom, {**rom, "A": 2 * rom["A"]}):
        content, about = fmu(linear_unit(arrays))
        assert about.platforms == [] and "fmpy compile" in about.notes[0]
        zipfile.ZipFile(io.BytesIO(content)).extractall(tmp_path)
    assert "fmpy compile" in (tmp_path / "modelDescription.xml").read_text()
    sources, flags = [*tmp_path.glob("sources/*.c")], ["-std=c99", "-pedantic", "-Wall", "-Werror"]
    subprocess.run([compiler, *flags, "-shared", "-fPIC", "-o", tmp_path / "both.so", *sources], check=True)
    library = ctypes.CDLL(str(tmp_path / "both.so"))
    for name in ("fmi2GetVersion", *(f"{source.stem}_fmi2GetVersion" for source in sources)):
        (version := library[name]).restype = ctypes.c_char_p
        assert version() == b"2.0"
    assert len(sources) == 2


def test_a_binary_for_arm_is_filed_as_such_and_a_client_elsewhere_is_warned(
    client, result, unit, monkeypatch, tmp_path
):
    monkeypatch.setattr("platform.machine", lambda: "aarch64")
    monkeypatch.setattr(compilers, "find_spec", lambda _: None)
    assert list(compilers._commands()) == [f"aarch64-{sys.platform}"]
    monkeypatch.setattr("platform.machine", lambda: "riscv64")
    assert (
        "will not run on this machine" in client.export(result.job["id"], tmp_path / "rom.fmu")["notes"][-1]
    )


@pytest.mark.slow
def test_a_service_without_a_compiler_warns_in_a_header_and_in_the_client(tmp_path):
    if find_spec("ziglang"):
        pytest.skip("Zig is a compiler.")
    (broken := tmp_path / "cc").write_text("#!/bin/sh\nexit 1\n")
    broken.chmod(0o755)
    path = os.pathsep.join([str(tmp_path), os.environ["PATH"]])
    with Service(tmp_path, "--workers", "1", PATH=path) as bare, Client(bare.url) as client:
        job_id = client.run(request(client.upload(**HEAT, spec=SPEC)["id"])).job["id"]
        headers = bare.api.get(f"/v1/simulations/{job_id}/rom.fmu").headers
        assert "fmpy compile" in headers["Romsieve-Warning"] and "Romsieve-Platforms" not in headers
        assert headers["Romsieve-Warning"] in client.export(job_id, tmp_path / "rom.fmu")["notes"]
        broken.unlink()
        require("cc")
        assert client.export(job_id, tmp_path / "rom.fmu")["platforms"]


def test_with_zig_it_has_a_library_for_windows(unit):
    pytest.importorskip("ziglang")
    with zipfile.ZipFile(unit) as archive:
        [library] = [archive.read(name) for name in archive.namelist() if name.startswith("binaries/win64")]
    assert library.startswith(b"MZ") and b"fmi2DoStep\0" in library


def test_an_fmu_is_compiled_once(service, api, result, unit):
    answer = api.get(f"/v1/simulations/{result.job['id']}/rom.fmu")
    assert answer.content == unit.read_bytes() and "linux" in answer.headers["Romsieve-Platforms"]
    assert service.redis().hget(f"romsieve:job:fmu-of-export-of-{result.job['id']}", "attempts") == b"1"


def test_a_steady_start_stays_at_rest_and_an_output_named_time_is_recorded(client, tmp_path):
    steady = request(client.upload(**HEAT, spec={**SPEC, "outputs": ["time", "time_"]})["id"])
    steady["problem"] |= {"inputs": [3, "1 + t"], "initial_state": "steady"}
    about = client.export(client.run(steady).job["id"], path := tmp_path / "steady.fmu")
    found = fmpy.simulate_fmu(path, output_interval=1)
    assert found.dtype.names == ("time", "time__", "time_") and "'time' is 'time__'" in about["notes"][0]
    rest = -HEAT["C"] @ np.linalg.solve(2 * HEAT["A"].toarray(), HEAT["B"] @ [3, 1] + HEAT["c"][:, 0])
    np.testing.assert_allclose(found["time__"], rest[0] + 0.5, 1e-3)


def test_the_zip_runs_as_a_model_and_an_order_gives_that_many_states(client, result, tmp_path):
    client.export(result.job["id"], path := tmp_path / "rom.zip")
    uploaded = client.upload(path)
    tables = [{"times": TIME, "values": values} for values in SIGNALS.T]
    time = {"step": 0.001, "steps": 3000, "scheme": "bdf2"}
    found = client.run({"problem": {"model": uploaded["id"], "inputs": tables, "time": time}}).outputs
    assert (uploaded["inputs"], list(found), uploaded["warnings"]) == (INPUTS, OUTPUTS, [])
    assert_close(np.column_stack(list(found.values()))[9::10], exact()[1:])
    about = client.export(result.job["id"], path := tmp_path / "two.npz", order=2)
    assert about["states"] == len(np.load(path)["A"]) == 2 and about["error"] > about["tolerance"]


def test_a_studys_fmu_has_its_parameters_as_knobs_and_goes_with_the_study(
    service, client, api, model, tmp_path
):
    ranges = {"problem.parameters.k": {"low": 0.5, "high": 5, "log": True}}
    base = {"problem": {**request(model)["problem"], "inputs": ["sin(9*t)", "min(t, 1)"]}}
    study = client.submit_study({"base": base, "sample": {"runs": 3, "ranges": ranges}})["id"]
    client.wait(study)
    command = [ROMSIEVE, "export", study, path := tmp_path / "study.fmu"]
    done = subprocess.run(
        command, env=clean_environment(ROMSIEVE_URL=service.url), capture_output=True, text=True
    )
    assert "k from 0.5 to 5" in done.stdout and "'k' is 'k_'" in done.stderr, done.stderr
    assert validate_fmu(str(path)) == []
    table = np.rec.fromarrays([TIME, *SIGNALS.T], names=["time", *INPUTS])
    found = fmpy.simulate_fmu(path, input=table, output_interval=0.01, start_values={"k": 0.6})
    true = exact(0.6, interp=False) - np.diff(SIGNALS, axis=0, prepend=0) @ HEAT["D"].T
    assert_close(np.column_stack([found["probe"], found["k_"]]), true)
    assert found["extrapolation"].max() < 1
    client.save(study, tmp_path / "study.zip")
    assert client.upload(tmp_path / "study.zip")["parameters"].keys() == {"k"}
    client.delete(study)
    assert not service.redis().keys(f"*{study}*")
    assert api.get(f"/v1/studies/{study}/rom.fmu").status_code == 404


def test_a_nonlinear_jobs_fmu_covers_what_its_controller_gave(client, api, tmp_path):
    terms = [{"expression": "-x^3", "arguments": {"x": "identity"}}]
    model = client.upload(A=-np.diag([1.0, 3.0]), B=np.ones((2, 1)), spec={"terms": terms})["id"]
    thermostat = {"output": "y1", "on_below": 0.8, "off_above": 1, "on": 2, "off": 0.5}
    problem = {"model": model, "inputs": [{"thermostat": thermostat}], "time": {"step": 0.05, "steps": 60}}
    job_id = client.run({"problem": problem}).job["id"]
    assert client.export(job_id, path := tmp_path / "job.fmu")["inputs"] == {"u1": [0, 2]}
    true = solve_ivp(lambda _, x: 1.5 - [1, 3] * x - x**3, (0, 3), [0, 0], rtol=1e-9).y[:, -1].sum()
    assert fmpy.simulate_fmu(path, start_values={"u1": 1.5})["y1"][-1] == pytest.approx(true, 1e-3)
    answer = api.get(f"/v1/simulations/{job_id}/rom.npz")
    assert (answer.status_code, ".fmu or .zip" in answer.json()["detail"]) == (409, True)


def test_an_export_is_made_once_needs_no_cache_and_goes_with_its_job(service, client, api, model):
    job_id, redis = client.run(request(model)).job["id"], service.redis()
    assert not redis.keys(f"*-of-{job_id}")
    for rom in api.get("/v1/roms").json()["roms"]:
        if rom["model"] == model:
            client.delete(rom["id"])
    with ThreadPoolExecutor(3) as pool:
        answers = list(pool.map(lambda _: api.get(f"/v1/simulations/{job_id}/rom.npz"), range(3)))
    assert len({np.load(io.BytesIO(answer.content))["A"].tobytes() for answer in answers}) == 1
    assert redis.hget(f"romsieve:job:export-of-{job_id}", "attempts") == b"1"
    assert client.jobs()[0]["id"] == job_id
    assert api.get(f"/v1/simulations/export-of-{job_id}").status_code == 404
    client.delete(job_id)
    assert not redis.keys(f"*{job_id}*")


def test_a_job_with_no_rom_says_what_to_run(client, api, model):
    steady, deleted = request(model), client.upload(**HEAT, spec=SPEC)["id"]
    steady["problem"]["time"] = {"scheme": "steady"}
    failing = request(model)
    failing["problem"]["inputs"] = ["sqrt(1 - t)", 0]
    jobs = {
        "with the strategy 'auto'": api.run(request(model, adaptation={"strategy": "full"})),
        "Run it with a time span": api.run(steady),
        "status is failed": api.run(failing, "failed"),
        "model was deleted": api.run(request(deleted)),
    }
    client.delete(deleted)
    for cure, job in jobs.items():
        answer = api.get(f"/v1/simulations/{job['id']}/rom.fmu")
        assert (answer.status_code, cure in answer.json()["detail"]) == (409, True), answer.text
