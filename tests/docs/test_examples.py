"""The examples in the README and the docs run, and their links lead somewhere."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from ldp_aimd_services.config import read_agent, read_pools, read_scenario
from tests.docs.pages import FENCE, PAGES, TUTORIALS, blocks
from tests.support.programs import need
from tests.support.scenarios import EXAMPLES
from tests.support.services import Service, default_ports


@pytest.fixture
def aggregator(tmp_path):
    with Service("serve", shutil.copy(EXAMPLES / "pools.toml", tmp_path), "--fresh") as service:
        yield service


@pytest.mark.slow
@pytest.mark.parametrize("code", blocks("python"))
def test_a_python_example_runs(code, aggregator, tmp_path):
    program = tmp_path / "example.py"
    program.write_text(code.replace("127.0.0.1:7070", aggregator.address))
    done = subprocess.run(
        [sys.executable, program], cwd=tmp_path, capture_output=True, text=True, timeout=200
    )
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.slow
@pytest.mark.parametrize("text", blocks("sh", "ldp-aimd ") + blocks("console", "$ ldp-aimd "))
def test_a_shell_example_runs(text, tmp_path):
    """Those that build, install or need a cluster are left to `make check-install` and tests/deploy."""
    if "curl" in text:
        need("curl")
    commands = re.findall(r"^\$ (.*)", text, re.M) or text.splitlines()
    # What would run for minutes, or until Ctrl-C, is cut short.
    script = re.sub(r"(reproduce|--watch)\b", r"\1 --steps 400", "\n".join(commands))
    shutil.copytree(EXAMPLES, tmp_path / "examples", ignore=shutil.ignore_patterns("*.ledger*"))
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    ports = default_ports() if "serve" in text else contextlib.nullcontext()
    with ports, (tmp_path / "output").open("w+") as output:
        ending = "\nfor job in $(jobs -p); do kill $job; wait $job; done"
        options = {"cwd": tmp_path, "env": environment, "stdout": output, "stderr": output}
        with subprocess.Popen(["bash", "-ec", script + ending], start_new_session=True, **options) as shell:
            try:
                shell.wait(400)
            finally:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(shell.pid, signal.SIGKILL)
        output.seek(0)
        printed = output.read()
    assert shell.returncode == 0 and "Traceback" not in printed, printed


@pytest.mark.parametrize("text", blocks("toml"))
def test_a_toml_example_is_a_valid_file(text, tmp_path):
    keys, file = tomllib.loads(text), tmp_path / "example.toml"
    file.write_text(text)
    (tmp_path / "units.csv").write_text(blocks("csv")[0].values[0])
    read = (
        read_scenario if keys.keys() & {"agents", "table"} else read_pools if "pools" in keys else read_agent
    )
    assert read(file)


def test_every_link_leads_to_a_file_and_a_heading():
    broken = []
    for page in *PAGES, *TUTORIALS:
        for target in re.findall(r"\]\((?!https?:)([^)]+)\)", FENCE.sub("", page.read_text())):
            path, _, anchor = target.partition("#")
            file = page.parent / path if path else page
            if not file.exists():
                broken.append((page.name, target))
            elif anchor:
                headings = re.findall(r"^#+ (.*)$", file.read_text(), re.M)
                if anchor not in [
                    re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings
                ]:
                    broken.append((page.name, target))
    assert not broken
