"""The two kinds of export as they are kept: a linear job's arrays, and a small model with its ranges."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from core.analyses.export.small_rom import SmallRom
from core.arrays import Array
from core.specs.exports import Export

INTEGRATION = 0.1  # of the tolerance: the share of an FMU's own steps in time
LEAST_SWING = 0.05  # of an output's largest in any trial: a run that hardly moves it is held to that much


@dataclass(frozen=True)
class Checked:
    rom: SmallRom
    about: Export
    swings: Array  # (outputs,): each one's largest in any trial, and never 0
    limits: Array  # (2, outputs): the ends of what was checked
    motions: Array  # the farthest that the state was checked from its start; or its positions and velocities
    memory: float = 1.0  # the radians for which a mode rings, and so sums up the errors of steps in time

    def to_packable(self) -> dict[str, Any]:
        return {**vars(self), "rom": self.rom.to_packable(), "about": self.about.model_dump()}

    @classmethod
    def from_packable(cls, stored: Mapping[str, Any]) -> "Checked":
        return cls(**{**stored, "rom": SmallRom.from_packable(stored["rom"]), "about": described(stored)})


def is_state_space(stored: Mapping[str, Any]) -> bool:
    return "rom" not in stored


def described(stored: Mapping[str, Any]) -> Export:
    """From either kind, or from an FMU as it is kept."""
    if "about" in stored:
        return Export.model_validate(stored["about"])
    facts = {
        name: stored[name].tolist()
        for name in ("time_scales", "tolerance", "notes", "error")
        if name in stored
    }
    return Export(states=len(stored["A"]), **facts)
