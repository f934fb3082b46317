"""The ledger of room in the store: the commands that keep it, and the errors when room runs out.

A job is promised the room that it is known to need as it is admitted, and nobody else can take that room.
Its writes spend the promise. What it writes beyond that must find room at the time. The hash of a job, a
study or a bundle notes what is still `promised` to it, and all that is `charged` to its owner for it. The
totals change in the same atomic write.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from redis.exceptions import OutOfMemoryError, RedisError

from core.errors import InputError, RomsieveError
from worker.settings import MIB
from worker.store import keys

Command = Sequence[Any]

ENTRY_BYTES = 64  # what Redis adds to each value, at most
_UNPROMISED = 0.95  # of the store may be filled without a promise; the rest is for admitting new jobs
_DISK_IS_FULL = "The disk that holds the store is full. Free some space on it; the service then goes on."
_DELETE = "Delete jobs, models or ROMs that you no longer need"
_CURES = {
    "store": (
        "the store",
        "raise ROMSIEVE_STORAGE_MB (under Compose REDIS_MAXMEMORY; else Redis's maxmemory)",
    ),
    "disk": ("the disk that holds the store", "free some space on that disk"),
    "share": ("this key's share of the store", "raise ROMSIEVE_KEY_STORAGE_MB"),
}


class Shortage(NamedTuple):
    cause: str
    needed: int
    free: int
    ceiling: int  # the most that could ever be free
    is_freeing: bool


class NoRoomError(RomsieveError):
    def __init__(self, message: str, shortage: Shortage | None = None) -> None:
        super().__init__("storage_full", message)
        self.shortage = shortage

    @classmethod
    def of(cls, shortage: Shortage) -> "NoRoomError":
        if shortage.cause == "disk_full":
            return DiskFullError(_DISK_IS_FULL, shortage)
        where, cure = _CURES[shortage.cause]
        return cls(
            f"There is no room in {where}: {size_text(shortage.needed)} more are needed, and "
            f"{size_text(max(0, shortage.free))} are free. {_DELETE}, or {cure}.",
            shortage,
        )

    def for_request(self, what: str, cure: str) -> RomsieveError:
        """What can never fit is the request's fault, and trying again will not help."""
        if self.shortage and self.shortage.needed > self.shortage.ceiling:
            return InputError(
                f"{what} needs {size_text(self.shortage.needed)} of storage, and you can have at most "
                f"{size_text(self.shortage.ceiling)} on this service. {cure}, or ask its operator for more.",
                "too_large",
            )
        return self


class DiskFullError(NoRoomError):
    """The store takes no data at all, not even what it has promised to take."""


def explained(error: Exception) -> Exception:
    """Redis's own refusals for want of memory or disk, as ours. Other errors stay as they are."""
    text = str(error)[:400] if isinstance(error, RedisError) else ""
    if isinstance(error, OutOfMemoryError) or "OOM command" in text:
        return NoRoomError(f"The store is full. {_DELETE}, or {_CURES['store'][1]}.")
    return DiskFullError(_DISK_IS_FULL) if "MISCONF" in text else error


def size_text(count: float) -> str:
    return f"{count / MIB:,.0f} MB" if count >= 100 * MIB else f"{count / MIB:.3g} MB"


def require(count: float, owner: str = "", share: float = 0) -> Command:
    """Refuses the write unless so many bytes are free, within the owner's `share` if there is one."""
    return "REQUIRE_ROOM", count, 1, owner, share


def require_unpromised(count: float, owner: str = "", share: float = 0) -> Command:
    """For caches and checkpoints, which a job can do without."""
    return "REQUIRE_ROOM", count, _UNPROMISED, owner, share


def charge(key: str, stored: int, promised: int = 0) -> Command:
    return "CHARGE", key, promised, stored


def note_charge(key: str, stored: int, promised: int) -> list[Command]:
    """In a hash that counts only once `add_to_totals` follows."""
    figures = {"promised": promised, "charged": stored + promised}
    return [("HINCRBY", key, field, count) for field, count in figures.items() if count]


def add_to_totals(owner: str, stored: int, promised: int) -> list[Command]:
    figures = {"promised": promised, f"charged:{owner}": stored + promised}
    return [("HINCRBY", keys.COUNTERS, field, count) for field, count in figures.items() if count]


def charge_once(key: str, field: str) -> Command:
    """Charges the bytes that this field of the hash counts, unless the hash is charged already."""
    return "CHARGE_ONCE", key, field


def spend(key: str, count: int) -> Command:
    """Stands first in a job's write of so many bytes, and refuses it if there is no room."""
    return "SPEND", key, count, _UNPROMISED


def promise_again(key: str, field: str) -> Command:
    """The bytes that this field of the job counts were deleted, and their room stays the job's."""
    return "PROMISE_AGAIN", key, field


def refund(key: str, field: str = "charged") -> Command:
    """Gives back the bytes that this field of the hash counts."""
    return "REFUND", key, field
