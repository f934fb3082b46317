"""What an FMU is made from, whatever the kind of its ROM."""

from dataclasses import dataclass
from importlib.resources import files

from core.analyses.export.reduction import not_exportable
from core.arrays import Array
from core.specs.exports import Export

_MOST_ENTRIES = 4_000_000  # of its matrices, which the compiler reads as text


@dataclass(frozen=True)
class Unit:
    about: Export
    inputs: dict[str, float]  # each one's start value
    outputs: list[str]
    parameters: dict[str, float]  # likewise, the tunable ones first
    direct: Array  # (outputs, inputs): true where an output follows an input at once
    code: list[str]  # the C between common.c and interface.c


def require_few(entries: int, cure: str) -> None:
    if entries > _MOST_ENTRIES:
        raise not_exportable(f"This ROM has {entries:,} numbers, which is too many for an FMU. {cure}")


def shipped(name: str) -> str:
    return files(__package__).joinpath(name).read_text()


def defined(**constants: object) -> str:
    return "\n".join(f"#define {name} {value}" for name, value in constants.items())
