"""The commands that look at, add to and remove what a service holds."""

import json
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from romsieve._errors import InvalidRequestError
from romsieve.cli import _report as report
from romsieve.cli import _structure as structure
from romsieve.cli import _tables as tables
from romsieve.cli._options import AsJson, Spec, Url, option
from romsieve.client import Client


class Status(StrEnum):
    queued = "queued"
    running = "running"
    succeeded = "succeeded"
    failed = "failed"
    cancelled = "cancelled"


def jobs(
    status: Annotated[Status | None, option("status", "Only those with this status.")] = None,
    limit: Annotated[int, option("limit", "At most so many.", min=1, max=1000)] = 20,
    as_json: AsJson = False,
    url: Url = None,
) -> None:
    """List the newest jobs and studies."""
    with Client(url) as client:
        studies = [study for study in client.studies(limit=limit) if status in (None, study["status"])]
        found = [*client.jobs(status=status, limit=limit), *studies]
        uploads = [] if as_json else [model for model in client.models() if model["kind"] == "upload"]
    found = sorted(found, key=lambda job: -job["created"])[:limit]
    if as_json:
        report.print_json(found)
    elif found:
        report.print_jobs(found, {model["id"]: model["description"] for model in uploads})
    else:
        report.tell("There are no such jobs. Start one with: romsieve run fitzhugh_nagumo")


def cancel(
    job: Annotated[str, typer.Argument(help="A job's or a study's id.")],
    as_json: AsJson = False,
    url: Url = None,
) -> None:
    """Stop a job or a study. What it has computed is kept."""
    with Client(url) as client:
        found = client.cancel(job)
    if as_json:
        report.print_json(found)
    else:
        print(
            f"{job} is cancelled."
            if found["status"] == "cancelled"
            else f"{job} had already {found['status']}."
        )


def export(
    job: Annotated[str, typer.Argument(help="The id of a job or a study that has succeeded.")],
    file: Annotated[Path, typer.Argument(help="A .fmu or .zip file; for a linear job also .npz or .mat.")],
    basis: Annotated[bool, option("basis", "Add V, which gives the full state.")] = False,
    as_json: AsJson = False,
    url: Url = None,
    order: Annotated[int | None, option("order", "For a linear job: so many states.")] = None,
) -> None:
    """Save a job's or a study's ROM as an FMU, a model to upload, or a state-space model."""
    with Client(url) as client:
        about = client.export(job, file, basis=basis, order=order)
    report.print_json(about) if as_json else print(report.export_line(file, about))


def upload(
    files: Annotated[list[Path], typer.Argument(exists=True, help="A model's files, or their folder.")],
    spec: Spec = None,
    url: Url = None,
    as_json: AsJson = False,
    load: structure.Loads = None,
    probe: structure.Probes = None,
    fixed: structure.Fixed = None,
    rayleigh: structure.Rayleigh = None,
    damping_ratio: structure.DampingRatio = None,
    symmetric: structure.Symmetric = None,
) -> None:
    """Upload a model, and print its id and all that was assumed. Off a terminal, that is JSON."""
    if not spec:
        report.tell(*(f"To use {f} as the spec, give it as --spec {f}" for f in files if f.stem == "spec"))
    fields = structure.spec_fields(load, probe, fixed, rayleigh, damping_ratio, symmetric)
    with Client(url) as client:
        try:
            model = client.upload(*files, spec=spec, **fields)
        except InvalidRequestError as error:
            if not (error.regions and error.spec):
                raise
            report.print_survey(error.regions, error.spec)
            raise typer.Exit(1) from None
    report.print_model(model) if report.is_for_a_person(as_json) else report.print_json(model)


def models(as_json: AsJson = False, url: Url = None) -> None:
    """List the built-in and uploaded models."""
    with Client(url) as client:
        found = client.models()
    report.print_json(found) if as_json else report.print_models(found)


def table(
    file: Annotated[Path, typer.Argument(exists=True, dir_okay=False, help="A CSV or Excel file.")],
    decimal: tables.Decimal = None,
    url: Url = None,
    time_column: tables.TimeColumn = None,
    time_unit: tables.TimeUnit = None,
    time_origin: tables.TimeOrigin = None,
    time_zone: tables.TimeZone = None,
    date_order: tables.DateOrder = None,
    column: tables.Columns = None,
) -> None:
    """Print a table as the `inputs` of a request."""
    reading = tables.Reading(decimal, time_column, time_unit, time_origin, time_zone, date_order, column)
    with Client(url) as client:
        print(json.dumps(reading.read(client, file)["inputs"]))


def delete(
    name: Annotated[str, typer.Argument(metavar="ID", help="A job's, study's, upload's or ROM's id.")],
    url: Url = None,
) -> None:
    """Remove a job, a study, an uploaded model or a ROM."""
    with Client(url) as client:
        client.delete(name)
    report.tell(f"{name} is deleted.")
