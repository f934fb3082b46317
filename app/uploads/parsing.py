"""Parses uploads in a process of their own, so that no file can block or crash the API."""

import asyncio
import contextlib
import errno
import json
import os
import shutil
from collections.abc import AsyncIterator, Sequence
from pathlib import Path
from typing import IO, Any

from starlette.concurrency import run_in_threadpool

from core.errors import InputError
from worker.folders import own_folder
from worker.processes import numerics_environment, python_module
from worker.settings import PREFIX

_SECONDS = 600  # ample for the largest upload as text; it ends a parser that hangs
_slots = asyncio.Semaphore(2)


@contextlib.asynccontextmanager
async def _own_folder() -> AsyncIterator[Path]:
    with own_folder("upload") as folder:
        try:
            yield folder
        finally:  # gigabytes take too long for the event loop
            await run_in_threadpool(shutil.rmtree, folder, ignore_errors=True)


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
