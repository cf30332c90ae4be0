"""Work that must not grow with the number of waiting calls or idle agents. It is counted in lines run."""

import sys

from ldp_aimd_core.quota.call import Strand
from tests.quota.cases import Case, Member, Resource, Share, busy
from tests.quota.trial import Trial

TOKENS = {"x": Resource(10_000, 10_000)}


def lines_run(action):
    count = 0

    def trace(*_):
        nonlocal count
        count += 1
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        action()
    finally:
        sys.settrace(before)
    return count


def test_a_call_or_a_refusal_takes_no_more_work_with_thousands_waiting():
    def work(depth):
        trial = Trial(Case(TOKENS, [busy("a", {"x": 2000}, depth=depth)])).run(1)
        return lines_run(lambda: (trial.call("a", {"x": 2000}, timeout=0), trial.run(3)))

    assert work(4800) < 1.2 * work(8)


def test_a_call_takes_no_more_work_among_hundreds_of_busy_teams_with_caps():
    def work(count):
        teams = {f"t{number}": Share(caps={"x": 0.9 / count}) for number in range(count)}
        members = [busy(name, {"x": 10}, depth=2, team=name) for name in teams]
        trial = Trial(Case(TOKENS, members, teams)).run(1.6)
        driver, lines = trial.limiter.root.queue, 0

        def counted(poke=driver.poke):
            nonlocal lines
            lines += lines_run(poke)

        driver.poke = driver._timer._ring = counted
        return trial.run(2) and lines / len(trial.served(start=1.6))

    assert work(200) < 1.5 * work(4)


def test_a_fleets_idle_agents_add_no_work_to_its_steps():
    def work(agents):
        members = [busy(f"a{n}", {"x": 100}, fleet="f") for n in range(10)]
        members += [Member(f"a{n}", fleet="f") for n in range(10, agents)]
        trial = Trial(Case(TOKENS, members)).run(3)
        return lines_run(lambda: trial.run(4))

    assert work(300) < 1.5 * work(10)


def test_calls_do_not_run_to_and_fro_between_two_resources_that_are_equally_scarce(monkeypatch):
    moves, move = [], Strand.move
    monkeypatch.setattr(Strand, "move", lambda *given: moves.append(move(*given)))
    teams = {f"t{number}": Share() for number in range(100)}
    members = [
        busy(name, {"x": 1 + number % 19, "s": 1}, depth=2, duration=0.1, team=name)
        for number, name in enumerate(teams)
    ]
    trial = Trial(Case({"x": Resource(5000, 100), "s": Resource(50, 50, per=0)}, members, teams)).run(3)
    assert 0 < len(moves) <= len(trial.records)
