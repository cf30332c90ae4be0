"""What a member keeps of each of its pools, of each agent there, and of each call."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, Protocol

from ldp_aimd_core.model.limit import Limit
from ldp_aimd_core.model.ranking import Ranking
from ldp_aimd_core.model.teams import TeamSpec
from ldp_aimd_core.protocol.call_stats import CallStats
from ldp_aimd_core.protocol.follower import OnExpiry
from ldp_aimd_core.protocol.leases import Fault
from ldp_aimd_core.protocol.messages import Answer, Welcome
from ldp_aimd_core.quota.messages import Amounts, Ask, Need, Refusal, Standing

State = Literal["waiting", "running", "settled", "over"]


class Owner(Protocol):
    """Whoever has the seat. It knows the agents' weights and costs, which the seat never does."""

    def heard(self) -> None:
        """The seat has a new `standing`, or has lost its root."""

    def unseated(self, fault: Fault, message: str) -> bool:
        """The root has refused the seat, or has taken it away. Return whether to ask for it again."""

    def bid(self, message: Welcome | Answer, busy: Collection[str]) -> Mapping[str, Sequence[float]]:
        """Take a step in the pool's supply, and return the demands of the agents with these names."""

    def warn(self, warning: str) -> None: ...

    def failed(self, error: Exception) -> None: ...


@dataclass(slots=True, eq=False)
class Seat:
    """A process's place in one pool."""

    pool: str
    name: str
    owner: Owner
    team: str = ""
    on_expiry: OnExpiry = "release"
    stats: CallStats = field(default_factory=CallStats)
    size: int = 1  # how many agents it stands for
    number: int = 0
    seated: bool = False  # on the present connection
    leaving: bool = False  # it is kept only until its settlements are counted
    standing: Standing | None = None
    limits: Mapping[str, Limit] = field(default_factory=dict)  # as in `standing`, by resource
    heard_at: float = -math.inf  # when the request was sent that the last standing answers
    bounded: dict[Agent, None] = field(default_factory=dict)  # the agents that have had a floor or a cap
    busy: dict[Agent, None] = field(default_factory=dict)  # those that have had calls lately
    waiting: Ranking[Call] = field(default_factory=Ranking)
    # The slots that its calls hold, and the most of them that the root is known to count.
    slots: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))
    counted_slots: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))


@dataclass(slots=True, eq=False)
class Agent:
    """One agent of a seat. The root knows it only by its number."""

    seat: Seat
    name: str
    number: int
    bounds: TeamSpec = field(default_factory=TeamSpec)
    waiting: int = 0
    called_at: float = -math.inf


@dataclass(slots=True, eq=False)
class Call:
    """One call, from its ask to its settlement.

    `done` is called once: with None when the call is granted, or with its refusal. A call that is cancelled
    is not told so.
    """

    agents: Sequence[Agent]
    amounts: Sequence[Amounts]  # one for each agent, and so for each pool
    done: Callable[[Call, Refusal | None], None]
    ask: Ask  # all but the id and the amounts
    # Asked while the call waits. It returns new amounts, or None once they are final.
    revise: Callable[[], Sequence[Amounts] | None] | None = None
    release_after: float = math.inf  # how long after its grant it may hold slots, if its permit is gone
    # Adds what a call takes unasked, for one that has come before the pool's resources were known.
    complete: Callable[[Sequence[Amounts]], Sequence[Amounts]] | None = None
    state: State = "waiting"
    id: int = 0  # of its present ask. It is 0 while the root has not been asked.
    arrived_at: float = 0.0
    granted_at: float = 0.0
    holds: bool = False  # it has slots or a worst case, and has not been released
    alone: bool = False  # it was let through without a root
    listed: bool = False  # a root has been told that it runs

    @property
    def deadline(self) -> float:
        return self.arrived_at + self.ask.timeout

    def answer(self, refusal: Refusal | None) -> None:
        """Tell the caller, and let go of it. A heap may keep this call for long, but not its caller."""
        done, self.done, self.revise = self.done, _ignore, None
        done(self, refusal)

    def needs(self, amounts: Sequence[Amounts]) -> list[Need]:
        return [Need(agent.seat.number, agent.number, each) for agent, each in zip(self.agents, amounts)]

    def slots(self) -> list[tuple[Seat, str, float]]:
        return [
            (agent.seat, name, amount)
            for agent, amounts in zip(self.agents, self.amounts)
            for name, amount in amounts.items()
            if amount and name in agent.seat.limits and agent.seat.limits[name].in_flight
        ]


def _ignore(call: Call, refusal: Refusal | None) -> None:
    pass
