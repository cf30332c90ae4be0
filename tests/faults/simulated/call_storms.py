"""The storms of quota pools. Each is a function of a seed, and raises if a promise is broken."""

from dataclasses import dataclass, replace

from tests.faults.simulated.teams import FAULTS, FEE, STORM, TeamSimulation, Work

TOKENS = "resources.tokens = { capacity = 600, burst = 100 }\n"
SLOTS = "resources.calls = { capacity = 8, in_flight = true }\n"
USD = 'resources.usd = { capacity = %g, resets = "day" }\n'
TEAMS = "teams = { a = { weight = 3 }, b = { max = { %s } }, c = {} }\n"
POOL = TOKENS + SLOTS + USD + TEAMS % 'usd = "25%%"'
CALL = {"tokens": 20, "calls": 1, "usd": 1}
WORKS = tuple(Work(team, CALL) for team in "aabbc")

# With one long period, so that the store can be audited at the end.
_AUDITED = tuple(fault for fault in FAULTS if fault != "set_clock")
_NO_DEATHS = (*(fault for fault in _AUDITED if fault != "kill_member"), "regroup")
_MIXED = (
    Work("a", CALL, fees=0.02, guests=True),
    Work("a", CALL, fees=0.02, timeout=0),
    Work("b", CALL, fees=0.02, worst_case=True),
    Work("b", CALL, fees=0.02, gives_up=0.1),
    Work("c", CALL, fees=0.02, timeout=0.3, seconds=(0, 3)),
)
_HOLDERS = tuple(Work(team, CALL, fees=0.02, on_expiry="hold") for team in "aabc")


@dataclass(frozen=True)
class CallStorm:
    """Short leases and a fault every second. `needs` are the sources from which calls must have come."""

    pool: str
    works: tuple
    faults: tuple = _AUDITED
    other: str | None = None
    period: float | None = None
    needs: tuple = ("root",)
    aggregators: int = 2

    def run(self, seed, seconds):
        """Afterwards, in the calm, the pool must make calls again."""
        weather = replace(STORM, faults=self.faults, aggregators=self.aggregators)
        pool = TeamSimulation(seed, weather, self.pool, self.works, self.period or 1e9, self.other)
        pool.run(seconds).calm_down()
        before = pool.calls.copy()
        pool.run(self.period or 3)
        assert pool.calls - before, "the pool has stalled"
        if not self.period:
            assert (pool.calls - before).keys() == {work.team for work in self.works}, "a team has stalled"
            pool.audit()
        return pool


CALL_STORMS = {
    "budgets that run out": CallStorm(POOL % 40, WORKS, FAULTS, period=20),
    "worst cases and holders that run out": CallStorm(
        POOL % 150 + FEE,
        (*_HOLDERS, *(replace(each, worst_case=True) for each in WORKS[1::2])),
        FAULTS,
        period=20,
    ),
    "caps": CallStorm(TOKENS + SLOTS + USD % 1e4 + FEE + TEAMS % 'tokens = "20%", calls = 2', _MIXED),
    "every settlement": CallStorm(TOKENS + SLOTS + USD % 1e4 + FEE, _MIXED, _NO_DEATHS),
    "one aggregator": CallStorm(TOKENS + SLOTS + USD % 1e4 + FEE, _MIXED, _NO_DEATHS, aggregators=1),
    "two pools": CallStorm(
        TOKENS + SLOTS + FEE,
        (
            *(replace(each, amounts={**CALL, "lines": 1}) for each in _MIXED),
            Work("c", {"lines": 1, "usd": 1}, callers=2),
        ),
        _NO_DEATHS,
        other=USD % 1e4 + "resources.lines = { capacity = 6, in_flight = true }",
    ),
    "blocks": CallStorm(
        TOKENS + USD % 1e4 + FEE,
        (
            *(Work(team, {"tokens": 1}, 1, (0, 0), 0.02, fees=0.02) for team in "aabc"),
            Work("c", {"tokens": 50, "usd": 1}, 4, pause=3),
        ),
        _NO_DEATHS,
        needs=("root", "block"),
    ),
    "holders": CallStorm(
        TOKENS + SLOTS + USD % 1e5 + FEE, (*_HOLDERS, WORKS[0]), _NO_DEATHS, needs=("hold",)
    ),
    "reserves": CallStorm(
        TOKENS + USD % 1e4 + "reserved = { one.tokens = 200, two.tokens = 100 }",
        (
            *(Work("a", {"tokens": 20}, 8, on_expiry="reserved", name=name) for name in ("one", "two")),
            *(Work(team, {"tokens": 20, "usd": 1}, 8) for team in "bc"),
        ),
        needs=("root", "reserved"),
    ),
}
