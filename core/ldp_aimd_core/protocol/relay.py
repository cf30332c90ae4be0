"""A relay's state machine for one pool: a hub to its members, and one member to the hub above.

It reports the sum of what it counts, and answers a member only with the answer to a sum that held the
member's report. So the member sent before the relay did, and its lease ends before the relay's.
"""

import math
from dataclasses import replace

from ldp_aimd_core.errors import RefusedError
from ldp_aimd_core.protocol.coordinator import Answers, Hub
from ldp_aimd_core.protocol.membership import Seat
from ldp_aimd_core.protocol.messages import (
    ANY_SHARE,
    Answer,
    Cut,
    PoolState,
    Profile,
    Report,
    Welcome,
    unpack,
)
from ldp_aimd_core.spec import PoolSpec

_REPORTS_PER_LEASE = 4  # at least, so that a relay with no members keeps its place


class Relay(Hub):
    def __init__(self, spec: PoolSpec, welcome: Welcome, now: float) -> None:
        super().__init__(spec, welcome.state.terms, now)
        self._batch: list[Seat] | None = None  # the seats in the report that is on its way
        self.welcome(welcome)

    def profile(self) -> Profile:
        changed, self._changed, self._profiles_changed = self._changed, 0, False
        return Profile(self.roster.agents, self.roster.minimum(self.terms.resources), changed)

    def welcome(self, welcome: Welcome) -> Cut | None:
        """A new stream upwards, to the same pool. What was reported on the last one is reported again."""
        self.roster.waiting += [seat for seat in self._batch or () if seat.connected]
        self._batch = None
        self._profiles_changed = True
        if welcome.max_share < ANY_SHARE:
            raise RefusedError(
                "a relay cannot keep to a max_share; set it on its members' identities instead"
            )
        return self._restore(welcome.state)

    def due(self, now: float) -> float:
        """When `sum_up` is to be called, unless a report comes first. The pace is set from above."""
        if self._batch is not None:
            return math.inf
        longest, roster = self.terms.lease / _REPORTS_PER_LEASE, self.roster
        if roster.awaited:
            return self._opened + min(self.spec.step_deadline, longest)
        # The hub above waits for a relay that has agents, so one whose members are all late must not idle.
        busy = roster.waiting or roster.agents or self._profiles_changed
        return self._opened + (0.0 if busy else longest)

    def sum_up(self) -> Report:
        self._batch = self.roster.close_step()
        self.demand = self.roster.demand(self.terms.capacity)
        demand = [min(sum_, ANY_SHARE * c) for sum_, c in zip(self.demand, self.terms.capacity, strict=True)]
        return Report(demand, self.profile() if self._profiles_changed else None)

    def answer(self, answer: Answer, now: float) -> tuple[Answers, Cut | None]:
        """Pass an answer down: first the answers, then the cut if it brought one."""
        batch, self._batch = self._batch or [], None
        for bits in unpack(answer.bits, len(self.events)):
            self._record(bits)
        cut = self._restore(answer.state) if answer.state else None
        return self._answer(batch, bool(answer.bits), now), cut

    def cut(self, cut: Cut) -> Cut | None:
        # A rise waits for the next answer: the hub above counts on our not having heard of it.
        return self._adopt(replace(self.terms, capacity=tuple(map(min, cut.capacity, self.terms.capacity))))

    def _restore(self, state: PoolState) -> Cut | None:
        self.signal.restore(state.signal)
        return self._adopt(state.terms)
