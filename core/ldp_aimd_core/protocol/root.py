"""The aggregator's state machine for one pool."""

import math
from collections import Counter
from dataclasses import replace

from ldp_aimd_core.protocol.coordinator import Answers, Coordinator
from ldp_aimd_core.protocol.membership import LEASE_MARGIN
from ldp_aimd_core.protocol.messages import Cut, Hello, PoolState
from ldp_aimd_core.spec import PoolSpec

# Minimums that do not fit are scaled to this much of the capacity: at all of it, every bit is a 1.
_MINIMUMS_FIT = 1 - 1e-6
_RENEWALS_PER_LEASE = 50


class RootCoordinator(Coordinator):
    """Adds up the demands and decides the bits.

    After a start it only renews, until `waits_until`. Meanwhile returning members bring back the price state.
    """

    def __init__(
        self, spec: PoolSpec, now: float, fresh: bool = False, held_until: float = -math.inf
    ) -> None:
        """An earlier pool of this name may have given longer leases, which end by `held_until`."""
        super().__init__(spec, spec.params, now)
        # Invariant: every grant that this coordinator has not counted has ended by then.
        self.waits_until = max(held_until, -math.inf if fresh else now + spec.params.lease * LEASE_MARGIN)
        self._hurries_until = -math.inf
        self._noticed = self.params  # the params that the price state last heard of
        self._voters: dict[str, set[str]] = {}  # names, by identity
        self._votes: Counter[tuple[float, ...]] = Counter()

    def reconfigure(self, spec: PoolSpec, now: float) -> Cut | None:
        """Take new settings for the same kind, rule and resources."""
        self.spec = spec
        self._profiles_changed = True  # the minimums may no longer fit
        return self._adopt(replace(spec.params, agents=self.params.agents, relief=self.params.relief))

    def due(self, now: float) -> float:
        """When `step` is to be called, unless a report comes first."""
        if not self.membership.waiting:
            return math.inf
        if now >= self.waits_until:
            grace = self.spec.step_deadline if self.membership.awaited else 0.0
            return self._opened + self.spec.step_interval + grace
        # A renewal depends on no other member, and one that has just come back has little lease left.
        interval = 0.0 if now < self._hurries_until else self.spec.step_interval
        return self._opened + max(interval, self.params.lease / _RENEWALS_PER_LEASE)

    def held_until(self) -> float:
        """When every grant that members may hold now will have ended."""
        return max([self.waits_until, *(record.expires for record in self.membership.records.values())])

    def step(self, now: float) -> Answers:
        reporters, self._opened = self.membership.close_step(), now
        self.demand = self.membership.demand(self.params.capacity)
        if now < self.waits_until:
            return self._answer(reporters, False, now)
        self._record([sum_ >= limit for sum_, limit in zip(self.demand, self.params.capacity, strict=True)])
        if self._profiles_changed:
            self._give_notice()
        return self._answer(reporters, True, now)

    def _give_notice(self) -> None:
        minimum = self.membership.minimum(self.params.resources).values()
        relief = tuple(
            min(1.0, capacity * _MINIMUMS_FIT / wanted) if wanted else 1.0
            for wanted, capacity in zip(minimum, self.params.capacity, strict=True)
        )
        params = replace(self.params, agents=self.membership.agents, relief=relief if min(relief) < 1 else ())
        if self._changed or params != self._noticed:
            self.price_state.notice(self._noticed, params, self._changed)
        self._adopt(params)
        self._noticed, self._changed, self._profiles_changed = params, 0, False
        self._voters.clear()
        self._votes.clear()

    def _joined(self, hello: Hello, now: float) -> None:
        if now < self.waits_until and hello.memory:
            self._hurries_until = now + self.spec.step_deadline
            limits = self.membership.records[hello.name].limits
            voters = self._voters.setdefault(limits.identity, set())
            if hello.name not in voters and len(voters) < min(limits.max_members, self.spec.max_members):
                voters.add(hello.name)
                self._remember(hello.memory)
        self._adopt(replace(self.params, agents=self.membership.agents))

    def _remember(self, memory: PoolState) -> None:
        """Go on from the state that most returning members agree on, so that no single one sets it."""
        if not memory.params.same_pool(self.params):
            return
        price_state = type(self.price_state)(self.params)
        try:
            price_state.restore(memory.signal)
        except ValueError:
            return
        self._votes[memory.signal] += 1
        if self._votes[memory.signal] > self._votes[self.price_state.state()]:
            self.price_state = price_state
            self._noticed = replace(self.params, agents=memory.params.agents, capacity=memory.params.capacity)
