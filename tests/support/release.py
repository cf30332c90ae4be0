"""Fixtures: the releases, installed from the repository's own history."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.programs import need

SECOND = "a247fa2"


@pytest.fixture(scope="session")
def second_release(tmp_path_factory):
    """It is the first with quota pools and devices."""
    return _installed(SECOND, tmp_path_factory.mktemp(SECOND))


def _installed(commit, folder):
    """An environment in which this Python imports that release."""
    archive, site = folder / "source.tar.gz", folder / "site"
    export(commit, archive)
    install = ["install", "--quiet", "--no-index", "--no-deps", "--no-build-isolation", "--target", site]
    subprocess.run([sys.executable, "-m", "pip", *install, archive], check=True)
    environment = os.environ | {"PYTHONPATH": str(site)}
    where = "import ldp_aimd as a, ldp_aimd_core as b, ldp_aimd_services as c; print(a, b, c)"
    assert (
        subprocess.check_output([sys.executable, "-c", where], env=environment, text=True).count(str(site))
        == 3
    )
    return environment


def export(commit, archive):
    command = [need("git"), "archive", "--prefix=source/", "--output", archive, commit]
    if subprocess.run(command, cwd=Path(__file__).parents[2]).returncode:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"this copy's history lacks {commit}")
