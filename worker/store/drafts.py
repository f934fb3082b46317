"""The commands of one submission, which take effect together or not at all.

Redis serves nobody else during a write. So a study's runs, and long tables, are written ahead in portions,
where nothing names them and they expire. The one write that admits them then only keeps and lists them.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from redis.exceptions import RedisError

from worker.store import room
from worker.store.database import Command, Condition, Database
from worker.store.tables import Shrinker

_UNADMITTED_SECONDS = 600  # after which the portions of an API that died go by themselves
_PORTION_BYTES = 2**20  # about 200 plain runs, which Redis writes in a few milliseconds
_MOST_ARGUMENTS = 2000  # of a command, since Lua unpacks at most 8,000
_JOINABLE = ("HSET", "SADD", "RPUSH")


class _Portion(NamedTuple):
    keys: list[str]
    commands: list[Command]
    sizes: list[int]


class Draft:
    def __init__(self, database: Database, owner: str, share: int) -> None:
        self._database, self.owner, self._share = database, owner, share
        self.pipeline, self.shrinker = database.redis.pipeline(), Shrinker()  # the pipeline only collects
        self.pipeline.multi()  # or RQ would
        self._stored = self._promised = 0
        self._conditions: dict[Condition, None] = {}
        self._portions: list[_Portion] = []
        self._of_runs: list[Command] = []  # what the runs write to keys that others can see

    def add(self, *commands: Command) -> None:
        for command in commands:
            self.pipeline.execute_command(*command)

    def require(self, *conditions: Condition) -> None:
        self._conditions |= dict.fromkeys(conditions)

    def charge(self, key: str, stored: int, promised: int = 0) -> None:
        self.add(*room.note_charge(key, stored, promised))
        self._stored, self._promised = self._stored + stored, self._promised + promised

    def add_tables(self, key: str, holder: str, is_id_new: bool = True) -> None:
        """Nothing is written ahead under an id that another submission may have too."""
        self.charge(key, self.shrinker.stored_bytes)
        if not is_id_new or self.shrinker.stored_bytes < _PORTION_BYTES:
            self.add(*self.shrinker.commands(holder))
            return
        for name, tables, digest, text in self.shrinker.commands(holder):
            self._portion_for([tables], len(text)).commands.append((name, tables, digest, memoryview(text)))

    def put_ahead(self, keys: Sequence[str], size: int) -> None:
        """The commands so far that fill these new keys, with so many bytes, are to be written ahead."""
        portion = self._portion_for(keys, size)
        for command in self._take():
            fills = command[2 if command[0] == "COPY" else 1] in keys
            (portion.commands if fills else self._of_runs).append(command)

    def _portion_for(self, keys: Sequence[str], size: int) -> _Portion:
        if not self._portions or sum(self._portions[-1].sizes) >= _PORTION_BYTES:
            self._portions.append(_Portion([], [], []))
        portion = self._portions[-1]
        portion.keys.extend(keys)
        portion.sizes.append(size)
        return portion

    def write(self, checks: Sequence[Command]) -> bool:
        """False if something that it requires does not hold. Any of the `checks` may refuse it too."""
        is_written, ahead, keys = False, 0, list[str]()
        try:
            for portion in self._portions:
                keys += portion.keys
                self._database.atomically([*checks, self._room(ahead)])
                self._write_ahead(portion)
                ahead += sum(portion.sizes)
            self.add(*room.add_to_totals(self.owner, self._stored, self._promised))
            keeping = (("PERSIST", *some) for some in _in_groups(keys))
            commands = [*checks, self._room(ahead), *keeping, *_joined(self._of_runs), *self._take()]
            is_written = self._database.guarded(list(self._conditions), commands, when_full=True)
        except RedisError:  # the write may have been made, and only its answer lost
            keys = []
            raise
        finally:
            if not is_written:
                self._discard(keys)
        return is_written

    def _write_ahead(self, portion: _Portion) -> None:
        """Not through the script, which would copy each value twice more."""
        transaction = self._database.redis.pipeline()
        for command in (*portion.commands, *(("EXPIRE", key, _UNADMITTED_SECONDS) for key in portion.keys)):
            transaction.execute_command(*command)
        transaction.execute()

    def _room(self, ahead: int) -> Command:
        """The bytes that were written `ahead` are in the store, and not yet charged to their owner."""
        needed = self._stored + self._promised - ahead
        return room.require(needed, self.owner, self._share and self._share - ahead)

    def _take(self) -> list[Command]:
        commands = [arguments for arguments, _ in self.pipeline.command_stack]
        self.pipeline.command_stack.clear()
        return commands

    def _discard(self, keys: Sequence[str]) -> None:
        with contextlib.suppress(RedisError):  # then they expire
            self._database.atomically(("UNLINK", *some) for some in _in_groups(keys))


def _joined(commands: Sequence[Command]) -> Iterator[Command]:
    """Those that add to the same key, as a few long ones."""
    additions: dict[tuple[str, str], list[Any]] = {}
    for command in commands:
        if command[0] in _JOINABLE:
            additions.setdefault((command[0], command[1]), []).extend(command[2:])
        else:
            yield command
    for start, items in additions.items():
        yield from ((*start, *some) for some in _in_groups(items))


def _in_groups(items: Sequence[Any]) -> Iterator[Sequence[Any]]:
    return (items[start : start + _MOST_ARGUMENTS] for start in range(0, len(items), _MOST_ARGUMENTS))
