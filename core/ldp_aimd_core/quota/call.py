"""A call at the root, and the strand in which it waits."""

from typing import Any

from ldp_aimd_core.model.ranking import Ranking
from ldp_aimd_core.quota.messages import Ask
from ldp_aimd_core.quota.resources import Resource
from ldp_aimd_core.quota.shares import Share

Lane = frozenset[Resource]  # the resources that a call needs


class Call:
    """One call at the root, from its ask to its settlement. A stand-in has no `owner`."""

    __slots__ = (
        "amounts",
        "arrived",
        "ask",
        "granted_at",
        "lane",
        "open",
        "order",
        "owner",
        "shares",
        "strand",
    )

    def __init__(
        self, ask: Ask, owner: Any, amounts: dict[Share, float], order: tuple[float, ...], now: float
    ) -> None:
        """`amounts` are by the agent's share of each resource.

        Of one agent's calls the least `order` is first.
        """
        self.ask, self.owner, self.amounts, self.order, self.arrived = ask, owner, amounts, order, now
        self.shares = {share.resource: share for share in amounts}
        self.lane: Lane = frozenset(self.shares)
        self.strand: Strand | None = None  # while it waits
        self.granted_at = now
        self.open: list[Share] = []  # once it is granted, the shares in which that grant is open

    @property
    def waits(self) -> bool:
        return self.strand is not None

    def needs(self, resource: Resource) -> float:
        return self.amounts[self.shares[resource]]

    def lacks(self, share: Share) -> float:
        """Return what the call needs of a resource, beyond what is kept for its agent."""
        return self.amounts[share] - share.kept if self.owner else self.amounts[share]


class Strand:
    """The waiting calls that need the same shares. They stand together, in the line of one of those."""

    __slots__ = ("calls", "key", "lane", "share")

    def __init__(self, key: frozenset[Share], lane: Lane, share: Share) -> None:
        self.key, self.lane, self.share = key, lane, share
        self.calls: Ranking[Call] = Ranking()

    def move(self, share: Share, now: float) -> None:
        self.share.step_out(self, now)
        self.share = share
        share.stand(self, now)
