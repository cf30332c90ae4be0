"""A connection over simulated streams. It stands in for gRPC and its threads; `Redial` makes every choice."""

import math
from dataclasses import replace

from ldp_aimd._wire.connection import QUOTA, QuotaPoolError
from ldp_aimd._wire.dialects import CALLS
from ldp_aimd._wire.redial import Redial
from ldp_aimd_core.protocol.messages import Cut, Hello
from tests.faults.simulated.world import End

NAME_IN_USE = object()


class Link:
    def __init__(self, process, addresses, peer, find):
        """`find` gives the server at an address."""
        self.end = None
        self.heard = None  # in a rate pool, the last capacity, by a state or by a cut
        self._process, self._peer, self._find, self._dialect = process, peer, find, peer.dialect
        self._redial = Redial(addresses, process.world.random, peer.dialect.urgent)
        self._timer_at, self._outcome, self._stopped = math.inf, "lost", False

    def start(self):
        self._process.after(0, self._connect)

    def stop(self, leave):
        self._stopped = True
        if self.end is not None:
            for data in self._dialect.encode(self._peer.farewell()) if leave else ():
                self.end.send(data)
            self.end.close()

    def wake(self):
        self._process.after(0, self._peer.poll)

    def _connect(self):
        if not self._stopped:
            self.end, self._outcome = End(self._process, self._receive, self._lost), "lost"
            self.end.dialect = self._dialect
            self._redial.begin(self._process.clock())
            self._find(self._redial.address).accept(self.end)
            self._put(self._peer.hello())

    def _put(self, message):
        if self._dialect.awaits_reply(message):
            self._redial.sent(self._process.clock())
        for data in self._dialect.encode(message):
            self.end.send(data)
        self._set_timer(self._redial.gives_up_at)

    def _receive(self, _, data):
        if data is NAME_IN_USE:
            self._outcome = "name in use"
            return
        if data is QUOTA:
            self.stop(leave=False)
            self._peer.failed(QuotaPoolError())
            return
        message = self._dialect.decode(data)
        if isinstance(message, Cut):
            self.heard = tuple(map(min, self.heard, message.capacity))
        elif self._dialect is not CALLS and message.state:
            self.heard = message.state.params.capacity
        if self._dialect.is_reply(message):
            self._redial.heard(self._dialect.lease_in(message), self._process.clock())
        self._peer.receive(self._understood(message), self._put)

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
        if self._process.clock() >= self._redial.gives_up_at:
            self._outcome = "silent"
            self.end.break_off()
        else:
            self._set_timer(self._redial.gives_up_at)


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
