"""A site whose devices go on drawing while their controller is killed, stopped, paused or cut off.

A device takes a higher allowance at once, and a lower one a whole handover late, and then only from a
controller that is running and can reach it. The aggregators keep their record in a store.
"""

from dataclasses import replace

from tests.faults.simulated.promises import Grants
from tests.faults.simulated.simulation import RELAYS, FaultSimulation
from tests.faults.simulated.stored import RecordStore, StoringRoot
from tests.faults.simulated.weather import STORM


class Devices(Grants):
    """Checks what is really drawn.

    That may pass a capacity that has fallen for two leases, and while the devices out of reach don't fit it.
    """

    def __init__(self, world, capacities, lease, handover, members):
        super().__init__(world, capacities, lease, handover)
        self.allowed = {}  # by member: each set of allowances that a device may still be following
        self.most_stranded = 0.0  # the largest part of a capacity that devices out of reach have drawn
        self._members, self._draws, self._excused_until = members, {}, 0.0

    def changed(self, node):
        if node.alive and node.session.running and node.session.view:
            grants, told = node.grants()[0], self.allowed.setdefault(node.name, [])
            if not told or told[-1] != (node, grants):
                told.append(entry := (node, grants))
                node.after(self._handover, self._follow, node, entry)
                self._add_up(node.name)
        super().changed(node)

    def switch_off(self, name):
        self.allowed.pop(name, None)
        self._draws.pop(name, None)

    def check(self):
        super().check()
        largest = self._capacities.largest(2 * self._lease + self._handover)
        stranded = [draws for name, draws in self._draws.items() if not self._in_reach(name)]
        for column, (now, most) in enumerate(zip(self._capacities.now, largest, strict=True)):
            part = sum(draws[column] for draws in stranded) / now
            self.most_stranded = max(self.most_stranded, part)
            if part > 1 and now < self._capacities.largest(100)[column]:
                self._excused_until = self._world.now + 2 * self._lease
            if self._world.now >= self._excused_until:
                self._within(sum(draws[column] for draws in self._draws.values()), most)

    def _check_devices(self):
        pass  # those of the base class stop with their controller

    def _follow(self, node, entry):
        if (cut_off := max(node.deaf_until, node.mute_until) - self._world.now) > 0:
            node.after(cut_off + 1e-3, self._follow, node, entry)
        elif places := [place for place, each in enumerate(self.allowed.get(node.name, ())) if each is entry]:
            del self.allowed[node.name][: places[0]]
            self._add_up(node.name)

    def _add_up(self, member):
        most = {}
        for _, grants in self.allowed[member]:
            for name, grant in grants.items():
                most[name] = list(map(max, grant, most.get(name, grant)))
        self._draws[member] = [sum(grant[column] for grant in most.values()) for column in range(2)]

    def _in_reach(self, name):
        node = self._members.get(name)
        return (
            node is not None
            and node.alive
            and not node.paused
            and node.session.view is not None
            and max(node.deaf_until, node.mute_until) <= self._world.now
        )


class StrandingSimulation(FaultSimulation):
    def __init__(self, seed, weather, tally=None):
        self.records = None
        super().__init__(seed, weather, tally)
        self.grants = Devices(self.world, self.capacities, weather.lease, weather.handover, self.members)

    def start_server(self, address, fresh=False):
        self.records = self.records or RecordStore(self.world, 1e9)
        if address in RELAYS:
            return super().start_server(address)
        self.servers[address] = StoringRoot(
            self.world, address, self.spec, False, self.store, self._serves, self.records
        )

    def remove_member(self, node):
        """It stops with its devices running. Some time later an operator switches them off, and says so."""
        node.leave()
        self.world.at(self.world.now + self.random.uniform(0, 5 * self.weather.lease), self.evict, node.name)

    def evict(self, name):
        def attempt(leader):
            if leader.driver and leader.leads():
                record = leader.driver.pool.roster.leases.records.get(name)
                if record is not None and record.gone:
                    leader.driver.evict(name)

        self.grants.switch_off(name)
        if self.leader is not None:
            self.leader.after(0, attempt, self.leader)
        self.world.at(self.world.now + self.weather.lease, self.evict, name)


_FAULTS = (
    *("join", "leave", "edit", "reset", "swallow", "isolate", "pause_member", "kill_member", "stop_member"),
    *("pause_root", "kill_root", "stop_root", "lose_store"),
)
_SITE = replace(STORM, chargers=True, private=0, handover=0.5, faults=_FAULTS, between_faults=1.5)
STRANDINGS = {
    "one aggregator": _SITE,
    "with a standby": replace(_SITE, aggregators=2),
    "a capacity that changes": replace(_SITE, faults=(*_FAULTS, "resize")),
}
