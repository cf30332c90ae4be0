"""Spin searches every state of protocol.pml."""

import re
import subprocess
from pathlib import Path

import pytest

from tests.support.programs import need

pytestmark = pytest.mark.slow

MODEL = Path(__file__).with_name("protocol.pml")


def search(folder, order, *defines):
    flags = [f"-D{name}" for name in defines]
    subprocess.run([need("spin"), *flags, "-a", MODEL], cwd=folder, check=True)
    build = [need("gcc"), "-O1", "-w", order, "-DNOREDUCE", "-DMEMLIM=2048", "-o", "pan", "pan.c"]
    subprocess.run(build, cwd=folder, check=True)
    return subprocess.run([folder / "pan", "-m3000000"], cwd=folder, capture_output=True, text=True).stdout


@pytest.mark.parametrize("relay", [0, 1])
def test_the_grants_fit_in_every_state(tmp_path, relay):
    report = search(tmp_path, "-DSAFETY", f"RELAY={relay}")
    assert "errors: 0" in report and "not completed" not in report and "too small" not in report, report[
        -900:
    ]
    assert int(re.search(r"(\d+) states, stored", report)[1]) > 100_000


@pytest.mark.parametrize("switch", sorted(set(re.findall(r"def (NO_\w+)", MODEL.read_text()))))
def test_without_a_safeguard_there_is_a_counterexample(tmp_path, switch):
    relay = "RELAY" in switch or "SUMMED" in switch
    assert "assertion violated" in search(tmp_path, "-DBFS", f"RELAY={relay:d}", switch)
