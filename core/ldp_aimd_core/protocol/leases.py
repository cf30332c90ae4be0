"""The lease table: who is in a pool, until when, and whom the open step waits for.

A lease is how long a member that has gone silent stays counted. Every answer renews it.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto

from ldp_aimd_core.model.params import LEASE_MARGIN, Feature, PoolParams
from ldp_aimd_core.protocol.messages import ANY_SHARE, Hello, Profile, Report


class Fault(Enum):
    """The reasons for which a server refuses a member or ends its stream."""

    MALFORMED = auto()
    OUT_OF_TURN = auto()
    OVER_SHARE = auto()
    MINIMUMS = auto()
    POOL_FULL = auto()
    NAME_IN_USE = auto()
    LACKS_FEATURE = auto()
    TEAM = auto()
    DENIED = auto()  # its identity may not join this pool, or under this name
    NO_POOL = auto()
    OTHER_KIND = auto()  # a quota pool and a rate pool each have a stream of their own
    REPLACED = auto()  # by a newer stream of the same member
    EXPIRED = auto()
    RESTATED = auto()  # what it was told in its welcome has changed, so it must join again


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
    may_throttle: bool = True
    team: str = ""  # the only team that its members may be in. Empty without identities, or without teams.
    # Whether its word counts for what it reserved of a budget, where the root knows of no such grant.
    believed: bool = True


NO_LIMITS = Limits()


@dataclass(slots=True, eq=False)
class MemberRecord:
    """One stream's row in the lease table. A reconnect makes a new record, which takes over the count."""

    name: str
    session: str
    profile: Profile
    limits: Limits
    understands: frozenset[Feature]
    relay: bool
    # Invariant: not before the end of the member's own lease, on any clock within CLOCK_DRIFT.
    expires: float
    answered_at: float
    demand: Sequence[float]  # the last that it reported, on any stream
    # Invariant, in a rate pool: apart from its minimums, the member's grant is no larger a fraction of the
    # capacity that it believes in than `demand` is of this.
    reported_under: tuple[float, ...]
    # Invariant: at most any capacity that the member can believe in when it makes its next report.
    known_capacity: tuple[float, ...]
    # Invariant, in a rate pool: at least the member's grant, and at most `demand`. None until it reports.
    held: Sequence[float] | None = None
    reserve: tuple[float, ...] = ()  # as it was told in its welcome
    max_report: Sequence[float] = ()
    # The step and the version of the pool's state that it was last sent.
    step: int = 0
    version: int = 0
    reports: int = 0
    reported_at: float = -math.inf
    slowest: float = 0.0  # how long its last report took, if that was late
    connected: bool = True
    outstanding: bool = False  # a report awaits its answer; the record does not expire meanwhile
    late: bool = False  # it missed a deadline, so steps do not wait for it
    missing: Sequence[float] = ()  # at a site, while it does not report: what its devices may be drawing

    @property
    def gone(self) -> bool:
        """Whether this only keeps the place of a site's member that has left, or whose lease has ended."""
        return self.expires == math.inf

    def take_over(self, old: "MemberRecord") -> None:
        self.missing = old.missing
        if not old.gone:
            self.demand, self.reported_under, self.expires = old.demand, old.reported_under, old.expires
            self.held = old.held

    def sent_state(self, params: PoolParams, step: int, version: int) -> None:
        self.known_capacity, self.step, self.version = params.capacity, step, version
        self.max_report = [each * self.limits.max_share for each in params.capacity]

    def is_silent(self, now: float, patience: float) -> bool:
        """Whether the member seems gone. One that is often slow gets longer, or it would never see a 0."""
        if self.outstanding:
            return False
        return not self.connected or now - self.answered_at > max(patience, 2 * self.slowest)

    def check(self, report: Report) -> None:
        """Raise MemberError unless the member may report this now."""
        demand = report.demand
        if self.outstanding or not self.connected:
            raise MemberError(Fault.OUT_OF_TURN, "a report came before the last one was answered")
        if len(demand) != len(self.max_report):
            message = f"the report has {len(demand)} demands for {len(self.max_report)} resources"
            raise MemberError(Fault.MALFORMED, message)
        for asked, limit in zip(demand, self.max_report):  # noqa: B905
            if not 0 <= asked <= limit:
                if 0 <= asked < math.inf:
                    raise MemberError(Fault.OVER_SHARE, f"a demand is above this member's limit of {limit:g}")
                raise MemberError(Fault.MALFORMED, "a demand is negative, infinite or NaN")
        if report.holds and not (
            len(report.holds) == len(demand) and all(each >= 0 for each in report.holds)
        ):
            raise MemberError(Fault.MALFORMED, "holds must have a number, 0 or more, for each resource")


class LeaseTable:
    """A pool's records, by name. Only a leave or the end of a lease takes one out of the count."""

    def __init__(self) -> None:
        self.records: dict[str, MemberRecord] = {}
        self.relays: set[MemberRecord] = set()
        self.agents = 0
        self.by_identity: Counter[str] = Counter()
        self.waiting: list[MemberRecord] = []  # have reported, for the open step
        self.renewals: list[MemberRecord] = []  # have reported, and are to be answered at once with no step
        self.awaited: set[MemberRecord] = set()  # have been prompt so far, and are yet to report
        self.next_expiry = math.inf  # no lease ends before this

    def add(self, record: MemberRecord) -> None:
        if old := self.records.get(record.name):
            self.remove(old)
        self.records[record.name] = record
        if record.relay:
            self.relays.add(record)
        self.agents += record.profile.agents
        self.by_identity[record.limits.identity] += 1
        self.next_expiry = min(self.next_expiry, record.expires)

    def yields_name(self, hello: Hello, limits: Limits) -> bool:
        """Whether the hello is from the successor of a relay that has stopped.

        A relay holds nothing itself, so its successor need not wait for its lease to end.
        """
        old = self.records.get(hello.name)
        if old is None or old.connected or old.session == hello.session:
            return False
        return old.relay and hello.relay and old.limits == limits

    def make_way_for_relay(self, hello: Hello, limits: Limits) -> None:
        """Rename such a relay, which frees its name. It stays counted until its lease ends."""
        if self.yields_name(hello, limits):
            self.remove(old := self.records[hello.name])
            old.name = f"{old.name} ({old.session})"
            self.add(old)

    def set_profile(self, record: MemberRecord, profile: Profile) -> None:
        self.agents += profile.agents - record.profile.agents
        record.profile = profile

    def enter(self, record: MemberRecord, report: Report, now: float, deadline: float) -> None:
        """Enter a report for the open step."""
        record.demand, record.outstanding = report.demand, True
        record.reports += 1
        record.reported_at = now
        if record.late:
            record.late = now - record.answered_at > deadline
            record.slowest = (now - record.answered_at) * record.late
        self.awaited.discard(record)
        self.waiting.append(record)

    def renew_last_at_once(self) -> None:
        """Take the report that was just entered out of the step."""
        self.renewals.append(self.waiting.pop())

    def renew_at_once(self, chosen: Callable[[MemberRecord], bool]) -> None:
        """Take these reports out of the step."""
        self.renewals += [record for record in self.waiting if chosen(record)]
        self.waiting = [record for record in self.waiting if not chosen(record)]

    def take_renewals(self) -> list[MemberRecord]:
        renewals, self.renewals = self.renewals, []
        return renewals

    def renew(self, records: Sequence[MemberRecord], step: int, now: float, lease: float) -> None:
        """Extend the leases of members that are being answered.

        One whose report has waited for over half a lease may have gone elsewhere. It is counted for no longer
        than the lease that it would get, which runs from its report.
        """
        expires, stale = now + lease * LEASE_MARGIN, now - lease / 2
        for record in records:
            record.step, record.answered_at, record.outstanding = step, now, False
            if record.reported_at < stale:
                record.expires = max(record.expires, record.reported_at + lease * LEASE_MARGIN)
                self.next_expiry = min(self.next_expiry, record.expires)
                continue
            if expires > record.expires:
                record.expires = expires
            if not record.late and record.profile.agents:
                self.awaited.add(record)
        self.next_expiry = min(self.next_expiry, expires)

    def reopen_step(self, records: Sequence[MemberRecord]) -> None:
        """These reports will get no answer from the step that they were in."""
        self.waiting += [record for record in records if record.connected]

    def disconnect(self, record: MemberRecord) -> None:
        if record.outstanding and record in self.waiting:
            self.waiting.remove(record)
        record.connected = record.outstanding = False
        self.awaited.discard(record)
        self.next_expiry = min(self.next_expiry, record.expires)

    def remove(self, record: MemberRecord) -> None:
        self.disconnect(record)
        del self.records[record.name]
        self.relays.discard(record)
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
        """Return the records that this step answers. Later steps do not wait for those that missed it."""
        for record in self.awaited:
            record.late = True
        self.awaited.clear()
        reporters, self.waiting = self.waiting, []
        return reporters

    def lower_known_capacity(self, capacity: tuple[float, ...]) -> None:
        """The capacity has changed: members may from now on believe in this one, if it is lower.

        A 0 is left out: a member that has heard of it holds nothing.
        """
        capacity = tuple(each or math.inf for each in capacity)
        for record in self.records.values():
            record.known_capacity = tuple(map(min, record.known_capacity, capacity))

    def minimum(self, resources: Sequence[str]) -> dict[str, float]:
        stated = [record.profile.minimum for record in self.records.values() if record.profile.minimum]
        return {name: math.fsum(each.get(name, 0.0) for each in stated) for name in resources}
