"""The limit on one resource of a quota pool."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Limit:
    """A rate, slots for calls in flight, or a budget. Only a rate has a `per` and a `burst`."""

    name: str
    capacity: float
    per: float = 0.0  # the seconds in which a rate's bucket gains `capacity`
    burst: float = 0.0  # the depth of that bucket
    window: bool = False  # no span of `per` seconds may hold more than `capacity` and `burst` together
    in_flight: bool = False
    resets: str = ""  # a budget's period: "day", "week", "month" or "never"

    @property
    def rate(self) -> float:
        """What the resource gains in a second."""
        return self.capacity / self.per if self.per else 0.0

    @property
    def most(self) -> float:
        """The most that is ever available at one moment."""
        return self.burst if self.per and self.capacity else self.capacity
