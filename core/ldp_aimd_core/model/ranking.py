"""A priority queue whose items can be moved and removed, and timers that are built on it."""

import math
from collections.abc import Callable, Hashable
from heapq import heapify, heappop, heappush
from itertools import count
from typing import Any, Generic, TypeVar

T = TypeVar("T", bound=Hashable)

_serials = count()


class Ranking(Generic[T]):
    """Keeps items in the order of their keys, at O(log n) a change. Of equal keys the older comes first."""

    __slots__ = ("_heap", "entries")

    def __init__(self) -> None:
        # The heap also holds the entries of items that have moved or left, until they come to its top.
        self._heap: list[tuple[Any, int, T]] = []
        self.entries: dict[T, tuple[Any, int, T]] = {}

    def __len__(self) -> int:
        return len(self.entries)

    def put(self, item: T, key: Any) -> None:
        self.entries[item] = entry = key, next(_serials), item
        heappush(self._heap, entry)
        if len(self._heap) > 2 * len(self.entries) + 16:
            self._heap = list(self.entries.values())
            heapify(self._heap)

    def discard(self, item: T) -> None:
        self.entries.pop(item, None)

    def first(self) -> T:
        """Return the item with the least key. There must be one."""
        heap, entries = self._heap, self.entries
        while entries.get(heap[0][2]) is not heap[0]:
            heappop(heap)
        return heap[0][2]


class Timers:
    """Actions that are due at given times. An action and its subject have at most one time."""

    def __init__(self) -> None:
        self._due: Ranking[tuple[Callable[[Any, float], None], Any]] = Ranking()

    @property
    def next_at(self) -> float:
        due = self._due
        return due.entries[due.first()][0] if due.entries else math.inf

    def set(self, time: float, action: Callable[[T, float], None], subject: T) -> None:
        """Have `action(subject, now)` called at that time. An infinite time cancels it."""
        if time < math.inf:
            self._due.put((action, subject), time)
        else:
            self._due.discard((action, subject))

    def cancel(self, action: Callable[[T, float], None], subject: T) -> None:
        self._due.discard((action, subject))

    def ring(self, now: float) -> None:
        """Call the actions that are due."""
        while self.next_at <= now:
            self._due.discard(timer := self._due.first())
            timer[0](timer[1], now)
