"""One member's gRPC stream. Its sending side is a bounded queue with a single writer."""

import asyncio
from collections import deque
from collections.abc import Callable, Coroutine
from typing import Any, Protocol
from urllib.parse import unquote

import grpc

from ldp_aimd._wire.queue_codec import MAX_REPLY_BYTES

# A member has at most one answer outstanding, so only capacity cuts can pile up, if it never reads.
_MAX_UNSENT = 16
_LAST_WRITE_SECONDS = 1.0


class Ending(Exception):
    """The gRPC status and message with which a stream or a call ends."""

    def __init__(self, code: grpc.StatusCode, details: str, is_refusal: bool = True) -> None:
        super().__init__(details)
        self.code, self.is_refusal = code, is_refusal


class Outlet(Protocol):
    """The side of a stream on which the aggregator writes."""

    peer: str
    who: str

    def send(self, data: bytes) -> None: ...

    def end(self, ending: Ending) -> None: ...


class Stream:
    """The queue of messages for one member. The call's own task creates it and then runs `converse`."""

    def __init__(
        self, context: "grpc.aio.ServicerContext[bytes, bytes]", joins_messages: bool = False
    ) -> None:
        """With `joins_messages`, those that wait to be written go as one."""
        self.context, self._joins_messages = context, joins_messages
        self.peer = unquote(context.peer())
        self.who = "a stream"  # names the peer in the log; its hello replaces this
        self.ending: Ending | None = None
        self._loop = asyncio.get_running_loop()
        self._task: asyncio.Task[Any] | None = asyncio.current_task()
        self._unsent: deque[bytes | bytearray] = deque()
        self._wake: asyncio.Future[None] | None = None

    def send(self, data: bytes) -> None:
        if (
            self._joins_messages
            and self._unsent
            and len(self._unsent[-1]) + len(data) <= MAX_REPLY_BYTES / _MAX_UNSENT
        ):
            last = self._unsent.pop()
            last = last if isinstance(last, bytearray) else bytearray(last)
            last += data
            self._unsent.append(last)
        elif len(self._unsent) >= _MAX_UNSENT:
            self.end(Ending(grpc.StatusCode.RESOURCE_EXHAUSTED, "the member does not read its answers"))
        else:
            self._unsent.append(data)
            self._wake_writer()

    def end(self, ending: Ending) -> None:
        if self.ending is None:
            self.ending = ending
            if not self._wake_writer() and self._task is not None:
                # The writer may be stuck on a member that does not read.
                self._loop.call_later(_LAST_WRITE_SECONDS, self._task.cancel)

    def end_after(self, seconds: float, ending: Ending) -> None:
        timer = self._loop.call_later(seconds, self.end, ending)
        if self._task is not None:
            self._task.add_done_callback(lambda _: timer.cancel())

    async def read(self) -> bytes | None:
        """Return the next message, or None once the call is over."""
        try:
            data: Any = await self.context.read()
        except (grpc.aio.BaseError, RuntimeError):
            return None
        return data if isinstance(data, bytes) else None

    async def converse(self, reading: Coroutine[Any, Any, None], lost: Callable[[], None]) -> None:
        """Read and write until the stream is ended.

        `lost` is called when either stops, for whatever cause.
        """
        reader = asyncio.create_task(reading)
        reader.add_done_callback(lambda _: lost())
        try:
            outcome = await self._write_all()
        except (grpc.aio.InternalError, RuntimeError):  # the member went away in the middle of a write
            return
        finally:
            lost()
            if self.context.done():
                reader.cancel()
        if outcome.code != grpc.StatusCode.OK:
            await self.context.abort(outcome.code, str(outcome))

    async def _write_all(self) -> Ending:
        """Write queued messages until the stream is ended, and return the reason."""
        unsent, write = self._unsent, self.context.write
        while True:
            while unsent:
                await write(bytes(unsent.popleft()))
            if self.ending is not None:
                return self.ending
            self._wake = self._loop.create_future()
            await self._wake

    def _wake_writer(self) -> bool:
        wake, self._wake = self._wake, None
        if wake is None or wake.done():
            return False
        wake.set_result(None)
        return True
