"""A process's one stream of calls to an aggregator, which all its agents with the same credentials share."""

from __future__ import annotations

import math
import os
import threading
from collections.abc import Sequence
from typing import TYPE_CHECKING

from ldp_aimd._wire.connection import Send
from ldp_aimd._wire.credentials import FilePath, Tls
from ldp_aimd._wire.dialects import CALLS
from ldp_aimd_core.quota.member.stream import QuotaMember
from ldp_aimd_core.quota.messages import Reply, Request

if TYPE_CHECKING:
    from ldp_aimd._session.host import Host

_streams: dict[object, CallStream] = {}
# One lock serves all streams, since the answer to a call on one may ask or settle on another. A signal
# handler may close an agent in the middle of a call. Whoever also takes a session's lock takes this first.
lock = threading.RLock()


class CallStream:
    """The core's member and its connection. Use the member only inside `with stream as member`."""

    dialect = CALLS

    def __init__(
        self, key: object, address: str, token_file: FilePath | None, tls: Tls | None, host: Host
    ) -> None:
        self.member, self.clock = QuotaMember(host.new_id()), host.clock
        self.lock = lock
        self.trouble = "the aggregator has not answered yet"  # why there is no connection
        self._key, self._host, self._users = key, host, 0
        self._send: Send | None = None
        self._woken, self._alarm_at = False, math.inf
        self._connection = host.connect(address, token_file, tls, self, "the stream of calls", True)
        self._connection.start()

    @staticmethod
    def open(address: str, token_file: FilePath | None, tls: Tls | None, host: Host) -> CallStream:
        """Return the stream for these arguments. Each call of this needs one of `close`."""
        key = address, token_file and os.path.abspath(token_file), tls, host
        with lock:
            if key not in _streams:
                _streams[key] = CallStream(key, address, token_file, tls, host)
            _streams[key]._users += 1
            return _streams[key]

    def close(self) -> None:
        with self.lock:
            self._users -= 1
            if self._users:
                return
            self._retire()
        self._connection.stop(leave=True)
        self._host.set_alarm(math.inf, self._ring)

    def __enter__(self) -> QuotaMember:
        self.lock.acquire()
        return self.member

    def __exit__(self, *_: object) -> None:
        try:
            self.follow_up()
        finally:
            self.lock.release()

    def follow_up(self) -> None:
        """Have what the member has to say sent, and its timers run. The lock must be held."""
        if self.member.calls.urgent and not self._woken and self._send is not None:
            self._woken = True
            self._connection.wake()
        if (wake_at := self.member.wake_at) < self._alarm_at:  # an alarm that is too early does no harm
            self._alarm_at = wake_at
            self._host.set_alarm(wake_at, self._ring)

    def _retire(self) -> None:
        """Agents that start from now on get a new stream."""
        if _streams.get(self._key) is self:
            del _streams[self._key]

    def _ring(self) -> None:
        with self as member:
            self._alarm_at, self._woken = math.inf, False  # the last wake may have met a stuck connection
            member.tick(self.clock())

    # What the connection does.

    def hello(self) -> Sequence[Request]:
        with self as member:
            self._send, self._woken = None, False
            return member.connect(self.clock())

    def receive(self, replies: Sequence[Reply], send: Send) -> None:
        with self as member:
            self._send = send
            member.receive(replies, self.clock())

    def poll(self) -> None:
        """Whatever has gathered since the last message goes in one."""
        with self as member:
            self._woken = False
            if self._send is not None and member.calls.urgent:
                self._send(member.requests(self.clock()))

    def farewell(self) -> Sequence[Request]:
        with self as member:
            return member.requests(self.clock())

    def lost(self, reason: str, waits_its_turn: bool) -> None:
        with self as member:
            self.trouble, self._send = reason, None
            member.lost(self.clock())

    def failed(self, error: Exception) -> None:
        self.lost(str(error), False)
        with self as member:
            self._retire()
            for seat in list(member.seats.values()):
                seat.owner.failed(error)


def _forget_in_child() -> None:
    global lock
    lock = threading.RLock()
    _streams.clear()


os.register_at_fork(after_in_child=_forget_in_child)
