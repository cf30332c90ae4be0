"""What every member knows of its pool, besides the bits."""

from dataclasses import dataclass
from typing import Literal

Kind = Literal["load", "supply"]
RuleName = Literal["adaptive", "paper"]


@dataclass(frozen=True, slots=True)
class PoolParams:
    """The parameters that a coordinator and its members share."""

    kind: Kind
    rule: RuleName
    resources: tuple[str, ...]
    capacity: tuple[float, ...]
    # The paper's rule: every alpha, then every beta, then every gamma. The adaptive rule has none.
    constants: tuple[float, ...] = ()
    agents: int = 0
    lease: float = 10.0
    # Per resource, what minimums are multiplied by while their sum does not fit. Empty when all fit.
    relief: tuple[float, ...] = ()

    def same_pool(self, other: "PoolParams") -> bool:
        """Whether demands and prices under one still mean something under the other."""
        return (self.kind, self.rule, self.resources) == (other.kind, other.rule, other.resources)
