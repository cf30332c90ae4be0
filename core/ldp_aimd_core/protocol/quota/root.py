"""The aggregator's state machine for a quota pool."""

import math
from collections.abc import Sequence
from dataclasses import replace

from ldp_aimd_core.protocol.coordinator import Answers
from ldp_aimd_core.protocol.membership import LEASE_MARGIN, MemberRecord
from ldp_aimd_core.protocol.messages import Cut, Leave, Report
from ldp_aimd_core.protocol.quota.accounts import Accounts
from ldp_aimd_core.protocol.quota.backoff import Backoff
from ldp_aimd_core.protocol.quota.bucket import Buckets
from ldp_aimd_core.protocol.root import RootCoordinator
from ldp_aimd_core.rules.allowance import Allowance
from ldp_aimd_core.spec import PoolSpec

# The part of the burst that is in use for a lease after a start, and at least while backed off.
_SHALLOW = 0.5
# A member that has missed more steps has an allowance that says nothing of the pool any more.
_STALE_STEPS = 8
# So many steps in a row may let the bucket overflow before the allowance is moved faster than by the bits.
_PATIENCE = 2
_FULL = 0.95


class QuotaRoot(RootCoordinator):
    """Pays the demands out of the buckets. Until `waits_until` it only renews: after a start, or a 429."""

    price_state: Allowance

    def __init__(
        self, spec: PoolSpec, now: float, fresh: bool = False, held_until: float = -math.inf
    ) -> None:
        super().__init__(spec, now, True, held_until)
        quota = spec.params.quota
        assert quota is not None
        self.accounts = Accounts(len(quota.burst))
        self.buckets = Buckets(quota.burst, now)
        self.backoff = Backoff()
        self._shallow_until = -math.inf
        if not fresh:
            self._pause(now + quota.spend_within * LEASE_MARGIN)
            self._shallow_until = now + spec.params.lease * LEASE_MARGIN
        self._renewals: list[MemberRecord] = []  # answered at once, with no step
        # By resource, steps in a row that overflowed: with a 1 if positive, and with a 0 if negative.
        self._wasted = [0] * len(quota.burst)
        self._cut: Cut | None = None

    def reconfigure(self, spec: PoolSpec, now: float) -> Cut | None:
        self.fill(now)
        assert spec.params.quota is not None
        self.price_state.set_pace(spec.params.quota.step, spec.params.per)
        return super().reconfigure(spec, now)

    def report(self, record: MemberRecord, report: Report, now: float) -> None:
        quota = self.accounts.checked(report)
        super().report(record, report, now)
        self.fill(now)
        self.buckets.add(self.accounts.enter(record, quota, self.params, now))
        if quota.throttled is not None and record.limits.may_throttle:
            self._throttle(min(quota.throttled, self.spec.throttle_pause), now)
        # A stale demand that does not fit would only spoil the step. The answer brings it up to date.
        stale = self.steps - record.step > _STALE_STEPS and not record.late
        if record.idle or (stale and not self.buckets.holds(record.demand)):
            self._renewals.append(self.membership.take_last())

    def take_cut(self) -> Cut | None:
        cut, self._cut = self._cut, None
        return cut

    def leave(self, record: MemberRecord, leave: Leave, now: float) -> None:
        if record.connected:
            self._close(record, leave.returned, now)
        super().leave(record, leave, now)

    def expire(self, now: float) -> list[MemberRecord]:
        ended = super().expire(now)
        for record in ended:
            self._close(record, (), now)
        return ended

    def due(self, now: float) -> float:
        if self._renewals:
            return now
        due = super().due(now)
        return min(due, self.waits_until) if self.membership.waiting and now < self.waits_until else due

    def step(self, now: float) -> Answers:
        if self._profiles_changed and now >= self.waits_until:
            self._give_notice()
        self._show_backoff(now)
        if self._renewals:
            renewals, self._renewals = self._renewals, []
            return self._answer(renewals, False, now)
        reporters, self._opened = self.membership.close_step(), now
        if now < self.waits_until:
            return self._answer(reporters, False, now)
        asking, others = self.accounts.sift(reporters, self.params, now)
        if asking:
            self._pay(asking, now)
        return self._answer(others, False, now) + self._answer(asking, True, now)

    def fill(self, now: float) -> list[float]:
        """Bring the buckets up to date, as before any change to what is held. Returns their depths."""
        part = self.backoff.part(now)
        deep = _SHALLOW if now < self._shallow_until else max(part, _SHALLOW)
        depths = [burst * deep - held for burst, held in zip(self.params.report_scale, self.accounts.held)]
        depths = [max(depth, 0.0) for depth in depths]
        self.buckets.fill(now, [rate * part for rate in self.params.rates], depths)
        return depths

    def _pay(self, asking: Sequence[MemberRecord], now: float) -> None:
        depths, levels = self.fill(now), self.buckets.level
        self.demand, limited = self.accounts.asked(asking)
        bits = [demand > max(level, 0.0) for demand, level in zip(self.demand, levels)]
        paid = [0.0 if bit else demand for bit, demand in zip(bits, self.demand)]
        self.buckets.take(paid)
        self.accounts.pay(asking, bits, now)
        self.backoff.paid(max(amount / rate for amount, rate in zip(paid, self.params.rates)))
        self._record(bits)
        for column, bit in enumerate(bits):
            self._steer(column, bit, limited[column], levels[column] >= _FULL * depths[column])

    def _steer(self, column: int, bit: bool, limited: bool, full: bool) -> None:
        """Find the scale of the weights, in leaps that grow for as long as refill is lost."""
        way = (1 if bit else -1 if limited else 0) if full else 0
        wasted = self._wasted[column] = self._wasted[column] + way if way * self._wasted[column] > 0 else way
        allowance = self.price_state
        if abs(wasted) > _PATIENCE:
            factor = 2.0 ** (-way * min(abs(wasted) - _PATIENCE, 16))
        elif limited and not bit and allowance.amount[column] == allowance.ceiling[column]:
            factor = 2.0
        else:
            return
        allowance.rescale(column, factor)
        self._adopt(self.params)

    def _throttle(self, pause: float, now: float) -> None:
        self.backoff.throttled(now, pause, self.spec.throttle_floor)
        if pause or self.spec.throttle_floor < 1:
            self._cut = Cut(self.params.capacity) if now >= self.waits_until else None
            self._pause(now + pause)

    def _pause(self, until: float) -> None:
        self.waits_until = max(self.waits_until, until)
        self.buckets.drain(self.waits_until)

    def _show_backoff(self, now: float) -> None:
        quota = self.params.quota
        assert quota is not None
        throttled = self.backoff.part(now) < 1
        if throttled != quota.throttled:
            self._adopt(replace(self.params, quota=replace(quota, throttled=throttled)))

    def _close(self, record: MemberRecord, returned: Sequence[float], now: float) -> None:
        self.fill(now)
        self.buckets.add(self.accounts.close(record, returned, self.params, now))
