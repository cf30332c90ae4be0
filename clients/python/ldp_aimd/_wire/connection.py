"""A stream to the aggregator that comes back by itself.

It runs on a thread with blocking gRPC, under asyncio too: `grpc.aio` misbehaves when a host program
uses it from another loop, and this way neither a busy loop nor a write to the ledger holds up the other.
"""

import logging
import math
import queue
import random
import re
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import grpc
from google.protobuf.message import DecodeError

from ldp_aimd._once import Once
from ldp_aimd._wire import codec
from ldp_aimd._wire.credentials import (
    FilePath,
    Tls,
    bearer,
    channel_credentials,
    explain_handshake,
    open_channel,
)
from ldp_aimd._wire.dialects import Dialect
from ldp_aimd._wire.redial import Outcome, Redial
from ldp_aimd_core.model.errors import InputError, RefusedError, printable

log = logging.getLogger("ldp_aimd")

REFUSALS = {
    grpc.StatusCode.INVALID_ARGUMENT,
    grpc.StatusCode.NOT_FOUND,
    grpc.StatusCode.ALREADY_EXISTS,
    grpc.StatusCode.PERMISSION_DENIED,
    grpc.StatusCode.UNAUTHENTICATED,
    grpc.StatusCode.FAILED_PRECONDITION,
    grpc.StatusCode.UNIMPLEMENTED,
}
_OUTCOMES: dict[grpc.StatusCode, Outcome] = {
    grpc.StatusCode.CANCELLED: "silent",
    grpc.StatusCode.ALREADY_EXISTS: "name in use",
}
# An aggregator turns a member away with these words when it does not lead.
STANDBY = "this aggregator is a standby, and another leads or is about to"
# And with these from Participate, if the pool is a quota pool.
QUOTA = (
    "this is a quota pool, whose calls take the stream of QueueService; upgrade ldp-aimd to 0.3.0 or later"
)
_LEAVE_SECONDS = 2.0

Send = Callable[[Any], None]
# A message; empty, to have the peer polled; or the end.
_Outgoing = bytes | None


def channel_options(
    connect_seconds: float, most_bytes: int = codec.MAX_MESSAGE_BYTES
) -> list[tuple[str, Any]]:
    return [
        # Each attempt has a new channel, which must not inherit another's connection or backoff.
        ("grpc.use_local_subchannel_pool", 1),
        # In spite of their names, the longer of these two is the time allowed for connecting.
        ("grpc.min_reconnect_backoff_ms", round(connect_seconds * 1000)),
        ("grpc.initial_reconnect_backoff_ms", round(connect_seconds * 1000)),
        ("grpc.enable_http_proxy", 0),
        ("grpc.enable_retries", 0),
        ("grpc.service_config_disable_resolution", 1),
        ("grpc.max_receive_message_length", most_bytes),
    ]


class NotYetError(Exception):
    """The peer waits for another process to stop."""


class QuotaPoolError(RefusedError):
    """The pool turns out to be a quota pool, which has no steps on this stream."""


class Peer(Protocol):
    """What a connection serves. It is called on the connection's thread, and what it raises ends that."""

    @property
    def dialect(self) -> Dialect: ...

    def hello(self) -> Any:
        """Return a stream's first message, or raise NotYetError to be asked again later."""

    def receive(self, message: Any, send: Send) -> None:
        """Take in a message. `send` is for this stream alone, and may be called later from any thread."""

    def poll(self) -> None:
        """Send what there is to send, after a `wake`. It is called on a second thread."""

    def farewell(self) -> Any: ...

    def lost(self, reason: str, waits_its_turn: bool) -> None: ...

    def failed(self, error: Exception) -> None: ...


class Link(Protocol):
    """What a peer may do with its connection."""

    def start(self) -> None: ...

    def stop(self, leave: bool) -> None: ...

    def wake(self) -> None: ...


class Connection:
    """A stream that reconnects.

    Before the first welcome a refusal is final, unless `keep_trying` is set. After it the connection always
    tries again, since the cause may be a token or a certificate that is being rotated.
    """

    def __init__(
        self,
        address: str,
        token_file: FilePath | None,
        tls: Tls | None,
        peer: Peer,
        who: str,
        keep_trying: bool,
    ) -> None:
        self._dialect = peer.dialect
        self._redial = Redial(address, random.SystemRandom(), peer.dialect.urgent)
        self._token_file, self._tls = token_file, tls
        self._peer, self._who, self._keep_trying = peer, who, keep_trying
        self._troubles = Once()  # since the last answer
        self._stopping = threading.Event()
        self._outbox: queue.SimpleQueue[_Outgoing] = queue.SimpleQueue()
        self._call: Any = None
        self._writing_since = math.inf  # when gRPC was given the message that it has not sent yet
        self._thread = threading.Thread(target=self._run, name=f"ldp-aimd {who}", daemon=True)

    def start(self) -> None:
        bearer(self._token_file)  # a bad file shows now, in the caller
        if self._tls:
            channel_credentials(self._tls)
        self._thread.start()

    def stop(self, leave: bool) -> None:
        """End the stream. With `leave` the grant must be given up already; without, its lease runs out."""
        self._stopping.set()
        self._end(leave)
        if self._thread.is_alive() and threading.current_thread() is not self._thread:
            self._thread.join(_LEAVE_SECONDS)
            if self._call is not None:
                self._call.cancel()
            self._thread.join(_LEAVE_SECONDS)

    def wake(self) -> None:
        """Have the peer polled. If the thread that does so is stuck in a write, the stream is given up."""
        if self._redial.is_stuck(self._writing_since, time.monotonic()):
            self._call.cancel()
        self._outbox.put(b"")

    def _run(self) -> None:
        redial = self._redial
        try:
            while not self._stopping.is_set():
                outcome, reason = self._attempt(redial.address)
                if self._stopping.is_set():
                    return
                pause = redial.ended(outcome, time.monotonic())
                if redial.lease is not None or not redial.mid_round:
                    self._peer.lost(reason, redial.waits_its_turn)
                # The first loss is often a proxy recycling the stream, and the next attempt works.
                if not redial.mid_round and (redial.failures > 1 or redial.lease is None):
                    self._troubles.log(f"{self._who}: {reason}; trying again until it works")
                self._stopping.wait(pause)
        except Exception as error:
            self._peer.failed(error)

    def _attempt(self, address: str) -> tuple[Outcome, str]:
        """Run one stream to its end, and say why it ended."""
        try:
            hello = self._peer.hello()
        except NotYetError as error:
            return "name in use", str(error)
        allowed = self._redial.begin(began := time.monotonic())
        try:
            metadata = bearer(self._token_file)
            channel = open_channel(address, self._tls, channel_options(allowed, self._dialect.most_bytes))
        except InputError as error:
            return "lost", str(error)
        try:
            with channel:
                self._converse(channel, metadata, hello)
        except grpc.RpcError as error:
            details = error.details() or ""
            if details == QUOTA:
                raise QuotaPoolError(f"the aggregator at {address} refused: {details}") from None
            outcome = "standby" if details == STANDBY else _OUTCOMES.get(error.code(), "lost")
            if details.startswith("failed to connect") and time.monotonic() > began + allowed / 2:
                outcome = "no connection"
            return outcome, self._explain(error.code(), details)
        return "lost", f"the aggregator at {address} ended the stream"

    def _converse(self, channel: grpc.Channel, metadata: tuple[tuple[str, str], ...], hello: Any) -> None:
        outbox = self._outbox = queue.SimpleQueue()
        if self._stopping.is_set():
            return

        def send(message: Any) -> None:
            if self._dialect.awaits_reply(message):
                self._redial.sent(time.monotonic())
            for data in self._dialect.encode(message):
                outbox.put(data)

        send(hello)
        method = channel.stream_stream(self._dialect.method)  # type: ignore[var-annotated]
        call = self._call = method(self._requests(outbox), metadata=metadata)
        try:
            for data in call:
                if not self._stopping.is_set() and (message := self._decode(data)) is not None:
                    try:
                        self._peer.receive(message, send)
                    except Exception as error:
                        self._fail(error)
        finally:
            outbox.put(None)

    def _requests(self, outbox: "queue.SimpleQueue[_Outgoing]") -> Iterator[bytes]:
        while True:
            left = self._redial.gives_up_at - time.monotonic()
            try:
                data = outbox.get(timeout=max(left, 0.0) if left < math.inf else None)
            except queue.Empty:
                if time.monotonic() < self._redial.gives_up_at:  # which a reply may have put off
                    continue
                if outbox is self._outbox:
                    self._call.cancel()
                return
            if data is None:
                return
            if data:
                self._writing_since = time.monotonic()
                yield data
                self._writing_since = math.inf
            elif outbox is self._outbox:
                self._poll()

    def _poll(self) -> None:
        try:
            self._peer.poll()
        except Exception as error:
            self._fail(error)

    def _fail(self, error: Exception) -> None:
        # The peer gives its grant up first, so the share is free at once.
        self._peer.failed(error)
        self._stopping.set()
        self._end(leave=True)

    def _end(self, leave: bool) -> None:
        for data in *(self._dialect.encode(self._peer.farewell()) if leave else ()), None:
            self._outbox.put(data)

    def _decode(self, data: bytes) -> Any:
        try:
            message = self._dialect.decode(data)
        except (ValueError, DecodeError) as error:
            raise RefusedError(f"cannot follow the aggregator at {self._redial.address}: {error}") from None
        if message is not None and self._dialect.is_reply(message):
            is_first = self._redial.lease is None
            is_answer = self._redial.heard(self._dialect.lease_in(message), time.monotonic())
            if is_first and not is_answer:
                log.info("%s: joined at %s", self._who, self._redial.address)
                self._troubles.clear()
            elif is_answer and self._troubles.clear():
                log.info("%s: reconnected to %s", self._who, self._redial.address)
        return message

    def _explain(self, code: grpc.StatusCode, details: str) -> str:
        reason = explain_failure(self._redial.address, self._tls, code, printable(details[:500]))
        if (
            code in REFUSALS
            and self._redial.lease is None
            and not (self._keep_trying or self._stopping.is_set())
        ):
            raise RefusedError(reason)
        return reason


def is_refusal(reason: str) -> bool:
    """Whether the reason for a loss is that an aggregator answered, and turned the member away."""
    return re.match(r"the aggregator( at \S+)? refused: ", reason) is not None


def explain_failure(address: str, tls: Tls | None, code: grpc.StatusCode, details: str) -> str:
    if re.search(r"needs a member that knows .*quota", details):
        return (
            f"the aggregator at {address} is older than 0.3.0, and has no stream for calls; upgrade it first"
        )
    if code in REFUSALS:
        return f"the aggregator at {address} refused: {details}"
    if code == grpc.StatusCode.CANCELLED:
        return f"the aggregator at {address} does not answer"
    if details.startswith("failed to connect"):
        # gRPC puts the cause last, after an address that differs from one attempt to the next.
        cause = re.split(r"ipv[46]:\S+ ", details)[-1].removeprefix("Failed to connect to remote host: ")
        return f"cannot reach the aggregator at {address} ({explain_handshake(cause, tls)})"
    return f"no stream to the aggregator at {address} ({details})"
