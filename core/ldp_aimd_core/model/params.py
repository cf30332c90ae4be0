"""The parameters of a pool that the aggregator tells every member."""

from dataclasses import dataclass
from typing import Literal, get_args

Kind = Literal["load", "supply", "quota"]
RuleName = Literal["adaptive", "paper"]
# The parts of the protocol that a member in another language may leave out. aggregator.proto explains each.
Feature = Literal[
    "period",
    "holds",
    "floors",
    "zero",
    "handover",
    "switching",
    "pinned",
    "priority",
]
FEATURES: frozenset[Feature] = frozenset(get_args(Feature))

# Any clock may run fast or slow by this fraction. The aggregator counts a silent member for LEASE_MARGIN
# times its lease, so a member with a slow clock still gives up before an aggregator with a fast one does.
CLOCK_DRIFT = 0.01
LEASE_MARGIN = 1 + 2.5 * CLOCK_DRIFT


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
    # For each resource, the sum of the minimums, and the sum of what no cut can take: the reserves, and what
    # pinned agents draw. The latter is also in `pinned`. Each is empty if there is none.
    minimum: tuple[float, ...] = ()
    reserved: tuple[float, ...] = ()
    pinned: tuple[float, ...] = ()
    # For each resource, the capacity down to which a cut spares every minimum. Empty if none is sure to.
    floors: tuple[float, ...] = ()
    longer_lease: float = 0.0  # the lease before a reload shortened it, while members may still hold it
    handover: float = 0.0  # how long devices may take to follow a falling grant
    handover_unstated: bool = False  # it is a live supply whose file states none, and so it takes no devices
    # The ids of the `below_min = "off"` agents that are switched on, or None until the aggregator knows.
    on: frozenset[int] | None = None
    budgets: tuple[str, ...] = ()  # a quota pool's resources that reset

    @property
    def is_site(self) -> bool:
        """Whether its members' devices go on drawing without them (rate/site.py)."""
        return self.kind == "supply" and self.handover > 0

    @property
    def needs(self) -> set[Feature]:
        """The features that a member must understand in order to join this pool."""
        used: dict[Feature, object] = {
            "period": self.per,
            "floors": self.reserved != self.pinned or self.is_site,
            "zero": 0 in self.capacity,
            "handover": self.handover,
        }
        return {feature for feature, setting in used.items() if setting}

    def same_pool(self, other: "PoolParams") -> bool:
        """Return whether demands and prices from this pool still mean the same under `other`."""
        return (self.kind, self.rule, self.resources) == (other.kind, other.rule, other.resources)
