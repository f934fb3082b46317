"""How our own processes are started, and tied to their parent."""

import contextlib
import ctypes
import os
import sys
from pathlib import Path

_PR_SET_PDEATHSIG = 1  # from linux/prctl.h
_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
# A heap that keeps large freed blocks, which would otherwise be paged in anew at each use.
HEAP_ENVIRONMENT = {"MALLOC_MMAP_THRESHOLD_": str(32 * 2**20), "MALLOC_TRIM_THRESHOLD_": str(128 * 2**20)}


def python_module(name: str) -> list[str]:
    """-P keeps the working folder off the path, where a user's `app` or `core` would shadow ours."""
    return [sys.executable, "-P", "-m", name]


def numerics_environment(threads: int) -> dict[str, str]:
    return {**dict.fromkeys(_THREAD_VARIABLES, str(threads)), **HEAP_ENVIRONMENT}


def threads_in_environment() -> int | None:
    """The fewest threads that any of the usual variables allows. OpenMP's may be a list, such as 4,2."""
    values = (os.environ.get(name, "").partition(",")[0].strip() for name in _THREAD_VARIABLES)
    return min((int(value) for value in values if value.isdecimal() and int(value)), default=None)


def give_way() -> None:
    """The API and Redis come first for the processor, and last when the kernel must kill for memory."""
    os.nice(5)
    with contextlib.suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("1000")


def release_free_memory() -> None:
    """Hands the heap's free pages back to the system, where the C library can."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def die_with_parent(parent: int, signal_number: int) -> None:
    """On Linux, asks for a signal when the parent dies. Elsewhere an orphaned horse is only fenced."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal_number))
    if os.getppid() != parent:
        os._exit(1)
