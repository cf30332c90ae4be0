"""Who is in a pool, what each is counted at, and whom a step waits for.

The third grant rule lives here: a member's last demand is counted until it leaves or its lease ends,
whatever happens to its stream.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

from ldp_aimd_core.protocol.messages import ANY_SHARE, Profile

# Every clock may run this much fast or slow. A member is counted for longer than its lease, by more
# than it takes to cover its slow clock against the fast one of any coordinator above it.
CLOCK_DRIFT = 0.01
LEASE_MARGIN = 1 + 2.5 * CLOCK_DRIFT


class Fault(Enum):
    MALFORMED = auto()
    OUT_OF_TURN = auto()
    OVER_SHARE = auto()
    MINIMUMS = auto()
    POOL_FULL = auto()
    NAME_IN_USE = auto()


class MemberError(Exception):
    """The member is at fault. Its stream ends, and the pool carries on."""

    def __init__(self, fault: Fault, message: str) -> None:
        super().__init__(message)
        self.fault = fault


@dataclass(frozen=True, slots=True)
class Limits:
    """What an identity allows each of its members, and how many it may have in a pool at once."""

    identity: str = ""
    max_share: float = ANY_SHARE
    max_agents: float = math.inf
    max_members: float = math.inf


NO_LIMITS = Limits()


@dataclass(slots=True, eq=False)
class MemberRecord:
    """One stream's place in the pool. A reconnect makes a new record, which takes over the count."""

    name: str
    session: str
    profile: Profile
    limits: Limits
    expires: float
    answered_at: float
    demand: Sequence[float]
    # The lowest capacity that the member may believe in: as of its last report, and from its next.
    reported_under: tuple[float, ...]
    known_capacity: tuple[float, ...]
    max_report: Sequence[float] = ()  # the largest report
    # The step and the version of the pool's state that it was last sent.
    step: int = 0
    version: int = 0
    reports: int = 0
    connected: bool = True
    outstanding: bool = False
    late: bool = False


class Membership:
    def __init__(self) -> None:
        self.records: dict[str, MemberRecord] = {}
        self.agents = 0
        self.by_identity: Counter[str] = Counter()
        self.waiting: list[MemberRecord] = []  # have reported, for the open step
        self.awaited: set[MemberRecord] = set()  # have been prompt so far, and are yet to report
        self.next_expiry = math.inf  # no lease ends before this

    def add(self, record: MemberRecord) -> None:
        if old := self.records.get(record.name):
            self.remove(old)
        self.records[record.name] = record
        self.agents += record.profile.agents
        self.by_identity[record.limits.identity] += 1
        self.next_expiry = min(self.next_expiry, record.expires)

    def disconnect(self, record: MemberRecord) -> None:
        if record.outstanding and record in self.waiting:
            self.waiting.remove(record)
        record.connected = record.outstanding = False
        self.awaited.discard(record)
        self.next_expiry = min(self.next_expiry, record.expires)

    def remove(self, record: MemberRecord) -> None:
        self.disconnect(record)
        del self.records[record.name]
        self.agents -= record.profile.agents
        self.by_identity[record.limits.identity] -= 1

    def expire(self, now: float) -> list[MemberRecord]:
        """Remove and return the members whose lease has ended. One that waits for us is spared."""
        if now < self.next_expiry:
            return []
        ended = [
            record for record in self.records.values() if record.expires <= now and not record.outstanding
        ]
        for record in ended:
            self.remove(record)
        silent = (record.expires for record in self.records.values() if not record.outstanding)
        self.next_expiry = min(silent, default=math.inf)
        return ended

    def close_step(self) -> list[MemberRecord]:
        """The records that this step answers. Later steps do not wait for those that missed it."""
        for record in self.awaited:
            record.late = True
        self.awaited.clear()
        reporters, self.waiting = self.waiting, []
        return reporters

    def lower(self, capacity: tuple[float, ...]) -> None:
        """The capacity has changed: members may from now on believe in this one, if it is lower."""
        for record in self.records.values():
            record.reported_under = tuple(map(min, record.reported_under, capacity))
            record.known_capacity = tuple(map(min, record.known_capacity, capacity))

    def demand(self, capacity: tuple[float, ...]) -> list[float]:
        """The sum that is held against the capacity.

        A member scales its grant by a new capacity over the one that it last heard of. So one that
        has not heard of a rise is counted at its fraction of the capacity, or a later cut would
        leave it with too much.
        """
        counted = [
            record.demand
            if record.reported_under == capacity
            else [d * (c / b) for d, c, b in zip(record.demand, capacity, record.reported_under, strict=True)]
            for record in self.records.values()
        ]
        return [math.fsum(column) for column in zip(*counted, strict=True)] or [0.0] * len(capacity)

    def minimum(self, resources: Sequence[str]) -> dict[str, float]:
        stated = [record.profile.minimum for record in self.records.values() if record.profile.minimum]
        return {name: math.fsum(each.get(name, 0.0) for each in stated) for name in resources}
