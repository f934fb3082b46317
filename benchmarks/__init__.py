"""Measurements for the docs. Run one as `python -m benchmarks.NAME` from the project's root.

Importing this package restarts the interpreter in a worker's environment, with one BLAS thread, so that
a baseline in this process and a job in the service are timed alike.
"""

import os
import sys

from worker.processes import numerics_environment

if not numerics_environment(1).items() <= os.environ.items():
    os.execve(sys.executable, sys.orig_argv, {**os.environ, **numerics_environment(1)})
