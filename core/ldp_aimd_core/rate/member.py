"""A member of a rate pool: the agents behind one stream, and what each of them may use."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ldp_aimd_core.agents.spec import AgentSpec
from ldp_aimd_core.model.arrays import Floats, total
from ldp_aimd_core.model.params import PoolParams
from ldp_aimd_core.privacy.noise import Noise
from ldp_aimd_core.protocol.follower import Follower, OnExpiry
from ldp_aimd_core.protocol.messages import Answer, Cut, Report, Welcome
from ldp_aimd_core.rate import cuts
from ldp_aimd_core.rate.agents import Agents
from ldp_aimd_core.rate.rules import RULES
from ldp_aimd_core.rate.slew import slew_limit

if TYPE_CHECKING:
    from ldp_aimd_core.privacy.account import Record

_ROUNDING = 1e-12
_ROUND_DOWN = 1 - 1e-12  # keeps a sum of scaled shares from rounding up past its limit


class RateMember:
    """Reports its agents' demands at every step, and moves their grants by the two grant rules.

    `name` differs between any two members of a pool. It has no socket and no clock.
    """

    def __init__(
        self, welcome: Welcome, noise: Noise, on_expiry: OnExpiry = "release", name: str = ""
    ) -> None:
        params = welcome.state.params
        self.pool = Follower(welcome, RULES[params.rule].price_state(params), on_expiry)
        self.agents = Agents(noise, name)
        self.batches = self.agents.batches
        self._slew = slew_limit(params)
        self._capacity = params.capacity  # the last one heard of, by a state or by a cut
        self.welcome(welcome)

    @property
    def params(self) -> PoolParams:
        return self.pool.params

    def add(self, specs: Sequence[AgentSpec], records: Mapping[str, Record] | None = None) -> None:
        self.agents.add(specs, self.params, records or {})
        self._set_limits()

    def update(self, specs: Sequence[AgentSpec]) -> None:
        self.agents.update(specs, self.params)
        self._set_limits()

    def remove(self, specs: Sequence[AgentSpec]) -> None:
        self.agents.remove(specs)
        self._set_limits()

    def grants(self) -> list[tuple[Mapping[str, int], Floats]]:
        """Return a copy of what may be used now, in parts. Each part says which row is whose."""
        return [
            (batch.first_row, batch.usable(batch.handover.allowed(batch.grant)))
            for batch in self.batches.values()
        ]

    def averages(self) -> list[tuple[Mapping[str, int], Floats]]:
        """Return the paper's average, which is kept under every rule. Later steps update these arrays."""
        return [(batch.first_row, batch.average.value) for batch in self.batches.values()]

    def fallback(self) -> list[tuple[Mapping[str, int], Floats]]:
        """Return likewise what may be used after the lease: the reserve, shared by their last demands."""
        if not (reserve := self.pool.reserve) or not self.batches:
            return []
        batches = self.batches.values()
        wants = [np.where(batch.max > 0, batch.reported + _ROUNDING * max(reserve), 0.0) for batch in batches]
        totals = np.maximum(self._sum(wants), 1e-300)
        part = _ROUND_DOWN if sum(map(len, wants)) > 1 else 1.0
        return [
            (batch.first_row, batch.usable(np.minimum(want / totals * reserve * part, batch.max)))
            for batch, want in zip(batches, wants, strict=True)
        ]

    def demand(self) -> list[float]:
        return self._sum([batch.reported for batch in self.batches.values()])

    def welcome(self, welcome: Welcome) -> None:
        self._first_report, old = True, self.params
        self._before_state(welcome.state.params)
        self.pool.welcome(welcome)
        for batch in self.batches.values():  # it may have missed a cut that said so
            batch.handover.restart(batch.grant)
        self._after_state(old)

    def drop_reserve(self) -> None:
        """Another process has taken this member's name, and with it the reserve."""
        self.pool.reserve = []

    def report(self, now: float) -> Report:
        """Return the report to send now. Only one may be outstanding."""
        self.expire(now)
        batches = self.batches.values()
        parts = [batch.wanted() for batch in batches]
        demand = self._sum(parts)
        if any(map(float.__gt__, demand, self._limit)):
            parts = self._within_limit(parts, demand)
            demand = self._sum(parts)
        for batch, part in zip(batches, parts, strict=True):
            batch.lower_to(part)
        report = Report(demand, self.agents.new_profile())
        if self._first_report or (report.profile and report.profile.pinned):
            report.holds = self._sum([batch.drawn() for batch in batches])
        self.pool.sent_at, self._first_report = now, False
        return report

    def answer(self, answer: Answer, now: float, wall_time: float = 0.0) -> None:
        """Act on the answer to the last report. Privacy budgets renew by `wall_time`."""
        self.expire(now)
        pool, old = self.pool, self.params
        if answer.state:
            self._before_state(answer.state.params)
        steps = pool.answer(answer)
        if answer.state:
            self._after_state(old)
            self.agents.note_state()
        if not steps:
            return
        raised = [column for column, bit in enumerate(steps[-1]) if not bit]
        events = np.array(steps[-1])
        slew = self._slew if self._slew.step(events) and pool.params.rule == "adaptive" else None
        for batch in self.batches.values():
            batch.handover.note(batch.grant, pool.params.handover, now)
            batch.raise_grants(raised)
            if not self.agents.profile_is_stale:
                batch.confirm_minimums()
            batch.note_average(events)
            batch.move(events, pool.price_state, pool.params, wall_time, slew)

    def cut(self, cut: Cut) -> None:
        if not cut.above:
            cut = cuts.missed(self._capacity, self.params, replace(self.params, capacity=cut.capacity))
        lower = tuple(map(min, cut.capacity, self._capacity))
        for batch in self.batches.values():
            batch.cut(cut)
        if lower != self._capacity:
            self._slew.cut(self._capacity, lower)
        self._capacity = lower

    def usable(self, now: float) -> bool:
        """Whether the grants may be used. Every reader asks, so a paused process wakes with none."""
        return self.pool.on_expiry == "hold" or now < self.pool.expires

    def expire(self, now: float) -> None:
        """Drop lapsed grants for good: they may have been given away, so no renewal revives them."""
        if not self.usable(now):
            left = [part for _, part in self.fallback()]
            for place, batch in enumerate(self.batches.values()):
                batch.lapse(left[place] if left else 0.0)

    def _within_limit(self, parts: list[Floats], demand: list[float]) -> list[Floats]:
        """Scale demands down to what this member may report. Minimums are spared if they fit."""
        floors = [
            np.minimum(batch.low, part) for batch, part in zip(self.batches.values(), parts, strict=True)
        ]
        spared, factors = [], []
        for wanted, least, limit in zip(demand, self._sum(floors), self._limit, strict=True):
            spared.append(wanted > limit and least < _ROUND_DOWN * limit)
            least *= spared[-1]
            factors.append((_ROUND_DOWN * limit - least) / (wanted - least) if wanted > limit else 1.0)
        return [
            np.add(floor * spared, (part - floor * spared) * factors, order="F")
            for part, floor in zip(parts, floors, strict=True)
        ]

    def _before_state(self, params: PoolParams) -> None:
        """A new state may tell of a cut that this member has missed."""
        if any(map(float.__lt__, params.capacity, self._capacity)):
            self.cut(cuts.missed(self._capacity, self.params, params))
        self._slew.restated(self._capacity, params.capacity)
        self._capacity = params.capacity

    def _after_state(self, old: PoolParams) -> None:
        if self.params.capacity != old.capacity:
            self.agents.resize(self.params)
        self._set_limits()

    def _set_limits(self) -> None:
        self._limit = [capacity * self.pool.max_share for capacity in self.params.capacity]
        for batch in self.batches.values():
            batch.limit(self.params, min(self.pool.max_share, 1.0))

    def _sum(self, parts: Sequence[Floats]) -> list[float]:
        return total(*parts) if parts else [0.0] * len(self._limit)
