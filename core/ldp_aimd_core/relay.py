"""A relay's state machine for one pool: a hub to its members, and one member to the hub above.

It reports the sum of what it counts, and answers a member only with the answer to a sum that held the
member's report. So the member sent before the relay did, and its lease ends before the relay's.
"""

import math
from dataclasses import replace

from ldp_aimd_core.hub import Answers, Hub
from ldp_aimd_core.messages import Answer, Cut, PoolState, Profile, Report, Welcome, unpack
from ldp_aimd_core.roster import Seat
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
        self._max_share = welcome.max_share
        return self._restore(welcome.state)

    def due(self, now: float) -> float:
        """When `sum_up` is to be called, unless a report comes first. The pace is set from above."""
        if self._batch is not None:
            return math.inf
        idle = self.spec.step_deadline if self._profiles_changed else self.terms.lease / _REPORTS_PER_LEASE
        return self._step_due(0.0) if self.roster.waiting else self._opened + idle

    def sum_up(self) -> Report:
        self._batch = self.roster.close_step()
        self.demand = self.roster.demand(self.terms.capacity)
        limits = (capacity * self._max_share for capacity in self.terms.capacity)
        # Reporting less than is counted is safe only from the capacity up. Below it, the hub above refuses.
        demand = list(map(min, self.demand, limits)) if self._max_share > 1 else self.demand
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
