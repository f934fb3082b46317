"""How our own processes are started, and tied to their parent."""

import ctypes
import os
import sys

_PR_SET_PDEATHSIG = 1


def python_module(name: str) -> list[str]:
    """-P keeps the working folder off the path, where a user's `app` or `core` would shadow ours."""
    return [sys.executable, "-P", "-m", name]


def numerics_environment(threads: int) -> dict[str, str]:
    """BLAS threads; and a heap that keeps freed arrays, which would otherwise be paged in anew each step."""
    names = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
    heap = {"MALLOC_MMAP_THRESHOLD_": str(32 * 2**20), "MALLOC_TRIM_THRESHOLD_": str(128 * 2**20)}
    return {**dict.fromkeys(names, str(threads)), **heap}


def die_with_parent(parent: int, signal_number: int) -> None:
    """On Linux, asks for a signal when the parent dies. Elsewhere an orphaned horse is only fenced."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal_number))
    if os.getppid() != parent:
        os._exit(1)
