"""What users keep on disk: requests, studies and specs as JSON or YAML, and folders of model files."""

import json
import sys
from pathlib import Path
from typing import Any

from romsieve._connection import Json
from romsieve._errors import InvalidRequestError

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
    except UnicodeDecodeError:
        raise InvalidRequestError(f"{file} is not Unicode text. Save it as UTF-8.") from None
    except ValueError as error:
        if file.suffix.lower() == ".json":
            raise InvalidRequestError(f"{file} is not valid JSON ({error}). Correct it.") from None
        value = parse_yaml(content, str(file))
    if not isinstance(value, dict):
        raise InvalidRequestError(f"{file} must hold one object, whose fields have names such as `problem`.")
    return value


def parse_yaml(text: str | bytes, what: str) -> Any:
    from ruamel.yaml import YAML
    from ruamel.yaml.error import YAMLError

    try:
        return _with_calls_rejoined(YAML(typ="safe", pure=True).load(text))
    except (YAMLError, ValueError, RecursionError) as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", None)
        cause = f"{problem}, in line {mark.line + 1}" if mark else " ".join(str(error).split())
        raise InvalidRequestError(f"{what} is not valid YAML ({cause}). Correct it.") from None


def _with_calls_rejoined(value: Any) -> Any:
    """YAML splits `[pulse(t, 0, 1)]` at every comma. A piece that leaves a bracket open cannot be meant."""
    if isinstance(value, dict):
        return {name: _with_calls_rejoined(item) for name, item in value.items()}
    if not isinstance(value, list):
        return value
    items: list[Any] = []
    for item in value:
        if items and _is_open(items[-1]):
            items[-1] += f", {item}"
        else:
            items.append(_with_calls_rejoined(item))
    return value if items and _is_open(items[-1]) else items


def _is_open(item: Any) -> bool:
    return isinstance(item, str) and item.count("(") > item.count(")")


def folder_contents(folder: Path) -> tuple[list[Path], Json | None]:
    """The model's files, without the results of earlier runs; and its spec, if there is one."""
    files = [file for file in sorted(folder.iterdir()) if file.is_file() and not file.name.startswith(".")]
    specs = (read_document(file) for file in files if file.stem == "spec" and is_document(file))
    return [file for file in files if not (is_document(file) or _is_result(file))], next(specs, None)


def _is_result(file: Path) -> bool:
    with file.open("rb") as stream:
        is_table = stream.read(32).startswith((b"step,time,dimension,", b"index,id,status,"))
    return is_table or file.suffix.lower() in (".png", ".svg", ".pdf")
