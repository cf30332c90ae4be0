"""Plays an agent's calls against its pool, and records what became of each."""

import heapq
import math
from array import array
from collections.abc import Callable, Sequence
from itertools import count
from typing import Any, Protocol

import numpy as np

from ldp_aimd_core.model.arrays import Floats
from ldp_aimd_core.model.limit import Limit
from ldp_aimd_core.simulation.scenario import Calls

_BUSY_DEPTH = 32  # how many calls an agent that is always busy keeps waiting


class Asker(Protocol):
    """An agent's way to its pool. Each answer is passed to `Replay.take_grant` or `take_refusal`."""

    def ask(self, ticket: Any, amounts: dict[str, float], timeout: float) -> None: ...


class Replay:
    """One agent's calls. With endless `calls` the agent is always busy.

    Its times are seconds of the scenario.
    """

    def __init__(self, calls: Calls, limits: Sequence[Limit], start: float) -> None:
        self._calls, self._start = calls, start
        self._names = [limit.name for limit in limits]
        self._next, self._serials = 0, count()
        # A heap of the running calls: when each ends, how to settle it, and what it takes.
        self._ends: list[tuple[float, int, Callable[[dict[str, float]], None], int]] = []
        self._rests_until = -math.inf  # when a busy agent that has met a spent limit tries again
        self.endless = calls.endless
        self._log, self._served_at = array("d"), 0.0
        self.durations = array("d")  # of the served calls
        self.refused = self.waiting = 0
        self.exhausted = 0  # those of the refused that met a spent limit

    def log(self, first: int = 0) -> Floats:
        """Returns a row for each served call from the `first` on: when, its wait, and its amounts."""
        width = 2 + len(self._names)
        return np.frombuffer(self._log[first * width :]).reshape(-1, width)

    @property
    def arrives_at(self) -> float:
        """When the next call arrives."""
        if self.endless:
            return max(self._rests_until, self._start) if self.waiting < _BUSY_DEPTH else math.inf
        times = self._calls.times
        return self._start + times[self._next] if self._next < len(times) else math.inf

    @property
    def next_at(self) -> float:
        """When a call next arrives or ends."""
        return min(self.arrives_at, self._ends[0][0]) if self._ends else self.arrives_at

    @property
    def active_at(self) -> float:
        """When a logged call last arrived or was served."""
        came = self._calls.times[self._next - 1] if self._next else 0.0
        return max(self._start + came, self._served_at)

    def stop(self, now: float) -> None:
        """Makes no more calls and ends the running ones, because the agent has left."""
        self._calls, self.endless = self._calls._replace(times=self._calls.times[: self._next]), False
        self.durations = array("d", np.minimum(self.durations, now - self.log()[:, 0]))
        self.waiting, self.refused = 0, self.refused + self.waiting
        self._ends.clear()

    def offer(self, asker: Asker, now: float) -> None:
        """Ends and makes the calls that are due."""
        calls = self._calls
        while self._ends and self._ends[0][0] <= now:
            _, _, settle, index = heapq.heappop(self._ends)
            settle(dict(zip(self._names, calls.amounts[index], strict=True)))
        while self.arrives_at <= now:
            index, self._next, self.waiting = self._next, self._next + (not self.endless), self.waiting + 1
            asked = zip(self._names, (calls.reserved or calls.amounts)[index], strict=True)
            asker.ask((index, now), {name: amount for name, amount in asked if amount}, calls.timeout)

    def take_grant(self, ticket: Any, settle: Callable[[dict[str, float]], None], now: float) -> None:
        calls, (index, arrived) = self._calls, ticket
        self.waiting -= 1
        self._log.extend((now, now - arrived, *calls.amounts[index]))
        self._served_at = now
        self.durations.append(calls.durations[index] if calls.durations else 0.0)
        heapq.heappush(self._ends, (now + self.durations[-1], next(self._serials), settle, index))

    def take_refusal(self, reason: str, retry_after: float, now: float) -> None:
        """A busy agent rests if it could only be refused again.

        Its calls are made up, so that is no refusal.
        """
        self.waiting -= 1
        if self.endless and reason in ("exhausted", "too_large", "invalid"):
            self._rests_until = now + retry_after if reason == "exhausted" else math.inf
        else:
            self.refused += 1
            self.exhausted += reason == "exhausted"
