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
# than it takes to cover its slow clock against the fast one of any hub above it.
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
class Seat:
    """One stream's place in the pool. A reconnect makes a new seat, which takes over the count."""

    name: str
    session: str
    profile: Profile
    limits: Limits
    expires: float
    answered_at: float
    demand: Sequence[float]
    # The lowest capacity that the member may believe in: as of its last report, and from its next.
    basis: tuple[float, ...]
    told: tuple[float, ...]
    most: Sequence[float] = ()  # the largest report
    # The step and the version of the pool's state that it was last sent.
    step: int = 0
    version: int = 0
    reports: int = 0
    connected: bool = True
    outstanding: bool = False
    late: bool = False


class Roster:
    def __init__(self) -> None:
        self.seats: dict[str, Seat] = {}
        self.agents = 0
        self.by_identity: Counter[str] = Counter()
        self.waiting: list[Seat] = []  # have reported, for the open step
        self.awaited: set[Seat] = set()  # have been prompt so far, and are yet to report
        self.next_expiry = math.inf  # no lease ends before this

    def add(self, seat: Seat) -> None:
        if old := self.seats.get(seat.name):
            self.remove(old)
        self.seats[seat.name] = seat
        self.agents += seat.profile.agents
        self.by_identity[seat.limits.identity] += 1
        self.next_expiry = min(self.next_expiry, seat.expires)

    def disconnect(self, seat: Seat) -> None:
        if seat.outstanding and seat in self.waiting:
            self.waiting.remove(seat)
        seat.connected = seat.outstanding = False
        self.awaited.discard(seat)
        self.next_expiry = min(self.next_expiry, seat.expires)

    def remove(self, seat: Seat) -> None:
        self.disconnect(seat)
        del self.seats[seat.name]
        self.agents -= seat.profile.agents
        self.by_identity[seat.limits.identity] -= 1

    def expire(self, now: float) -> list[Seat]:
        """Remove and return the members whose lease has ended. One that waits for us is spared."""
        if now < self.next_expiry:
            return []
        ended = [seat for seat in self.seats.values() if seat.expires <= now and not seat.outstanding]
        for seat in ended:
            self.remove(seat)
        silent = (seat.expires for seat in self.seats.values() if not seat.outstanding)
        self.next_expiry = min(silent, default=math.inf)
        return ended

    def close_step(self) -> list[Seat]:
        """The seats that this step answers. Later steps do not wait for those that missed it."""
        for seat in self.awaited:
            seat.late = True
        self.awaited.clear()
        batch, self.waiting = self.waiting, []
        return batch

    def lower(self, capacity: tuple[float, ...]) -> None:
        """The capacity has changed: members may from now on believe in this one, if it is lower."""
        for seat in self.seats.values():
            seat.basis = tuple(map(min, seat.basis, capacity))
            seat.told = tuple(map(min, seat.told, capacity))

    def demand(self, capacity: tuple[float, ...]) -> list[float]:
        """The sum that is held against the capacity.

        A member scales its grant by a new capacity over the one that it last heard of. So one that
        has not heard of a rise is counted at its fraction of the capacity, or a later cut would
        leave it with too much.
        """
        counted = [
            seat.demand
            if seat.basis == capacity
            else [d * (c / b) for d, c, b in zip(seat.demand, capacity, seat.basis, strict=True)]
            for seat in self.seats.values()
        ]
        return [math.fsum(column) for column in zip(*counted, strict=True)] or [0.0] * len(capacity)

    def minimum(self, resources: Sequence[str]) -> dict[str, float]:
        stated = [seat.profile.minimum for seat in self.seats.values() if seat.profile.minimum]
        return {name: math.fsum(each.get(name, 0.0) for each in stated) for name in resources}
