"""Reads, holds and passes on the body of a request to the proxy, a piece at a time."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable
from typing import TypeVar

from aiohttp import web

from ldp_aimd._llm.request import count_values
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_services.agent.room import Room

T = TypeVar("T")

# JSON within both of these is parsed in 10 ms at worst. Any other body goes to a thread, which costs 1 ms.
_QUICK_BYTES, _QUICK_VALUES = 2**20, 2**14
_PIECE_BYTES = 2**18
_DISCARD_SECONDS = 60.0


class TooLargeError(InputError):
    """The body would not fit even if nothing else waited."""


class Body:
    """It takes room from its first byte until it has been sent on, or is dropped."""

    def __init__(self, room: Room) -> None:
        self.data, self.place, self._room = b"", Room(room), room

    async def read(self, request: web.Request) -> None:
        """aiohttp's own `read` has the limit of /v1, and keeps the body for as long as the request lives."""
        pieces: list[bytes] = []  # one growing buffer for each body would fragment the heap
        size = 0
        try:
            while True:
                if (most := max(size, request.content_length or 0)) > self.place.largest_body:
                    limit = self.place.largest_body >> 20
                    raise TooLargeError(f"the body is larger than the proxy's limit of {limit} MiB")
                self.place.hold("bytes", most)
                if request.content.at_eof():
                    self.data = b"".join(pieces)
                    return
                pieces.append(piece := await request.content.readany())
                size += len(piece)
                await self._room.let_others_go(len(piece))
        except (web.RequestPayloadError, ConnectionError):
            raise InputError("the request's body cannot be read") from None

    async def parse(self, read: Callable[[bytes], tuple[T, bytes]]) -> T:
        """Return what `read` makes of the body, and keep the bytes that it says to send in its place."""
        if _is_quick(self.data):
            result, self.data = read(self.data)
            return result
        await self._room.turn.acquire()
        parsing = asyncio.get_running_loop().run_in_executor(None, read, self.data)
        parsing.add_done_callback(lambda _: self._room.turn.release())  # even if the caller has hung up
        result, self.data = await asyncio.shield(parsing)
        return result

    def to_send(self) -> bytes | AsyncIterator[memoryview] | None:
        if len(data := self.data) > _PIECE_BYTES:
            return self._pieces()
        self.drop()
        return data or None

    def drop(self) -> None:
        self.data = b""
        self.place.hold("bytes", 0)

    async def _pieces(self) -> AsyncIterator[memoryview]:
        for start in range(0, len(self.data), _PIECE_BYTES):
            # Not after the last piece: an answer that comes before the body has ended costs the connection.
            await self._room.let_others_go(_PIECE_BYTES)
            yield memoryview(self.data)[start : start + _PIECE_BYTES]
        self.drop()


def _is_quick(data: bytes) -> bool:
    if len(data) <= _QUICK_VALUES:
        return True
    return len(data) <= _QUICK_BYTES and data.startswith(b"{") and count_values(data) <= _QUICK_VALUES


async def answer_early(request: web.Request, response: web.Response, room: Room) -> None:
    """Answer, and then read the rest of the body away, since many clients read nothing until they have sent.

    aiohttp would do so too, but for all such requests at once and at full speed.
    """
    with contextlib.suppress(web.RequestPayloadError, ConnectionError, TimeoutError):
        await response.prepare(request)
        await response.write_eof()
        async with asyncio.timeout(_DISCARD_SECONDS):
            while size := len(await request.content.readany()):
                await room.let_others_go(size)
