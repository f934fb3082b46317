"""Builds a request from a command's sources and options."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from core.errors import InputError
from core.specs.overrides import Overrides, overridden
from romsieve._errors import InvalidRequestError, NotFoundError
from romsieve.cli._documents import parse_yaml
from romsieve.cli._report import tell
from romsieve.cli._sources import Sources
from romsieve.client import Client, Json

_HINTS = {
    "problem.inputs:": "Use --input EXPRESSION, once for each input, or --inputs TABLE.csv.",
    "problem.time:": "Use --step and --steps.",
}


@dataclass(frozen=True)
class Choices:
    """What the options say about the request. They override a request file."""

    model: str | None = None
    expressions: Sequence[str] = ()
    table: Path | None = None
    decimal: str | None = None
    overrides: Overrides = field(default_factory=dict)


def assignments(option: str, texts: Sequence[str] | None, prefix: str = "", many: bool = False) -> Overrides:
    """`PATH=VALUE`, with the value in YAML; or, with `many`, `PATH=VALUE,VALUE,...`."""
    found = {}
    for text in texts or ():
        path, _, value = text.partition("=")
        if not (path and value):
            raise InvalidRequestError(f"--{option} {text}: Write it as NAME=VALUE.")
        found[prefix + path.strip()] = parse_yaml(f"[{value}]" if many else value, f"--{option} {text}")
    return found


def time_overrides(request: Json, **given: float | None) -> Overrides:
    """Two of step, steps and end make a span, so the options displace what the file has in excess."""
    span: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    if len(span) == 2:
        span = given
    elif "end" in span:
        time = request.get("problem", {}).get("time") if isinstance(request.get("problem"), dict) else None
        span |= {"steps": None} if isinstance(time, dict) and time.get("step") else {}
    return {f"problem.time.{name}": value for name, value in span.items()}


@contextlib.contextmanager
def in_terms_of_options() -> Iterator[None]:
    """Adds to a refusal the options that would cure it."""
    try:
        yield
    except (InvalidRequestError, InputError) as error:
        hints = [hint for path, hint in _HINTS.items() if re.search(rf"(^|: ){path}", str(error))]
        raise InvalidRequestError(" ".join([str(error), *hints])) from None


def build_request(client: Client, sources: Sources, choices: Choices) -> Json:
    """Uploads the model's files, if there are any."""
    if choices.model and (sources.name or sources.files):
        raise InvalidRequestError("The model is given twice. Leave out --model, or unset ROMSIEVE_MODEL.")
    if choices.table and choices.expressions:
        raise InvalidRequestError("Give --inputs or --input, not both.")
    model = sources.name or choices.model
    if sources.files:
        upload = client.upload(*sources.files, spec=sources.spec, reuse=True)
        tell(*upload["notes"])
        model = upload["id"]
    return _request(client, sources.request, model, choices)


def _request(client: Client, document: Json, model: str | None, choices: Choices) -> Json:
    request = overridden(document, {"problem.model": model} if model else {})
    problem = request.get("problem")
    if not (isinstance(problem, dict) and isinstance(model := problem.get("model"), str)):
        raise InvalidRequestError(
            "No model was given. Name a built-in one, an upload's id, model files, or a request file with a "
            "`problem`; such as: romsieve run fitzhugh_nagumo"
        )
    try:
        about = client.model(model)
    except NotFoundError:
        return request  # submitting it gives the better message
    if choices.table:
        table = client.read_table(choices.table, decimal=choices.decimal, model=model)
        tell(*table["notes"])
        problem["inputs"] = table["inputs"]
    elif choices.expressions:
        problem["inputs"] = list(choices.expressions)
        if len(choices.expressions) == 1 and (count := len(about["inputs"])) > 1:
            tell(f"The one --input is used for all {count} inputs.")
            problem["inputs"] *= count
    return overridden(request, choices.overrides, about["defaults"])
