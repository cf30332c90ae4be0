"""What can be said of the image without building it, which `make image-check` does."""

import re
import subprocess
import tomllib

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.deploy.manifests import ROOT
from tests.support.programs import need

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())


def test_the_dockerfile_passes_hadolint():
    result = subprocess.run([need("hadolint"), ROOT / "Dockerfile"], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout


def test_the_locks_pin_every_requirement_by_hash_and_hold_no_address():
    for name, wanted in (
        ("requirements.txt", PROJECT["project"]["dependencies"]),
        ("build-requirements.txt", PROJECT["build-system"]["requires"]),
    ):
        text = (ROOT / "image" / name).read_text()
        assert "/" not in text
        pins = re.findall(r"^([\w.-]+)==(\S+).*\\\n +--hash=sha256:", text, re.MULTILINE)
        assert len(pins) == len(re.findall(r"^\S", text, re.MULTILINE))
        for requirement in map(Requirement, wanted):
            versions = [
                version for package, version in pins if package == canonicalize_name(requirement.name)
            ]
            assert versions and all(v in requirement.specifier for v in versions), f"{requirement}: make lock"
