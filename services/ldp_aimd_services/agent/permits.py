"""Keeps the permits that callers in other processes hold, each under a random id."""

import asyncio
import secrets
from collections import OrderedDict
from collections.abc import Callable

from ldp_aimd._gate.permits import Amounts, Permit, check_amounts, settle
from ldp_aimd._llm.forecast import Recent
from ldp_aimd._once import Once
from ldp_aimd_core.model.errors import Error

# Callers need not settle, so the oldest permits are forgotten. Each then took what it reserved.
MOST_OPEN = 100_000

Check = Callable[[Amounts, Amounts], None]  # of a settlement: what was reserved, and what was used


class UnknownPermitError(Error):
    """The permit has been settled or forgotten, or was never given out."""

    def __init__(self) -> None:
        super().__init__(
            "this permit has been settled already, or is not one of this process's; with several replicas, "
            "settle and release each permit at the one that gave it"
        )


class OpenPermits:
    """The permits that have been given out, and have not been settled."""

    def __init__(self) -> None:
        self.most = MOST_OPEN
        self._open: OrderedDict[str, tuple[Permit, Check | None]] = OrderedDict()
        self._settled: Recent[bool] = Recent()  # so that a release may follow a settlement
        # Of those that hold something until they are released: the timer that does so, and its seconds.
        self._leases: dict[str, tuple[asyncio.TimerHandle, float]] = {}
        self._warnings = Once()

    def add(self, permit: Permit, release_after: float, check: Check | None = None) -> str:
        """A caller may crash, so a permit that holds something is released after so many seconds."""
        self._open[key := secrets.token_hex(16)] = permit, check
        if release_after:
            self._lease(key, permit, release_after)
        if len(self._open) > self.most:
            self._open.popitem(last=False)
        return key

    def settle(self, key: str, amounts: Amounts, estimated: bool = False) -> None:
        if key not in self._open:
            raise UnknownPermitError
        permit, check = self._open[key]
        if check:
            check(permit.amounts, check_amounts(amounts))
        settle(permit, amounts, estimated=estimated)
        del self._open[key]
        self._end_lease(key)
        self._settled.put(key, True)

    def release(self, key: str) -> None:
        if key in self._open:
            self._open[key][0].release()
            self._end_lease(key)
        elif not self._settled.get(key):
            raise UnknownPermitError

    def renew(self, key: str) -> None:
        if key not in self._leases or key not in self._open:
            raise UnknownPermitError
        self._lease(key, self._open[key][0], self._leases[key][1])

    def _lease(self, key: str, permit: Permit, seconds: float) -> None:
        self._end_lease(key)
        timer = asyncio.get_running_loop().call_later(seconds, self._expire, key, permit, seconds)
        self._leases[key] = timer, seconds

    def _end_lease(self, key: str) -> None:
        if lease := self._leases.pop(key, None):
            lease[0].cancel()

    def _expire(self, key: str, permit: Permit, seconds: float) -> None:
        del self._leases[key]
        permit.release()
        self._warnings.log(
            f"a permit was not released within {seconds:g} s, so its slots have been freed; release each "
            "permit, and renew it if its call takes longer"
        )
