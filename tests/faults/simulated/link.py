"""A connection over simulated streams. It stands in for gRPC and its threads; `Redial` makes every choice."""

import math
from dataclasses import replace

from ldp_aimd._wire import codec
from ldp_aimd._wire.redial import Redial
from ldp_aimd_core.protocol.messages import Cut, Hello
from tests.faults.simulated.world import End

NAME_IN_USE = object()


class Link:
    def __init__(self, process, addresses, peer, find):
        """`find` gives the server at an address."""
        self.end = None
        self.heard = None  # the last capacity, by a state or by a cut
        self._process, self._peer, self._find = process, peer, find
        self._redial = Redial(addresses, process.world.random)
        self._sent_at, self._timer_at = 0.0, math.inf
        self._outcome, self._stopped = "lost", False

    def start(self):
        self._process.after(0, self._connect)

    def stop(self, leave):
        self._stopped = True
        if self.end is not None:
            if leave:
                self.end.send(codec.encode_request(self._peer.farewell()))
            self.end.close()

    def wake(self):
        self._set_timer(self._process.clock())

    def _connect(self):
        if not self._stopped:
            self.end, self._outcome = End(self._process, self._receive, self._lost), "lost"
            self._find(self._redial.address).accept(self.end)
            self._put(self._peer.hello())

    def _send(self, report):
        self._redial.sent()
        self._put(report)

    def _put(self, message):
        self._sent_at = self._process.clock()
        self.end.send(codec.encode_request(message))
        self._set_timer(self._sent_at + self._redial.patience)

    def _receive(self, _, data):
        if data is NAME_IN_USE:
            self._outcome = "name in use"
            return
        message = codec.decode_response(data)
        if isinstance(message, Cut):
            self.heard = tuple(map(min, self.heard, message.capacity))
        elif message.state:
            self.heard = message.state.params.capacity
        self._redial.heard(message, self._process.clock())
        self._peer.receive(self._understood(message), self._send)

    def _understood(self, message):
        return message

    def _lost(self, _):
        if not self._stopped:
            self._peer.lost("", self._outcome == "name in use")
            self._process.after(self._redial.ended(self._outcome, self._process.clock()), self._connect)

    def _set_timer(self, when):
        if when < self._timer_at:
            self._timer_at = when
            self._process.after(when - self._process.clock(), self._ring, when)

    def _ring(self, when):
        if when != self._timer_at:
            return
        self._timer_at = math.inf
        if self.end is None or not self.end.open:
            return
        due, now = self._peer.poll(), self._process.clock()
        if now >= (give_up_at := self._sent_at + self._redial.patience):
            self._outcome = "silent"
            self.end.break_off()
        else:
            self._set_timer(min(now + due, give_up_at))


class PlainLink(Link):
    """Its peer neither sends nor hears the fields that belong to a feature."""

    def _put(self, message):
        profile = message.profile and replace(message.profile, floors=False)
        if isinstance(message, Hello):
            super()._put(message._replace(profile=profile, understands=frozenset()))
        else:
            super()._put(replace(message, profile=profile, holds=()))

    def _understood(self, message):
        if isinstance(message, Cut):
            return Cut(message.capacity)
        if not message.state:
            return message
        params = replace(message.state.params, minimum=(), reserved=(), pinned=(), floors=(), on=None)
        return message._replace(state=message.state._replace(params=params))
