"""`ldp-aimd reproduce`, with short runs."""

import contextlib
import csv
import math
import os
import pty
import subprocess

import numpy as np
import pytest
from matplotlib.image import imread

from ldp_aimd import Budget
from ldp_aimd_services.reproduce.experiment import L2_SENSITIVITY, LAPLACE, gaussian, simulation, with_sigmas
from ldp_aimd_services.reproduce.fitted import FittedLockstep
from ldp_aimd_services.reproduce.lockstep import Lockstep, Setting
from ldp_aimd_services.reproduce.trace import SKIPPED_EVENTS, traces
from tests.support.services import COMMAND, cli

pytestmark = pytest.mark.slow

STEPS = 500
NAMES = [
    "averages",
    "derivatives",
    "sensitivity-l2",
    "rising-noise",
    "cost-ratio-sigma",
    "cost-ratio-epsilon-delta",
    "cost-ratio-by-resource",
    "additive-noise",
    "sensitivity-l1",
    "laplace",
    "communication-cost",
    "lifetime-epsilon",
]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """The folder of one run, and what it showed on a terminal."""
    out = tmp_path_factory.mktemp("reproduce") / "new" / "folder"
    screen, terminal = pty.openpty()
    command = [*COMMAND, "reproduce", "--out", out, "--steps", str(STEPS), "--seed", "7"]
    shown = b""
    with subprocess.Popen(
        command, stdout=terminal, stderr=terminal, env=os.environ | {"TERM": "xterm"}
    ) as run:
        os.close(terminal)
        with contextlib.suppress(OSError):  # how Linux says that the other end has closed
            while chunk := os.read(screen, 65536):
                shown += chunk
    os.close(screen)
    assert run.returncode == 0, shown[-2000:]
    return out, shown.decode()


def column(finished, figure, name, **where):
    with (finished[0] / f"{figure}.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if all(row[key] == str(where[key]) for key in where)]
    assert rows
    return np.array([float(row[name]) for row in rows])


def test_every_figure_is_a_picture_with_its_numbers(finished):
    out, shown = finished
    assert {path.name for path in out.iterdir()} == {f"{n}.{end}" for n in NAMES for end in ("png", "csv")}
    for name in NAMES:
        picture = imread(out / f"{name}.png")
        assert (np.ptp(picture[..., :3], axis=2) > 0.2).mean() > 0.001, f"{name} has no coloured line"
        assert "nan" not in (out / f"{name}.csv").read_text()
    assert "Long runs" in shown
    assert "Warning" not in shown


def test_the_averages_are_the_simulators_own_for_that_seed(finished):
    run = simulation(with_sigmas((20.5, 39.31)), 7)
    run.run(STEPS)
    assert column(finished, "averages", "average", step=STEPS) == pytest.approx(run.average.ravel(), rel=1e-6)
    optimum = column(finished, "averages", "optimum", step=STEPS, resource="r1")
    assert optimum == pytest.approx([0.6930, 0.7594, 1.3352, 0.7511, 0.7543, 0.7070], abs=1e-4)


def test_a_derivative_is_that_of_the_cost_at_the_average(finished):
    x, derivative = (
        column(finished, "derivatives", key, agent="a1", resource="r1") for key in ("average", "derivative")
    )
    assert derivative == pytest.approx(27 * x + 16 * x**3, rel=1e-5)


def test_the_papers_budget_has_the_papers_sigmas(finished):
    for name, sigma in ("sigma_r1", 20.5), ("sigma_r2", 39.31):
        found = column(finished, "cost-ratio-epsilon-delta", name, epsilon=0.2, delta=0.01)
        assert found == pytest.approx(sigma, rel=1e-3)


def test_the_grid_of_sigmas_agrees_with_the_run_that_has_both(finished):
    whole = column(finished, "rising-noise", "cost_ratio", noise="Gaussian 50, 70", step=STEPS)[0]
    assert column(finished, "cost-ratio-sigma", "cost_ratio", sigma_r1=50, sigma_r2=70) == pytest.approx(
        whole
    )


def test_each_resource_has_an_epsilon_and_a_delta_of_its_own(finished):
    def ratio(first, second):
        keys = dict(zip(("epsilon_r1", "delta_r1", "epsilon_r2", "delta_r2"), first + second, strict=True))
        return column(finished, "cost-ratio-by-resource", "cost_ratio", **keys).item()

    runs = [simulation(gaussian(*budget), 7) for budget in [(0.05, 0.3), (1, 0.01)]]
    for run in runs:
        run.run(STEPS)
    paired = np.column_stack([runs[0].average[:, 0], runs[1].average[:, 1]])
    expected = runs[0].scorer.costs.value(paired).sum() / runs[0].scorer.optimum.cost
    assert ratio((0.05, 0.3), (1, 0.01)) == pytest.approx(expected, rel=1e-6)
    assert ratio((1, 0.01), (0.05, 0.3)) != pytest.approx(expected, rel=1e-3)


def test_without_additive_noise_the_run_is_the_papers(finished):
    run = simulation(gaussian(), 7)
    run.run(STEPS)
    plain, noisy = (
        column(finished, "additive-noise", "allocation_error", step=STEPS, seed=7, sigma_over_alpha=size)[1]
        for size in (0, 10)
    )
    assert plain == pytest.approx(run.scorer.score(run.average).misplaced, rel=1e-6) != noisy


def test_runs_in_lockstep_end_exactly_as_each_does_in_the_simulator():
    settings = [Setting(None, 0), Setting(LAPLACE, 1), Setting(gaussian(), 1), Setting(gaussian(0.02), 2)]
    (runs := Lockstep(settings)).run(STEPS)
    for place, (privacy, seed, _) in enumerate(settings):
        (alone := simulation(privacy, seed)).run(STEPS)
        assert np.array_equal(runs.averages[place], alone.average)
        assert np.array_equal(runs.grants[place], alone.grant)
        assert runs.events[place].tolist() == alone.pool.roster.broadcast.events
        assert np.array_equal(runs.epsilon_spent[place], alone.epsilon_spent.max(), equal_nan=True)


@pytest.mark.parametrize("rule", ["paper", "adaptive"])
def test_runs_with_lifetime_budgets_end_in_lockstep_as_each_does_in_the_simulator(rule):
    budgets = (Budget(epsilon=epsilon, delta=1e-5, sensitivity=L2_SENSITIVITY) for epsilon in (1, 10, 100))
    settings = list(map(Setting, budgets, (4, 4, 5)))
    (runs := FittedLockstep(settings, rule)).run(STEPS)
    for place, (privacy, seed, _) in enumerate(settings):
        (alone := simulation(privacy, seed, rule)).run(STEPS)
        assert runs.averages[place] == pytest.approx(alone.average, rel=1e-5)
        assert runs.grants[place] == pytest.approx(alone.grant, rel=1e-3)
        assert runs.epsilon_spent[place] == alone.epsilon_spent.max()


def test_an_increase_is_alpha_plus_noise_of_the_stated_size():
    run = Lockstep([Setting(None, 1, 0.2)])
    run.run(1)
    demands = []
    for _ in range(50):  # the first capacity event is later
        run.run(1)
        demands.append(run.demands[0].copy())
    increases = np.diff(demands, axis=0) / [0.01, 0.0125]
    assert (increases.mean(), increases.std()) == pytest.approx((1, 0.2), abs=0.03)


def test_noise_in_one_resource_leaves_the_other_alone():
    """The grid of sigmas rests on this."""
    runs = [simulation(with_sigmas((1e-9, sigma)), 0) for sigma in (10, 150)]
    for run in runs:
        run.run(STEPS)
    assert runs[0].average[:, 0] == pytest.approx(runs[1].average[:, 0])
    assert runs[0].average[:, 1] != pytest.approx(runs[1].average[:, 1], rel=0.01)


def test_communication_is_the_events_among_m_times_k_bits(finished):
    steps, bits, events, first, second = (
        column(finished, "communication-cost", name)
        for name in ("step", "broadcast_bits", "events", "events_r1", "events_r2")
    )
    assert (bits == 2 * steps).all()
    assert (events == first + second).all()
    assert 0 < events[-1] < bits[-1]


def test_every_method_is_held_to_the_same_total_epsilon(finished):
    for epsilon in 1, 10:
        for method in "adaptive rule, fitted curve", "paper rule, fitted curve":
            spent = column(finished, "lifetime-epsilon", "epsilon_spent", method=method, epsilon=epsilon)
            assert 0 < spent.min() <= spent.max() <= epsilon
        spent = column(
            finished, "lifetime-epsilon", "epsilon_spent", method="paper rule, as printed", epsilon=epsilon
        )
        assert spent.mean() == pytest.approx(epsilon, rel=0.1)


def test_the_sensitivity_is_what_a_plain_loop_finds():
    run, seen = simulation(gaussian(), 3), [np.zeros(6)]
    for _ in range(STEPS):
        run.run(1)
        if run.pool.roster.broadcast.events[1] == len(seen):
            seen.append(run.scorer.costs.marginal(run.average)[:, 1].copy())
    moves = [-math.inf, *np.abs(np.diff(seen, axis=0)).max(axis=1)]
    table = dict(traces({"": gaussian()}, STEPS, 3)[0].sensitivity(L2_SENSITIVITY).by("resource"))["r2"]
    assert table["sensitivity"] == pytest.approx([moves[event] for event in table["event"]])
    assert table["largest_so_far"][-1] == pytest.approx(max(moves[SKIPPED_EVENTS + 1 :]))


@pytest.mark.parametrize(
    ("out", "message"),
    [("file", "is a file"), ("file/below", "not a directory"), ("taken", "cannot replace"), ("", "is empty")],
)
def test_a_bad_folder_is_refused_before_any_work(tmp_path, out, message):
    (tmp_path / "file").touch()
    (tmp_path / "taken" / "lifetime-epsilon.png").mkdir(parents=True)
    before = set(tmp_path.rglob("*"))
    result = cli("reproduce", "--out", out, "--steps", 1_000_000, cwd=tmp_path)
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert message in result.stderr
    assert set(tmp_path.rglob("*")) == before
