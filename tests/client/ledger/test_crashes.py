"""A live agent and its ledger, through kills, restarts and failures."""

import json
import random
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

from ldp_aimd import Agent, LedgerError
from ldp_aimd._ledger.ledger import read
from tests.client.ledger.observer import observer
from tests.core.privacy.mechanisms import budget

EVENT = {"scope": "event", "epsilon": 0.5, "delta": 1e-5, "sensitivity": 1}
RENEWED = {"epsilon": 3, "delta": 1e-5, "sensitivity": 1, "renew": "1ms"}


def charged(ledger):
    """The precision of all the releases in a ledger: the sum of 1 / scale, squared for Gaussian noise."""
    records = read(ledger).values() if ledger.exists() else ()
    return sum(
        tally.unit_squares if mechanism == "gaussian" else tally.unit_ratios
        for record in records
        for (_, mechanism), tally in record.account.total.items()
    )


def agent_of(address, ledger, cost="a^2 + b^2", name="agent", **settings):
    privacy = budget(ledger=ledger, **settings)
    return Agent(address, pool="pool", name=name, cost=cost, resources=["a", "b"], privacy=privacy)


@pytest.mark.slow
def test_after_a_hundred_kills_the_ledger_never_shows_less_than_was_released(tmp_path):
    rng, turn = random.Random(1), threading.Lock()
    ledger = tap = None
    released, short, heard = 0.0, [], []

    def see(request):
        nonlocal released
        with turn:
            # The agent waits for its answer, so this report may depend on every release in the tap.
            if request.HasField("hello"):
                heard.append(request.hello.session)
            elif request.HasField("report") and len(heard) == 1:
                released = np.fromfile(tap).sum()
                if charged(ledger) < (before + released) * (1 - 1e-9):
                    short.append(kill)
        return True

    kills_after_a_release = kills_before_a_report = 0
    nursery = [sys.executable, str(Path(__file__).with_name("nursery.py"))]
    with subprocess.Popen(nursery, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as agents:
        longest = 0.15
        for kill in range(100):
            ledger, tap = tmp_path / f"{kill // 10}.ledger", tmp_path / f"{kill}.tap"
            tap.touch()
            before, released = charged(ledger), 0.0
            heard.clear()
            settings = (EVENT if kill % 2 else RENEWED) | {"ledger": str(ledger)}
            # Leaving this block waits for the last report to be seen.
            with observer("paper" if kill % 4 == 1 else "adaptive", see) as address:
                print(
                    json.dumps([rng.uniform(0, longest), address, str(tap), settings]),
                    file=agents.stdin,
                    flush=True,
                )
                assert int(agents.stdout.readline()) == -signal.SIGKILL
            assert (
                (before + released) * (1 - 1e-9)
                <= charged(ledger)
                <= (before + np.fromfile(tap).sum()) * (1 + 1e-9)
            )
            kills_after_a_release += released > 0
            kills_before_a_report += np.fromfile(tap).sum() > released
            # However fast the machine, most kills should come while the agent is releasing.
            longest *= 0.93 if released else 1.15
    print(
        f"{kills_after_a_release} kills after a release was sent, {kills_before_a_report} before its report"
    )
    assert not short
    assert kills_after_a_release > 30


def run(agent_at, steps):
    """The reports of an agent that takes part in so many steps and leaves."""
    reports, done = [], threading.Event()

    def see(request):
        if request.HasField("report"):
            reports.append(list(request.report.demand))
        if len(reports) > steps:
            done.set()
        return not done.is_set()

    with observer("adaptive", see) as address, agent_at(address):
        assert done.wait(60)
    return reports


def test_a_restarted_spent_agent_keeps_its_share_and_never_reads_its_cost(tmp_path):
    def gradient(shares):
        return {name: 2 * share for name, share in shares.items()}

    ledger, reads = tmp_path / "ledger", []
    first = run(lambda address: agent_of(address, ledger, gradient, releases=1), 30)
    spent = charged(ledger)
    second = run(lambda address: agent_of(address, ledger, reads.append, "renamed", releases=50), 100)
    assert second[0] == first[-1] != first[0]
    assert charged(ledger) == spent > 0
    assert not reads


def test_an_agent_with_a_damaged_or_busy_ledger_neither_reads_its_cost_nor_says_hello(tmp_path):
    hellos, reads = [], []
    (tmp_path / "damaged").touch()

    def see(request):
        hellos.extend([request.hello.name] if request.HasField("hello") else [])

    with observer("adaptive", see) as address, agent_of(address, tmp_path / "busy", name="holder"):
        for name, message in ("damaged", "damaged"), ("busy", "in use"):
            with pytest.raises(LedgerError, match=message):
                agent_of(address, tmp_path / name, reads.append).start()
    assert (hellos, reads) == (["holder"], [])


def test_a_release_that_cannot_be_charged_is_never_reported(tmp_path):
    ledger, late, reads = tmp_path / "ledger", [], []

    def cost(shares):
        ledger.unlink(missing_ok=True)
        reads.append(shares)
        return shares

    def see(request):
        late.extend([request] if reads and request.HasField("report") else [])
        return True

    with observer("adaptive", see) as address:
        agent = agent_of(address, ledger, cost)
        with pytest.raises(LedgerError), agent:
            list(agent.changes())
    assert reads
    assert not late
    assert not ledger.exists()
