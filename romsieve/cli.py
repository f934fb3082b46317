"""The `romsieve` command."""

import io
import json
import os
import re
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from romsieve.client import Client, Json, ServiceError

_commands = typer.Typer(
    help="Reduced-order models that repair themselves while they run.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # they would print local variables, keys among them
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _option(name: str, help_: str, **more: Any) -> Any:
    return typer.Option(f"--{name}", envvar=f"ROMSIEVE_{name.upper().replace('-', '_')}", help=help_, **more)


_Url = Annotated[str | None, _option("url", "The service. Its key is read from ROMSIEVE_API_KEY.")]
_Decimal = Annotated[str | None, _option("decimal", "The table's decimal mark, . or , where it is in doubt.")]
_Threads = Annotated[
    int | None, _option("threads", "BLAS threads a worker. Default: the cores, shared out.", min=1)
]
_JobSeconds = Annotated[float | None, _option("job-seconds", "Time limit of a job. Default: 6 hours.")]
_JobMemory = Annotated[
    float | None, _option("job-memory-mb", "Memory limit of a job. Default: half the RAM.")
]
_Retention = Annotated[float | None, _option("retention-hours", "How long results are kept. Default: 168.")]
_Cache = Annotated[float | None, _option("cache-mb", "Budget for cached ROMs and trees. Default: 2048.")]
_Checkpoint = Annotated[
    float | None, _option("checkpoint-seconds", "Least time between checkpoints. Default: 2.")
]


def _export(**settings: object) -> None:
    """Children get their settings from the environment, which unlike their arguments others cannot read."""
    os.environ.update({f"ROMSIEVE_{name.upper()}": str(v) for name, v in settings.items() if v is not None})


@_commands.command()
def serve(
    host: Annotated[str, _option("host", "Beyond loopback, this needs ROMSIEVE_API_KEYS.")] = "127.0.0.1",
    port: Annotated[int, _option("port", "0 takes any free port.", min=0, max=65535)] = 8000,
    data_dir: Annotated[Path, _option("data-dir", "Where the embedded Valkey keeps its data.")] = Path(
        "~/.romsieve"
    ),
    workers: Annotated[int | None, _option("workers", "Default: one a core, up to 4.", min=0)] = None,
    redis_url: Annotated[str | None, _option("redis-url", "Use this Redis, not an embedded Valkey.")] = None,
    allow_anonymous: Annotated[
        bool, _option("allow-anonymous", "Serve beyond loopback with no keys.")
    ] = False,
    allowed_hosts: Annotated[
        str | None, _option("allowed-hosts", "Host names to answer to, with commas.")
    ] = None,
    storage_mb: Annotated[
        int | None, _option("storage-mb", "The embedded Valkey's memory. Default: half the RAM.", min=1)
    ] = None,
    max_queue: Annotated[int | None, _option("max-queue", "Jobs that may wait. Default: 10000.")] = None,
    max_upload_mb: Annotated[float | None, _option("max-upload-mb", "Default: 2048.")] = None,
    threads: _Threads = None,
    job_seconds: _JobSeconds = None,
    job_memory_mb: _JobMemory = None,
    retention_hours: _Retention = None,
    cache_mb: _Cache = None,
    checkpoint_seconds: _Checkpoint = None,
    demo: Annotated[bool, _option("demo", "Once ready, stream the FitzHugh-Nagumo run.")] = False,
) -> None:
    """Start the API, the workers and, without --redis-url, an embedded Valkey."""
    from romsieve import _launcher

    _export(
        host=host,
        redis_url=redis_url,
        allowed_hosts=allowed_hosts,
        max_queue=max_queue,
        max_upload_mb=max_upload_mb,
    )
    _export(job_seconds=job_seconds, job_memory_mb=job_memory_mb, checkpoint_seconds=checkpoint_seconds)
    _export(retention_hours=retention_hours, cache_mb=cache_mb)
    _launcher.serve(port, data_dir, workers, threads, storage_mb, allow_anonymous, demo)


@_commands.command()
def worker(
    redis_url: Annotated[str, _option("redis-url", "The Redis that the API uses.")],
    workers: Annotated[int, _option("workers", "How many to start.", min=1)] = 1,
    threads: _Threads = None,
    job_seconds: _JobSeconds = None,
    job_memory_mb: _JobMemory = None,
    retention_hours: _Retention = None,
    cache_mb: _Cache = None,
    checkpoint_seconds: _Checkpoint = None,
) -> None:
    """Start more workers, on any machine that can reach Redis."""
    from romsieve import _launcher

    _export(job_seconds=job_seconds, job_memory_mb=job_memory_mb, checkpoint_seconds=checkpoint_seconds)
    _export(redis_url=redis_url, retention_hours=retention_hours, cache_mb=cache_mb)
    _launcher.work(workers, threads)


@_commands.command()
def upload(
    files: Annotated[list[Path], typer.Argument(exists=True, dir_okay=False)],
    spec: Annotated[Path | None, _option("spec", "A JSON file that explains the files.")] = None,
    url: _Url = None,
) -> None:
    """Upload a model's files, and print its description as JSON."""
    with Client(url) as client:
        print(json.dumps(client.upload(*files, spec=_read_json(spec) if spec else None), indent=2))


@_commands.command()
def table(
    file: Annotated[Path, typer.Argument(exists=True, dir_okay=False)],
    decimal: _Decimal = None,
    url: _Url = None,
) -> None:
    """Print a CSV table as the `inputs` of a request."""
    with Client(url) as client:
        parsed = client.read_table(file, decimal=decimal)
    _tell(parsed["notes"])
    print(json.dumps(parsed["inputs"]))


@_commands.command()
def run(
    request: Annotated[Path | None, typer.Argument(help="A JSON request. The options override it.")] = None,
    model: Annotated[str | None, _option("model", "A built-in model's name, or an upload's id.")] = None,
    inputs: Annotated[
        Path | None, _option("inputs", "A CSV table: a time column, and one for each input.")
    ] = None,
    input_: Annotated[
        list[str] | None, typer.Option("--input", help="An expression of t; once for each input.")
    ] = None,
    step: Annotated[float | None, _option("step", "The time step.")] = None,
    steps: Annotated[int | None, _option("steps", "How many steps.")] = None,
    compare: Annotated[bool, _option("compare", "Run the full model too, and report the errors.")] = False,
    every: Annotated[int, _option("every", "Print every so many steps.", min=1)] = 1,
    decimal: _Decimal = None,
    url: _Url = None,
) -> None:
    """Submit a simulation, and print its steps as they are computed."""
    body = _read_json(request) if request else {}
    problem = body.setdefault("problem", {})
    if not isinstance(problem, dict) or not (model or "model" in problem) or (inputs and input_):
        raise ServiceError(
            "Give a request file with a `problem`, or --model; and --inputs or --input, not both."
        )
    problem |= {name: value for name, value in (("model", model), ("inputs", input_)) if value}
    if span := {name: value for name, value in (("step", step), ("steps", steps)) if value is not None}:
        problem["time"] = {**problem.get("time", {}), **span}
    with Client(url) as client:
        if inputs:
            problem["inputs"] = _inputs_from_table(client, problem["model"], inputs, decimal)
        job = client.submit({**body, "compare": True} if compare else body)
        _tell([f"Job {job['id']}"])
        for record in client.steps(job["id"]):
            if record["step"] % every == 0:
                print(_line(record), flush=True)
        job = client.wait(job["id"])
    _tell(job["notes"] + job["warnings"])
    if job["status"] != "succeeded":
        raise ServiceError(job["error"]["message"] if job["error"] else "The job was cancelled.")
    print(json.dumps(job["summary"], indent=2), flush=True)


def _inputs_from_table(client: Client, model: str, file: Path, decimal: str | None) -> Any:
    """By name where the columns bear the model's input names, in any letter case; otherwise in order."""
    parsed, names = client.read_table(file, decimal=decimal), client.model(model)["inputs"]
    columns, by_folded = parsed["inputs"], {name.casefold(): name for name in names}
    _tell(parsed["notes"])
    matches = {
        column: column if column in names else by_folded.get(_without_unit(column)) for column in columns
    }
    if any(matches.values()):
        _tell(
            [
                f"The column {column!r} is no input, and is unused."
                for column in columns
                if not matches[column]
            ]
        )
        return {name: columns[column] for column, name in matches.items() if name}
    _tell(
        [f"The column {c!r} is taken as the input {name!r}." for c, name in zip(columns, names, strict=False)]
    )
    return list(columns.values())


def _without_unit(column: str) -> str:
    return re.sub(r"\s*[\[(].*[\])]$", "", column).casefold()


def _line(step: Json) -> str:
    residual = "unverified" if step["residual"] is None else f"{step['residual']:.2e}"
    outputs = "  ".join(f"{name}={value:+.5g}" for name, value in list(step["outputs"].items())[:8])
    where = f"step {step['step']:<6} t={step['time']:<9.6g}"
    return f"{where} dimension {step['dimension']:<5} residual {residual}  {outputs}"


def _read_json(file: Path) -> Json:
    try:
        value = json.loads(file.read_bytes())
    except ValueError as error:
        raise ServiceError(f"{file} is not valid JSON ({error}). Correct it.") from None
    if not isinstance(value, dict):
        raise ServiceError(f"{file} must hold one JSON object. Put its content in braces.")
    return value


def _tell(messages: list[str]) -> None:
    for message in messages:
        print(message, file=sys.stderr)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for names that the locale cannot spell
    try:
        _commands(prog_name="romsieve")
    except (ServiceError, OSError) as error:
        sys.exit(f"romsieve: {error}")
