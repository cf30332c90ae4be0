"""The measurements that take too long or too many processes to run live. They use the shipped code."""

from collections import Counter
from statistics import fmean

from tests.faults.simulated.teams import CALM, TeamSimulation, Work


def slots(seed, seconds=600):
    """Return the peak of calls in flight, the fraction of 32 slots in use, and what two teams hold.

    Calls last from 1 s to 30 s, and those of one team four times as long as those of another. A replica
    joins and one is killed every minute, and the leader is killed halfway.
    """
    lengths = {"short": (1, 7.5), "long": (4, 30), "mixed": (1, 30)}
    works = [Work(team, {"calls": 1}, 16, seconds) for team, seconds in lengths.items()]
    teams = "teams = { short = {}, long = {}, mixed = {} }"
    pool = TeamSimulation(
        seed, CALM, f"resources.calls = {{ capacity = 32, in_flight = true }}\n{teams}", works * 2
    )
    held = Counter()
    pool.run(1)
    for tick in range(1, seconds * 10):
        pool.run(0.1)
        held += pool.held()
        if tick % 600 == 0:
            victim = pool.members.pop(pool.random.choice(list(pool.members)))
            victim.kill()
            pool.join(victim.work)
        if tick == seconds * 5 + 300:
            pool.leader.kill()
    return (
        32 * pool.promises.peaks["calls"],
        held.total() / 32 / tick,
        (held["short"] / tick, held["long"] / tick),
    )


def crowd(teams, members, seconds=20):
    """Return the mean wait of ten busy members among so many, and a sentence on the writes to the store."""
    lines = "\n".join(f'teams.t{team} = {{ max = {{ usd = "10%" }} }}' for team in range(teams))
    tokens = "resources.tokens = { capacity = 10000, burst = 1000 }"
    usd = 'resources.usd = { capacity = 5000, resets = "month" }'
    call = {"tokens": 100, "usd": 0.05}
    works = [
        Work(f"t{member % teams}", call, 4 if member < 10 else 0, pause=0.2) for member in range(members)
    ]
    pool = TeamSimulation(0, CALM, f"{tokens}\n{usd}\n{lines}", works)
    pool.run(5)
    first, writes = len(pool.waits), pool.records.writes
    pool.run(seconds)
    waits = pool.waits[first:]
    return fmean(waits), f"{pool.records.writes - writes} writes for {len(waits):,} calls"
