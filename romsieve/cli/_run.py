"""`romsieve run`, `study` and `watch`."""

import dataclasses
import sys
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from romsieve._errors import InvalidRequestError
from romsieve.cli import _derivatives as derivatives
from romsieve.cli import _structure as structure
from romsieve.cli import _tables as tables
from romsieve.cli._follow import Wishes, follow
from romsieve.cli._options import REQUEST, RESULTS, SERVICE, AsJson, Spec, Url, option, repeated
from romsieve.cli._private import connected
from romsieve.cli._report import print_json, tell
from romsieve.cli._requests import Choices, assignments, build_request, in_terms_of_options, overshoot, share
from romsieve.cli._sources import Sources, sort_out
from romsieve.cli._studies import build_study
from romsieve.client import Client, Json


class Strategy(StrEnum):
    auto = "auto"
    sieve = "sieve"
    fixed = "fixed"
    full = "full"


_Sources = Annotated[
    list[str] | None,
    typer.Argument(
        help="A built-in model's name or an upload's id; or model files, or their folder; and/or a JSON or "
        "YAML request, which the options override (- reads it from standard input).",
        metavar="SOURCES",
        show_default=False,
    ),
]
_Expressions = Annotated[
    list[str] | None,
    repeated(
        "input",
        "EXPRESSION",
        "Once for each input: a number, an expression such as 'sin(t)', or a controller such as "
        "'{pid: {output: y1, target: 50, p: 2}}'.",
        REQUEST,
    ),
]
_Table = Annotated[
    Path | None, option("inputs", "A CSV or Excel table: the time, and a column for each input.", REQUEST)
]
_Hold = Annotated[bool, option("hold", "Hold each value of --inputs until the next.", REQUEST)]
_Step = Annotated[float | None, option("step", "The time step.", REQUEST)]
_Steps = Annotated[int | None, option("steps", "How many steps.", REQUEST)]
_End = Annotated[
    float | None, option("end", "The end time, which is enough for an upload. --step rounds it up.", REQUEST)
]
_Adaptive = Annotated[
    bool, option("adaptive", "Let the service choose uneven steps up to --end, which miss no pulse.", REQUEST)
]
_Scheme = Annotated[str | None, option("scheme", "backward_euler, bdf2, crank_nicolson or steady.", REQUEST)]
_Parameters = Annotated[list[str] | None, repeated("parameter", "NAME=VALUE", "Once for each.", REQUEST)]
_Strategy = Annotated[Strategy | None, option("strategy", "Default: the model's.", REQUEST)]
_Accuracy = Annotated[
    str | None, option("accuracy", "The error allowed in each output's swing, as 1e-3 or 0.1%.", REQUEST)
]
_Relative = Annotated[float | None, option("relative", "Or a bound on the relative residual.", REQUEST)]
_Residual = Annotated[float | None, option("residual", "Or a bound on the absolute residual.", REQUEST)]
_StartFrom = Annotated[
    str | None, option("start-from", "Go on from this job's last state, time and settings.", REQUEST)
]
_InitialState = Annotated[
    str | None, option("initial-state", "steady, a number, or a .npy or text file of values.", REQUEST)
]
_Rom = Annotated[str | None, option("rom", "Start from this ROM, in place of training.", REQUEST)]
_Set = Annotated[
    list[str] | None, repeated("set", "PATH=VALUE", "Any field, such as training.basis_size=10.", REQUEST)
]
_Csv = Annotated[Path | None, option("csv", "Write the steps, or a study's rows, to this file.", RESULTS)]
_Plot = Annotated[Path | None, option("plot", "Write a plot to this .png, .svg or .pdf file.", RESULTS)]
_States = Annotated[
    Path | None,
    option("states", "Write all states to this .npy file, or the last on its mesh to a .vtu.", RESULTS),
]
_Outputs = Annotated[Path | None, option("outputs", "Write a study's outputs to this .npz file.", RESULTS)]
_Response = Annotated[
    Path | None, option("response", "Write a frequency response to this .npz file.", RESULTS)
]
_Shapes = Annotated[
    Path | None, option("shapes", "Write the modes to this .npz file, or on their mesh to a .vtu.", RESULTS)
]
_Export = Annotated[
    Path | None,
    option("export", "Write the ROM to this .fmu or .zip; a linear job's also .npz or .mat.", RESULTS),
]
_Show = Annotated[str | None, option("show", "The output in a study's table and plot.", RESULTS)]
_Errors = Annotated[bool, option("errors", "Add the estimated errors to a job's --csv file.", RESULTS)]
_Label = Annotated[str | None, option("label", "A name for it, which lists and plots show.", REQUEST)]
_Compare = Annotated[bool, option("compare", "Run the full model too, and report the errors.", REQUEST)]
_Every = Annotated[
    int | None,
    option("every", "Print every so many steps. Default: all, unless on a terminal.", RESULTS, min=1),
]
_Private = Annotated[bool, option("private", "Use a private service, even if one is running.", SERVICE)]
_Detach = Annotated[bool, option("detach", "Print the id and return; `watch` follows it later.", SERVICE)]


def run(
    request: _Sources = None,
    model: Annotated[str | None, option("model", "A model's name or id, as an option.", REQUEST)] = None,
    inputs: _Table = None,
    input_: _Expressions = None,
    step: _Step = None,
    steps: _Steps = None,
    compare: _Compare = False,
    every: _Every = None,
    decimal: tables.Decimal = None,
    url: Url = None,
    end: _End = None,
    scheme: _Scheme = None,
    parameter: _Parameters = None,
    strategy: _Strategy = None,
    relative: _Relative = None,
    residual: _Residual = None,
    learn: Annotated[bool, option("learn", "Save the adapted basis as a new ROM.", REQUEST)] = False,
    rom: _Rom = None,
    set_: _Set = None,
    spec: Spec = None,
    csv: _Csv = None,
    plot: _Plot = None,
    states: _States = None,
    as_json: AsJson = False,
    private: _Private = False,
    detach: _Detach = False,
    label: _Label = None,
    accuracy: _Accuracy = None,
    errors: _Errors = False,
    load: structure.Loads = None,
    probe: structure.Probes = None,
    fixed: structure.Fixed = None,
    rayleigh: structure.Rayleigh = None,
    damping_ratio: structure.DampingRatio = None,
    symmetric: structure.Symmetric = None,
    start_from: _StartFrom = None,
    initial_state: _InitialState = None,
    frequencies: Annotated[
        str | None,
        option("frequencies", "For a frequency response, in Hz: START:END[:POINTS] or A,B,...", REQUEST),
    ] = None,
    response: _Response = None,
    export: _Export = None,
    modes: Annotated[
        int | None, option("modes", "Find so many of the slowest modes, in place of a run.", REQUEST)
    ] = None,
    shapes: _Shapes = None,
    hold: _Hold = False,
    adaptive: _Adaptive = False,
    sensitivity: derivatives.Sensitivity = None,
    sensitivities: derivatives.Sensitivities = None,
    fit: derivatives.Fit = None,
    measured: derivatives.Measured = None,
    weight: derivatives.Weight = None,
    time_column: tables.TimeColumn = None,
    time_unit: tables.TimeUnit = None,
    time_origin: tables.TimeOrigin = None,
    time_zone: tables.TimeZone = None,
    date_order: tables.DateOrder = None,
    column: tables.Columns = None,
    measured_time_column: tables.MeasuredTimeColumn = None,
    measured_time_unit: tables.MeasuredTimeUnit = None,
    measured_time_origin: tables.MeasuredTimeOrigin = None,
) -> None:
    """Run a simulation. With no service running, a private one is started for it.

    romsieve run fitzhugh_nagumo --compare --plot neuron.png

    romsieve run model.mat --input 'sin(t)' --end 5 --adaptive --csv out.csv

    romsieve run part/ --frequencies 10:5000:1000 --plot bode.png --export part.fmu

    romsieve run part/ --modes 10 --shapes modes.vtu

    romsieve run part/ --inputs log.csv --end 600 --fit h=100,1e4,log --measured log.csv --plot fit.png

    romsieve run request.yaml --json
    """
    fields = structure.spec_fields(load, probe, fixed, rayleigh, damping_ratio, symmetric)
    found = sort_out([request] if isinstance(request, Path) else request or (), spec, fields)
    if modes is not None and found.files:
        found.spec = {"loads": {}, **(found.spec or {})}  # modes need none
    if "base" in found.request:
        raise InvalidRequestError("This is a study. Run it with `romsieve study`.")
    switches = {"compare": compare, "learn": learn, "store_states": states is not None}
    reading = tables.Reading(decimal, time_column, time_unit, time_origin, time_zone, date_order, column)
    choices = Choices(
        model=model,
        expressions=input_,
        table=inputs,
        hold=hold,
        reading=reading,
        time={"step": step, "steps": steps, "end": end},
        tolerance={"output": share(accuracy), "relative": relative, "residual": residual},
        scheme=scheme,
        adaptive=adaptive,
        parameters=parameter,
        strategy=strategy,
        rom=rom,
        settings=set_,
        switches=switches,
        frequencies=frequencies,
        modes=modes,
        derivatives=derivatives.Derivatives(sensitivity, fit, measured, assignments("weight", weight)),
        measured_reading=tables.Reading(None, measured_time_column, measured_time_unit, measured_time_origin),
        label=label,
        start_from=start_from,
        initial_state=initial_state,
    )
    wishes = Wishes(
        csv,
        plot,
        states,
        as_json,
        every,
        errors=errors,
        response=response,
        export=export,
        shapes=shapes,
        sensitivities=sensitivities,
    )
    _carry_out(Client.submit, found, choices, wishes, url, private, detach, workers=1)


def study(
    sources: _Sources = None,
    vary: Annotated[
        list[str] | None,
        repeated("vary", "PATH=A,B,...", "A field and its values. Several make a grid.", REQUEST),
    ] = None,
    chain: Annotated[
        bool, option("chain", "Run in order, each learning from those before.", REQUEST)
    ] = False,
    input_: _Expressions = None,
    inputs: _Table = None,
    step: _Step = None,
    steps: _Steps = None,
    end: _End = None,
    scheme: _Scheme = None,
    parameter: _Parameters = None,
    strategy: _Strategy = None,
    relative: _Relative = None,
    residual: _Residual = None,
    rom: _Rom = None,
    set_: _Set = None,
    spec: Spec = None,
    decimal: tables.Decimal = None,
    csv: _Csv = None,
    plot: _Plot = None,
    as_json: AsJson = False,
    url: Url = None,
    private: _Private = False,
    detach: _Detach = False,
    sample: Annotated[
        list[str] | None,
        repeated("sample", "PATH=LOW,HIGH[,log]", "A field and its range, in place of --vary.", REQUEST),
    ] = None,
    runs: Annotated[int | None, option("runs", "How many runs to sample. Default: 20.", REQUEST)] = None,
    seed: Annotated[int | None, option("seed", "Another seed gives another sample.", REQUEST)] = None,
    compare: _Compare = False,
    label: _Label = None,
    outputs: _Outputs = None,
    show: _Show = None,
    accuracy: _Accuracy = None,
    load: structure.Loads = None,
    probe: structure.Probes = None,
    fixed: structure.Fixed = None,
    rayleigh: structure.Rayleigh = None,
    damping_ratio: structure.DampingRatio = None,
    symmetric: structure.Symmetric = None,
    start_from: _StartFrom = None,
    initial_state: _InitialState = None,
    hold: _Hold = False,
    adaptive: _Adaptive = False,
    export: _Export = None,
    time_column: tables.TimeColumn = None,
    time_unit: tables.TimeUnit = None,
    time_origin: tables.TimeOrigin = None,
    time_zone: tables.TimeZone = None,
    date_order: tables.DateOrder = None,
    column: tables.Columns = None,
) -> None:
    """Run one request many times, and show what each run gave. The request file may be a whole study.

    romsieve study burgers --sample problem.parameters.mu1=3,9 --runs 50 --outputs all.npz

    romsieve study transmission_line --vary tolerance.residual=1e-2,1e-3,1e-4

    romsieve study study.yaml --csv rows.csv --plot study.png
    """
    fields = structure.spec_fields(load, probe, fixed, rayleigh, damping_ratio, symmetric)
    found = sort_out(sources or (), spec, fields)
    document = build_study(found.request, vary, sample, runs, seed)
    document |= {name: value for name, value in {"chain": chain, "label": label}.items() if value}

    def submit(client: Client, request: Json) -> Json:
        return client.submit_study({**document, "base": request})

    reading = tables.Reading(decimal, time_column, time_unit, time_origin, time_zone, date_order, column)
    choices = Choices(
        expressions=input_,
        table=inputs,
        hold=hold,
        reading=reading,
        time={"step": step, "steps": steps, "end": end},
        tolerance={"output": share(accuracy), "relative": relative, "residual": residual},
        scheme=scheme,
        adaptive=adaptive,
        parameters=parameter,
        strategy=strategy,
        rom=rom,
        settings=set_,
        switches={"compare": compare},
        label=None,
        start_from=start_from,
        initial_state=initial_state,
    )
    if export and export.suffix.lower() not in (".fmu", ".zip"):
        raise InvalidRequestError(f"--export {export}: A study's ROM is a .fmu or a .zip file.")
    wishes = Wishes(csv, plot, as_json=as_json, outputs=outputs, show=show, export=export)
    found = dataclasses.replace(found, request=document["base"])
    _carry_out(submit, found, choices, wishes, url, private, detach, None)


def watch(
    job: Annotated[str, typer.Argument(help="A job's or a study's id.")],
    csv: _Csv = None,
    plot: _Plot = None,
    states: _States = None,
    every: _Every = None,
    as_json: AsJson = False,
    url: Url = None,
    outputs: _Outputs = None,
    show: _Show = None,
    errors: _Errors = False,
    response: _Response = None,
    export: _Export = None,
    shapes: _Shapes = None,
    sensitivities: derivatives.Sensitivities = None,
) -> None:
    """Follow a job or a study to its end, and save its results. Ctrl-C leaves it running."""
    wishes = Wishes(
        csv, plot, states, as_json, every, outputs, show, errors, response, export, shapes, sensitivities
    )
    wishes.check()
    with Client(url) as client:
        # A wrong id or URL is an error now, not after reconnecting in vain.
        wishes.check_request(client.wait(job, timeout=0, brief=True).get("request"))
        follow(client, job, wishes, cancellable=False)


def _carry_out(
    submit: Callable[[Client, Json], Json],
    sources: Sources,
    choices: Choices,
    wishes: Wishes,
    url: str | None,
    private: bool,
    detach: bool,
    workers: int | None,
) -> None:
    wishes.check([*sources.files, choices.table])
    if detach and (private or wishes.files):
        raise InvalidRequestError(
            "--detach returns at once, so it needs a shared service and writes no files."
        )
    if not (sources.name or sources.files or sources.request or choices.model or choices.start_from):
        raise InvalidRequestError(
            "Name a model, its files, or a request; such as: romsieve run fitzhugh_nagumo"
        )
    with connected(url, private, workers, may_start=not detach) as (client, is_private):
        with in_terms_of_options():
            request = build_request(client, sources, choices)
            wishes.check_model(client, request["problem"]["model"])
            wishes.check_request(request)
            job = submit(client, request)
        tell(*overshoot(request, job))
        if detach:
            print_json(job) if wishes.as_json else print(job["id"])
            return
        if not is_private:
            tell(f"{job['id'].partition('-')[0].title()} {job['id']}")
            if sources.files:
                tell(f"Its model is kept as {job['model']}")
        elif request.get("learn"):
            tell(
                "What is learned will go with the private service. To keep it, start `romsieve serve` first."
            )
        # A program that interrupts this command may count on the job going on.
        follow(client, job["id"], wishes, cancellable=is_private or sys.stderr.isatty(), private=is_private)
