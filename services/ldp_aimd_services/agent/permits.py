"""Keeps the permits that callers in other processes hold, each under a random id."""

import secrets
from collections import OrderedDict

from ldp_aimd._gate.permits import Amounts, Permit, settle
from ldp_aimd._llm.forecast import Recent
from ldp_aimd_core.model.errors import Error

# Callers need not settle, so the oldest permits are forgotten. Each then took what it reserved.
MOST_OPEN = 100_000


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
        self._open: OrderedDict[str, Permit] = OrderedDict()
        self._settled: Recent[bool] = Recent()  # so that a release may follow a settlement

    def add(self, permit: Permit) -> str:
        self._open[key := secrets.token_hex(16)] = permit
        if len(self._open) > MOST_OPEN:
            self._open.popitem(last=False)
        return key

    def settle(self, key: str, amounts: Amounts, estimated: bool = False) -> None:
        if (permit := self._open.get(key)) is None:
            raise UnknownPermitError
        settle(permit, amounts, estimated=estimated)
        del self._open[key]
        self._settled.put(key, True)

    def release(self, key: str) -> None:
        if (permit := self._open.get(key)) is not None:
            permit.release()
        elif not self._settled.get(key):
            raise UnknownPermitError
