"""A quota pool as its callers see it, and how one call passes several."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from types import MappingProxyType
from typing import NamedTuple, Protocol

from ldp_aimd._gate.permits import Amounts, Permit, give_back
from ldp_aimd._session.waiting import resolve
from ldp_aimd_core.model.limit import Limit


class Options(NamedTuple):
    """All that is asked for a call besides its amounts. queue.proto explains most."""

    timeout: float | None = None
    priority: float = 0.0
    caller: str = ""
    label: str = ""
    worst_case: bool = False
    unbounded: bool = False
    least: Amounts = MappingProxyType({})
    # Asked while the call waits. It returns new amounts for each pool, or None once they are final.
    revise: Callable[[], Sequence[Amounts] | None] | None = None
    whole: bool = False  # it also takes 1 of `requests` and of each slot, where its amounts leave them out
    # How long to keep trying an agent service that is away, before ConnectionError.
    patience: float = math.inf


class Pool(Protocol):
    """One agent's way into a quota pool."""

    @property
    def name(self) -> str: ...

    @property
    def limits(self) -> Mapping[str, Limit]:
        """The limit on each of the agent's resources. It is empty until the pool has been reached."""

    @property
    def knows_limits(self) -> bool:
        """Whether `limits` is up to date. A reload may change it."""

    @property
    def shadow(self) -> bool:
        """Whether the agent is known to let every call pass."""

    def reach(self, options: Options) -> "Future[list[Permit]]":
        """Return a future that is done once `limits` is known."""

    def joins(self, other: "Pool") -> bool:
        """Return whether one ask can name both pools."""

    def ask(self, needs: Sequence[tuple["Pool", Amounts]], options: Options) -> "Future[list[Permit]]":
        """Ask for a permit in each of these pools, which it `joins`. Cancelling the future takes nothing."""

    def throttled(self, retry_after: float | None) -> None: ...

    def stated(self, model: str, per_minute: Amounts) -> None:
        """Pass on the limits that the vendor has stated for a model."""


def ask_all(needs: Sequence[tuple[Pool, Amounts]], options: Options) -> "Future[list[Permit]]":
    """Return a future of a permit in each pool. After an error or a cancellation nothing has been taken.

    Pools of one aggregator are asked together, so the call holds nothing while it waits. Others are asked in
    turn: in one order, so that no two calls wait for each other, and with the rates last, so that
    the call leaves at the moment when those let it through.
    """
    if needs and all(needs[0][0].joins(pool) for pool, _ in needs[1:]):
        return needs[0][0].ask(needs, options)
    order = sorted(
        range(len(needs)),
        key=lambda place: (any(each.per for each in needs[place][0].limits.values()), needs[place][0].name),
    )
    deadline = math.inf if options.timeout is None else time.monotonic() + options.timeout
    permits: dict[int, Permit] = {}
    whole: Future[list[Permit]] = Future()

    def ask_next() -> None:
        if len(permits) == len(needs):
            if not resolve(whole, [permits[place] for place in range(len(needs))]):
                give_back(list(permits.values()))
            return
        place, revise = order[len(permits)], options.revise
        own = options._replace(
            timeout=None if options.timeout is None else max(deadline - time.monotonic(), 0.0),
            revise=revise and (lambda: (amounts := revise()) and [amounts[place]]),
        )
        try:
            part = needs[place][0].ask([needs[place]], own)
        except Exception as error:
            part = Future()
            part.set_exception(error)
        whole.add_done_callback(lambda _: part.cancel())
        part.add_done_callback(answered)

    def answered(part: "Future[list[Permit]]") -> None:
        if not part.cancelled() and part.exception() is None:
            permits[order[len(permits)]] = part.result()[0]
            ask_next()
        else:
            give_back(list(permits.values()))
            if not part.cancelled():
                resolve(whole, part.exception() or [])

    ask_next()
    return whole
