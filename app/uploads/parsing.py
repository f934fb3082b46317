"""Parses uploads in a process of their own, so that no file can block or crash the API."""

import asyncio
import contextlib
import errno
import fcntl
import json
import os
import shutil
import tempfile
from collections.abc import AsyncIterator, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

from starlette.concurrency import run_in_threadpool

from core.errors import InputError
from worker.processes import numerics_environment, python_module
from worker.settings import PREFIX

_SECONDS = 600  # ample for the largest upload as text; it ends a parser that hangs
_FOLDER_PREFIX = "romsieve-upload-locked-"  # an earlier release, which may be running here, takes no lock
_slots = asyncio.Semaphore(2)


def remove_abandoned_uploads() -> None:
    """Those of an API that was killed. One that is alive holds a lock on each of its folders."""
    for folder in Path(tempfile.gettempdir()).glob(f"{_FOLDER_PREFIX}*"):
        with contextlib.suppress(OSError), _locked(folder):
            if any(folder.iterdir()):  # an empty one may be about to get its lock
                shutil.rmtree(folder)


@contextlib.contextmanager
def _locked(folder: Path, flags: int = fcntl.LOCK_NB) -> Iterator[None]:
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | flags)
        yield
    finally:
        os.close(descriptor)


@contextlib.asynccontextmanager
async def _own_folder() -> AsyncIterator[Path]:
    with tempfile.TemporaryDirectory(prefix=_FOLDER_PREFIX) as name, _locked(Path(name), flags=0):
        try:
            yield Path(name)
        finally:  # gigabytes take too long for the event loop
            await run_in_threadpool(shutil.rmtree, name, ignore_errors=True)


def _save(files: Sequence[tuple[str, IO[bytes]]], order: dict[str, Any], folder: Path) -> None:
    for number, (_, stream) in enumerate(files):
        with (folder / str(number)).open("wb") as copy:
            shutil.copyfileobj(stream, copy, 2**20)
    (folder / "order.json").write_text(json.dumps({**order, "files": [name for name, _ in files]}))


@contextlib.asynccontextmanager
async def parsed(files: Sequence[tuple[str, IO[bytes]]], **order: Any) -> AsyncIterator[Path]:
    """A folder with what `app.uploads.parser_process` made of the files."""
    async with _own_folder() as folder:
        await run_in_threadpool(_save, files, order, folder)
        environment = {key: value for key, value in os.environ.items() if not key.startswith(PREFIX)}
        async with _slots:
            process = await asyncio.create_subprocess_exec(
                *python_module("app.uploads.parser_process"),
                str(folder),
                str(os.getpid()),
                env=environment | numerics_environment(1),
            )
            try:
                await asyncio.wait_for(process.wait(), _SECONDS)
            except TimeoutError:
                raise InputError(
                    f"Reading the files took over {_SECONDS} s. Save them in a binary format."
                ) from None
            finally:
                if process.returncode is None:
                    process.kill()
        if (folder / "error.json").exists():
            raise InputError(**json.loads((folder / "error.json").read_text()))
        if process.returncode == errno.ENOSPC:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        if process.returncode:
            raise InputError(
                "The reader crashed on these files, which are probably damaged. Save them again."
            )
        yield folder
