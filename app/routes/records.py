"""What the routes of models and of ROMs share."""

from app.web.context import Context
from app.web.problems import not_found
from worker.store.records import Record, Records


def find_record(caller: Context, records: Records, kind: str, name: str) -> Record:
    record = records.get(caller.owner, name)
    if record is None:
        raise not_found(kind, name)
    return record


def delete_record(caller: Context, records: Records, kind: str, name: str) -> None:
    """Its arrays go at once, unless an unfinished job or another record still holds them."""
    record = find_record(caller, records, kind, name)
    caller.store.database.atomically(records.remove(caller.owner, name, record))
    caller.store.remove_unused()
