"""The two halves of a rule: what the whole pool derives from the bits, and how each agent moves."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Protocol

from ldp_aimd_core.arrays import Bools, Curve, Floats, Ints, Rows
from ldp_aimd_core.params import PoolParams


class Marginal(Protocol):
    """Marginal costs at the given shares, agents by resources, in a new array.

    With `columns`, only those resources are wanted and the rest may hold anything.
    """

    def __call__(self, shares: Floats, columns: Bools | None = None) -> Floats: ...


class PriceState:
    """State that is a function of the bits alone, so the aggregator and every member hold the same.

    Whatever else moves it happens on the aggregator, in `notice`, and reaches members as a new `state`.
    This base serves a rule that has none.
    """

    def __init__(self, params: PoolParams) -> None:
        pass

    @property
    def price(self) -> Sequence[float] | None:
        """Per resource: the marginal cost (load) or marginal benefit (supply) that agents aim for."""
        return None

    def advance(self, bits: Sequence[bool]) -> None:
        """Take in one step's bits."""

    def notice(self, old: PoolParams, new: PoolParams, changed: int) -> None:
        """After `advance`: the terms changed, or `changed` agents joined, left or were reconfigured."""

    def doubt(self) -> None:
        """At the root: the state has come from a member, and may be far off."""

    def mend(self) -> bool:
        """At the root, after `advance`: drop a doubted state that has shown itself wrong, and say so."""
        return False

    def state(self) -> tuple[float, ...]:
        return ()

    def restore(self, state: Sequence[float]) -> None:
        """Continue from a `state`. It may come from a stranger: raise ValueError if it is not sound."""
        if state:
            raise ValueError("this rule has no state")


class Demands(Rows, ABC):
    """The demands of some agents. An agent's moves never depend on who else is in the array."""

    demand: Floats
    separable = False  # set where no marginal cost can depend on another resource, which saves work

    @abstractmethod
    def __init__(self, params: PoolParams, start: Floats) -> None:
        """`start` is each agent's minimum, or the share that it had before a restart."""

    @abstractmethod
    def move(
        self,
        bits: Bools,
        price_state: PriceState,
        params: PoolParams,
        low: Floats,
        high: Floats,
        marginal: Marginal,
    ) -> None:
        """Set the next demand, within the (finite) bounds. `price_state` has already taken in `bits`.

        It goes into a new array. The old one has been reported, and this one may not be charged for yet.
        """

    def move_alone(
        self, price_state: PriceState, params: PoolParams, low: Floats, high: Floats, curves: Sequence[Curve]
    ) -> bool:
        """A cheaper `move` for a lone agent. False, with nothing changed, where it does not do."""
        return False

    def reconfigured(self, rows: Ints) -> None:
        """These agents have a new cost or new bounds. `demand` must stay until `move`: it was reported."""
