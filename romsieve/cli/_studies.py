"""Builds a study from a file and from the options that say what to vary."""

from collections.abc import Sequence

from romsieve._errors import InvalidRequestError
from romsieve.cli._requests import assignments
from romsieve.cli._sources import STUDY_FIELDS
from romsieve.client import Json

_DEFAULT_RUNS = 20  # enough to show a trend, and the same as in the dashboard


def build_study(
    given: Json, vary: Sequence[str] | None, ranges: Sequence[str] | None, runs: int | None, seed: int | None
) -> Json:
    """`given` is a whole study, or its base."""
    study = dict(given) if given.keys() & STUDY_FIELDS else {"base": given}
    if grid := assignments("vary", vary, many=True):
        if not isinstance(listed := study.get("vary") or {}, dict):
            raise InvalidRequestError(
                "--vary adds to a grid, but the file lists its runs. Edit the file instead."
            )
        study["vary"] = listed | grid
    sample = study.get("sample") or {}
    if isinstance(sample, dict) and (ranges or sample):
        options = {name: value for name, value in {"runs": runs, "seed": seed}.items() if value is not None}
        spans = sample.get("ranges") or {}
        spans = spans | dict(map(_range, ranges or ())) if isinstance(spans, dict) else spans
        study["sample"] = {"runs": _DEFAULT_RUNS, **sample, **options, "ranges": spans}
    elif runs is not None or seed is not None:
        raise InvalidRequestError("--runs and --seed belong to a sample. Add --sample PATH=LOW,HIGH.")
    if not isinstance(study.setdefault("base", {}), dict) or not (study.get("vary") or study.get("sample")):
        raise InvalidRequestError(
            "Give a study file with `base` and `vary`, or use --vary PATH=A,B,... or --sample PATH=LOW,HIGH."
        )
    return study


def _range(text: str) -> tuple[str, Json]:
    [(path, values)] = assignments("sample", [text], many=True).items()
    if len(values) < 2 or values[2:] not in ([], ["log"]):
        raise InvalidRequestError(f"--sample {text}: Write it as PATH=LOW,HIGH or PATH=LOW,HIGH,log.")
    return path, {"low": values[0], "high": values[1], "log": len(values) == 3}
