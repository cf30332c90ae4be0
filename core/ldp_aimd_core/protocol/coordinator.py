"""The side of a pool that faces members: what an aggregator and a relay have in common.

A coordinator admits members, checks their reports, says when a step is due and hands out its answers. It
keeps no time and sends nothing: the caller passes `now` and delivers what it returns.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace

from ldp_aimd_core.params import PoolParams
from ldp_aimd_core.protocol.membership import (
    LEASE_MARGIN,
    NO_LIMITS,
    Fault,
    Limits,
    MemberError,
    MemberRecord,
    Membership,
)
from ldp_aimd_core.protocol.messages import (
    ANY_SHARE,
    Answer,
    Cut,
    Hello,
    PoolState,
    Profile,
    Report,
    Welcome,
    pack,
)
from ldp_aimd_core.rules import RULES
from ldp_aimd_core.spec import PoolSpec

# A member that has missed more steps than this is sent the pool's state in place of their bits.
MISSED_STEPS = 256

Answers = list[tuple[MemberRecord, Answer]]


class Coordinator:
    def __init__(self, spec: PoolSpec, params: PoolParams, now: float) -> None:
        self.spec = spec
        self.params = params
        self.price_state = RULES[params.rule].price_state(params)
        self.membership = Membership()
        self.demand = [0.0] * len(params.resources)
        self.steps = 0
        self.broadcast_bits = 0
        self.delivered_bits = 0
        self.events = [0] * len(params.resources)
        self.expired = 0
        self._history: deque[bytes] = deque(maxlen=MISSED_STEPS)
        self._version = 0  # goes up whenever the state moves by something other than the bits
        self._opened = now
        self._changed = 0
        self._profiles_changed = False

    def state(self) -> PoolState:
        return PoolState(self.params, self.price_state.state())

    def join(self, hello: Hello, now: float, limits: Limits = NO_LIMITS) -> tuple[MemberRecord, Welcome]:
        capacity = self.params.capacity
        record = MemberRecord(
            name=hello.name,
            session=hello.session,
            profile=hello.profile,
            limits=limits,
            expires=now + self.params.lease * LEASE_MARGIN,
            answered_at=now,
            demand=[0.0] * len(capacity),
            reported_under=capacity,
            known_capacity=capacity,
        )
        record.profile = self._checked(record, hello.profile)
        if old := self.membership.records.get(hello.name):
            if old.session != hello.session:
                message = f"another process is in the pool as {hello.name!r}; give each its own name"
                raise MemberError(Fault.NAME_IN_USE, message)
            record.demand, record.reported_under, record.expires = old.demand, old.reported_under, old.expires
        elif len(self.membership.records) >= self.spec.max_members:
            raise MemberError(Fault.POOL_FULL, f"the pool is at its max_members, {self.spec.max_members}")
        elif hello.memory is None:
            self._check_room(hello.profile, limits.max_share)
        replaces = old is not None and old.limits.identity == limits.identity
        if self.membership.by_identity[limits.identity] - replaces >= limits.max_members:
            message = f"the identity {limits.identity} is at its max_members, {limits.max_members:g}"
            raise MemberError(Fault.POOL_FULL, message)
        self.membership.add(record)
        self._note_change(record.profile.changed)
        self._joined(hello, now)
        self._tell(record)
        return record, Welcome(self.state(), limits.max_share)

    def report(self, record: MemberRecord, report: Report, now: float) -> None:
        if record.outstanding or not record.connected:
            raise MemberError(Fault.OUT_OF_TURN, "a report came before the last one was answered")
        demand = report.demand
        if len(demand) != len(record.max_report):
            message = f"the report has {len(demand)} demands for {len(record.max_report)} resources"
            raise MemberError(Fault.MALFORMED, message)
        for asked, limit in zip(demand, record.max_report):  # noqa: B905
            if not 0 <= asked <= limit:
                if 0 <= asked < math.inf:
                    raise MemberError(Fault.OVER_SHARE, f"a demand is above this member's limit of {limit:g}")
                raise MemberError(Fault.MALFORMED, "a demand is negative, infinite or NaN")
        if report.profile is not None:
            profile = self._checked(record, report.profile)
            self.membership.agents += profile.agents - record.profile.agents
            record.profile = profile
            self._note_change(profile.changed)
        record.demand, record.reported_under, record.outstanding = demand, record.known_capacity, True
        record.reports += 1
        if record.late:
            record.late = now - record.answered_at > self.spec.step_deadline
        self.membership.awaited.discard(record)
        self.membership.waiting.append(record)

    def leave(self, record: MemberRecord) -> None:
        """The member has given up its grant."""
        if record.connected:
            self.membership.remove(record)
            self._note_change(record.profile.agents)

    def expire(self, now: float) -> list[MemberRecord]:
        ended = self.membership.expire(now)
        for record in ended:
            self._note_change(record.profile.agents)
        self.expired += len(ended)
        return ended

    def _joined(self, hello: Hello, now: float) -> None:
        """A member is about to be welcomed."""

    def _adopt(self, params: PoolParams) -> Cut | None:
        """Go on under new terms. A returned cut is for every connected member, at once."""
        old, self.params = self.params, params
        self._version += 1
        if params.capacity == old.capacity:
            return None
        self.membership.lower(params.capacity)
        fell = any(new < was for new, was in zip(params.capacity, old.capacity, strict=True))
        return Cut(params.capacity) if fell else None

    def _record(self, bits: Sequence[bool]) -> None:
        self.price_state.advance(bits)
        self._history.append(pack(bits))
        self.broadcast_bits += len(bits)
        self.steps += 1
        for column, bit in enumerate(bits):
            self.events[column] += bit

    def _answer(self, reporters: list[MemberRecord], stepped: bool, now: float) -> Answers:
        """Renew the batch's leases. Members that are up to date share one `Answer` object."""
        latest = self._history[-1] if stepped else b""
        plain, full = Answer(latest), None
        expires = now + self.params.lease * LEASE_MARGIN
        answers, delivered = [], 0
        for record in reporters:
            if not record.connected:
                continue
            behind = self.steps - record.step
            if record.version == self._version and behind == stepped:
                answer = plain
            elif record.version == self._version and stepped and behind <= MISSED_STEPS:
                answer = Answer(b"".join(list(self._history)[-behind:]))
                delivered += behind - 1
            else:
                answer = full = full or Answer(latest, self.state())
                self._tell(record)
            record.step, record.answered_at, record.outstanding = self.steps, now, False
            if expires > record.expires:
                record.expires = expires
            if not record.late and record.profile.agents:
                self.membership.awaited.add(record)
            answers.append((record, answer))
        self.delivered_bits += (delivered + stepped * len(answers)) * len(self.events)
        self.membership.next_expiry = min(self.membership.next_expiry, expires)
        self._opened = now
        return answers

    def _tell(self, record: MemberRecord) -> None:
        record.known_capacity = self.params.capacity
        record.max_report = [capacity * record.limits.max_share for capacity in record.known_capacity]
        record.step, record.version = self.steps, self._version

    def _note_change(self, agents: int) -> None:
        self._changed += agents
        self._profiles_changed = True

    def _checked(self, record: MemberRecord, profile: Profile) -> Profile:
        """The profile, with no more weight in the pool than the member's limits give it."""
        limits = record.limits
        if profile.agents > limits.max_agents:
            message = (
                f"{profile.agents} agents are more than the identity's max_agents, {limits.max_agents:.0f}"
            )
            raise MemberError(Fault.OVER_SHARE, message)
        if not all(0 <= value < math.inf for value in profile.minimum.values()):
            raise MemberError(Fault.MALFORMED, "a minimum is negative, infinite or NaN")
        scale = limits.max_share if limits.max_share < ANY_SHARE else max(profile.agents, 1)
        minimum = {
            name: min(profile.minimum[name], capacity * scale)
            for name, capacity in zip(self.params.resources, self.params.capacity, strict=True)
            if profile.minimum.get(name)
        }
        changed = min(profile.changed, profile.agents + record.profile.agents)
        return replace(profile, minimum=minimum, changed=changed)

    def _check_room(self, profile: Profile, max_share: float) -> None:
        if not any(profile.minimum.values()):
            return
        taken = self.membership.minimum(self.params.resources)
        for name, capacity in zip(self.params.resources, self.params.capacity, strict=True):
            wanted = profile.minimum.get(name, 0.0)
            if wanted and taken[name] + wanted > capacity:
                cause = f"takes the pool's minimums past its capacity of {capacity:g}"
            elif wanted > capacity * max_share:
                cause = f"is above this identity's largest share, {capacity * max_share:g}"
            else:
                continue
            raise MemberError(Fault.MINIMUMS, f"a min of {wanted:g} for {name} {cause}; lower it")
