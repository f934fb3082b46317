"""The OpenAPI document: FastAPI's, with an example for every route and field."""

from functools import cache
from typing import Any

from fastapi import FastAPI
from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from app.openapi import answers, requests
from app.web import problems
from core.specs.umbridge import (
    UmBridgeConfig,
    UmBridgeGradient,
    UmBridgeJacobian,
    UmBridgeName,
    UmBridgePoint,
)
from core.specs.upload import UploadSpec

Json = dict[str, Any]

_TAGS = {
    "simulations": "Submit a request, and get a job.",
    "results": "A job's steps, states and plot, while it runs or afterwards.",
    "studies": "Many runs of one request.",
    "models": "The built-in models, and your own.",
    "roms": "Trained and learned reduced-order models.",
    "umbridge": "UM-Bridge 1.0, for uncertainty-quantification tools.",
    "operations": "Health checks and metrics.",
}
ABOUT: Json = {
    "title": "romsieve",
    "summary": "Reduced-order models that repair themselves, so that every step meets your tolerance.",
    "description": "Start with `POST /v1/simulations`, and try its examples. Where an example has "
    "the id of a job, a study, a ROM or an upload, put in one of your own. The [dashboard](./) does the same "
    "with forms and plots.",
    "servers": [{"url": "./"}],  # beside this document, also under a proxy's prefix
    "openapi_tags": [{"name": name, "description": text} for name, text in _TAGS.items()],
    "swagger_ui_parameters": {"validatorUrl": None, "tryItOutEnabled": True},  # the validator is a web site
}
_READ_BY_HAND = (
    problems.Problem,
    UploadSpec,
    UmBridgeName,
    UmBridgeConfig,
    UmBridgePoint,
    UmBridgeGradient,
    UmBridgeJacobian,
)
_BODIES = requests.BODIES | answers.BODIES
_BY_NAME = {kind.__name__: examples for kind, examples in _BODIES.items()}
_SCHEMAS = "#/components/schemas/"


def install(app: FastAPI) -> None:
    plain = app.openapi
    app.openapi = cache(lambda: _with_examples(plain()))  # type: ignore[method-assign]


def _with_examples(document: Json) -> Json:
    schemas = document["components"]["schemas"]
    _, more = models_json_schema(
        [(m, "validation") for m in _READ_BY_HAND], ref_template=_SCHEMAS + "{model}"
    )
    schemas |= more["$defs"]
    del schemas["HTTPValidationError"], schemas["ValidationError"]  # our 422 is a problem document
    for kind, examples in _BODIES.items():
        for example in examples.values():
            _note_examples(kind.model_validate(example), example, schemas)
    for schema in schemas.values():
        for field in schema["properties"].values():
            if "examples" not in field and field.get("default") is not None:
                field["examples"] = [field["default"]]
    for path, operations in document["paths"].items():
        for operation in operations.values():
            _add_examples(operation, answers.PLAIN.get(path.rpartition("/")[2]))
    return document


def _note_examples(value: Any, given: Any, schemas: Json) -> None:
    """Gives each field the first value that an example has for it. `value` is `given`, validated."""
    if isinstance(value, BaseModel) and isinstance(given, dict):
        schema = schemas[type(value).__name__]
        schema.setdefault("examples", [given])
        parts = {
            field.alias or name: getattr(value, name) for name, field in type(value).model_fields.items()
        }
        for name, item in given.items():
            if item is not None:
                schema["properties"][name].setdefault("examples", [item])
                _note_examples(parts[name], item, schemas)
    elif isinstance(value, list | dict) and isinstance(given, type(value)):
        for key in range(len(value)) if isinstance(value, list) else value:
            _note_examples(value[key], given[key], schemas)


def _add_examples(operation: Json, plain_answer: object) -> None:
    for parameter in operation.get("parameters", ()):
        example = requests.PARAMETERS[parameter["name"]]
        # Swagger UI fills a parameter's own example in, which suits only those that must be given.
        parameter["schema"]["examples"] = [example]
        if parameter["required"]:
            parameter["example"] = example
    responses = operation["responses"]
    responses.pop("422", None)
    for status in ("4XX", "503"):
        content = {problems.MEDIA_TYPE: {"schema": {"$ref": _SCHEMAS + "Problem"}}}
        responses[status] = {"description": "A problem document", "content": content}
    for message in (operation.get("requestBody", {}), *responses.values()):
        for media_type, content in message.get("content", {}).items():
            schema = content.get("schema", {})
            if examples := _BY_NAME.get(schema.get("$ref", "").removeprefix(_SCHEMAS)):
                content["examples"] = {title: {"value": value} for title, value in examples.items()}
            elif media_type == "multipart/form-data":
                for name, field in schema["properties"].items():
                    field["examples"] = [requests.FORM_FIELDS[name]]
            elif example := (requests.TABLE if "required" in message else plain_answer):
                content["example"] = example
