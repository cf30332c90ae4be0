"""A member's state machine."""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ldp_aimd_core.arrays import Floats, total
from ldp_aimd_core.checks import check_in_pool
from ldp_aimd_core.inputs.percent import Percent
from ldp_aimd_core.params import PoolParams
from ldp_aimd_core.privacy.account import Record
from ldp_aimd_core.privacy.noise import Noise
from ldp_aimd_core.protocol.agent_batch import AgentBatch
from ldp_aimd_core.protocol.messages import Answer, Leave, PoolState, Profile, Report, Welcome, unpack
from ldp_aimd_core.rules import RULES
from ldp_aimd_core.spec import AgentSpec

_ROUND_DOWN = 1 - 1e-12  # keeps a sum of scaled shares from rounding up past its limit


def profile(specs: Iterable[AgentSpec], changed: int) -> Profile:
    agents, amounts, parts = 0, dict[str, list[float]](), dict[str, list[float]]()
    for spec in specs:
        agents += spec.count
        for resource, least in spec.min.items():
            if isinstance(least, Percent):
                parts.setdefault(resource, []).append(least.of(spec.count))
            else:
                amounts.setdefault(resource, []).append(least * spec.count)
    minimum, part = ({name: math.fsum(each) for name, each in given.items()} for given in (amounts, parts))
    return Profile(agents, minimum, changed, part)


class Member:
    """The agents behind one stream, their grants and their lease. With `hold`, grants outlast it."""

    def __init__(self, welcome: Welcome, noise: Noise, hold: bool = False) -> None:
        self.params = welcome.state.params
        self.price_state = RULES[self.params.rule].price_state(self.params)
        self.batches: dict[tuple[str, str] | None, AgentBatch] = {}
        # Invariant: at most a lease after the sending of the last report that was answered.
        self.expires = -math.inf
        self.changed = 0  # agents that joined, left or were reconfigured since the last profile
        self._stated: dict[str, AgentSpec] = {}  # those that depend on the pool, as their owners gave them
        self._profile_stale = False
        self._noise = noise
        self._hold = hold
        self._capacity = self.params.capacity  # the last one heard of, by a state or by a cut
        self._sent_at = -math.inf
        self.welcome(welcome)

    @property
    def rule_params(self) -> PoolParams:
        """The pool as the agents' rule sees it."""
        return self.params

    def add(self, specs: Sequence[AgentSpec], records: Mapping[str, Record] | None = None) -> None:
        for key, group in _by_privacy(self._placed(specs)).items():
            batch = AgentBatch(group, self.rule_params, self._noise, records or {})
            if key in self.batches:
                self.batches[key].extend(batch)
            else:
                self.batches[key] = batch
        self._edited(specs)

    def update(self, specs: Sequence[AgentSpec]) -> None:
        for key, group in _by_privacy(self._placed(specs)).items():
            self.batches[key].update(group)
        self._edited(specs)

    def remove(self, specs: Sequence[AgentSpec]) -> None:
        for key, group in _by_privacy(specs).items():
            if len(group) == len(self.batches[key].specs):
                del self.batches[key]
            else:
                self.batches[key].remove(group)
        for spec in specs:
            self._stated.pop(spec.name, None)
        self._edited(specs)

    def specs(self) -> list[AgentSpec]:
        return [spec for batch in self.batches.values() for spec in batch.specs.values()]

    def stated(self) -> list[AgentSpec]:
        return [self._stated.get(spec.name, spec) for spec in self.specs()]

    def grants(self) -> list[tuple[Mapping[str, int], Floats]]:
        """A copy, in parts: each with the row of every agent in it."""
        return [(batch.first_row, batch.grant.copy(order="F")) for batch in self.batches.values()]

    def demand(self) -> list[float]:
        """What it last reported."""
        return self._sum([batch.reported for batch in self.batches.values()])

    def profile(self) -> Profile:
        changed, self.changed, self._profile_stale = self.changed, 0, False
        return profile(self.specs(), changed)

    def memory(self) -> PoolState:
        return PoolState(self.params, self.price_state.state())

    def welcome(self, welcome: Welcome) -> None:
        """A new stream to the same pool. The grants stay, for as long as their lease."""
        self._max_share = welcome.max_share
        self._restore(welcome.state)

    def due(self) -> float:
        """After a welcome or an answer: when to report."""
        return -math.inf

    def leave(self) -> Leave:
        return Leave()

    def report(self, now: float) -> Report:
        parts = [batch.demands.demand for batch in self.batches.values()]
        demand = self._sum(parts)
        if any(map(float.__gt__, demand, self._limit)):
            factor = [
                _ROUND_DOWN * cap / d if d > cap else 1.0 for d, cap in zip(demand, self._limit, strict=True)
            ]
            parts = [np.multiply(part, factor, order="F") for part in parts]
            demand = self._sum(parts)
        for batch, part in zip(self.batches.values(), parts, strict=True):
            batch.lower_to(part)
        self._sent_at = now
        return Report(demand, self._new_profile())

    def answer(self, answer: Answer, now: float, wall_time: float = 0.0) -> None:
        self.expire(now)
        steps = self._follow(answer)
        if not steps:
            return
        raised = [column for column, bit in enumerate(steps[-1]) if not bit]
        events = np.array(steps[-1])
        for batch in self.batches.values():
            batch.raise_grants(raised)
            batch.move(events, self.price_state, self.params, wall_time)

    def cut(self, capacity: tuple[float, ...]) -> None:
        lower = tuple(map(min, capacity, self._capacity))
        if lower != self._capacity:
            pairs = zip(lower, self._capacity, strict=True)
            factor = [_ROUND_DOWN * new / old if new < old else 1.0 for new, old in pairs]
            for batch in self.batches.values():
                batch.scale_grants(factor)
            self._capacity = lower

    def usable(self, now: float) -> bool:
        """Whether the batches' grants may be used. Every reader asks: a paused process wakes with none."""
        return self._hold or now < self.expires

    def expire(self, now: float) -> None:
        """Drop lapsed grants for good: they may have been given away, so no renewal revives them."""
        if not self.usable(now):
            for batch in self.batches.values():
                batch.scale_grants(0.0)

    def _follow(self, answer: Answer) -> list[list[bool]]:
        """Take in the pool's state and the new lease. Returns the bits of each step."""
        steps = unpack(answer.bits, len(self._limit))
        if answer.state:
            self._restore(answer.state)
        else:
            for bits in steps:
                self.price_state.advance(bits)
        # Never the longer of two leases: the coordinator that gave the earlier one may not count this report.
        self.expires = self._sent_at + self.params.lease
        return steps

    def _restore(self, state: PoolState) -> None:
        self._heard_of(state.params.capacity)
        resized = state.params.capacity != self.params.capacity
        self.params, self._capacity = state.params, state.params.capacity
        self.price_state.restore(state.signal)
        if resized and (relative := [spec for spec in self._stated.values() if spec.relative]):
            for key, group in _by_privacy([spec.in_pool(self.params) for spec in relative]).items():
                self.batches[key].update(group)
            self._profile_stale = True
        self._set_limits()

    def _heard_of(self, capacity: tuple[float, ...]) -> None:
        self.cut(capacity)

    def _placed(self, specs: Sequence[AgentSpec]) -> list[AgentSpec]:
        placed = [check_in_pool(spec, self.params) for spec in specs]
        for stated, spec in zip(specs, placed, strict=True):
            if spec is not stated:
                self._stated[spec.name] = stated
            elif self._stated:
                self._stated.pop(spec.name, None)
        return placed

    def _new_profile(self) -> Profile | None:
        return self.profile() if self.changed or self._profile_stale else None

    def _edited(self, specs: Sequence[AgentSpec]) -> None:
        self.changed += sum(spec.count for spec in specs)
        self._set_limits()

    def _set_limits(self) -> None:
        self._limit = [capacity * self._max_share for capacity in self.params.capacity]
        for batch in self.batches.values():
            batch.limit(self.params, min(self._max_share, 1.0))

    def _sum(self, parts: Sequence[Floats]) -> list[float]:
        if not parts:
            return [0.0] * len(self._limit)
        return total(parts[0] if len(parts) == 1 else np.concatenate(parts))


def _by_privacy(specs: Sequence[AgentSpec]) -> dict[tuple[str, str] | None, list[AgentSpec]]:
    groups: dict[tuple[str, str] | None, list[AgentSpec]] = {}
    for spec in specs:
        key = (spec.privacy.scope, spec.privacy.mechanism) if spec.privacy else None
        groups.setdefault(key, []).append(spec)
    return groups
