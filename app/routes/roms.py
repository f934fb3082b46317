"""Trained and learned ROMs."""

from typing import Annotated

from fastapi import APIRouter, Path

from app.routes.records import delete_record, find_record
from app.web.context import Caller
from core.specs.base import Answer
from core.specs.results import RomInfo

router = APIRouter(prefix="/v1/roms", tags=["roms"])
RomId = Annotated[str, Path(description="A job's `rom`, or its `summary.learned_rom`.")]


class RomList(Answer):
    """Your reduced-order models."""

    roms: list[RomInfo]
    """Newest first."""


@router.get("")
def list_roms(caller: Caller) -> RomList:
    """The trained ROMs that are in the cache, and all learned ones."""
    return RomList(
        roms=[RomInfo.model_validate_json(record.info) for record in caller.store.roms.all(caller.owner)]
    )


@router.get("/{rom_id}")
def get_rom(rom_id: RomId, caller: Caller) -> RomInfo:
    """A ROM's model and dimension."""
    return RomInfo.model_validate_json(find_record(caller, caller.store.roms, "ROM", rom_id).info)


@router.delete("/{rom_id}", status_code=204)
def delete_rom(rom_id: RomId, caller: Caller) -> None:
    """Removes the ROM. Jobs that were accepted before still run."""
    delete_record(caller, caller.store.roms, "ROM", rom_id)
