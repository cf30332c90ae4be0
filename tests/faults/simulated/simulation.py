"""A rate pool on the shipped sessions, drivers, codec and election, checked at every event."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from ldp_aimd_core.simulation.score import Scorer
from ldp_aimd_services.store.address import LEASE_SECONDS
from tests.faults.simulated.faults import Faults
from tests.faults.simulated.members import MemberNode, PlainNode
from tests.faults.simulated.promises import Capacities, Grants
from tests.faults.simulated.servers import RelayNode, RootNode, StoreNode
from tests.faults.simulated.weather import RESERVED
from tests.faults.simulated.world import World

RELAYS = ("relay-1:1", "relay-2:1")


@dataclass
class Tally:
    steps: int = 0
    events: int = 0
    peak: float = 0.0
    faults: Counter = field(default_factory=Counter)
    # By whether in an outage: seconds, and seconds times the fraction in use of the least used resource.
    seconds: list = field(default_factory=lambda: [0.0, 0.0])
    used: list = field(default_factory=lambda: [0.0, 0.0])


class FaultSimulation:
    def __init__(self, seed, weather, tally=None):
        self.weather, self.tally = weather, tally or Tally()
        self.world = World(seed, weather.drift, weather.long_delays)
        self.random = self.world.random
        self.spec = weather.pool()
        self.capacities = Capacities(self.world, self.spec.params.capacity)
        self.grants = Grants(self.world, self.capacities, weather.lease, weather.handover)
        self.store = (
            StoreNode(self.world, LEASE_SECONDS * weather.lease / 10) if weather.aggregators > 1 else None
        )
        self.servers, self.members = {}, {}
        self.roots = tuple(f"root-{number + 1}:1" for number in range(weather.aggregators))
        self.leader = self.root = None  # the last to start serving
        self._names, self._earlier_steps = Counter(), 0
        for address in *self.roots, *RELAYS:
            self.start_server(address, fresh=True)
        self.faults = Faults(self)
        for _ in range(weather.members):
            self.faults.join()

    @property
    def steps(self):
        return self._earlier_steps + (self.root.steps if self.root else 0)

    def run(self, steps):
        first = moved = self.steps
        moved_at = self.world.now
        while (done := self.steps) < first + steps:
            if done > moved:
                moved, moved_at = done, self.world.now
            assert self.world.now < moved_at + 100 * self.weather.lease, "the pool has stopped"
            self._next_event(self.tally)
        self.tally.steps += self.steps - first
        self.tally.peak = max(self.tally.peak, self.grants.peak)
        return self.tally

    def wait(self, seconds):
        self.world.at(end := self.world.now + seconds, lambda: None)
        while self.world.now < end:
            self._next_event(Tally())

    def recover(self):
        """No more faults. Returns how far from right the pool is, three leases and 30 s after the last."""
        self.faults.stop()
        self.wait(max(self.faults.outage_until - self.world.now, 0.0) + 3 * self.weather.lease)
        self.wait(30)
        specs = [spec for node in self.members.values() for spec in node.specs]
        found = []
        for _ in range(11):
            grants = {name: row for each in self.grants.by_member.values() for name, row in each.items()}
            shares = np.array([grants.get(spec.name, [0.0, 0.0]) for spec in specs])
            off = np.array([spec.switched and not row.any() for spec, row in zip(specs, shares, strict=True)])
            params = replace(self.root.params, capacity=tuple(self.root.params.capacity - self._idle(grants)))
            found.append(Scorer(specs, params, off).score(np.asfortranarray(shares)).misplaced)
            self.wait(self.weather.lease / 4)
        return sorted(found)[len(found) // 2]

    def _idle(self, grants):
        """The part of the reserves that their holders do not use, and that nobody else may have."""
        idle = np.zeros(2)
        for name, reserve in self.spec.reserved.items():
            specs = self.members[name].specs if name in self.members else ()
            idle += np.maximum(reserve - sum((grants.get(spec.name, 0.0) for spec in specs), np.zeros(2)), 0)
        return idle

    def start_server(self, address, fresh=False):
        if address in RELAYS:
            above = address if self.spec.params.is_site else ",".join(self.roots)  # a site takes no relay
            node = RelayNode(
                self.world, address, self.spec.with_capacity((1e9, 1e9)), above, self.servers.get
            )
        else:
            node = RootNode(self.world, address, self.spec, fresh, self.store, self._serves)
        self.servers[address] = node

    def start_member(self, name, specs, addresses=None, plain=False):
        direct, relays = ",".join(self.roots), ",".join(self.random.sample(RELAYS, 2))
        reserved = self.weather.reserves and name in RESERVED
        only_direct = reserved or self.spec.params.is_site
        addresses = addresses or (direct if only_direct else self.random.choice([direct, relays]))
        node, on_expiry = PlainNode if plain else MemberNode, "reserved" if reserved else "release"
        self.members[name] = node(
            self.world, name, specs, addresses, self.servers.get, self.changed, on_expiry
        )

    def remove_member(self, node):
        """Its devices go with it."""
        for spec in node.specs:
            node.edit("remove", spec)
        node.leave()

    def changed(self, node):
        self._note_capacity()
        self.grants.changed(node)

    def name(self, prefix):
        self._names[prefix] += 1
        return f"{prefix}{self._names[prefix]}"

    def _next_event(self, tally):
        before = self.world.now
        action, arguments = self.world.next_event()
        outage = before < self.faults.outage_until
        tally.seconds[outage] += self.world.now - before
        tally.used[outage] += (self.world.now - before) * self.grants.use
        tally.events += 1
        action(*arguments)
        self._note_capacity()

    def _note_capacity(self):
        if self.root and self.root.params.capacity != self.capacities.now:
            self.capacities.set(self.root.params.capacity)
            self.grants.check()

    def _serves(self, node):
        self._earlier_steps, self.leader, self.root = self.steps, node, node.driver.pool
