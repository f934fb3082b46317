"""Builds a request from a command's sources and options."""

import contextlib
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path

from core.errors import InputError
from core.specs.overrides import Overrides, overridden
from romsieve._errors import InvalidRequestError, NotFoundError
from romsieve._files import parse_yaml
from romsieve.cli._derivatives import Derivatives
from romsieve.cli._report import assumptions, tell
from romsieve.cli._sources import Sources
from romsieve.cli._tables import Reading
from romsieve.client import Client, Json

_LIKELY_A_PERCENTAGE = 0.05  # few who ask for an accuracy mean one as loose as this
_HINTS = {
    "problem.inputs:": "Use --input EXPRESSION, once for each input, or --inputs TABLE.csv.",
    "The table has": "Use --column NAME=COLUMN.",
    "problem.time: A controller": "Use --step and --end.",
    "problem.time: Give": "Use --end with --adaptive, or --step and --steps.",
}


@dataclass(frozen=True, kw_only=True)
class Choices:
    """What the options say about the request. They override a request file."""

    model: str | None = None
    expressions: Sequence[str] | None
    table: Path | None
    reading: Reading
    time: dict[str, float | None]
    scheme: str | None
    tolerance: dict[str, float | None]
    parameters: Sequence[str] | None
    strategy: str | None
    rom: str | None
    switches: dict[str, bool]
    settings: Sequence[str] | None
    label: str | None
    adaptive: bool = False
    frequencies: str | None = None
    modes: int | None = None
    derivatives: Derivatives = field(default_factory=Derivatives)
    start_from: str | None = None
    initial_state: str | None = None
    hold: bool = False
    measured_reading: Reading = field(default_factory=Reading)


def assignments(option: str, texts: Sequence[str] | None, prefix: str = "", many: bool = False) -> Overrides:
    """`PATH=VALUE`, with the value in YAML; or, with `many`, `PATH=VALUE,VALUE,...`."""
    found = {}
    for text in texts or ():
        path, _, value = text.partition("=")
        if not (path and value):
            raise InvalidRequestError(f"--{option} {text}: Write it as NAME=VALUE.")
        found[prefix + path.strip()] = parse_yaml(f"[{value}]" if many else value, f"--{option} {text}")
    return found


@contextlib.contextmanager
def in_terms_of_options() -> Iterator[None]:
    """Adds to a refusal the options that would cure it."""
    try:
        yield
    except (InvalidRequestError, InputError) as error:
        hints = [hint for start, hint in _HINTS.items() if re.search(rf"(^|: ){start}", str(error))]
        raise InvalidRequestError(" ".join([str(error), *hints])) from None


def build_request(client: Client, sources: Sources, choices: Choices) -> Json:
    """Uploads the model's files, if there are any."""
    if choices.model and (sources.name or sources.files):
        raise InvalidRequestError("The model is given twice. Leave out --model, or unset ROMSIEVE_MODEL.")
    if choices.table and choices.expressions:
        raise InvalidRequestError("Give --inputs or --input, not both.")
    if choices.hold and not choices.table:
        raise InvalidRequestError("--hold is for the table of --inputs. Give one, or leave it out.")
    name, upload = sources.name or choices.model, None
    if sources.files:
        upload = client.upload(*sources.files, spec=sources.spec, reuse=True)
        tell(*assumptions(upload))
        name = upload["id"]
    request = overridden(sources.request, {**({"problem.model": name} if name else {}), **_start(choices)})
    problem, earlier = request.get("problem"), None
    if isinstance(problem, dict) and problem.get("start_from"):
        earlier = client.wait(problem["start_from"], timeout=0, brief=True)
        problem.setdefault("model", earlier.get("model"))
    if not (isinstance(problem, dict) and isinstance(problem.get("model"), str)):
        raise InvalidRequestError(
            "The request names no model. Give it `problem.model`, or add a model's name or files."
        )
    try:
        model = upload or client.model(problem["model"])
    except NotFoundError:
        return request  # submitting it gives the better message
    defaults = model["defaults"]
    if earlier and "request" in earlier:
        defaults = {"tolerance": earlier["request"]["tolerance"]}
    table, measured = _tables(client, model, choices)
    overrides = {
        **({"problem.inputs": table} if table else _expressions(model, choices)),
        **choices.derivatives.overrides(request, measured),
        **({"problem.frequencies": _frequencies(choices.frequencies)} if choices.frequencies else {}),
        **({"problem.modes": choices.modes} if choices.modes is not None else {}),
        **_time(problem.get("time"), choices.time),
        **({"problem.time.adaptive": True} if choices.adaptive else {}),
        **({"problem.time.scheme": choices.scheme} if choices.scheme else {}),
        **_tolerance(request.get("tolerance") or defaults.get("tolerance"), choices.tolerance),
        **assignments("parameter", choices.parameters, "problem.parameters."),
        **({"adaptation.strategy": choices.strategy} if choices.strategy else {}),
        **({"rom": choices.rom, "training": None} if choices.rom else {}),
        **({"label": choices.label} if choices.label else {}),
        **{name: True for name, is_on in choices.switches.items() if is_on},
    }
    return overridden(overridden(request, overrides), assignments("set", choices.settings), defaults)


def overshoot(request: Json, job: Json) -> Iterator[str]:
    """A note, if the end time was rounded up to a whole step."""
    asked = (request["problem"].get("time") or {}).get("end")
    time = job["request"]["problem"]["time"] if "request" in job else {}
    if asked and (step := time.get("step")) and not time.get("adaptive"):
        end = job.get("start_time", 0.0) + step * job["progress"]["steps"]
        if not math.isclose(end, float(asked)):
            yield f"The run ends at t = {end:g}, not {asked}, to take a whole number of steps."


def _start(choices: Choices) -> Overrides:
    """An option displaces the other kind of start from a request file."""
    given = {"start_from": choices.start_from, "initial_state": _initial_state(choices.initial_state)}
    is_given = any(value is not None for value in given.values())
    return {f"problem.{name}": value for name, value in given.items()} if is_given else {}


def _initial_state(text: str | None) -> object:
    if text in (None, "steady"):
        return text
    with contextlib.suppress(ValueError):
        return float(text)
    import numpy as np

    try:
        values = np.load(text) if text.endswith(".npy") else np.loadtxt(text)
    except (OSError, ValueError, EOFError):
        values = None
    if values is None or values.size != max(values.shape, default=1):
        raise InvalidRequestError(
            f"--initial-state {text}: Give `steady`, a number, or a .npy or text file of one column."
        )
    return values.ravel().tolist()


def _tables(client: Client, model: Json, choices: Choices) -> tuple[Json | None, Json | None]:
    """The inputs and the measurements, which count from one moment unless they have an origin each."""
    inputs, measured, file = Json(), Json(), choices.derivatives.measured
    if choices.table:
        reading = choices.reading.without(set(model["outputs"]) - set(model["inputs"]) if file else ())
        inputs = reading.read(client, choices.table, model=model["id"], hold=choices.hold)
    if file:
        reading = choices.measured_reading.over(choices.reading).without(model["inputs"] if inputs else ())
        origin = None if choices.measured_reading.time_origin else inputs.get("time_origin")
        if origin and reading.time_unit != choices.reading.time_unit and re.fullmatch(r"[-+\d.e]+", origin):
            raise InvalidRequestError(
                f"The inputs count from {origin}, and the measurements have another time unit. Give that "
                "moment in their unit as --measured-time-origin."
            )
        measured = reading.read(client, file, model=model["id"], measured=True, inputs_origin=origin)
    return inputs.get("inputs"), measured.get("inputs")


def _expressions(model: Json, choices: Choices) -> Overrides:
    expressions, count = [_input(text) for text in choices.expressions or ()], len(model["inputs"])
    if len(expressions) == 1 < count:
        tell(f"The one --input is used for all {count} inputs.")
        expressions *= count
    return {"problem.inputs": expressions} if expressions else {}


def _input(text: str) -> object:
    """No expression has braces, so they mark a controller or a table."""
    return parse_yaml(text, f"--input {text}") if text.lstrip().startswith("{") else text


def _frequencies(text: str) -> object:
    with contextlib.suppress(ValueError):
        if ":" not in text:
            return [float(part) for part in text.split(",")]
        start, end, *points = text.split(":", 2)
        return {"start": float(start), "end": float(end), **({"points": int(*points)} if points else {})}
    raise InvalidRequestError(
        f"--frequencies {text}: Write a range in Hz as START:END or START:END:POINTS, or a list as 50,60."
    )


def _time(in_file: object, options: dict[str, float | None]) -> Overrides:
    """Two of step, steps and end make a span, so the options displace what the file has in excess."""
    span = {name: value for name, value in options.items() if value is not None}
    spare = [name for name in options if name not in span and isinstance(in_file, dict) and in_file.get(name)]
    displaced = dict.fromkeys(spare[max(0, 2 - len(span)) :] if span else ())
    return {f"problem.time.{name}": value for name, value in (span | displaced).items()}


def _tolerance(present: object, options: dict[str, float | None]) -> Overrides:
    """A residual tolerance stays scale aware, and is so in place of an output tolerance: to drop that would
    loosen the bound unasked."""
    if not (given := {name: value for name, value in options.items() if value is not None}):
        return {}
    if len(given) > 1:
        raise InvalidRequestError("Give exactly one of --accuracy, --relative and --residual.")
    earlier = present if isinstance(present, dict) else {}
    kept = {name: value for name, value in earlier.items() if name not in options}
    if "output" in given:
        kept.pop("scale_aware", None)
    elif earlier.get("output") is not None:
        kept = {"scale_aware": True}
    return {"tolerance": kept | given}


def share(text: str | None) -> float | None:
    """The value of --accuracy: a fraction, or a percentage with its sign."""
    if text is None:
        return None
    number, sign, _ = text.partition("%")
    with contextlib.suppress(ArithmeticError):
        if 0 < (value := float(Decimal(number) / (100 if sign else 1))) < 1:
            if not sign and value >= _LIKELY_A_PERCENTAGE:
                tell(f"--accuracy {text} allows an error of {100 * value:g} %. For {text} %, write {text}%.")
            return value
    raise InvalidRequestError(f"--accuracy {text}: Give a share below 1, such as 1e-3, or write it as 0.1%.")
