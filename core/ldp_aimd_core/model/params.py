"""The parameters of a pool that the aggregator tells every member."""

from dataclasses import dataclass, replace
from typing import Literal, get_args

Kind = Literal["load", "supply", "quota"]
RuleName = Literal["adaptive", "paper", "allowance"]
# The parts of the protocol that a member in another language may leave out. aggregator.proto explains each.
Feature = Literal[
    "quota",
    "period",
    "holds",
    "floors",
    "zero",
    "handover",
    "switching",
    "pinned",
    "priority",
    "whole_calls",
    "teams",
    "limits",
]
FEATURES: frozenset[Feature] = frozenset(get_args(Feature))

# Any clock may run fast or slow by this fraction. The aggregator counts a silent member for LEASE_MARGIN
# times its lease, so a member with a slow clock still gives up before an aggregator with a fast one does.
CLOCK_DRIFT = 0.01
LEASE_MARGIN = 1 + 2.5 * CLOCK_DRIFT


@dataclass(frozen=True, slots=True)
class QuotaParams:
    """The parameters that only a quota pool has."""

    burst: tuple[float, ...]  # the size of each resource's token bucket
    step: float  # the step interval, in seconds
    # A grant expires this many seconds after the member sent the report that asked for it.
    spend_within: float
    throttled: bool = False  # the pool has backed off after a vendor's 429
    # The next two have an entry for each resource, or are empty when the pool has no resource of that sort.
    # Neither sort refills with time: its `per` is 0 and its burst is its capacity.
    in_flight: tuple[bool, ...] = ()  # whether a call holds the resource and gives it back when it ends
    resets: tuple[str, ...] = ()  # the calendar period of a limit: "day", "week" or "month", or else ""
    teams: bool = False  # the aggregator schedules by team, and sends each member its own bit
    # What a member that holds on without an aggregator multiplies its recent rate by, so that all such rates
    # together are within the quota. It is empty while they are anyway.
    hold_scale: tuple[float, ...] = ()
    # About how many more seconds a pause or a debt will keep calls waiting. It is empty if none will.
    blocked: tuple[float, ...] = ()

    @property
    def slot_flags(self) -> tuple[bool, ...]:
        """`in_flight`, with an entry for each resource in any case."""
        return self.in_flight or (False,) * len(self.burst)


@dataclass(frozen=True, slots=True)
class PoolParams:
    """The parameters that an aggregator, its relays and its members share."""

    kind: Kind
    rule: RuleName
    resources: tuple[str, ...]
    capacity: tuple[float, ...]
    # The constants of the paper's rule: all alphas, then all betas, then all gammas. Other rules have none.
    constants: tuple[float, ...] = ()
    agents: int = 0
    lease: float = 10.0
    # For each resource, the factor that scales minimums down while their sum does not fit. Empty if all fit.
    minimum_scale: tuple[float, ...] = ()
    # For each resource, the capacity's period in seconds, or 0 if it has none. Empty if no resource has one.
    per: tuple[float, ...] = ()
    quota: QuotaParams | None = None
    # For each resource, the sum of the minimums, and the sum of what no cut can take: the reserves, and what
    # pinned agents draw. The latter is also in `pinned`. Each is empty if there is none.
    minimum: tuple[float, ...] = ()
    reserved: tuple[float, ...] = ()
    pinned: tuple[float, ...] = ()
    # For each resource, the capacity down to which a cut spares every minimum. Empty if none is sure to.
    floors: tuple[float, ...] = ()
    longer_lease: float = 0.0  # the lease before a reload shortened it, while members may still hold it
    handover: float = 0.0  # how long devices may take to follow a falling grant
    # The ids of the `below_min = "off"` agents that are switched on, or None until the aggregator knows.
    on: frozenset[int] | None = None
    offers: frozenset[Feature] = FEATURES  # the features that the aggregator and its relays support

    @property
    def rates(self) -> list[float]:
        """A quota pool's refill rates, per second. The rate is 0 for a resource that does not refill."""
        return [capacity / per if per else 0.0 for capacity, per in zip(self.capacity, self.per, strict=True)]

    @property
    def report_scale(self) -> tuple[float, ...]:
        """The amounts that an identity's `max_share` is a fraction of, when it limits one report."""
        return self.quota.burst if self.quota else self.capacity

    @property
    def needs(self) -> set[Feature]:
        """The features that a member must understand in order to join this pool."""
        used: dict[Feature, object] = {
            "quota": self.quota,
            "period": self.per,
            "floors": self.reserved != self.pinned,
            "zero": 0 in self.capacity,
            "handover": self.handover,
            "teams": self.quota and self.quota.teams,
            "limits": self.quota and 0 in self.per,
        }
        return {feature for feature, setting in used.items() if setting}

    def same_pool(self, other: "PoolParams") -> bool:
        """Return whether demands and prices from this pool still mean the same under `other`."""
        return self._identity() == other._identity()

    def _identity(self) -> object:
        sorts = self.quota and (self.quota.in_flight, tuple(map(bool, self.quota.resets)))
        return self.kind, self.rule, self.resources, sorts

    def same_terms(self, other: "PoolParams") -> bool:
        """Return whether two quota pools differ only in what the aggregator says of the moment."""
        assert self.quota is not None and other.quota is not None
        new = other.quota
        quota = replace(self.quota, throttled=new.throttled, hold_scale=new.hold_scale, blocked=new.blocked)
        return replace(self, quota=quota) == other
