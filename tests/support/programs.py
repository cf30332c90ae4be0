"""Outside programs that tests run."""

import os
import shutil
import sys
from pathlib import Path

import pytest


def need(program):
    """The program's path. Without it a test skips on a user's machine, and fails in CI."""
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])
    path = shutil.which(program, path=search)
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{program} is not installed")
    return path
