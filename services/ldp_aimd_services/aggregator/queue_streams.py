"""The Queue call: pass a process's requests to the queue's driver until its stream ends."""

from collections.abc import Callable
from functools import partial
from typing import Any

import grpc
from google.protobuf.message import DecodeError

from ldp_aimd._wire import queue_codec
from ldp_aimd._wire.connection import STANDBY
from ldp_aimd_core.agents.checks import check_name
from ldp_aimd_core.model.error_text import quoted
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_core.protocol.leases import Fault, Limits, MemberError
from ldp_aimd_core.quota.messages import Hello, Request
from ldp_aimd_core.quota.root import Refused
from ldp_aimd_core.quota.seats import Process
from ldp_aimd_services.aggregator.access import Proof
from ldp_aimd_services.aggregator.doorway import REFUSALS, Doorway, check_session, ending_of
from ldp_aimd_services.aggregator.driver import CODES
from ldp_aimd_services.aggregator.queue_driver import QueueDriver, QuotaDriver
from ldp_aimd_services.aggregator.stream import Ending, Outlet, Stream

Code = grpc.StatusCode


class QueueStreams:
    """All the streams of calls, from their first message to their end."""

    def __init__(self, doorway: Doorway, queue: Callable[[], QueueDriver | None]) -> None:
        self._doorway, self._queue = doorway, queue

    def handler(self) -> grpc.GenericRpcHandler:
        method: Any = grpc.stream_stream_rpc_method_handler(self._serve)
        return grpc.method_handlers_generic_handler(queue_codec.SERVICE, {queue_codec.METHOD: method})

    def reauthorize(self) -> None:
        """Take the seats of members whose rights have changed. Each may try again under the new ones."""
        if (queue := self._queue()) is None:
            return
        for process in list(queue.streams):
            for seat in list(process.seats.values()):
                try:
                    if process.authorize(seat.join.pool, seat.join.name) != seat.limits:
                        raise MemberError(Fault.RESTATED, "the identity's limits have changed")
                except MemberError as error:
                    queue.root.unseat(seat, error.fault, str(error), queue.around.loop.time())
                    if error.fault is Fault.DENIED:  # only a new stream can bring a new token
                        queue.end(process, Ending(Code.PERMISSION_DENIED, str(error)))
        queue.poke()

    def connect(self, stream: Outlet, proof: Proof, hello: Request | None) -> tuple[QueueDriver, Process]:
        """Take in a stream's first request, or raise `Ending`."""
        if not isinstance(hello, Hello):
            raise Ending(Code.FAILED_PRECONDITION, "a stream must start with its session")
        check_session(hello.session)
        if (queue := self._queue()) is None or not self._doorway.leads():
            raise Ending(Code.UNAVAILABLE, STANDBY)
        stream.who = "a stream of calls"
        return queue, queue.connect(hello.session, partial(self._authorize, proof), stream)

    def receive(
        self, stream: Outlet, queue: QueueDriver, process: Process, data: bytes, start: int = 0
    ) -> None:
        """Take in a message's requests from the one at `start`. A bad one ends the stream."""
        try:
            self._note(queue.receive(process, _decode(data)[start:]), stream)
        except REFUSALS as error:
            self._doorway.note_refusal(ending := ending_of(error), stream)
            queue.end(process, ending)

    async def _serve(self, _: object, context: "grpc.aio.ServicerContext[bytes, bytes]") -> None:
        stream = Stream(context, joins_messages=True)
        async with self._doorway.admitting(stream) as (proof, data):
            queue, process = self.connect(stream, proof, next(iter(_decode(data)), None))
        await stream.converse(
            self._read(stream, queue, process, data), partial(_lose, queue, process, stream)
        )

    async def _read(self, stream: Stream, queue: QueueDriver, process: Process, first: bytes) -> None:
        self.receive(stream, queue, process, first, start=1)
        while (data := await stream.read()) is not None and stream.ending is None:
            self.receive(stream, queue, process, data)

    def _note(self, refused: Refused, stream: Outlet) -> None:
        for join, fault, cause in refused:
            if fault is not Fault.OTHER_KIND:  # such a member just goes on to the other stream
                who = f"{quoted(join.name)} in pool {quoted(join.pool)} from {stream.peer}"
                self._doorway.note_refusal(Ending(CODES[fault], cause), None, who)

    def _authorize(self, proof: Proof, pool: str, name: str) -> Limits:
        try:
            check_name("pool", pool)
            check_name("member", name)
            limits = self._doorway.access.authorize(proof, pool, name)
            driver = self._doorway.find(pool)
        except InputError as error:
            raise MemberError(Fault.MALFORMED, str(error)) from None
        except Ending as ending:
            raise MemberError(
                Fault.NO_POOL if ending.code == Code.NOT_FOUND else Fault.DENIED, str(ending)
            ) from None
        if not isinstance(driver, QuotaDriver):
            raise MemberError(
                Fault.OTHER_KIND, "this is a rate pool, whose members take the stream of Participate"
            )
        return limits


def _lose(queue: QueueDriver, process: Process, stream: Stream) -> None:
    if queue.streams.get(process) is stream:
        queue.end(process, Ending(Code.OK, ""))


def _decode(data: bytes) -> list[Request]:
    try:
        return queue_codec.decode_requests(data)
    except DecodeError:
        raise Ending(Code.INVALID_ARGUMENT, "a message is not a QueueRequest") from None
    except ValueError as error:
        raise Ending(Code.INVALID_ARGUMENT, str(error)) from None
