"""CalculiX's exports. A transient heat step writes conductivity + capacity / increment into `.con`."""

import contextlib
import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from core.arrays import Array, Sparse
from core.uploads.files.exports import fortran, tool_names
from core.uploads.files.text import decode
from core.uploads.files.variables import Doubt, Variable

_STEP = re.compile(r"(?m)^\*HEATTRANSFER(,.*SOLVER=MATRIXSTORAGE.*)\n([^*,\n]*)")
_AXISYMMETRIC = re.compile(rb"(?im)^\*ELEMENT *,.*TYPE *= *D?CAX")
_NOT_ZERO = r"[-+0.]*[1-9]"
_NOT_EXPORTED = {  # of a heat model, each with the card that shows it in a deck
    "temperatures held away from 0": rf"BOUNDARY.*\n([^*].*\n)*?[^*,\n]+,(0|11),(0|11)?,{_NOT_ZERO}",
    "films with sinks away from 0": rf"FILM.*\n([^*].*\n)*?[^*,\n]+,F\w*,{_NOT_ZERO}",
    "radiation": r"RADIATE",
    "properties that depend on the temperature": r"(CONDUCTIVITY|SPECIFICHEAT).*\n([^*].*\n){2}",
}
_ROUND_OFF = 1e-12  # of a row's sum, relative to its terms, which have 14 digits
_STEADY, _DEFAULT = 0.0, 1.0  # rates, each 1 / increment
_LEAST_SHARE = 0.1  # of the rows: more than would agree by chance
_TYPED_DIGITS = 6
_MOST_CANCELLED = 1e9  # this leaves the conductivity five digits


def without_capacities(
    variables: list[Variable], decks: Mapping[str, bytes], notes: list[str]
) -> list[Variable]:
    """The variables, with each `.con` as the conductivity alone."""
    capacities = {tool_names.stem_of(v.file): v for v in variables if _is_export(v, "sph")}
    if any(_is_export(variable, "con") for variable in variables):
        notes.append("CalculiX exports no loads, so held temperatures and the sinks of films are at 0.")
        notes.append("Properties that depend on the temperature are those at the export's temperatures.")
    return [
        _conductivity(v, capacities.get(tool_names.stem_of(v.file)), decks, notes)
        if _is_export(v, "con")
        else v
        for v in variables
    ]


def check_decks(variables: list[Variable], decks: Mapping[str, bytes], notes: list[str]) -> None:
    """For what only the deck can tell of an export."""
    if not any(_is_export(variable, suffix) for variable in variables for suffix in ("sti", "con")):
        return
    for file in (file for file, content in decks.items() if _AXISYMMETRIC.search(content)):
        cause = f"{file} has axisymmetric elements, of which CalculiX exports a sector of 2 degrees."
        notes.append(Doubt(f"{cause} Divide each load on the whole ring by 180."))
    for file, content in decks.items() if any(_is_export(v, "con") for v in variables) else ():
        cards = _cards(file, content)
        if lost := [name for name, card in _NOT_EXPORTED.items() if re.search(rf"(?m)^\*{card}", cards)]:
            cure = "Add them as inputs or terms, or upload the mesh itself with a spec for heat conduction."
            notes.append(Doubt(f"{file} has {', and '.join(lost)}, which its matrices do not hold. {cure}"))


def _cards(file: str, content: bytes) -> str:
    """A deck in capitals, with no blanks and no comments. Empty for any other file."""
    with contextlib.suppress(ValueError, LookupError):
        text = decode(content, file) if tool_names.suffix_of(file) == "inp" else ""
        return re.sub(r"(?m)^(\*\*.*)?\n", "", re.sub(r"[ \t\r]", "", f"{text}\n")).upper()
    return ""


def _is_export(variable: Variable, suffix: str) -> bool:
    is_square = sp.issparse(variable.value) and variable.shape[0] == variable.shape[1]
    return is_square and tool_names.suffix_of(variable.file) == suffix


def _conductivity(
    con: Variable, sph: Variable | None, decks: Mapping[str, bytes], notes: list[str]
) -> Variable:
    stored, declared = con.matrix(), _rate_in_decks(decks, tool_names.stem_of(con.file))
    sums, noise = _row_sums(stored), _ROUND_OFF * _row_sums(abs(stored))
    if sph is None or sph.shape != con.shape:
        if declared != _STEADY and (abs(sums) > noise).all():
            cure = "Add the .sph of the same job, or export with STEADY STATE."
            notes.append(Doubt(f"{con.file} seems to include a transient step's capacity. {cure}"))
        return con
    capacity = sph.matrix()
    rate, is_sure = _rate_in_rows(sums, _row_sums(capacity), noise)
    if declared is not None and not is_sure:
        rate, is_sure = declared, (sums - declared * _row_sums(capacity) + noise).sum() >= 0
    if rate == _STEADY:
        note = f"{con.file} is taken as the conductivity alone."
    else:
        note = (
            f"{con.file} is taken as conductivity + capacity / {1 / rate:g}, and the capacity is subtracted."
        )
    cure = (
        "That depends on the time increment of the export, which is not certain. Add the .inp that wrote "
        "these files, or export them again with the increment 1."
    )
    notes.append(note if is_sure else Doubt(f"{note} {cure}"))
    conductivity = sp.coo_array(stored - rate * capacity)
    if (stored.diagonal() > _MOST_CANCELLED * conductivity.diagonal()).any():
        cure = "Export it again with a longer time increment."
        notes.append(Doubt(f"The capacity in {con.file} leaves few digits of the conductivity. {cure}"))
    return replace(con, value=conductivity)


def _row_sums(triangle: Sparse) -> Array:
    sums: Array = triangle.sum(axis=0) + triangle.sum(axis=1) - triangle.diagonal()
    return sums


def _rate_in_decks(decks: Mapping[str, bytes], job: str) -> float | None:
    """That of the job's own deck, or else the one on which the others agree."""
    rates = {}
    for file, content in decks.items():
        with contextlib.suppress(ValueError, LookupError, ZeroDivisionError):
            options, increment = _STEP.findall(_cards(file, content))[-1]
            is_steady = "STEADYSTATE" in options
            rates[tool_names.stem_of(file)] = (
                _STEADY if is_steady else 1 / fortran.reals(increment or "1").item()
            )
    return rates.get(job, next(iter(rates.values())) if len(set(rates.values())) == 1 else None)


def _rate_in_rows(sums: Array, capacities: Array, noise: Array) -> tuple[float, bool]:
    """The likeliest rate, and whether it is sure.

    Conduction sums to zero in each row away from films and supports, which leaves capacity / increment.
    But so does an even film on a thin part, so that only CalculiX's own two rates are sure.
    """

    def agreeing(rate: float) -> int:
        return int((abs(sums - rate * capacities) <= noise).sum())

    usual = max(_STEADY, _DEFAULT, key=agreeing)
    if agreeing(usual) >= _LEAST_SHARE * len(sums):
        return usual, True
    is_telling = (sums > noise) & (capacities > 0)
    typed = [float(f"{value:.{_TYPED_DIGITS}g}") for value in capacities[is_telling] / sums[is_telling]]
    increments, counts = np.unique(typed, return_counts=True)
    rate = max([usual, *(1 / increments[np.argsort(-counts)[:1]])], key=agreeing)
    if agreeing(rate):
        return rate, rate == usual
    return _DEFAULT if sums.sum() >= capacities.sum() else _STEADY, False
