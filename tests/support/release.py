"""Fixture: the last release, installed from the repository's own history."""

import atexit
import functools
import importlib
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import types
from pathlib import Path

import pytest

from tests.support.programs import need

RELEASE = "db02aef"


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    """An environment in which this Python imports the release."""
    folder = tmp_path_factory.mktemp("release")
    archive, site = folder / "source.tar.gz", folder / "site"
    _export(archive)
    install = ["install", "--quiet", "--no-index", "--no-deps", "--no-build-isolation", "--target", site]
    subprocess.run([sys.executable, "-m", "pip", *install, archive], check=True)
    environment = os.environ | {"PYTHONPATH": str(site)}
    where = "import ldp_aimd as a, ldp_aimd_core as b, ldp_aimd_services as c; print(a, b, c)"
    assert (
        subprocess.check_output([sys.executable, "-c", where], env=environment, text=True).count(str(site))
        == 3
    )
    return environment


@functools.cache
def released_member():
    """What a member of the release is made of, imported here under another name. Its stubs are today's."""
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder)
    _export(archive := folder / "source.tar")
    with tarfile.open(archive) as source:
        for entry in source:
            place = entry.name.replace(
                "source/clients/python/ldp_aimd/_wire", "source/core/ldp_aimd_core/wire"
            )
            if place.startswith("source/core/") and place.endswith(".py"):
                file = folder / place.replace("source/core/ldp_aimd_core", "released")
                file.parent.mkdir(parents=True, exist_ok=True)
                file.write_bytes(source.extractfile(entry).read().replace(b"ldp_aimd_core", b"released"))
    sys.path.append(str(folder))
    modules = (importlib.import_module(f"released.{name}") for name in ("formula", "member", "wire"))
    return types.SimpleNamespace(**{key: value for module in modules for key, value in vars(module).items()})


def _export(archive):
    export = [need("git"), "archive", "--prefix=source/", "--output", archive, RELEASE]
    if subprocess.run(export, cwd=Path(__file__).parents[2]).returncode:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"this copy's history lacks {RELEASE}")
