"""`demo` and `simulate`."""

import os
import pty
import subprocess

import pytest

from tests.support.scenarios import EXAMPLES, paper_file, run_json
from tests.support.services import COMMAND, cli
from tests.support.wasteful import PADS, RESTATES, changed_command

COMING_AND_GOING = """
[pools.p]
kind = "supply"
resources.x = { capacity = 100 }

[agent_defaults]
privacy = "none"

[[agents]]
name = "[bold]$early^$"
cost = "(200 - x)^2"
join = 10
leave = 150

[[agents]]
name = "many"
cost = "(50 - x)^2"
count = 3
join = 100

[[agents]]
name = "late"
cost = "(50 - x)^2"
join = 200

[[changes]]
step = 250
capacity = { x = 80 }

[[changes]]
step = 300
agent = "late"
max = { x = 5 }
"""


@pytest.mark.slow
def test_without_noise_demo_and_simulate_give_the_same_numbers(tmp_path):
    file = paper_file(tmp_path, '"none"')
    assert run_json("demo", file, "--steps", 1500) == run_json("simulate", file, "--steps", 1500)


@pytest.mark.slow
@pytest.mark.parametrize(("case", "capacity"), [("case30_as", 283.4), ("case24_ieee_rts", 2850)])
def test_a_dispatch_case_gives_the_same_result_through_demo_and_simulate(data, case, capacity):
    arguments = data / "dispatch" / f"{case}.csv", "--capacity", capacity, "--steps", 300
    result = run_json("demo", *arguments)
    assert result == run_json("simulate", *arguments)
    assert result["cost_gap"] < 0.01 and result["peak_use"]["load"] <= 1


@pytest.mark.slow
def test_three_generators_reach_their_published_optimum_over_grpc(tmp_path):
    file = tmp_path / "generators.toml"
    file.write_text(
        f'table = "{EXAMPLES / "generators.csv"}"\n[pools.grid]\nkind = "load"\nrule = "paper"\n'
        "resources.load = { capacity = 850, alpha = 0.5, beta = 0.7, gamma = 0.2 }\n"
    )
    result = run_json("demo", file, "--steps", 10_000)
    assert 0 <= result["cost_gap"] < 0.005 and result["peak_use"]["load"] <= 1
    optimum = [each["optimum"]["load"] for each in result["agents"].values()]
    assert optimum == pytest.approx([393.2, 334.6, 122.2], abs=0.05)


def test_the_papers_experiment_runs_over_grpc_with_live_noise():
    first, second = (run_json("demo", EXAMPLES / "paper.toml", "--steps", 300) for _ in range(2))
    assert first["broadcast_bits"] == 600 and max(first["peak_use"].values()) <= 1
    assert all(each["epsilon_spent"] > 1 for each in first["agents"].values())
    assert first["agents"]["a1"]["grant"] != second["agents"]["a1"]["grant"]


@pytest.mark.slow
@pytest.mark.parametrize("command", ["demo", "simulate"])
def test_scheduled_changes_are_played(tmp_path, command):
    file = tmp_path / "scenario.toml"
    file.write_text(COMING_AND_GOING)
    result = run_json(command, file, "--steps", 600)
    grants = {name: each["grant"]["x"] for name, each in result["agents"].items()}
    assert grants == pytest.approx({"many-1": 25, "many-2": 25, "many-3": 25, "late": 5}, rel=0.01)
    assert result["capacity"] == {"x": 80} and result["steps"] == 600 and result["peak_use"]["x"] <= 1


@pytest.mark.slow
def test_names_stay_text_in_the_table_and_the_plot(tmp_path):
    file, plot = tmp_path / "scenario.toml", tmp_path / "run.svg"
    file.write_text(COMING_AND_GOING)
    done = cli("simulate", file, "--steps", 120, "--plot", plot)
    assert "[bold]$early^$" in done.stdout and "m x K = 1 x 120 = 120" in done.stdout
    assert "[bold]$early^$" in plot.read_text()


def test_a_terminal_gets_a_progress_bar():
    screen, terminal = pty.openpty()
    command = [*COMMAND, "simulate", EXAMPLES / "paper.toml", "--steps", "100", "--json"]
    subprocess.run(
        command, stderr=terminal, stdout=subprocess.DEVNULL, env=os.environ | {"TERM": "xterm"}, check=True
    )
    assert b"steps" in os.read(screen, 65536)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ("pass", None),
        (
            "broadcast.pack = lambda bits, pack=broadcast.pack: pack(bits) * 2",
            "bits, which is more than m x K",
        ),
        (PADS, "bytes, which is more than m x K bits need"),
        (RESTATES, "bytes, which is more than m x K bits need"),
    ],
)
def test_the_demo_fails_if_agents_receive_more_than_m_times_k_bits_need(change, complaint):
    command = [*changed_command(change), "demo", EXAMPLES / "paper.toml", "--steps", "50"]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == (2 if complaint else 0), run.stderr
    assert complaint in run.stderr if complaint else "those bits need" in run.stdout
