"""Builds an FMU's binaries with the compilers that are at hand."""

import logging
import os
import platform
import shutil
import signal
import subprocess
import sys
from functools import partial
from importlib.util import find_spec
from pathlib import Path

from worker.fmu.unit import shipped
from worker.folders import own_folder
from worker.processes import die_with_parent

_ZIG_TARGETS = {  # by FMI's names of the platforms
    "linux64": "x86_64-linux-gnu.2.17",
    "win64": "x86_64-windows-gnu",
    "darwin64": "x86_64-macos",
    "aarch64-linux": "aarch64-linux-gnu.2.17",
    "aarch64-darwin": "aarch64-macos",
}
_MATH = "sin cos tan asin acos atan sinh cosh tanh exp log log10 sqrt floor pow fmod"  # as in functions.c
_SECONDS = 300  # for one command, so that a stuck compiler cannot hold a worker for ever
log = logging.getLogger(__name__)


def suffix(folder: str) -> str:
    return ".dll" if folder == "win64" else ".dylib" if "darwin" in folder else ".so"


def _commands() -> dict[str, list[list[str]]]:
    """For each platform, those that build model.c as `binary`."""
    if find_spec("ziglang"):
        return {folder: _zig_commands(target) for folder, target in _ZIG_TARGETS.items()}
    machine = platform.machine().replace("arm64", "aarch64")
    own = f"{sys.platform}64" if machine == "x86_64" else f"{machine}-{sys.platform}"
    compiler = next(filter(None, map(shutil.which, ("cc", "gcc", "clang"))), None)
    flags = "-std=c99", "-O3", "-DDISABLE_PREFIX", "-shared", "-fPIC"
    return {own: [[compiler, *flags, "-o", "binary", "model.c", "-lm"]]} if compiler else {}


def _zig_commands(target: str) -> list[list[str]]:
    """Zig takes a minute to build Windows' C library. So that binary imports the system's mathematics."""
    zig = [sys.executable, "-m", "ziglang"]
    build = [
        *(
            *zig,
            "build-lib",
            "-dynamic",
            "-target",
            target,
            "-O",
            "ReleaseFast",
            "-fstrip",
            "-fno-compiler-rt",
        ),
        *("-femit-bin=binary", "--cache-dir", "cache", "--global-cache-dir", "cache", "-DDISABLE_PREFIX"),
    ]
    if "windows" not in target:
        return [[*build, "-lc", "-cflags", "-O3", "-fno-math-errno", "--", "model.c"]]
    sources = "-cflags", "-O3", "-ffreestanding", "--", "model.c", "freestanding.c", "math.lib"
    return [
        [*zig, "dlltool", "-m", "i386:x86-64", "-d", "math.def", "-l", "math.lib"],
        [*build, "-fentry=_DllMainCRTStartup", *sources],
    ]


def binaries(source: str) -> dict[str, bytes]:
    """By platform. One that does not build is left out, as the FMU still has its source."""
    built, imports = {}, "\n".join(["LIBRARY ucrtbase.dll", "EXPORTS", *_MATH.split(), ""])
    files = {"model.c": source, "freestanding.c": shipped("freestanding.c"), "math.def": imports}
    with own_folder("fmu") as folder:
        for name, text in files.items():
            Path(folder, name).write_text(text)
        environment = {"PATH": os.environ.get("PATH", os.defpath), "HOME": str(folder), "TMPDIR": str(folder)}
        environment["PYTHONPATH"] = os.pathsep.join(sys.path)  # on which Zig was found
        for name, commands in _commands().items():
            try:
                for command in commands:
                    subprocess.run(
                        command,
                        cwd=folder,
                        env=environment,
                        capture_output=True,
                        timeout=_SECONDS,
                        check=True,
                        preexec_fn=partial(die_with_parent, os.getpid(), signal.SIGKILL),
                    )
                built[name] = Path(folder, "binary").read_bytes()
            except (OSError, subprocess.SubprocessError) as error:
                log.warning("An FMU has no binary for %s: %s", name, getattr(error, "stderr", None) or error)
    return built
