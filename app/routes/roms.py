"""Trained and learned ROMs."""

from fastapi import APIRouter
from pydantic import BaseModel

from app.context import Caller, Context
from app.problems import not_found
from core.specs.results import RomInfo
from worker.store.records import Record

router = APIRouter(prefix="/v1/roms", tags=["roms"])


class RomList(BaseModel):
    roms: list[RomInfo]


def _find(caller: Context, rom_id: str) -> Record:
    record = caller.store.roms.get(caller.owner, rom_id)
    if record is None:
        raise not_found("ROM", rom_id)
    return record


@router.get("")
def list_roms(caller: Caller) -> RomList:
    return RomList(
        roms=[RomInfo.model_validate_json(record.info) for record in caller.store.roms.all(caller.owner)]
    )


@router.get("/{rom_id}")
def get_rom(rom_id: str, caller: Caller) -> RomInfo:
    return RomInfo.model_validate_json(_find(caller, rom_id).info)


@router.delete("/{rom_id}", status_code=204)
def delete_rom(rom_id: str, caller: Caller) -> None:
    """Jobs that were accepted before still run."""
    record = _find(caller, rom_id)
    caller.store.database.atomically(caller.store.roms.remove(caller.owner, rom_id, record))
    caller.store.bundles.remove_orphans()
