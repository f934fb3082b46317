"""Follows a job or a study to its end, then saves and reports it."""

import os
import sys
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

from core.errors import suggest
from romsieve._connection import RECONNECT_SECONDS, Patience
from romsieve._errors import InvalidRequestError, JobFailedError, UnavailableError
from romsieve._result import analysis_of
from romsieve.cli import _report as report
from romsieve.client import Client, Json

_SUFFIXES = {
    "csv": (".csv",),
    "plot": (".png", ".svg", ".pdf"),
    "states": (".npy", ".vtu"),
    "outputs": (".npz",),
    "response": (".npz",),
    "sensitivities": (".npz",),
    "shapes": (".npz", ".vtu"),
    "export": (".npz", ".mat", ".fmu", ".zip"),
}


@dataclass(frozen=True)
class Wishes:
    """What is wanted of the results."""

    csv: Path | None = None
    plot: Path | None = None
    states: Path | None = None
    as_json: bool = False
    every: int | None = None
    outputs: Path | None = None
    show: str | None = None  # the output that a study's table and plot are about
    errors: bool = False
    response: Path | None = None
    export: Path | None = None
    shapes: Path | None = None
    sensitivities: Path | None = None

    @property
    def files(self) -> dict[str, Path]:
        return {option: file for option in _SUFFIXES if (file := getattr(self, option))}

    def check(self, inputs: Iterable[Path | None] = ()) -> None:
        """Before the run, whose results a private service would take with it."""
        read = {file.resolve() for file in inputs if file}
        for option, file in self.files.items():
            cause = None
            if file.suffix.lower() not in _SUFFIXES[option]:
                cause = f"End its name in {' or '.join(_SUFFIXES[option])}."
            elif file.is_dir() or not (file.parent.is_dir() and os.access(file.parent, os.W_OK)):
                cause = (
                    "It cannot be written. Name a file in a folder that exists, and that you may write to."
                )
            elif file.resolve() in read:
                cause = "This would overwrite an input. Choose another name."
            if cause:
                raise InvalidRequestError(f"--{option} {file}: {cause}")

    def check_request(self, request: Json | None) -> None:
        if self.response and not (request and request["problem"].get("frequencies")):
            raise InvalidRequestError(
                "--response: This is no frequency response. Run one with --frequencies."
            )
        if self.sensitivities and not (request and request.get("sensitivities")):
            raise InvalidRequestError("--sensitivities: This job computes none. Add --sensitivity NAME.")
        has_modes = bool(request and request["problem"].get("modes"))
        if self.shapes and not has_modes:
            raise InvalidRequestError("--shapes: This job computes no modes. Run one with --modes.")
        if self.export and has_modes:
            raise InvalidRequestError("--export: A job for modes has no ROM. Export that of a run in time.")

    def check_model(self, client: Client, name: str) -> None:
        if self.export and client.model(name)["kind"] == "plugin":
            raise InvalidRequestError("--export: A plug-in has no ROM that can be exported. Leave it out.")
        if self.export and self.export.suffix.lower() in (".npz", ".mat"):
            model = client.model(name)
            if model.get("extremes") or not model["linear"]:
                raise InvalidRequestError(
                    f"--export {self.export}: Only a linear ROM is a state-space model. Write .fmu or .zip."
                )
        for option, file in self.files.items():
            if file.suffix.lower() == ".vtu" and not client.model(name).get("mesh"):
                raise InvalidRequestError(
                    f"--{option} {file}: The model has no mesh. Add its mesh to its files, or write "
                    f"{_SUFFIXES[option][0]}."
                )
        if self.show and self.show not in (outputs := client.model(name)["outputs"]):
            raise InvalidRequestError(
                f"--show: There is no output {self.show!r}. {suggest(self.show, outputs)}"
            )


def follow(client: Client, job_id: str, wishes: Wishes, *, cancellable: bool, private: bool = False) -> None:
    """Ctrl-C cancels a job that is `cancellable`, and still saves its steps. All but success is an error."""
    is_study, is_interrupted = job_id.startswith("study-"), False
    for_a_person = report.is_for_a_person(wishes.as_json)
    try:
        if not (is_study or wishes.as_json) and (wishes.every or not for_a_person):
            for step in client.steps(job_id):
                if step["step"] % (wishes.every or 1) == 0:
                    print(report.step_line(step), flush=True)
        elif sys.stderr.isatty():
            _show_progress(client, job_id, is_study)
        job = client.wait(job_id, brief=not wishes.as_json)
    except KeyboardInterrupt:
        if not cancellable:
            report.tell(f"It goes on. Stop it with: romsieve cancel {job_id}")
            raise
        job, is_interrupted = client.cancel(job_id), True
    report.tell(*job.get("notes", ()))
    if wishes.as_json:
        report.print_json(job)
    elif is_study:
        report.print_study(job, wishes.show)
    elif job["summary"]:
        report.print_summary(job) if for_a_person else report.print_json(job["summary"])
    report.warn(*job.get("warnings", ()))
    if warned := [row for row in job.get("rows", ()) if row.get("warnings")]:
        first = f"Run {warned[0]['index']}: {' '.join(warned[0]['warnings'])}"
        report.warn(f"{len(warned):,} of the runs have warnings. {first}")
    _save(client, job, wishes)
    if for_a_person and job["status"] == "succeeded":
        if not private:
            report.tell(f"See it at {client.url}/#{job_id}")
        elif not wishes.files:
            report.tell("Nothing was kept. Add --plot FILE.png or --csv FILE.csv to save the results.")
    if is_interrupted:
        report.tell(f"Cancelled, with {job['progress']['step']} of {job['progress']['steps']} done.")
        raise KeyboardInterrupt
    _require_success(job)


def _show_progress(client: Client, job_id: str, is_study: bool) -> None:
    columns = TextColumn("{task.description:9}"), BarColumn(20), MofNCompleteColumn()
    latest = TextColumn("{task.fields[pace]}  {task.fields[latest]}")
    pause = 1.0 if is_study else 0.2  # a study's answer holds all its rows
    with Progress(*columns, latest, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("queued", total=None, pace="", latest="")
        patience = Patience(RECONNECT_SECONDS)
        while True:
            try:
                job = client.wait(job_id, timeout=pause, brief=True)
            except UnavailableError as error:
                bar.update(task, description="reconnecting")
                patience.pause_or_raise(error)
                continue
            patience.renew()
            if job["status"] not in ("queued", "running"):
                return
            phase, done, total = (job["progress"][name] for name in ("phase", "step", "steps"))
            bar.update(task, description="runs" if is_study else phase, completed=done, total=total or None)
            bar.update(task, pace=report.pace(job))
            if phase == "fitting" and (fit := job["progress"].get("fit")):
                bar.update(task, total=None, latest=f"run {fit['runs']}, rms {fit['rms']:.4g}")
            elif done and not is_study and not analysis_of(job):
                bar.update(task, latest=_describe_step(client, job_id, done))


def _describe_step(client: Client, job_id: str, number: int) -> str:
    with closing(client.steps(job_id, after=number - 1)) as steps:
        step = next(steps, None)
    return f"dimension {step['dimension']}" if step else ""


def _save(client: Client, job: Json, wishes: Wishes) -> None:
    has_steps = "rows" not in job and not analysis_of(job) and job["progress"]["step"]
    has_results = job["status"] == "succeeded" or has_steps
    query = {"output": wishes.show, "errors": wishes.errors}
    for option, file in wishes.files.items():
        if option == "export":
            if job["status"] == "succeeded":
                report.tell(report.export_line(file, client.export(job["id"], file)))
        elif (has_results and (job.get("summary") or option != "sensitivities")) or (
            option == "csv" and "rows" in job
        ):
            client.save(job["id"], file, **{name: value for name, value in query.items() if value})
            report.tell(f"Wrote {file}")


def _require_success(job: Json) -> None:
    errors = [(row["index"], row["error"]) for row in job.get("rows", ()) if row["error"]]
    report.tell(*(f"Run {index} failed. {error['message']}" for index, error in errors[:3]))
    if job["status"] == "cancelled":
        raise JobFailedError(f"The {job['id'].partition('-')[0]} was cancelled.")
    if job["status"] == "failed":
        raise JobFailedError("No run succeeded." if errors else job["error"]["message"])
