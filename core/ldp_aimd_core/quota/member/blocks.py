"""Blocks: an agent with many small, quick calls asks for several at once, so that most need no round trip.

A block is one more call, which the root grants only while nobody waits. It is settled, at what its calls
took, within a fraction of a second. This is the only prefetching.
"""

import math
from collections import defaultdict

from ldp_aimd_core.model.ranking import Timers
from ldp_aimd_core.quota.member.calls import Calls, correct
from ldp_aimd_core.quota.member.seat import Agent, Call
from ldp_aimd_core.quota.messages import Amounts, Ask, Refusal

# How long a block may be spent after it is asked for. For that long its calls can pass others that have come.
_SECONDS = 0.25
# A first block follows so many calls within that time, and is as many times as large as they were together.
_QUICK_CALLS = 4
_LARGEST = 0.1  # of the burst, so that the root has room for the blocks of several agents


class Blocks:
    """One agent's blocks. The next is asked for when half of the last is spent."""

    def __init__(self, agent: Agent, calls: Calls, timers: Timers) -> None:
        self._agent, self._calls, self._timers = agent, calls, timers
        self._block: Call | None = None
        self._left: dict[str, float] = {}
        self._low: dict[str, float] = {}  # what is left when the next is due
        self._until, self._served = -math.inf, 0
        self._spends_until = -math.inf  # a block that was asked for before a charge is not used either
        self._asks_from = -math.inf  # infinite while a block has been asked for
        # The calls that have gone to the root one by one, since when, and their sum.
        self._single, self._single_since, self._single_sum = 0, -math.inf, defaultdict[str, float](float)
        # What calls from blocks have settled beyond their amounts, and when the oldest of them was served.
        self._owed, self._owed_since = defaultdict[str, float](float), math.inf

    def take(self, amounts: Amounts, now: float) -> bool:
        """Serve a call from the block. The amounts may be anything, and only valid ones pass."""
        if now >= self._until or now < self._spends_until:
            return False
        left, runs_low = self._left, False
        for name, amount in amounts.items():
            if type(amount) not in (int, float) or not 0 <= amount <= left.get(name, -1.0):
                return False
        stats = self._agent.seat.stats
        for name, amount in amounts.items():
            left[name] = rest = left[name] - amount
            stats.taken[name] += amount
            if rest < self._low[name]:
                runs_low = True
        stats.immediate += 1
        self._served += 1
        if runs_low and now >= self._asks_from:
            growth = 4 if now < self._until - _SECONDS * 0.75 else 2
            self._ask({name: growth * (2 * self._low[name] - rest) for name, rest in left.items()}, now)
        return True

    def note_single(self, amounts: Amounts, now: float) -> None:
        """A call has gone to the root by itself."""
        if now > self._single_since + _SECONDS:
            self._single, self._single_since = 0, now
            self._single_sum.clear()
        self._single += 1
        for name, amount in amounts.items():
            self._single_sum[name] += amount
        if self._single >= _QUICK_CALLS and now >= self._asks_from:
            self._single_since = -math.inf
            self._ask({name: _QUICK_CALLS * each for name, each in self._single_sum.items()}, now, amounts)

    def correct(self, reserved: Amounts, used: Amounts, served_at: float, now: float) -> None:
        """Settle a call that a block served. Such settlements go to the root together."""
        self._agent.seat.stats.settled(reserved, {**reserved, **used})
        for name, amount in used.items():
            self._owed[name] += amount - reserved.get(name, 0.0)
        if self._owed_since == math.inf:
            self._timers.set(now + _SECONDS / 10, self._send_owed, None)
        self._owed_since = min(self._owed_since, served_at)
        self.end_if_spending(used, now)

    def end_if_spending(self, amounts: Amounts, now: float) -> None:
        """After a charge to a budget the next call goes to the root, which alone knows if any is left."""
        limits = self._agent.seat.limits
        if any(amount > 0 and name in limits and limits[name].resets for name, amount in amounts.items()):
            self._spends_until = now + _SECONDS
            self.close(now)

    def close(self, now: float) -> None:
        self._settle(None, now)
        self._send_owed(None, now)

    def _ask(self, amounts: Amounts, now: float, least: Amounts | None = None) -> None:
        """Ask for a block, unless it would not be of rates alone, or too small for two calls like `least`."""
        limits = self._agent.seat.limits
        self._asks_from = now + _SECONDS
        if not self._agent.seat.seated or not all(name in limits and limits[name].per for name in amounts):
            return
        scale = min([1.0, *(_LARGEST * limits[name].burst / each for name, each in amounts.items() if each)])
        block = {name: scale * each for name, each in amounts.items()}
        if any(block.values()) and all(2 * each <= block[name] for name, each in (least or {}).items()):
            self._asks_from = math.inf
            self._calls.ask(Call([self._agent], [block], self._answered, Ask(0, (), 0.0, block=True)), now)

    def _answered(self, block: Call, refusal: Refusal | None) -> None:
        self._asks_from = block.arrived_at + _SECONDS * (refusal is not None)
        if refusal is None:
            self._settle(None, block.granted_at)
            self._block, self._left, self._until = block, dict(block.amounts[0]), block.arrived_at + _SECONDS
            self._low = {name: each / 2 for name, each in self._left.items()}
            self._timers.set(self._until, self._settle, None)

    def _settle(self, _: None, now: float) -> None:
        block, self._block, self._until = self._block, None, -math.inf
        if block is not None and block.state == "running":
            used = {name: each - self._left[name] for name, each in block.amounts[0].items()}
            self._calls.settle(block, [used], now, calls=self._served)
        self._served = 0

    def _send_owed(self, _: None, now: float) -> None:
        if any(self._owed.values()):
            correct(self._calls, self._agent, self._owed, self._owed_since, now)
        self._owed, self._owed_since = defaultdict(float), math.inf
