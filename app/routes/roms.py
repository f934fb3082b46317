"""Trained and learned ROMs."""

from fastapi import APIRouter
from pydantic import BaseModel

from app.context import Caller
from app.routes.records import delete_record, find_record
from core.specs.results import RomInfo

router = APIRouter(prefix="/v1/roms", tags=["roms"])


class RomList(BaseModel):
    roms: list[RomInfo]


@router.get("")
def list_roms(caller: Caller) -> RomList:
    return RomList(
        roms=[RomInfo.model_validate_json(record.info) for record in caller.store.roms.all(caller.owner)]
    )


@router.get("/{rom_id}")
def get_rom(rom_id: str, caller: Caller) -> RomInfo:
    return RomInfo.model_validate_json(find_record(caller, caller.store.roms, "ROM", rom_id).info)


@router.delete("/{rom_id}", status_code=204)
def delete_rom(rom_id: str, caller: Caller) -> None:
    """Jobs that were accepted before still run."""
    delete_record(caller, caller.store.roms, "ROM", rom_id)
