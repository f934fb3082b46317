"""What all request models share: unknown fields are refused, and errors read as sentences."""

from collections.abc import Iterable, Mapping
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from core.errors import InputError, suggest


def _no_booleans(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("Give a number, not true or false.")
    return value


Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_no_booleans)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False), BeforeValidator(_no_booleans)]
Count = Annotated[int, Field(ge=1, le=2**31), BeforeValidator(_no_booleans)]
Name = Annotated[str, Field(min_length=1, max_length=200)]


class Answer(BaseModel):
    """The base of what the service reports. A field's docstring describes it in the OpenAPI document."""

    model_config = ConfigDict(use_attribute_docstrings=True)


class Spec(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_fields(cls, data: Any) -> Any:
        if isinstance(data, dict):
            known = [field.alias or name for name, field in cls.model_fields.items()]
            for name in data:
                if name not in known:
                    raise ValueError(f"Unknown field {name[:60]!r}. {suggest(name, known)}")
        return data


def field_errors(errors: Iterable[Mapping[str, Any]]) -> list[dict[str, str]]:
    """Pydantic's errors as `field` and `message`. The input is not echoed: it may be NaN, or huge."""
    found = []
    for error in errors:
        # Tags of union members, such as "<table>", are no part of the user's path.
        path = [str(part) for part in error["loc"] if not str(part).startswith("<")]
        message = error["msg"].removeprefix("Value error, ").rstrip(".?")
        message += "?" if error["msg"].endswith("?") else "."
        if error["type"] == "missing":
            message = "This field is required; add it."
        found.append({"field": ".".join(path), "message": message})
    return found[:20]


def describe(errors: Iterable[Mapping[str, str]]) -> str:
    return " ".join(f"{e['field']}: {e['message']}" if e["field"] else e["message"] for e in errors)


SpecT = TypeVar("SpecT", bound=BaseModel)


def validate(kind: type[SpecT], data: Any) -> SpecT:
    try:
        return kind.model_validate(data)
    except ValidationError as error:
        raise InputError(describe(field_errors(error.errors()))) from None
