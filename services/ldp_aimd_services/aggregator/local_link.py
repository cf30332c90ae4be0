"""The stream of calls of a gateway that runs in the aggregator's own process.

It carries the same messages as gRPC would, without the threads and the socket, which take a third of a call.
"""

import asyncio
import contextlib
from collections.abc import Callable, Sequence

from grpc import StatusCode

from ldp_aimd._wire import queue_codec
from ldp_aimd._wire.connection import Peer
from ldp_aimd_core.quota.messages import Request
from ldp_aimd_core.quota.seats import Process
from ldp_aimd_services.aggregator.access import Proof
from ldp_aimd_services.aggregator.queue_driver import QueueDriver
from ldp_aimd_services.aggregator.queue_streams import QueueStreams
from ldp_aimd_services.aggregator.stream import Ending

_RETRY_SECONDS = 0.1


class LocalLink:
    """A `Link` to its member, which may use it from any thread, and an `Outlet` to the aggregator."""

    peer = who = "this process"

    def __init__(
        self, streams: QueueStreams, proof: Proof, loop: asyncio.AbstractEventLoop, member: Peer
    ) -> None:
        self._streams, self._proof, self._loop, self._member = streams, proof, loop, member
        self._joined: tuple[QueueDriver, Process] | None = None
        self._stopped = False

    def start(self) -> None:
        self._soon(self._connect)

    def wake(self) -> None:
        self._soon(self._member.poll)

    def stop(self, leave: bool) -> None:
        self._stopped = True
        self._soon(self._leave)

    def send(self, data: bytes) -> None:
        """The member hears of it later, since the root is in the middle of its work."""
        self._loop.call_soon(self._deliver, self._joined, data)

    def end(self, ending: Ending) -> None:
        self._loop.call_soon(self._lose, str(ending))

    def _soon(self, action: Callable[[], None]) -> None:
        with contextlib.suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(action)

    def _connect(self) -> None:
        if not self._stopped:
            hello, *requests = self._member.hello()
            try:
                self._joined = self._streams.connect(self, self._proof, hello)
            except Ending as ending:
                self._lose(str(ending))
            self._request(requests)

    def _request(self, requests: Sequence[Request]) -> None:
        for data in queue_codec.encode_requests(requests):
            if self._joined and self._joined[0].streams.get(self._joined[1]) is self:
                self._streams.receive(self, *self._joined, data)

    def _deliver(self, joined: object, data: bytes) -> None:
        if joined is self._joined and not self._stopped:
            self._member.receive(queue_codec.decode_replies(data), self._request)

    def _lose(self, cause: str) -> None:
        self._joined = None
        if not self._stopped:
            self._member.lost(cause, False)
            self._loop.call_later(_RETRY_SECONDS, self._connect)

    def _leave(self) -> None:
        self._request(self._member.farewell())
        if self._joined:
            self._joined[0].end(self._joined[1], Ending(StatusCode.OK, ""))
