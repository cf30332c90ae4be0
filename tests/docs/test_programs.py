import contextlib
import http.client
import re
import shutil
import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import yaml
from pytest import approx

from tests.support.services import Metrics, Service, default_ports, free_address, get, until

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parents[2] / "examples"


def serve(folder, file):
    return Service("serve", shutil.copy(EXAMPLES / file, folder), "--fresh")


@contextlib.contextmanager
def web_service(aggregator, *arguments):
    address = free_address()
    flags = ["--aggregator", aggregator.address, "--port", address.partition(":")[2]]
    with subprocess.Popen([sys.executable, EXAMPLES / "web_service.py", *arguments, *flags]) as process:
        try:
            until(lambda: get(f"http://{address}/metrics")[0] == 200)
            yield address
        finally:
            process.terminate()


@contextlib.contextmanager
def traffic(address):
    def ask():
        while running:
            with contextlib.closing(http.client.HTTPConnection(address, timeout=60)) as connection:
                connection.request("POST", "/ask", "word " * 400)
                statuses.append(connection.getresponse().status)

    running, statuses = True, []
    with ThreadPoolExecutor(4) as threads:
        callers = [threads.submit(ask) for _ in range(4)]
        try:
            yield
            until(lambda: 200 in statuses)
        finally:
            running = False
    assert [caller.result() for caller in callers] == [None] * 4


def test_web_services_split_the_quota_by_weight(tmp_path):
    def used(address):
        metrics = Metrics(get(f"http://{address}/metrics")[1])
        taken, refunded = (
            metrics(f"ldp_aimd_agent_{name}_total", resource="tokens") for name in ("taken", "refunded")
        )
        return (taken or 0) - (refunded or 0)

    with (
        serve(tmp_path, "quota.toml") as aggregator,
        web_service(aggregator, "search", "--weight", "3") as search,
        web_service(aggregator, "reports") as reports,
        traffic(reports),
    ):
        until(lambda: used(reports) > 100_000)
        with traffic(search):
            until(lambda: used(search) > 40_000)  # by when what was left of the burst has gone
            before = used(search), used(reports)
            until(lambda: used(search) > before[0] + 100_000)
            assert (used(search) - before[0]) / (used(reports) - before[1]) == approx(3, rel=0.15)


def test_chargers_fill_every_car_within_the_transformers_limit(tmp_path):
    with serve(tmp_path, "transformer.toml") as aggregator:
        command = [sys.executable, EXAMPLES / "chargers.py", "--aggregator", aggregator.address]
        output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    totals = [float(total) for total in re.findall(r"([\d.]+) kW ", output)]
    assert 29 < max(totals) <= 30
    cars = re.findall(r"([\d.]+) of (\d+) kWh", output)
    assert len(cars) == 4 and all(float(charged) == float(needs) for charged, needs in cars), output


@pytest.mark.parametrize(("noise", "least_epsilon"), [("gaussian", 3), ("laplace", 4)])
def test_the_papers_system_runs_from_one_command(noise, least_epsilon):
    with default_ports():
        command = [sys.executable, EXAMPLES / "paper/run.py", "--noise", noise, "--steps", "400"]
        run = subprocess.run(command, capture_output=True, text=True, timeout=500)
    assert (run.returncode, run.stderr) == (0, "")
    last = run.stdout.rpartition("After")[2]
    assert float(re.search(r"averages are ([\d.]+)%", last)[1]) < 35
    spent = [float(each) for each in re.findall(r"(?m)^  a\d .* ([\d.]+)$", last)]
    assert len(spent) == 6 and min(spent) > least_epsilon
    assert re.search(r"([\d,]+) broadcast, .* m x K = 2 x [\d,]+ = \1\n", last)
    assert re.search(r" ([\d,]+) in answers; those bits need \1\n", last)


def test_the_papers_scenario_its_agents_files_and_its_chart_values_agree():
    scenario = tomllib.loads((EXAMPLES / "paper.toml").read_text())
    values = yaml.safe_load((EXAMPLES.parent / "k8s/examples/paper.yaml").read_text())
    for pools in tomllib.loads((EXAMPLES / "paper/pools.toml").read_text()), values:
        assert scenario["pools"]["paper"].items() <= pools["pools"]["paper"].items()
    for agent in scenario["agents"]:
        whole = agent | scenario["agent_defaults"] | {"pool": "paper"}
        assert tomllib.loads((EXAMPLES / f"paper/{agent['name']}.toml").read_text()) == whole
        assert values["agentDefaults"]["config"] | values["agents"][agent["name"]]["config"] == whole
