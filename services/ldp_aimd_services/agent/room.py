"""Bounds what waits in the service, so that no team can fill it or hold up the others.

The service has one room, each team of a gateway has a part of that, and each call has a part of its team's.
A part may take half of what the other parts leave, so there is always room for a small newcomer.
"""

import asyncio
from typing import Self

from ldp_aimd._llm.request import MAX_BODY_BYTES
from ldp_aimd_core.model.errors import Error

LIMITS = {"bytes": 2 * MAX_BODY_BYTES, "calls": 8192}
_ROUND_BYTES, _SMALL_BYTES = 2**20, 2**14


class FullError(Error):
    """There is no room for a call."""


class Room:
    """The calls that wait, and the bytes of the bodies that have not been sent on yet."""

    def __init__(self, whole: "Room | None" = None) -> None:
        self._whole = whole
        self._taken = {"bytes": 0, "calls": 0}
        self.largest_body: int = whole.largest_body // 2 if whole else LIMITS["bytes"]
        # Work on large bodies is done with this held, so a team takes the same time however many it sends.
        self.turn = asyncio.Lock()
        self._moved = 0

    @property
    def calls(self) -> int:
        return self._taken["calls"]

    def __enter__(self) -> Self:
        self.hold("calls", 1)
        return self

    def __exit__(self, *_: object) -> None:
        self.hold("calls", 0)
        self.hold("bytes", 0)

    def hold(self, what: str, amount: int) -> None:
        """Hold this many calls or bytes from now on, or raise FullError."""
        if (more := amount - self._taken[what]) > 0 and more > self._left(what):
            limit = f"{LIMITS[what] >> 20} MiB of bodies" if what == "bytes" else f"{LIMITS[what]:,} calls"
            raise FullError(
                f"too much is waiting: there is room for {limit} in all, and one team or one call may take "
                "half of what the others leave"
            )
        room: Room | None = self
        while room is not None:
            room._taken[what] += more
            room = room._whole

    async def let_others_go(self, moved: int) -> None:
        """Count a piece of a body. Large pieces together get about `_ROUND_BYTES` in a round of the loop."""
        self._moved += moved
        if self._moved >= _ROUND_BYTES and moved >= _SMALL_BYTES:
            async with self.turn:
                await asyncio.sleep(0)
                self._moved = 0

    def _left(self, what: str) -> float:
        if self._whole is None:
            return LIMITS[what] - self._taken[what]
        return (self._whole._left(what) - self._taken[what]) / 2
