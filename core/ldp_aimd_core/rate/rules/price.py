"""The adaptive rule's price state: a search for each resource's price, steered only by the bits.

Each bit says on which side the right price lies, and the price takes a step that way. The step halves when
the bit flips, which is bisection, and grows on a long run, which finds a price that has moved. Steps are
ratios far from zero and differences near it, so any scale, zero and negative prices are all in reach.

This is version 1 of the rule and part of the wire contract: docs/protocol.md writes it out. It
uses only arithmetic that IEEE 754 rounds exactly, so members in any language hold the same state. Do not
reorder it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ldp_aimd_core.model.params import PoolParams
from ldp_aimd_core.protocol.price_state import PriceState

# The smallest step after a 0 and after a 1. Their ratio is the golden ratio, so that the bits of a settled
# pool have no short period. Otherwise a member that reports every few steps could see only 1s forever.
_LEAST_STEP = (2.5e-5, 4.045e-5)
_MOST_STEP = 64.0
_MOST_PRICE = 1e100
_LEAST_UNIT = 1e-100
_MOST_PATIENCE = 25.0
_CREDIT_PER_STEP = 0.004
_MOST_CREDIT = 0.25
# Only the root uses the next four, so they are not part of the wire contract.
_DEEP_CUT = 4.0  # a capacity that falls by this factor has had a deep cut
_CONVERGED_STEP = 0.01
_LEAST_HEALTHY_PRICE = 0.1  # in units; a healthy price is about 4 of them
_GUESSED_UNIT = 1e-15  # of a guessed price, so that the search moves by ratios all the way down to any weight


@dataclass(slots=True)
class _Search:
    """The search for one resource's price."""

    price: float = 1.0
    # Below this size the price moves by differences. It follows a quarter of the price.
    unit: float = 0.25
    step: float = 1.0
    # Steps in a row that the price has risen, or minus those that it has fallen.
    run: float = 0.0
    # The longest run that leaves the step as it is.
    patience: float = 3.0
    # The largest step that a notice may set. It builds up between notices, so that many in a row do no harm.
    credit: float = 0.0

    def advance(self, bit: bool, supply: bool) -> None:
        way = 1.0 if bit == supply else -1.0
        run = self.run * way
        if run < 0:
            self._flip(bit, -run)
            run = 0.0
        if run >= self.patience:
            self.step = min(self.step * 1.5, _MOST_STEP)
        if supply and self.price == 0:
            self.step = min(self.step, 1.0)
        self.run = min(run + 1, _MOST_PATIENCE) * way
        self.credit = min(self.credit + _CREDIT_PER_STEP, _MOST_CREDIT)
        price = min(_raised(self.price * way, self.unit, self.step), _MOST_PRICE) * way
        self.price = 0.0 if supply and price <= 0 else price

    def _flip(self, bit: bool, run: float) -> None:
        if abs(self.price) == _MOST_PRICE:
            # No price fitted the pool for a while. Go on from the last one that did.
            self.price, self.step, run = min(4 * self.unit, _MOST_PRICE), 1.0, 1.0
        # Slow members make every run long. Growing on such runs would feed the oscillation.
        self.patience = min(2 * run + 1, _MOST_PATIENCE)
        self.step = max(self.step / 2, _LEAST_STEP[bit])
        if self.step < 0.25:
            self.unit = max(0.75 * self.unit + abs(self.price) / 16, _LEAST_UNIT)

    def is_valid(self, supply: bool) -> bool:
        """Return whether every number is in its range, which NaN never is."""
        return (
            (0 if supply else -_MOST_PRICE) <= self.price <= _MOST_PRICE
            and _LEAST_UNIT <= self.unit <= _MOST_PRICE
            and _LEAST_STEP[0] <= self.step <= _MOST_STEP
            and abs(self.run) <= _MOST_PATIENCE
            and 3 <= self.patience <= _MOST_PATIENCE
            and self.run % 1 == self.patience % 1 == 0
            and 0 <= self.credit <= _MOST_CREDIT
        )


def _raised(price: float, unit: float, step: float) -> float:
    """Return a higher price: |price| + unit is multiplied by about e^step, or divided by it below zero."""
    factor = 1 + step / 8
    factor *= factor
    factor *= factor
    factor *= factor
    if price >= 0:
        return (price + unit) * factor - unit
    size = (unit - price) / factor
    return unit - size if size >= unit else unit * (unit / size) - unit


class PriceSearch(PriceState):
    """A search for each resource."""

    def __init__(self, params: PoolParams) -> None:
        self._supply = params.kind == "supply"
        self._searches = [_Search() for _ in params.resources]
        # Only the root fills these. By resource, they hold the capacity and the search before a deep cut,
        # and the searches that were restored from members and have not been checked yet.
        self._before_cut: dict[int, tuple[float, _Search]] = {}
        self._unchecked: set[int] = set()

    @property
    def price(self) -> Sequence[float]:
        return [search.price for search in self._searches]

    @property
    def unit(self) -> Sequence[float]:
        """For each resource, a positive amount on the scale of recent prices."""
        return [search.unit for search in self._searches]

    def advance(self, bits: Sequence[bool]) -> None:
        for search, bit in zip(self._searches, bits, strict=True):
            search.advance(bool(bit), self._supply)

    def notice(self, old: PoolParams, new: PoolParams, changed: int) -> None:
        """Raise the step at once to about the size that a change of agents or capacity will need."""
        for column, (before, after) in enumerate(zip(old.capacity, new.capacity, strict=True)):
            if self._resume_after_deep_cut(column, before, after):
                continue
            search = self._searches[column]
            if changed:
                part = min(changed / max(new.agents, 1) / 4, search.credit)
                search.step, search.credit = max(search.step, part), search.credit - part
            if before != after:
                search.step = max(search.step, 0.4 * abs(after - before) / max(after, before))

    def start_at(self, column: int, price: float) -> None:
        """Search anew from a guess of a price, which may be off by many powers of ten in either way."""
        self._searches[column] = _Search(price, max(price * _GUESSED_UNIT, _LEAST_UNIT))

    def doubt(self) -> None:
        self._unchecked = set(range(len(self._searches)))

    def drop_wrong_state(self) -> bool:
        """Restart each restored search whose unit is far too large, and return whether there was one.

        Such a unit would shrink too slowly by itself. It can only be recognised once the price has converged.
        """
        if not self._unchecked:
            return False
        converged = {column for column in self._unchecked if self._searches[column].step < _CONVERGED_STEP}
        self._unchecked -= converged
        lost = [
            column
            for column in converged
            if abs(self._searches[column].price) < _LEAST_HEALTHY_PRICE * self._searches[column].unit
        ]
        for column in lost:
            self._searches[column] = _Search()
        return bool(lost)

    def _resume_after_deep_cut(self, column: int, before: float, after: float) -> bool:
        """Go back to the earlier price when a capacity returns from a deep cut. Return whether it did.

        The price during the cut is so high that searching from there would take many steps.
        """
        if after * _DEEP_CUT < before:
            self._before_cut.setdefault(column, (before, replace(self._searches[column])))
        elif after > before * _DEEP_CUT and column in self._before_cut:
            capacity, search = self._before_cut[column]
            if after * _DEEP_CUT >= capacity:
                del self._before_cut[column]
            step = max(search.step, 0.02 + 0.4 * abs(after - capacity) / max(after, capacity))
            self._searches[column] = replace(search, step=step, run=0.0)
            return True
        elif after > before * _DEEP_CUT**5:
            self._searches[column] = _Search()
            return True
        elif column in self._before_cut and after * _DEEP_CUT >= self._before_cut[column][0]:
            del self._before_cut[column]
        return False

    def state(self) -> tuple[float, ...]:
        return tuple(
            x for s in self._searches for x in (s.price, s.unit, s.step, s.run, s.patience, s.credit)
        )

    def restore(self, state: Sequence[float]) -> None:
        size = len(_Search.__slots__)
        if len(state) != size * len(self._searches):
            raise ValueError(f"the rule's state has {len(state)} numbers, not {size} for each resource")
        searches = [_Search(*state[first : first + size]) for first in range(0, len(state), size)]
        if not all(search.is_valid(self._supply) for search in searches):
            raise ValueError("the rule's state holds a number that is out of range")
        self._searches = searches
