"""Requests, studies and specs, from JSON or YAML."""

import json
import sys
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.error import YAMLError

from romsieve._errors import InvalidRequestError
from romsieve.client import Json

STANDARD_INPUT = Path("-")
_SUFFIXES = (".json", ".yaml", ".yml")


def is_document(file: Path) -> bool:
    """A pipe can be read only once, so it is not sniffed. No matrix file begins with a brace."""
    if file.suffix.lower() in _SUFFIXES or file == STANDARD_INPUT or not file.is_file():
        return True
    with file.open("rb") as stream:
        return stream.read(4096).lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{")


def read_document(file: Path) -> Json:
    content = sys.stdin.buffer.read() if file == STANDARD_INPUT else file.read_bytes()
    try:
        value = json.loads(content)
    except ValueError as error:
        if file.suffix.lower() == ".json":
            raise InvalidRequestError(f"{file} is not valid JSON ({error}). Correct it.") from None
        value = parse_yaml(content, str(file))
    if not isinstance(value, dict):
        raise InvalidRequestError(f"{file} must hold one object, whose fields have names such as `problem`.")
    return value


def parse_yaml(text: str | bytes, what: str) -> Any:
    try:
        return YAML(typ="safe", pure=True).load(text)
    except (YAMLError, ValueError) as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", None)
        cause = f"{problem}, in line {mark.line + 1}" if mark else " ".join(str(error).split())
        raise InvalidRequestError(f"{what} is not valid YAML ({cause}). Correct it.") from None
