"""Members as simulated processes: each is a real `Session` on a simulated link."""

import math
from functools import partial

from ldp_aimd._session.session import Session
from tests.faults.simulated.link import Link, PlainLink
from tests.faults.simulated.world import Process


class MemberNode(Process):
    """An agent or a fleet. `changed` is told whenever its grants may have."""

    link_type = Link

    def __init__(self, world, name, specs, addresses, find, changed, on_expiry="release"):
        super().__init__(world)
        self.name, self.addresses, self._changed = name, addresses, changed

        def connect(addresses, _token_file, _tls, peer, _who, _keep_trying):
            self.link = self.link_type(self, addresses, peer, find)
            return self.link

        self.session = Session(
            addresses, "p", name, single_agent=False, on_expiry=on_expiry, host=self.host(connect)
        )
        for spec in specs:
            self.session.add(spec)
        self.session.watch(partial(changed, self))
        self.session.begin()

    @property
    def specs(self):
        return list(self.session.specs.values())

    def grants(self):
        """By agent, and the time by this clock at which that changes by itself."""
        grants = self.session.grants
        if self.clock() >= grants.expires:
            return {}, math.inf
        batches = [(rows, amounts.tolist()) for rows, amounts in grants.batches]
        return {name: amounts[row] for rows, amounts in batches for name, row in rows.items()}, grants.expires

    def edit(self, verb, spec):
        if verb == "update":
            self.session.update(spec.name, lambda _: spec)
        else:
            getattr(self.session, verb)(spec if verb == "add" else spec.name)

    def leave(self):
        self.session.close()
        self.kill()


class PlainNode(MemberNode):
    """A member such as one in another language may be, which keeps only rules 1 to 4 of aggregator.proto."""

    link_type = PlainLink
