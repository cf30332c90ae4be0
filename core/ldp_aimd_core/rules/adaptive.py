"""The adaptive rule's agents: each moves to the share at which its marginal cost meets the price."""

import numpy as np

from ldp_aimd_core.arrays import Bools, Floats
from ldp_aimd_core.rules.base import Demands, Marginal, Signal
from ldp_aimd_core.rules.price import PriceSearch
from ldp_aimd_core.terms import Terms


class AdaptiveDemands(Demands):
    per_agent = ("demand", "_anchor")

    def __init__(self, terms: Terms, start: Floats) -> None:
        self.demand = np.array(start, dtype=np.float64, order="F")
        self._anchor = self.demand.copy(order="F")

    def move(
        self, bits: Bools, signal: Signal, terms: Terms, low: Floats, high: Floats, marginal: Marginal
    ) -> None:
        assert isinstance(signal, PriceSearch)
        shares = np.asfortranarray(np.minimum(np.maximum(self.demand, low), high))
        for j in range(len(terms.resources)):
            self._respond(j, shares, signal, terms, low[:, j], high[:, j], marginal)
        self.demand = shares
        self._anchor += (shares - self._anchor) / 4

    def _respond(
        self,
        j: int,
        shares: Floats,
        signal: PriceSearch,
        terms: Terms,
        low: Floats,
        high: Floats,
        marginal: Marginal,
    ) -> None:
        price, anchor = signal.price[j], self._anchor[:, j]
        aim, worth = (-price, price) if terms.kind == "supply" else (price, abs(price) + signal.unit[j])
        stiffness = max(worth, 1e-100) / (4 * (anchor + terms.capacity[j] / max(terms.agents, 1)))
        column = np.arange(shares.shape[1]) == j

        def excess(share: Floats) -> Floats:
            shares[:, j] = share
            return np.clip(marginal(shares, column)[:, j], -1e100, 1e100) - aim + stiffness * (share - anchor)

        near = shares[:, j].copy()
        at_near = first = excess(near)
        far = np.clip(near - at_near / stiffness, low, high)
        at_far = excess(far)
        best, unsolved = far, at_far * np.sign(first) < 0
        for attempt in range(12):
            if not unsolved.any():
                break
            part = 0.5 if attempt % 2 else at_near / np.where(unsolved, at_near - at_far, np.inf)
            best = np.where(unsolved, near + (far - near) * part, best)
            at_best = excess(best)
            short = at_best * np.sign(first) > 0
            near, at_near = np.where(short, best, near), np.where(short, at_best, at_near)
            far, at_far = np.where(short, far, best), np.where(short, at_far, at_best)
            unsolved &= np.abs(at_best) > 0.05 * np.abs(first)
        shares[:, j] = np.clip(best, low, high)
