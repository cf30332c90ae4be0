"""What kind of pool a simulation has, who is in it, and which faults strike."""

import tomllib
from dataclasses import dataclass, replace

from ldp_aimd_core.agents.spec import AgentSpec
from ldp_aimd_core.costs.formula import parse
from ldp_aimd_core.model.params import CLOCK_DRIFT
from ldp_aimd_core.privacy.budget import Budget
from ldp_aimd_services.config.pools import pools_of
from ldp_aimd_services.config.section import Section

CAPACITY = (100.0, 40.0)
RESERVED = ("a1", "a2")  # the first two members
_BUDGET = Budget(epsilon=5, delta=1e-5, sensitivity=0.02)
FAULTS = (
    *("join", "leave", "edit", "resize", "reset", "swallow", "isolate"),
    *("pause_member", "pause_relay", "pause_root", "kill_member", "kill_relay", "kill_root"),
)
ALL_FAULTS = (*FAULTS, "retime", "set_capacity", "stop_member", "stop_relay", "stop_root", "lose_store")


@dataclass(frozen=True)
class Weather:
    kind: str = "supply"
    rule: str = "adaptive"
    lease: float = 10.0
    members: int = 4  # give or take two
    largest_fleet: int = 20
    between_faults: float = 30.0  # seconds, on average
    long_delays: float = 1e-4  # the fraction of messages that take up to 2 s
    drift: float = CLOCK_DRIFT
    faults: tuple[str, ...] = ALL_FAULTS
    aggregators: int = 1  # more than one hold an election
    private: float = 0.2  # the fraction of members
    plain: bool = False  # a third of the members implement none of the protocol's features
    reserves: bool = False
    chargers: bool = False  # large minimums, `uses`, `below_min = "off"`
    handover: float = 0.0

    def pool(self):
        paper = ", alpha = {}, beta = 0.7, gamma = 1" * (self.rule == "paper")
        lines = [
            f'[pools.p]\nkind = "{self.kind}"\nlease = {self.lease}',
            f"resources.x = {{ capacity = {CAPACITY[0]}{paper.format(1)} }}",
            f"resources.y = {{ capacity = {CAPACITY[1]}{paper.format(0.4)} }}",
            f'rule = "{self.rule}"\nstep_deadline = {self.lease / 10}\nturn = {2 * self.lease}',
            f"handover = {self.handover}",
        ]
        if self.reserves:
            lines += [f"reserved.{name} = {{ x = 10, y = 4 }}" for name in RESERVED]
        return pools_of(Section(tomllib.loads("\n".join(lines)), ("pools",)))["p"]

    def agent(self, name, random, private=False, plain=False):
        """It would take more than any capacity, so whatever is unused has been lost."""
        a, b = random.uniform(0.5, 2), random.uniform(0.5, 2)
        privacy = _BUDGET if private else None
        if self.chargers and not plain and random.random() < 0.7:
            uses = random.choice([{"x": 1.0}, {"x": 1.0, "y": 0.5}, {}])
            cost = parse(f"-{10 * a} * log(x + 1)" + f" - {10 * b} * log(y + 1)" * (not uses))
            return AgentSpec(name, cost, {"x": 12.0}, uses=uses, switched=True)
        least = {"x": 4.0 if self.chargers else 0.5} if random.random() < 0.2 else {}
        if self.kind == "load":
            return AgentSpec(name, parse(f"{a / 20} * x^2 + {b / 10} * y^2"), least, privacy=privacy)
        return AgentSpec(
            name, parse(f"-{10 * a} * log(x + 1) - {10 * b} * log(y + 1)"), least, privacy=privacy
        )


STORM = Weather(lease=2, between_faults=1, long_delays=0.003, largest_fleet=5)
_SITE = replace(STORM, chargers=True, private=0)
STORMS = {
    "supply": STORM,
    "load": replace(STORM, kind="load"),
    "paper": replace(STORM, kind="load", rule="paper"),
    "standbys and reserves": replace(STORM, aggregators=3, reserves=True),
    "slow chargers": replace(_SITE, handover=0.5),
    "chargers and plain members": replace(_SITE, aggregators=2, plain=True),
}
