"""Programs that some tests need, and that CI must have."""

import os
import shutil

import pytest


def require(program, package=None):
    """Its path. Without it a test skips, except in CI, where a skip would hide that nothing was tested."""
    if not (path := shutil.which(program)):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(
            f"needs {program}: apt-get install {package or program}"
        )
    return path
