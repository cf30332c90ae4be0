"""The limit on one resource of a quota pool."""

from dataclasses import dataclass, replace
from typing import Self

WINDOW_BURST = 0.1  # the part of the capacity that is the burst, unless the pools file gives one


@dataclass(frozen=True, slots=True)
class Limit:
    """A rate, slots for calls in flight, or a budget. Only a rate has a `per` and a `burst`."""

    name: str
    capacity: float
    per: float = 0.0  # the seconds that a rate's `capacity` is for
    burst: float = 0.0  # the depth of its bucket
    window: bool = False  # no span of `per` seconds may hold more than `capacity`, the burst included
    in_flight: bool = False
    resets: str = ""  # a budget's period: "day", "week", "month" or "never"

    @property
    def rate(self) -> float:
        """What the resource gains in a second."""
        return max(self.capacity - self.burst * self.window, 0.0) / self.per if self.per else 0.0

    @property
    def most(self) -> float:
        """The most that is ever available at one moment."""
        return self.burst if self.per and self.capacity else self.capacity

    @property
    def per_call(self) -> bool:
        """Whether a call takes 1 of the resource unless it says otherwise."""
        return self.in_flight or self.name in ("requests", "calls")

    def with_capacity(self, capacity: float) -> Self:
        """A burst that comes out of the capacity stays the same part of it."""
        if not (self.window and capacity):
            return replace(self, capacity=capacity)
        burst = self.burst * (capacity / self.capacity) if self.capacity else WINDOW_BURST * capacity
        return replace(self, capacity=capacity, burst=burst)
