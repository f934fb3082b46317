"""OpenFAST's linearisations, the .lin files: tables of signals with their operating points, then matrices."""

import re
from typing import NamedTuple

from core.uploads.files.exports import fortran
from core.uploads.files.variables import Allowance, Doubt, Variable, check_last_number, reading, state_space

_KIND = "OpenFAST linearisation"
_TABLE = re.compile(r"(?m)^[ \t]*Order of ([a-z ]+):")
# Its number; its operating point, of three angles for an orientation; whether it rotates; since version
# 2.3 the order of its derivative; and its description.
_SIGNAL = re.compile(r"(?m)^[ \t]*\d+[ \t]+(\S+(?:,[ \t]*\S+){0,2})[ \t]+([TF])[ \t]+(?:\d[ \t]+)?(.*\S)")
_MATRIX = re.compile(r"(?m)^[ \t]*(\w+): *(\d+) x *(\d+)")
_MOST_LISTED = 20


class _Signal(NamedTuple):
    name: str
    unit: str
    point: str
    rotates: bool


def is_openfast(text: str) -> bool:
    return bool(re.search(r"(?s)Linearized\smodel:.*Number\sof\scontinuous\sstates:", text[:4000]))


def read_openfast(text: str, file: str, allowance: Allowance, notes: list[str]) -> list[Variable]:
    head, _, tail = text.replace("\xa0", " ").partition("Linearized state matrices:")
    with reading(file, _KIND):
        check_last_number(text, file, _KIND, notes)
        pieces = _TABLE.split(head)
        tables = {title: _signals(body) for title, body in zip(pieces[1::2], pieces[2::2], strict=True)}
        states, inputs, outputs = (tables.get(key, []) for key in ("continuous states", "inputs", "outputs"))
        pieces = _MATRIX.split(tail)
        bodies = dict(zip(pieces[1::4], pieces[4::4], strict=True))
        n, m, p = (
            int(_stated(head, f"Number of {key}")) for key in ("continuous states", "inputs", "outputs")
        )
        matrices = {}
        for role, shape in {"A": (n, n), "B": (n, m), "C": (p, n), "D": (p, m)}.items():
            allowance.take_matrix(f"{file}: {role}", shape)
            if len(values := fortran.reals(bodies.get(role, ""))) != shape[0] * shape[1]:
                raise ValueError(f"{role} does not have {shape[0]} x {shape[1]} entries")
            matrices[role] = values.reshape(shape)
        notes.append(_operating_point(file, inputs + outputs))
        if any(state.rotates for state in states) and _stated(head, "Rotor Speed"):
            cure = "For a turning rotor, upload the average of the multi-blade coordinate (MBC) transform."
            notes.append(Doubt(f"{file} has states in the rotating frame, and holds at one azimuth. {cure}"))
    return state_space(file, matrices, [u.name for u in inputs], [y.name for y in outputs])


def _stated(head: str, label: str) -> float:
    if not (found := re.search(rf"{label}:\s*(\S+)", head)):
        raise ValueError(f"it has no line {label!r}")
    return float(fortran.reals(found[1])[0])


def _signals(table: str) -> list[_Signal]:
    signals = []
    for point, rotates, description in _SIGNAL.findall(table):
        name, _, unit = description.rpartition(", ") if ", " in description else (description, "", "")
        signals.append(_Signal(name, unit.strip("()"), point, rotates == "T"))
    return signals


def _operating_point(file: str, signals: list[_Signal]) -> str:
    note = f"{file} is a linearisation: all signals are changes from its operating point."
    offsets = [f"{s.name} = {s.point} {s.unit}".strip() for s in signals if fortran.reals(s.point).any()]
    if not offsets:
        return note
    listed = "; ".join(offsets[:_MOST_LISTED]) + "; and more in the file" * (len(offsets) > _MOST_LISTED)
    return Doubt(f"{note} Subtract it from your inputs, and add it to the outputs: {listed}.")
