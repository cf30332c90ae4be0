"""An aggregator that is trained on live agents' reports and on their timing, for each mechanism."""

import logging
import multiprocessing
import tempfile
import time
from dataclasses import replace

import numpy as np

from ldp_aimd import Agent, Budget
from tests.client.ledger.observer import observer

EPSILON, _STEPS = 1, 12
# Its marginal cost is 1 to within rounding, and it takes far longer than `a` to build and to work out.
_LONG = " + ".join(["a", *(f"1e-30*(a + {shift})^{2 + shift / 100}" for shift in range(1, 60))])


def _slow(shares: dict[str, float]) -> dict[str, float]:
    time.sleep(0.02)
    return {"a": 2 * shares["a"] + 31}


_SHIFTED = "a^2 + 30*a", f"a^2 + 30*a + {_LONG}"
# A budget, and two neighbours of which the second is the slower.
CASES = {
    "a sensitivity, Laplace": (Budget(epsilon=EPSILON, sensitivity=1), _SHIFTED),
    "a sensitivity, Gaussian": (
        Budget(epsilon=EPSILON, delta=1e-5, sensitivity=1, mechanism="gaussian"),
        _SHIFTED,
    ),
    "a factor": (Budget(epsilon=EPSILON, factor=1.25), ("16*a^2 + 4*a", f"20*a^2 + 4*a + {_LONG}")),
    "a cost function": (Budget(epsilon=EPSILON, sensitivity=1), (lambda at: {"a": 2 * at["a"] + 30}, _slow)),
}


def _host(case: str, address: str, runs: int) -> None:
    """Run one agent after another, with each neighbour in turn, in a process of their own."""
    logging.getLogger("ldp_aimd").setLevel(logging.ERROR)
    budget, costs = CASES[case]
    with tempfile.TemporaryDirectory() as folder:
        for run in range(runs):
            privacy = replace(budget, ledger=f"{folder}/{run}")
            with Agent(
                address, pool="pool", name="a", cost=costs[run % 2], max={"a": 6}, privacy=privacy
            ) as agent:
                while agent._session.steps < _STEPS and not agent.error:
                    time.sleep(0.05)


def guesses(case: str, runs: int) -> tuple[float, float]:
    """Return how often the observer is right from the reports alone, and from their timing as well."""
    seen: list[list[tuple[float, float]]] = []

    def see(request) -> bool:
        if request.HasField("hello"):
            seen.append([])
        if not request.HasField("leave"):
            seen[-1].append((time.perf_counter(), sum(request.report.demand)))
        return len(seen[-1]) <= _STEPS + 1

    with observer("adaptive", see) as address:
        host = multiprocessing.get_context("spawn").Process(target=_host, args=(case, address, runs + 2))
        host.start()
        host.join()
    # The first two runs pay for imports.
    times, demands = np.array([run[: _STEPS + 1] for run in seen[2:]]).transpose(2, 0, 1)
    # Ranks keep a run that the machine held up from spoiling the training.
    waits = np.diff(times).argsort(axis=0).argsort(axis=0)
    return _right(demands[:, -1:]), _right(np.column_stack([demands[:, -1], waits]))


def _right(rows: np.ndarray) -> float:
    """Fisher's discriminant, tested on each pair of runs after training on all the others."""
    labels, pairs = np.arange(len(rows)) % 2 - 0.5, np.arange(len(rows)) // 2
    rows, right = np.column_stack([rows, np.ones(len(rows))]), 0
    for pair in np.unique(pairs):
        weights = np.linalg.lstsq(rows[pairs != pair], labels[pairs != pair], rcond=None)[0]
        right += np.sum(rows[pairs == pair] @ weights * labels[pairs == pair] > 0)
    return right / len(rows)
