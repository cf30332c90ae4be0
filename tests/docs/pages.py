"""The manual's pages, and the examples in them."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.scenarios import EXAMPLES, ROOT
from tests.support.services import default_ports

TUTORIALS = sorted(ROOT.glob("docs/tutorials/*.md"))
PAGES = [ROOT / "README.md", *sorted(set(ROOT.glob("docs/**/*.md")) - set(TUTORIALS))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.M | re.S)


def blocks(language, start="", pages=PAGES):
    return [
        pytest.param(match[2], id=f"{page.name}:{text.count(chr(10), 0, match.start()) + 1}")
        for page in pages
        for text in [page.read_text()]
        for match in FENCE.finditer(text)
        if match[1] == language and match[2].startswith(start)
    ]


def run_in_a_shell(script, folder):
    """Returns what it printed. Jobs that it leaves are stopped, and must end well."""
    shutil.copytree(EXAMPLES, folder / "examples", ignore=shutil.ignore_patterns("*.ledger*"))
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    ports = default_ports() if re.search("serve|gateway|run.py", script) else contextlib.nullcontext()
    with ports, (folder / "output").open("w+") as output:
        ending = "\nfor job in $(jobs -p); do kill $job; wait $job; done"
        options = {"cwd": folder, "env": environment, "stdout": output, "stderr": output}
        with subprocess.Popen(["bash", "-ec", script + ending], start_new_session=True, **options) as shell:
            try:
                shell.wait(400)
            finally:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(shell.pid, signal.SIGKILL)
        output.seek(0)
        printed = output.read()
    assert shell.returncode == 0 and "Traceback" not in printed, printed
    return printed
