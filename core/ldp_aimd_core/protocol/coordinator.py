"""The side of a pool that faces members: what an aggregator and a relay have in common.

A hub admits members, checks their reports, says when a step is due and hands out its answers. It
keeps no time and sends nothing: the caller passes `now` and delivers what it returns.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace

from ldp_aimd_core.params import Terms
from ldp_aimd_core.protocol.membership import (
    LEASE_MARGIN,
    NO_LIMITS,
    Fault,
    Limits,
    MemberError,
    Roster,
    Seat,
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

Answers = list[tuple[Seat, Answer]]


class Hub:
    def __init__(self, spec: PoolSpec, terms: Terms, now: float) -> None:
        self.spec = spec
        self.terms = terms
        self.signal = RULES[terms.rule].signal(terms)
        self.roster = Roster()
        self.demand = [0.0] * len(terms.resources)
        self.steps = 0
        self.broadcast_bits = 0
        self.delivered_bits = 0
        self.events = [0] * len(terms.resources)
        self.expired = 0
        self._history: deque[bytes] = deque(maxlen=MISSED_STEPS)
        self._version = 0  # goes up whenever the state moves by something other than the bits
        self._opened = now
        self._changed = 0
        self._profiles_changed = False

    def state(self) -> PoolState:
        return PoolState(self.terms, self.signal.state())

    def join(self, hello: Hello, now: float, limits: Limits = NO_LIMITS) -> tuple[Seat, Welcome]:
        capacity = self.terms.capacity
        seat = Seat(
            name=hello.name,
            session=hello.session,
            profile=hello.profile,
            limits=limits,
            expires=now + self.terms.lease * LEASE_MARGIN,
            answered_at=now,
            demand=[0.0] * len(capacity),
            basis=capacity,
            told=capacity,
        )
        seat.profile = self._checked(seat, hello.profile)
        if old := self.roster.seats.get(hello.name):
            if old.session != hello.session:
                message = f"another process is in the pool as {hello.name!r}; give each its own name"
                raise MemberError(Fault.NAME_IN_USE, message)
            seat.demand, seat.basis, seat.expires = old.demand, old.basis, old.expires
        elif len(self.roster.seats) >= self.spec.max_members:
            raise MemberError(Fault.POOL_FULL, f"the pool is at its max_members, {self.spec.max_members}")
        elif hello.memory is None:
            self._check_room(hello.profile, limits.max_share)
        replaces = old is not None and old.limits.identity == limits.identity
        if self.roster.by_identity[limits.identity] - replaces >= limits.max_members:
            message = f"the identity {limits.identity} is at its max_members, {limits.max_members:g}"
            raise MemberError(Fault.POOL_FULL, message)
        self.roster.add(seat)
        self._note_change(seat.profile.changed)
        self._joined(hello, now)
        self._tell(seat)
        return seat, Welcome(self.state(), limits.max_share)

    def report(self, seat: Seat, report: Report, now: float) -> None:
        if seat.outstanding or not seat.connected:
            raise MemberError(Fault.OUT_OF_TURN, "a report came before the last one was answered")
        demand = report.demand
        if len(demand) != len(seat.most):
            message = f"the report has {len(demand)} demands for {len(seat.most)} resources"
            raise MemberError(Fault.MALFORMED, message)
        for asked, limit in zip(demand, seat.most):  # noqa: B905
            if not 0 <= asked <= limit:
                if 0 <= asked < math.inf:
                    raise MemberError(Fault.OVER_SHARE, f"a demand is above this member's limit of {limit:g}")
                raise MemberError(Fault.MALFORMED, "a demand is negative, infinite or NaN")
        if report.profile is not None:
            profile = self._checked(seat, report.profile)
            self.roster.agents += profile.agents - seat.profile.agents
            seat.profile = profile
            self._note_change(profile.changed)
        seat.demand, seat.basis, seat.outstanding = demand, seat.told, True
        seat.reports += 1
        if seat.late:
            seat.late = now - seat.answered_at > self.spec.step_deadline
        self.roster.awaited.discard(seat)
        self.roster.waiting.append(seat)

    def leave(self, seat: Seat) -> None:
        """The member has given up its grant."""
        if seat.connected:
            self.roster.remove(seat)
            self._note_change(seat.profile.agents)

    def expire(self, now: float) -> list[Seat]:
        ended = self.roster.expire(now)
        for seat in ended:
            self._note_change(seat.profile.agents)
        self.expired += len(ended)
        return ended

    def _joined(self, hello: Hello, now: float) -> None:
        """A member is about to be welcomed."""

    def _adopt(self, terms: Terms) -> Cut | None:
        """Go on under new terms. A returned cut is for every connected member, at once."""
        old, self.terms = self.terms, terms
        self._version += 1
        if terms.capacity == old.capacity:
            return None
        self.roster.lower(terms.capacity)
        fell = any(new < was for new, was in zip(terms.capacity, old.capacity, strict=True))
        return Cut(terms.capacity) if fell else None

    def _record(self, bits: Sequence[bool]) -> None:
        self.signal.advance(bits)
        self._history.append(pack(bits))
        self.broadcast_bits += len(bits)
        self.steps += 1
        for column, bit in enumerate(bits):
            self.events[column] += bit

    def _answer(self, batch: list[Seat], stepped: bool, now: float) -> Answers:
        """Renew the batch's leases. Members that are up to date share one `Answer` object."""
        latest = self._history[-1] if stepped else b""
        plain, full = Answer(latest), None
        expires = now + self.terms.lease * LEASE_MARGIN
        answers, delivered = [], 0
        for seat in batch:
            if not seat.connected:
                continue
            behind = self.steps - seat.step
            if seat.version == self._version and behind == stepped:
                answer = plain
            elif seat.version == self._version and stepped and behind <= MISSED_STEPS:
                answer = Answer(b"".join(list(self._history)[-behind:]))
                delivered += behind - 1
            else:
                answer = full = full or Answer(latest, self.state())
                self._tell(seat)
            seat.step, seat.answered_at, seat.outstanding = self.steps, now, False
            if expires > seat.expires:
                seat.expires = expires
            if not seat.late and seat.profile.agents:
                self.roster.awaited.add(seat)
            answers.append((seat, answer))
        self.delivered_bits += (delivered + stepped * len(answers)) * len(self.events)
        self.roster.next_expiry = min(self.roster.next_expiry, expires)
        self._opened = now
        return answers

    def _tell(self, seat: Seat) -> None:
        seat.told = self.terms.capacity
        seat.most = [capacity * seat.limits.max_share for capacity in seat.told]
        seat.step, seat.version = self.steps, self._version

    def _note_change(self, agents: int) -> None:
        self._changed += agents
        self._profiles_changed = True

    def _checked(self, seat: Seat, profile: Profile) -> Profile:
        """The profile, with no more weight in the pool than the member's limits give it."""
        limits = seat.limits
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
            for name, capacity in zip(self.terms.resources, self.terms.capacity, strict=True)
            if profile.minimum.get(name)
        }
        changed = min(profile.changed, profile.agents + seat.profile.agents)
        return replace(profile, minimum=minimum, changed=changed)

    def _check_room(self, profile: Profile, max_share: float) -> None:
        if not any(profile.minimum.values()):
            return
        taken = self.roster.minimum(self.terms.resources)
        for name, capacity in zip(self.terms.resources, self.terms.capacity, strict=True):
            wanted = profile.minimum.get(name, 0.0)
            if wanted and taken[name] + wanted > capacity:
                cause = f"takes the pool's minimums past its capacity of {capacity:g}"
            elif wanted > capacity * max_share:
                cause = f"is above this identity's largest share, {capacity * max_share:g}"
            else:
                continue
            raise MemberError(Fault.MINIMUMS, f"a min of {wanted:g} for {name} {cause}; lower it")
