"""Builds an FMU's binaries with the compilers that are at hand."""

import logging
import os
import platform
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path

SUFFIXES = {"linux64": ".so", "win64": ".dll", "darwin64": ".dylib"}  # by FMI's names of the platforms
_ZIG_TARGETS = {"linux64": "x86_64-linux-none", "win64": "x86_64-windows-gnu"}
_SECONDS = 120  # for one compilation, so that a stuck compiler cannot hold a request for ever
log = logging.getLogger(__name__)


def _commands() -> dict[str, list[str]]:
    """For each platform, one that builds model.c as `binary`."""
    commands = {}
    if find_spec("ziglang"):
        for name, target in _ZIG_TARGETS.items():
            commands[name] = [
                *(sys.executable, "-m", "ziglang", "build-lib", "-dynamic", "-target", target),
                *("-O", "ReleaseFast", "-fstrip", "-fno-compiler-rt", "-femit-bin=binary"),
                *(["-fentry=_DllMainCRTStartup"] if name == "win64" else []),
                *("--cache-dir", "cache", "--global-cache-dir", "cache"),
                *("-cflags", "-ffreestanding", "-fvisibility=hidden", "--", "model.c", "freestanding.c"),
            ]
    own = {"linux": "linux64", "darwin": "darwin64"}.get(sys.platform)
    compiler = next(filter(None, map(shutil.which, ("cc", "gcc", "clang"))), None)
    if own and compiler and (own not in commands or platform.machine() != "x86_64"):
        commands[own] = [compiler, "-std=c99", "-O2", "-shared", "-fPIC", "-o", "binary", "model.c"]
    return commands


def binaries(sources: Mapping[str, str]) -> dict[str, bytes]:
    """By platform. One that does not build is left out, as the FMU still has its source."""
    built = {}
    with tempfile.TemporaryDirectory(prefix="romsieve-fmu-") as folder:
        for name, text in {**sources, "freestanding.c": shipped("freestanding.c")}.items():
            Path(folder, name).write_text(text)
        for name, command in _commands().items():
            try:
                environment = {"PATH": os.environ.get("PATH", os.defpath), "HOME": folder, "TMPDIR": folder}
                subprocess.run(
                    command, cwd=folder, env=environment, capture_output=True, timeout=_SECONDS, check=True
                )
                built[name] = Path(folder, "binary").read_bytes()
            except (OSError, subprocess.SubprocessError) as error:
                log.warning("An FMU has no binary for %s: %s", name, getattr(error, "stderr", None) or error)
    return built


def shipped(name: str) -> str:
    return files(__package__).joinpath(name).read_text()
