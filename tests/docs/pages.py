"""The manual's pages, and the examples in them."""

import contextlib
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.scenarios import EXAMPLES, ROOT
from tests.support.services import default_ports

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.M | re.S)
FILE_NAME = re.compile(r"# (\S+\.\w+)\n")  # the first line of a block that the reader saves
# A job may end by the signal, which is status 143, or may have been killed by the reader.
STOP_JOBS = "for job in $(jobs -p); do if kill $job; then wait $job || [ $? = 143 ]; fi; done"


def blocks(language, start=""):
    return [
        pytest.param(match[2], id=f"{page.name}:{text.count(chr(10), 0, match.start()) + 1}")
        for page in PAGES
        for text in [page.read_text()]
        for match in FENCE.finditer(text)
        if match[1] == language and match[2].startswith(start)
    ]


def sections_with_commands():
    """Returns the text of each, by names such as "sites: Real chargers"."""
    return {
        f"{page.stem}: {section.splitlines()[0]}": section
        for page in PAGES
        for section in page.read_text().split("\n## ")
        if "```sh\n" in section
    }


def follow(section, folder):
    """Saves the files, runs the commands, and waits for each single line of output, as a reader would."""
    commands = []
    for language, text in FENCE.findall(section):
        if language == "sh":
            commands.append(f"seen=$(wc -l < output)\n{text}")
        elif name := FILE_NAME.match(text):
            (folder / name[1]).write_text(text)
        elif language == "text" and text.count("\n") == 1:
            line = shlex.quote(text.strip())
            commands.append(f"until tail -n +$((seen + 1)) output | grep -qF {line}; do sleep 0.2; done\n")
    return run_in_a_shell("".join(commands), folder)


def run_in_a_shell(script, folder):
    """Returns what it printed. Jobs that it leaves are stopped, and must end well."""
    shutil.copytree(EXAMPLES, folder / "examples", ignore=shutil.ignore_patterns("*.ledger*", "*.db"))
    (folder / "monitoring").symlink_to(ROOT / "monitoring")
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    ports = default_ports() if re.search("serve|gateway|run.py", script) else contextlib.nullcontext()
    with ports, (folder / "output").open("a") as output:
        options = {"cwd": folder, "env": environment, "stdout": output, "stderr": output}
        command = ["bash", "-ec", f"{script}\n{STOP_JOBS}"]
        with subprocess.Popen(command, start_new_session=True, **options) as shell:
            try:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    shell.wait(400)
            finally:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(shell.pid, signal.SIGKILL)
    printed = (folder / "output").read_text()
    assert shell.returncode == 0 and "Traceback" not in printed, printed
    return printed
