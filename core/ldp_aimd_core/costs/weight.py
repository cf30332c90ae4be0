"""A weight in place of a formula."""

from dataclasses import dataclass, field

from ldp_aimd_core.costs.algebra import LOG, Term
from ldp_aimd_core.costs.formula import Formula


@dataclass(frozen=True, slots=True)
class Weight:
    """Busy agents share in proportion to it. No `resources` means all of the pool's, once they are known."""

    value: float = field(repr=False)
    resources: tuple[str, ...] = ()

    def formula(self) -> Formula:
        """-weight * log(share) for each resource: at any price, the share is the weight over the price."""
        terms = tuple(Term(-self.value, LOG, 0.0, ((name, 1.0),)) for name in self.resources)
        return Formula(self.resources, 0.0, (), terms)
