"""The adaptive rule's signal: a search for each resource's price, steered by the bits."""

import math
from collections.abc import Sequence

from ldp_aimd_core.rules.base import Signal
from ldp_aimd_core.terms import Terms

_LEAST_STEP, _MOST_STEP = 1e-4, 64.0
_LEAST_UNIT, _MOST_PRICE = 1e-60, 1e60


class PriceSearch(Signal):
    def __init__(self, terms: Terms) -> None:
        self._supply = terms.kind == "supply"
        m = len(terms.resources)
        self._price, self.unit, self._step, self._run = [1.0] * m, [0.25] * m, [0.5] * m, [0.0] * m

    @property
    def price(self) -> Sequence[float]:
        return self._price

    def advance(self, bits: Sequence[bool]) -> None:
        for j, bit in enumerate(bits):
            way = 1.0 if bool(bit) == self._supply else -1.0
            price, unit, step, run = self._price[j], self.unit[j], self._step[j], self._run[j] * way
            if self._supply and price == 0 and way < 0:
                self._step[j], self._run[j] = min(step, 0.5), -1.0
                continue
            if run < 0:
                run, step = 1.0, max(step / 2, _LEAST_STEP)
                if step < 0.25:
                    unit = max(0.75 * unit + abs(price) / 16, _LEAST_UNIT)
            else:
                run = min(run + 1, 64.0)
                if run > 3:
                    step = min(step * 1.6, _MOST_STEP)
            factor, ahead = (1 + step / 8) ** 8, price * way
            if ahead >= 0:
                ahead = (ahead + unit) * factor - unit
            else:
                size = (unit - ahead) / factor
                ahead = unit - size if size >= unit else unit * (unit / size) - unit
            price = min(ahead, _MOST_PRICE) * way
            self._price[j] = max(price, 0.0) if self._supply else price
            self.unit[j], self._step[j], self._run[j] = unit, step, run * way

    def notice(self, old: Terms, new: Terms, changed: int) -> None:
        for j, (before, after) in enumerate(zip(old.capacity, new.capacity, strict=True)):
            if before != after:
                self._step[j] = max(self._step[j], abs(after - before) / max(after, before) / 2)

    def state(self) -> tuple[float, ...]:
        return (*self._price, *self.unit, *self._step, *self._run)

    def restore(self, state: Sequence[float]) -> None:
        m = len(self._price)
        if len(state) != 4 * m or not all(map(math.isfinite, state)):
            raise ValueError(f"the state must be {4 * m} finite numbers")
        self._price, self.unit, self._step, self._run = (list(state[i * m : i * m + m]) for i in range(4))
