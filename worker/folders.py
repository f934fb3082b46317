"""Temporary folders that can be cleared up after a killed process, since a live one locks its own."""

import contextlib
import fcntl
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

_PREFIX = "romsieve-{}-locked-"  # an earlier release, which may be running here, takes no lock


@contextlib.contextmanager
def own_folder(purpose: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix=_PREFIX.format(purpose)) as name, _locked(Path(name), flags=0):
        yield Path(name)


def remove_abandoned_folders(purpose: str) -> None:
    for folder in Path(tempfile.gettempdir()).glob(f"{_PREFIX.format(purpose)}*"):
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
