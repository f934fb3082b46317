import contextlib
import http.server
import json
import os
import pty
import re
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest
import scipy.io

from tests.support import models, reference
from tests.support.proxy import dead_url, serving
from tests.support.requests import ENDLESS, FAILS_AT_STEP_31, HEAT, HEAT_OUTPUTS, HEAT_TABLE, PNG, short
from tests.support.service import ROMSIEVE, clean_environment, gone, until

pytestmark = pytest.mark.slow

HEAT_OPTIONS = ("--input", "1.5 - t/2", "--input", "t", "--step", "0.01", "--end", "3")


class Shell:
    def __init__(self, folder, command=(ROMSIEVE,), **environment):
        self.folder, self._command = folder, command
        self._options = {"cwd": folder, "env": clean_environment(**environment), "text": True}

    def write(self, files):
        for name, content in files.items():
            (self.folder / name).write_bytes(
                content if isinstance(content, bytes) else json.dumps(content).encode()
            )

    def __call__(self, *arguments, status=0, stdin=None):
        result = subprocess.run(
            [*self._command, *arguments], input=stdin, capture_output=True, timeout=120, **self._options
        )
        assert result.returncode == status and "Traceback" not in result.stderr, result.stderr
        return result

    def json(self, *arguments, **options):
        return json.loads(self(*arguments, "--json", **options).stdout)

    def start(self, *arguments, to=subprocess.PIPE):
        return subprocess.Popen([*self._command, *arguments], stdout=to, stderr=to, **self._options)

    def table(self, name):
        return np.loadtxt(self.folder / name, delimiter=",", skiprows=1, ndmin=2)


@pytest.fixture
def romsieve(service, tmp_path):
    return Shell(tmp_path, ROMSIEVE_URL=service.url, TERM="xterm", COLUMNS="100")


def without_a_service(folder, default_url):
    """The default address is moved to a port of this test's own."""
    script = (
        f"import romsieve.client as c, romsieve.cli; c._DEFAULT_URL = {default_url!r}; romsieve.cli.main()"
    )
    (folder / "tmp").mkdir()
    return Shell(folder, (sys.executable, "-c", script), TMPDIR=str(folder / "tmp"))


def test_in_a_pipe_upload_prints_json_and_run_each_step_and_the_summary(romsieve):
    table = HEAT_TABLE.replace("left".encode("utf-16-le"), "Left [W]".encode("utf-16-le"))
    romsieve.write({**HEAT, "inputs.csv": table, "spec.json": {"inputs": ["left", "right"]}})
    model = json.loads(romsieve("upload", "heat.mat", "--spec", "spec.json").stdout)["id"]
    assert list(json.loads(romsieve("table", "inputs.csv").stdout)) == ["right", "Left [W]"]
    run = romsieve("run", "--model", model, "--inputs", "inputs.csv", "--step", "0.01", "--steps", "300")
    lines = run.stdout.splitlines()
    assert float(lines[299].split("y2=")[1]) == pytest.approx(HEAT_OUTPUTS[-1, 1], rel=1e-3)
    assert json.loads("".join(lines[300:]))["max_dimension"] > 0
    assert model in romsieve("models").stdout


def test_from_a_folder_of_files_to_a_table_a_plot_and_states(romsieve):
    (romsieve.folder / "rod").mkdir()
    for name, matrix in models.heat().items():
        scipy.io.mmwrite(romsieve.folder / "rod" / f"{name}.mtx", matrix)
    romsieve.write({"rod/spec.yaml": b"outputs: [near, far]"})
    files = ("--csv", "out.csv", "--plot", "out.png", "--states", "out.npy")
    job = romsieve.json("run", "rod", *HEAT_OPTIONS, "--compare", *files)
    assert reference.relative_error(romsieve.table("out.csv")[:, 5:], np.tile(HEAT_OUTPUTS, 2)) < 1e-4
    assert (
        (romsieve.folder / "out.csv").read_text().splitlines()[0].endswith("near,far,near (full),far (full)")
    )
    assert (romsieve.folder / "out.png").read_bytes().startswith(PNG)
    assert np.load(romsieve.folder / "out.npy").shape == (200, 300)
    for is_cached in (False, True):  # results in the model's folder are no part of the model
        again = romsieve.json("run", "rod", *HEAT_OPTIONS, "--relative", "0.1", "--csv", "rod/out.csv")
        assert (again["model"], again["rom_cached"]) == (job["model"], is_cached)
    held_to = {name: value for name, value in again["request"]["tolerance"].items() if value}
    assert held_to == {"relative": 0.1, "scale_aware": True}


def test_upload_takes_a_spec_from_a_folder_but_never_from_a_named_file(romsieve):
    romsieve.write({**HEAT, "spec.json": {"outputs": ["near", "far"]}})
    named = romsieve("upload", "heat.mat", "spec.json")
    assert json.loads(named.stdout)["outputs"] == ["y1", "y2"] and "--spec spec.json" in named.stderr
    assert romsieve.json("upload", ".")["outputs"] == ["near", "far"]


@pytest.mark.parametrize(
    ("in_file", "options", "span"),
    [
        ({"step": 0.1, "end": 1}, "--steps 5", (0.1, 5)),
        ({"steps": 4, "end": 1}, "--step 0.1", (0.1, 4)),
        ({"step": 0.1, "steps": 4}, "--steps 2 --end 1", (0.5, 2)),
        ({"end": 1}, "--step 0.5", (0.5, 2)),
    ],
)
def test_options_displace_what_a_file_says_of_the_time(romsieve, in_file, options, span):
    (romsieve.folder / "burgers").mkdir()  # which must not hide the model of that name
    request = json.dumps({"problem": {"time": in_file}})
    time = romsieve.json("run", "burgers", "-", *options.split(), stdin=request)["request"]["problem"]["time"]
    assert (time["step"], time["steps"]) == span


def test_adaptive_steps_find_a_pulse_that_lies_between_the_multiples_of_the_step(romsieve):
    romsieve.write({"lag.mat": models.mat_bytes({"A": -np.eye(1), "B": np.eye(1), "C": np.eye(1)})})
    options = "--input 1+100*pulse(t,3603,3604) --initial-state steady --step 60 --end 36000 --adaptive"
    run = romsieve("run", "lag.mat", *options.split(), "--json")
    peak = json.loads(run.stdout)["summary"]["output_ranges"]["y1"]["greatest"]
    assert peak == pytest.approx(1 - 100 * np.expm1(-1), rel=1e-3) and "ends at" not in run.stderr


def test_options_override_a_yaml_request(romsieve):
    text = (
        "problem: {model: burgers, time: {step: 5e-2, steps: 9}}\n"
        + "tolerance:\n  residual: 1e-4\ncompare: yes"
    )
    romsieve.write({"request.yaml": text.encode("utf-16")})
    options = ("--end", "1", "--parameter", "mu1=4", "--strategy", "full", "--set", "training.runs.0.steps=7")
    request = romsieve.json("run", "request.yaml", *options)["request"]
    assert (request["problem"]["time"]["steps"], request["problem"]["parameters"]["mu1"]) == (20, 4)
    assert (request["tolerance"]["residual"], request["compare"]) == (1e-4, True)
    assert (request["adaptation"]["strategy"], request["training"]["runs"][0]["steps"]) == ("full", 7)
    piped = romsieve.json("run", "-", "--relative", "0.1", stdin=text)["request"]["tolerance"]
    assert (piped["residual"], piped["relative"]) == (None, 0.1)


def test_commas_inside_a_call_do_not_split_it(romsieve):
    text = "problem:\n  model: transmission_line\n  inputs: [max(t, pulse(t, 0, 1e-1))]"
    run = romsieve("run", "-", "--step", "0.3", "--end", "1", "--scheme", "bdf2", "--json", stdin=text)
    problem = json.loads(run.stdout)["request"]["problem"]
    assert (problem["inputs"], problem["time"]["scheme"]) == (["max(t, pulse(t, 0, 1e-1))"], "bdf2")
    assert "ends at t = 1.2" in run.stderr
    study = romsieve.json(
        "study", "transmission_line", "--steps", "5", "--vary", "problem.inputs.0=min(t,1),2"
    )
    assert [row["overrides"]["problem.inputs.0"] for row in study["rows"]] == ["min(t, 1)", 2]


def test_a_failed_job_exits_1_and_its_steps_are_written(romsieve):
    romsieve.write({"request": FAILS_AT_STEP_31})
    result = romsieve("run", "request", "--json", "--csv", "out.csv", status=1)
    assert json.loads(result.stdout)["error"]["code"] == "input_not_finite" and "Step 31" in result.stderr
    assert len(romsieve.table("out.csv")) == 30


@pytest.mark.parametrize(
    ("arguments", "says"),
    [
        ("run burger", "Did you mean 'burgers'"),
        ("run", "Name a model"),
        ("run haet.mat", "Did you mean heat.mat?"),
        ("run heat.mat", "Use --input"),
        ("run heat.mat --input 1", "or --step and --steps"),
        ("run heat.mat --inputs one.csv", "The model has 2 input(s): u1, u2"),
        ("run broken.yaml", "broken.yaml is not valid YAML (expected"),
        ("run legacy.yaml", "Save it as UTF-8"),
        ("run burgers --plot absent/out.png", "cannot be written"),
        ("run burgers --plot out.jpg", "End its name in .png"),
        ("run transmission_line --inputs one.csv --csv one.csv", "overwrite an input"),
        ("run burgers --set steps", "NAME=VALUE"),
        ("run burgers --set problem.tmie.steps=5", "Did you mean 'time'"),
        ("study burgers", "--vary"),
        ("study burgers --sample problem.parameters.mu1=3", "PATH=LOW,HIGH"),
        ("study burgers --vary problem.parameters.mu1=3,4 --runs 5", "Add --sample"),
        ("study burgers --vary problem.parameters.mu1=3,4 --show nothing", "There is no output 'nothing'"),
        ("run burgers --states last.vtu", "has no mesh"),
        ("run burgers --accuracy 5", "write it as 0.1%"),
        ("run burgers --accuracy 1% --relative 0.1", "exactly one of"),
        ("study burgers --vary mu1=1,2", "write problem.parameters.mu1"),
        ("delete burgers", "built in"),
        ("cancel job-0", "no simulation"),
    ],
)
def test_a_mistake_exits_1_and_names_its_cure(romsieve, arguments, says):
    romsieve.write(
        {**HEAT, "broken.yaml": b"problem: [1", "legacy.yaml": b"# \xb0C", "one.csv": b"t,power\n0,1\n1,2\n"}
    )
    result = romsieve(*arguments.split(), status=1)
    assert says in result.stderr.splitlines()[-1] and not result.stdout


def test_a_detached_job_is_listed_cancelled_and_deleted(romsieve, api):
    romsieve.write({"endless.json": ENDLESS})
    job_id = romsieve("run", "endless.json", "--detach").stdout.strip()
    until(lambda: api.job(job_id)["progress"]["step"])
    assert [job["id"] for job in romsieve.json("jobs", "--status", "running")] == [job_id]
    assert romsieve.json("cancel", job_id)["status"] == "cancelled"
    assert re.search(f"{job_id} +cancelled .*fitzhugh_nagumo", romsieve("jobs").stdout)
    assert "was cancelled" in romsieve("watch", job_id, "--json", status=1).stderr
    romsieve("delete", job_id)
    assert api.get(f"/v1/simulations/{job_id}").status_code == 404


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ("--accuracy 0.7%", {"output": 0.007}),
        ("--accuracy 1e-2", {"output": 0.01}),
        ("--relative 1e-3", {"relative": 1e-3, "scale_aware": True}),
        ("--residual 1e-3", {"residual": 1e-3, "scale_aware": True}),
    ],
)
def test_each_option_replaces_an_uploads_tolerance(romsieve, options, tolerance):
    romsieve.write(HEAT)
    request = romsieve.json("run", "heat.mat", *HEAT_OPTIONS, *options.split(), "--detach")["request"]
    assert {name: value for name, value in request["tolerance"].items() if value} == tolerance


def test_an_end_time_is_enough_and_the_errors_can_be_written(romsieve):
    romsieve.write(HEAT)
    romsieve("run", "heat.mat", "--input", "t", "--end", "3", "--csv", "out.csv", "--errors", "--json")
    assert (romsieve.folder / "out.csv").read_text().splitlines()[0].endswith("y1 (error),y2 (error)")
    assert romsieve.table("out.csv")[-1, 1] == pytest.approx(3)


def test_warnings_are_printed_for_a_job_and_for_a_studys_runs(romsieve):
    poor = "transmission_line --steps 50 --accuracy 1% --strategy fixed"
    assert "Warning: The fixed ROM" in romsieve("run", *poor.split(), "--set", "training.basis_size=1").stderr
    told = romsieve("study", *poor.split(), "--vary", "training.basis_size=1,2").stderr
    assert "Warning: 2 of the runs have warnings. Run 0: The fixed ROM" in told


def test_a_sampled_study_prints_and_writes_its_outputs(romsieve):
    romsieve.write(HEAT)
    options = "--sample problem.inputs.0=1,100,log --runs 3 --show y2 --label Loads --outputs all.npz"
    lines = romsieve("study", "heat.mat", *HEAT_OPTIONS, *options.split()).stdout.splitlines()
    assert lines[0].split() == ["run", "inputs.0", "least", "greatest", "last", "seconds"]
    printed = np.array([line.split() for line in lines[1:4]], float)
    assert np.load(romsieve.folder / "all.npz")["outputs"][:, -1, 1] == pytest.approx(printed[:, 4], rel=1e-5)
    assert sorted(np.floor(1.5 * np.log10(printed[:, 1]))) == [0, 1, 2]
    assert "Loads" in romsieve("jobs").stdout


def test_a_study_from_a_file_and_options(romsieve):
    romsieve.write({"study.json": {"base": short(), "vary": {"tolerance.residual": [1e-3, 1e-30]}}})
    grid = ("--vary", "training.tree.leaves=dct,kronecker")
    result = romsieve("study", "study.json", *grid, "--csv", "rows.csv", "--plot", "fronts.pdf")
    assert "2 of 4 runs succeeded" in result.stdout and "Run 2 failed. Step 1" in result.stderr
    assert len((romsieve.folder / "rows.csv").read_text().splitlines()) == 5
    assert (romsieve.folder / "fronts.pdf").read_bytes().startswith(b"%PDF")
    failing = romsieve.json("study", "transmission_line", "--vary", "tolerance.residual=1e-30", status=1)
    assert failing["status"] == "failed"


def on_a_terminal(romsieve, *arguments, interrupt_at=None):
    ours, theirs = pty.openpty()
    with romsieve.start(*arguments, to=theirs) as process:
        os.close(theirs)
        screen = b""
        with open(ours, "rb", buffering=0) as terminal, contextlib.suppress(OSError):  # Linux's end of file
            while chunk := terminal.read(4096):
                screen += chunk
                if interrupt_at and re.search(interrupt_at, screen):
                    interrupt_at = process.send_signal(signal.SIGINT)
    return process.returncode, re.sub(r"\x1b\[[?\d;]*[a-zA-Z]", "", screen.decode())


def test_a_terminal_shows_progress_and_ctrl_c_cancels_and_saves(romsieve, api):
    romsieve.write({"endless.json": ENDLESS})
    status, screen = on_a_terminal(
        romsieve, "run", "endless.json", "--csv", "out.csv", interrupt_at=rb"dimension \d+"
    )
    job = api.job(re.search(r"job-\w+", screen)[0])
    assert (status, job["status"]) == (130, "cancelled") and re.search(r"stepping .*\d+/1000000", screen)
    assert len(romsieve.table("out.csv")) == job["progress"]["step"]


def test_off_a_terminal_an_interrupt_leaves_the_job_running(romsieve, api):
    romsieve.write({"endless.json": ENDLESS})
    with romsieve.start("run", "endless.json") as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        job_id = re.search(r"romsieve cancel (\S+)", process.communicate(timeout=60)[1])[1]
    assert (process.returncode, api.job(job_id)["status"]) == (130, "running")
    api.delete(f"/v1/simulations/{job_id}")


def test_a_terminal_shows_a_summary_in_words(romsieve):
    status, screen = on_a_terminal(romsieve, "run", "transmission_line", "--steps", "50", "--compare")
    assert status == 0 and re.search(r"Succeeded +50 steps by sieve", screen)
    assert "% in the outputs" in screen and "/#job-" in screen and "{" not in screen


def test_with_no_service_a_private_one_runs_and_leaves_nothing(tmp_path):
    with dead_url() as url:
        romsieve = without_a_service(tmp_path, url)
        romsieve.write(HEAT)
        assert "a private one" in romsieve("run", "heat.mat", *HEAT_OPTIONS, "--csv", "out.csv").stderr
        assert reference.relative_error(romsieve.table("out.csv")[:, 5:], HEAT_OUTPUTS) < 1e-4
        assert not list((tmp_path / "tmp").iterdir())
        for arguments in (["run", "burgers", "--url", url], ["run", "burgers", "--detach"], ["jobs"]):
            assert "Cannot reach" in romsieve(*arguments, status=1).stderr


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_a_private_service_passes_over_a_stranger_and_dies_with_its_command(tmp_path, how):
    with serving(
        http.server.ThreadingHTTPServer(("127.0.0.1", 0), http.server.BaseHTTPRequestHandler)
    ) as url:
        romsieve = without_a_service(tmp_path, url)
        romsieve.write({"endless.json": ENDLESS})
        with romsieve.start("run", "endless.json") as process:
            assert process.stdout.readline().startswith("step 1 ")
            family = psutil.Process(process.pid).children(recursive=True)
            process.send_signal(how)
            process.communicate(timeout=60)
    until(lambda: gone(family))
    assert len(family) == 5 and (how == signal.SIGKILL or not list((tmp_path / "tmp").iterdir()))


def test_a_controller_and_a_table_that_holds(romsieve):
    line, pid = (
        ("run", "transmission_line", "--steps", "30"),
        "{pid: {output: v1, target: 0.01, p: 500, high: 1}}",
    )
    assert romsieve(*line, "--input", pid, "--every", "1").stdout.splitlines()[0].endswith("=+1")
    romsieve.write({"steps.csv": b"t,u\n0,0\n1,1\n"})
    held = romsieve.json(*line, "--inputs", "steps.csv", "--hold")
    assert held["summary"]["output_ranges"]["v1"]["greatest"] == 0
    assert "--hold is for the table" in romsieve(*line, "--hold", status=1).stderr
    assert "--end 0.3 --adaptive" in romsieve(*line, "--input", "pulse(t, 0.103, 0.106)").stderr
