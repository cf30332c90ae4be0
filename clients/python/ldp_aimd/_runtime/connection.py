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

from ldp_aimd._runtime import codec
from ldp_aimd._runtime.credentials import FilePath, Tls, channel_credentials, explain_handshake, read_tokens
from ldp_aimd_core.errors import InputError, RefusedError, printable
from ldp_aimd_core.inputs.error_text import quoted
from ldp_aimd_core.protocol.messages import Answer, Hello, Leave, Report, Welcome

log = logging.getLogger("ldp_aimd")

_REFUSALS = {
    grpc.StatusCode.INVALID_ARGUMENT,
    grpc.StatusCode.NOT_FOUND,
    grpc.StatusCode.ALREADY_EXISTS,
    grpc.StatusCode.PERMISSION_DENIED,
    grpc.StatusCode.UNAUTHENTICATED,
    grpc.StatusCode.FAILED_PRECONDITION,
    grpc.StatusCode.UNIMPLEMENTED,
}
_OPTIONS: list[tuple[str, Any]] = [
    # Each attempt has a new channel, which must not inherit another's connection or backoff.
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.min_reconnect_backoff_ms", 3000),  # in spite of its name, the time allowed for connecting
    ("grpc.enable_http_proxy", 0),
    ("grpc.enable_retries", 0),
    ("grpc.service_config_disable_resolution", 1),
    ("grpc.max_receive_message_length", codec.MAX_MESSAGE_BYTES),
]
_FIRST_RETRY, _LAST_RETRY = 0.05, 1.0
_WELCOME_SECONDS = 10.0
_LEAVE_SECONDS = 2.0
_MOST_REASONS_LOGGED = 10
# An answer takes half a lease at most. Past that the stream is taken for dead, while a new one can
# still save the grant. Pings would not do: proxies answer them.
ANSWER_LEASES = 0.55

Send = Callable[[Report], None]
# A message; empty, to have the peer polled; a last message; or the end.
_Outgoing = bytes | Leave | None


def retry_pause(failures: int, lease: float, jitter: random.Random) -> float:
    longest = min(_LAST_RETRY, lease / 10)
    return min(_FIRST_RETRY * 2 ** min(failures, 10), longest) * jitter.uniform(0.25, 1)


class Peer(Protocol):
    """What a connection serves. It is called on the connection's thread, and what it raises ends that."""

    def hello(self) -> Hello: ...

    def receive(self, message: codec.Response, send: Send) -> None:
        """`send` is for this stream alone, and may be called later from any thread."""

    def poll(self) -> float:
        """Send what is due, and return the seconds until more is. It is called on a second thread."""

    def farewell(self) -> Leave: ...

    def lost(self, reason: str) -> None: ...

    def failed(self, error: Exception) -> None: ...


class Connection:
    """A stream that reconnects. A refusal is final until the first welcome, and then may be a rotation."""

    def __init__(
        self, address: str, token_file: FilePath | None, tls: Tls | None, peer: Peer, who: str
    ) -> None:
        match = re.fullmatch(r"(?:dns:///)?[^\s/]+:(\d{1,5})", address) if isinstance(address, str) else None
        if not (match and 0 < int(match[1]) < 65536):
            raise InputError(f"the aggregator's address must be HOST:PORT, not {quoted(address)}")
        self._address, self._token_file, self._tls = address, token_file, tls
        self._peer, self._who = peer, who
        self._lease: float | None = None
        self._failures = 0
        self._logged: set[str] = set()  # reasons, since the last answer
        self._stopping = threading.Event()
        self._outbox: queue.SimpleQueue[_Outgoing] = queue.SimpleQueue()
        self._call: Any = None
        self._thread = threading.Thread(target=self._run, name=f"ldp-aimd {who}", daemon=True)

    def start(self) -> None:
        self._credentials()  # a bad file shows now, in the caller
        self._thread.start()

    def stop(self, leave: bool) -> None:
        """With `leave` the grant must already be given up. Without, it stays counted for its lease."""
        self._stopping.set()
        self._outbox.put(self._peer.farewell() if leave else None)
        if self._thread.is_alive() and threading.current_thread() is not self._thread:
            self._thread.join(_LEAVE_SECONDS)
            if self._call is not None:
                self._call.cancel()
            self._thread.join(_LEAVE_SECONDS)

    def wake(self) -> None:
        """Have the peer polled."""
        self._outbox.put(b"")

    def _run(self) -> None:
        try:
            while not self._stopping.is_set():
                reason = self._attempt()
                if self._stopping.is_set():
                    return
                self._peer.lost(reason)
                # The first loss is often a proxy recycling the stream, and mended at once.
                new = reason not in self._logged and len(self._logged) < _MOST_REASONS_LOGGED
                if new and (self._failures or self._lease is None):
                    log.warning("%s: %s; trying again until it works", self._who, reason)
                    self._logged.add(reason)
                lease = self._lease or _WELCOME_SECONDS
                self._stopping.wait(retry_pause(self._failures, lease, random.SystemRandom()))
                self._failures += 1
        except Exception as error:
            self._peer.failed(error)

    def _attempt(self) -> str:
        """Run one stream to its end, and say why it ended."""
        try:
            credentials, metadata = self._credentials()
        except InputError as error:
            return str(error)
        options = _OPTIONS
        if self._tls and self._tls.server_name:
            options = [*options, ("grpc.ssl_target_name_override", self._tls.server_name)]
        if credentials is None:
            channel = grpc.insecure_channel(self._address, options)
        else:
            channel = grpc.secure_channel(self._address, credentials, options)
        try:
            with channel:
                self._converse(channel, metadata)
        except grpc.RpcError as error:
            return self._explain(error.code(), error.details() or "")
        return f"the aggregator at {self._address} ended the stream"

    def _converse(self, channel: grpc.Channel, metadata: tuple[tuple[str, str], ...]) -> None:
        outbox = self._outbox = queue.SimpleQueue()
        if self._stopping.is_set():
            return
        outbox.put(codec.encode_request(self._peer.hello()))
        method = channel.stream_stream(f"/{codec.SERVICE}/{codec.METHOD}")  # type: ignore[var-annotated]
        call = self._call = method(self._requests(outbox), metadata=metadata)

        def send(report: Report) -> None:
            outbox.put(codec.encode_request(report))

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
        sent_at = time.monotonic()
        while True:
            try:
                idle = self._peer.poll()
            except Exception as error:
                idle = math.inf
                self._fail(error)
            left = (
                sent_at
                + (self._lease * ANSWER_LEASES if self._lease else _WELCOME_SECONDS)
                - time.monotonic()
            )
            try:
                data = outbox.get(timeout=max(min(idle, left), 0.0))
            except queue.Empty:
                if idle < left:
                    continue
                if outbox is self._outbox:
                    self._call.cancel()
                return
            if data is None:
                return
            if isinstance(data, Leave):
                yield codec.encode_request(data)
                return
            if data:
                sent_at = time.monotonic()
                yield data

    def _fail(self, error: Exception) -> None:
        # The peer gives its grant up first, so the share is free at once.
        self._peer.failed(error)
        self._stopping.set()
        self._outbox.put(self._peer.farewell())

    def _decode(self, data: bytes) -> codec.Response | None:
        try:
            message = codec.decode_response(data)
        except (ValueError, DecodeError) as error:
            raise RefusedError(f"cannot follow the aggregator at {self._address}: {error}") from None
        if isinstance(message, Welcome):
            if self._lease is None:
                log.info("%s: joined at %s", self._who, self._address)
                self._logged.clear()
            self._lease = message.state.params.lease
        elif isinstance(message, Answer):
            if self._logged:
                log.info("%s: reconnected to %s", self._who, self._address)
                self._logged.clear()
            self._failures = 0
            if message.state:
                self._lease = message.state.params.lease
        return message

    def _explain(self, code: grpc.StatusCode, details: str) -> str:
        details = printable(details[:500])
        if code in _REFUSALS:
            reason = f"the aggregator at {self._address} refused: {details}"
            if self._lease is None and not self._stopping.is_set():
                raise RefusedError(reason)
            return reason
        if code == grpc.StatusCode.CANCELLED:
            return f"the aggregator at {self._address} does not answer"
        if details.startswith("failed to connect"):
            # gRPC puts the cause last, after an address that differs from one attempt to the next.
            cause = re.split(r"ipv[46]:\S+ ", details)[-1].removeprefix("Failed to connect to remote host: ")
            return f"cannot reach the aggregator at {self._address} ({explain_handshake(cause, self._tls)})"
        return f"no stream to the aggregator at {self._address} ({details})"

    def _credentials(self) -> tuple[grpc.ChannelCredentials | None, tuple[tuple[str, str], ...]]:
        token = self._token_file and read_tokens(self._token_file)[0]
        metadata = (("authorization", f"Bearer {token}"),) if token else ()
        return channel_credentials(self._tls) if self._tls else None, metadata
