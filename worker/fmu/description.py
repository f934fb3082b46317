"""An FMU's modelDescription.xml, which alone holds the user's names."""

from collections.abc import Iterator
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from core.specs.exports import Export
from worker.fmu.unit import Unit

_EXTRAPOLATION = "extrapolation"
_TIME = "time"  # tools record their own under this name, in place of any variable that has it


class Variable(NamedTuple):
    given: str  # its name in the model
    name: str
    kind: dict[str, str]
    values: dict[str, float]


def variables_of(unit: Unit) -> list[Variable]:
    """In the order of their references. All share one list, in which tunable parameters pick names first."""
    about = unit.about

    def values(start: float, ends: list[float] | None) -> dict[str, float]:
        return {"start": start} | dict(zip(("min", "max"), ends or (), strict=False))

    tunable, constant = {"causality": "parameter", "variability": "tunable"}, {"variability": "constant"}
    own = {"causality": "output", "description": "Above 1, the ROM is outside of what it was checked for."}
    rows = [
        *(
            (name, {"causality": "input"}, values(u, about.inputs.get(name)))
            for name, u in unit.inputs.items()
        ),
        *((name, {"causality": "output"}, {}) for name in unit.outputs),
        *[(_EXTRAPOLATION, own, dict[str, float]())] * bool(about.checked_runs),
        *(
            (name, tunable if name in about.parameters else constant, values(mu, about.parameters.get(name)))
            for name, mu in unit.parameters.items()
        ),
    ]
    wanted = [_printable(name).strip() or "_" for name, *_ in rows]
    names, taken = wanted.copy(), {_TIME}
    for index in sorted(
        range(len(rows)), key=lambda at: (rows[at][1] is not own, rows[at][1] is not tunable)
    ):
        while names[index] in taken or (names[index] != wanted[index] and names[index] in wanted):
            names[index] += "_"
        taken.add(names[index])
    return [Variable(row[0], name, row[1], row[2]) for row, name in zip(rows, names, strict=True)]


def model_description(unit: Unit, about: Export, identifier: str, guid: str) -> bytes:
    step, span = about.time_scales
    root = Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=identifier,
        guid=guid,
        description=_printable(" ".join([*_sentences(about), *about.notes])),
        generationTool="romsieve",
        variableNamingConvention="flat",
        numberOfEventIndicators="0",
    )
    abilities = ("canHandleVariableCommunicationStepSize", "canInterpolateInputs", "canGetAndSetFMUstate")
    slave = SubElement(root, "CoSimulation", dict.fromkeys(abilities, "true"), modelIdentifier=identifier)
    SubElement(SubElement(slave, "SourceFiles"), "File", name=f"{identifier}.c")
    SubElement(SubElement(root, "LogCategories"), "Category", name="logStatusError")
    SubElement(root, "DefaultExperiment", startTime="0", stopTime=repr(span), stepSize=repr(step))
    listing = SubElement(root, "ModelVariables")
    for reference, (_, name, kind, values) in enumerate(variables_of(unit)):
        variable = SubElement(listing, "ScalarVariable", kind, name=name, valueReference=str(reference))
        SubElement(variable, "Real", {key: repr(float(value)) for key, value in values.items()})
    structure = SubElement(root, "ModelStructure")
    outputs, initial = SubElement(structure, "Outputs"), SubElement(structure, "InitialUnknowns")
    rows = [*unit.direct, *[np.ones(len(unit.inputs))] * bool(about.checked_runs)]
    for index, row in enumerate(rows, len(unit.inputs) + 1):
        direct = {"dependencies": " ".join(map(str, np.flatnonzero(row) + 1))}
        SubElement(outputs, "Unknown", direct, index=str(index))
        # With none listed, it may depend on all, as a start that follows the inputs and parameters does.
        SubElement(initial, "Unknown", {} if about.checked_runs else direct, index=str(index))
    indent(root)
    text: bytes = tostring(root, "utf-8", xml_declaration=True)
    return text


def _sentences(about: Export) -> Iterator[str]:
    (step, span), bound = about.time_scales, max(about.tolerance, about.error or 0.0)
    yield f"A reduced-order model, within {bound:g} for time scales from {step:g} to {span:g}."
    if ranges := [*about.parameters.items(), *about.inputs.items()]:
        listed = ", ".join(f"{name} from {low:g} to {high:g}" for name, (low, high) in ranges)
        yield f"Its ranges are: {listed}."
    if about.longest_run:
        yield f"It holds for runs of up to {about.longest_run:g}."
    if about.error is not None:
        runs = f", with {about.checked_runs} runs that it was not built from," if about.checked_runs else ""
        yield f"The largest error found{runs} is {about.error:.2g} of an output's swing."


def _printable(text: str) -> str:
    """XML cannot hold control characters."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
