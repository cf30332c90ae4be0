"""A case: quota pools, their members and their callers, described without any of the product's code."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

Amounts = Mapping[str, float]


@dataclass(frozen=True)
class Resource:
    """A token bucket that gains `capacity` each `per` seconds. With `per=0`, slots for calls in flight."""

    capacity: float
    burst: float
    per: float = 1.0
    pool: str = "p"

    @property
    def rate(self):
        return self.capacity / self.per if self.per else 0.0


@dataclass(frozen=True)
class Share:
    """What a member or a team is due. Floors and caps are parts of each resource's capacity."""

    weight: float = 1.0
    floors: Amounts = field(default_factory=dict)
    caps: Amounts = field(default_factory=dict)
    weights: Amounts = field(default_factory=dict)  # by pool, where it differs
    cost: str = ""  # in place of a weight, which the reference does not know of, like `privacy`
    privacy: object = None

    def weight_in(self, pool):
        return self.weights.get(pool, self.weight)


@dataclass(frozen=True)
class Callers:
    """The calls of one member.

    `arrivals` are calls at given times. `busy` are calls that are made in turn for ever, `depth` of them
    waiting at any time. A `timeout` of 0 only tries. A call that is served runs for `duration` seconds on
    average, and then settles at `uses` times its reservation.
    """

    arrivals: Sequence[tuple[float, Amounts]] = field(default=(), repr=False)
    busy: Sequence[Amounts] = ()
    depth: int = 32
    timeout: float = math.inf
    duration: float = 0.0
    uses: float = 1.0


@dataclass(frozen=True)
class Member:
    name: str
    callers: Callers = Callers()
    share: Share = Share()
    round_trip: float = 0.0
    starts: float = 0.0  # when its callers do
    team: str | None = None
    on_expiry: str = "release"
    fleet: str | None = None  # the members of a fleet share the process and the stream of the first


@dataclass(frozen=True)
class Case:
    resources: Mapping[str, Resource]
    members: Sequence[Member]
    teams: Mapping[str, Share] = field(default_factory=dict)
    restarts: Sequence[float] = ()  # the times at which the aggregator is killed and started again
    settings: Mapping[str, object] = field(default_factory=dict)  # more keys for the pools file

    @property
    def pools(self):
        """The resources by pool. No two pools have a resource of the same name."""
        pools = {} if self.resources else {"p": {}}
        for name, resource in self.resources.items():
            pools.setdefault(resource.pool, {})[name] = resource
        return pools


def busy(name, amounts, *, depth=32, duration=0.0, uses=1.0, **settings):
    """Return a member that always has calls of these amounts waiting."""
    return Member(name, Callers(busy=[amounts], depth=depth, duration=duration, uses=uses), **settings)


def steady(name, amounts, *, every, until, timeout=math.inf, **settings):
    """Return a member that makes a call of these amounts at regular times."""
    arrivals = [(number * every, amounts) for number in range(math.ceil(until / every))]
    return Member(name, Callers(arrivals, timeout=timeout), **settings)
