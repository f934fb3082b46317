"""Puts an FMU together."""

import hashlib
import io
import uuid
import zipfile

from core.specs.exports import NO_BINARY, Export
from worker.fmu.compilers import binaries, suffix
from worker.fmu.description import model_description, variables_of
from worker.fmu.formulas import array
from worker.fmu.unit import Unit, defined, shipped


def fmu(unit: Unit) -> tuple[bytes, Export]:
    """With its description, which names the platforms and says what else an FMU's user must know."""
    variables = variables_of(unit)
    digest = hashlib.sha256(repr([unit.code, variables]).encode())
    identifier, guid = f"rom_{digest.hexdigest()[:8]}", f"{{{uuid.UUID(bytes=digest.digest()[:16])}}}"
    built = binaries(source := _source(unit, len(variables), identifier, guid))
    notes = [*unit.about.notes, *[NO_BINARY] * (not built)]
    if renamed := [f"{own.given!r} is {own.name!r}" for own in variables if own.name != own.given]:
        notes.append(
            f"In the FMU, {', and '.join(renamed)}, as its names must differ and none may be 'time'."
        )
    about = unit.about.model_copy(update={"notes": notes, "platforms": list(built)})
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("modelDescription.xml", model_description(unit, about, identifier, guid))
        archive.writestr(f"sources/{identifier}.c", source)
        for platform, binary in built.items():
            archive.writestr(f"binaries/{platform}/{identifier}{suffix(platform)}", binary)
    return file.getvalue(), about


def _source(unit: Unit, variables: int, identifier: str, guid: str) -> str:
    """One file, in which all but FMI's functions is static."""
    unprefixed = (
        "FMI2_FUNCTION_PREFIX",
        "FMI2_OVERRIDE_FUNCTION_PREFIX",
        "DISABLE_PREFIX",
        f"{identifier}_EXPORTS",
    )
    parts = [
        "/* A reduced-order model from romsieve, as an FMI 2.0 co-simulation unit. */",
        f"#if {' && '.join(f'!defined {name}' for name in unprefixed)}\n"
        f"#define FMI2_FUNCTION_PREFIX {identifier}_\n#endif",
        defined(
            GUID=f'"{guid}"',
            INPUTS=len(unit.inputs),
            OUTPUTS=variables - len(unit.inputs) - len(unit.parameters),
            PARAMETERS=len(unit.parameters),
            TUNABLE=len(unit.about.parameters),
        ),
        array("FIRST_INPUTS", list(unit.inputs.values())),
        array("FIRST_PARAMETERS", list(unit.parameters.values())),
        shipped("common.c"),
        *unit.code,
        shipped("interface.c"),
    ]
    return "\n\n".join(part.strip() for part in parts) + "\n"
