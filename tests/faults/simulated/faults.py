"""The faults. One that does not apply just now returns False.

An outage lasts while a process is paused, cut off or dead, or a stream is swallowed. It also lasts while the
lease of a killed member or relay runs out, and during the aggregator's wait after a start. It has no
allowance for recovery, and joins, leaves, resets, delays and changes of cost or capacity are no outage.
"""

import contextlib
from dataclasses import replace

from ldp_aimd._wire.redial import ANSWER_LEASES
from ldp_aimd_core.model.errors import RefusedError
from ldp_aimd_core.model.params import CLOCK_DRIFT, LEASE_MARGIN
from tests.faults.simulated.members import PlainNode
from tests.faults.simulated.servers import RelayNode, RootNode
from tests.faults.simulated.weather import CAPACITY, RESERVED


class Faults:
    def __init__(self, pool):
        self.outage_until = 0.0
        self._pool, self._weather, self._world, self._random = pool, pool.weather, pool.world, pool.random
        self._longest_lease = pool.weather.lease / (1 - CLOCK_DRIFT)
        self._stopped = False
        self._world.at(pool.weather.between_faults, self._strike)

    def stop(self):
        """Long delays end too, and so do the chargers' turns, each of which sets the pool searching."""
        self._stopped, self._world.long_delays = True, 0.0
        self._reload(replace(self._pool.spec, turn=3600.0))

    def join(self):
        pool, weather, random = self._pool, self._weather, self._random
        if len(pool.members) >= weather.members + 2:
            return False
        size = random.choice([1, 1, random.randint(2, weather.largest_fleet)])
        plain = weather.plain and random.random() < 1 / 3
        private = not plain and random.random() < weather.private
        specs = [weather.agent(pool.name("s"), random, private, plain) for _ in range(size)]
        pool.start_member(pool.name("a"), specs, plain=plain)

    def leave(self):
        members = self._pool.members
        running = [node for node in members.values() if node.alive and not node.paused]
        if len(running) <= max(self._weather.members - 2, 1):
            return False
        if (node := self._random.choice(running)).name in RESERVED and self._weather.reserves:
            return False
        self._pool.remove_member(members.pop(node.name))
        self._pool.changed(node)

    def edit(self):
        """An agent of a member gets a new cost, or a fleet gains or loses one."""
        node = self._member()
        if isinstance(node, PlainNode) or node.paused or not node.alive:
            return False
        old = self._random.choice(node.specs)
        new = self._weather.agent(self._pool.name("s"), self._random, old.privacy is not None)
        alike = [(each.uses, each.switched, each.increment) for each in (old, new)]
        verbs = ["update"] * (alike[0] == alike[1])
        if len(node.specs) > 1:
            verbs += ["remove"] + ["add"] * (len(node.specs) < self._weather.largest_fleet)
        if not verbs:
            return False
        verb = self._random.choice(verbs)
        with contextlib.suppress(RefusedError):  # the minimums do not fit
            node.edit(verb, new if verb == "add" else replace(new, name=old.name))

    def resize(self):
        """Each capacity goes to between half and twice the first, or stays."""
        spec, drawn = self._pool.spec, [first * 2 ** self._random.uniform(-1, 1) for first in CAPACITY]
        choices = zip(spec.params.capacity, drawn, drawn, strict=True)
        self._reload(spec.with_capacity(tuple(map(self._random.choice, choices))))

    def retime(self):
        """The lease is cut to a third, or is as it was.

        No store keeps the longer one here, so it is cut only where a leader can tell its members of that.
        """
        spec, leader = self._pool.spec, self._root()
        lease = self._weather.lease / 3 if spec.params.lease == self._weather.lease else self._weather.lease
        is_away = leader.paused or self._world.now < max(leader.deaf_until, leader.mute_until)
        if lease < spec.params.lease and (is_away or not leader.alive):
            return False
        self._reload(replace(spec, params=replace(spec.params, lease=lease)))

    def set_capacity(self):
        """A program sets less for a while, and sometimes nothing, where every member can take that."""
        leader, weather = self._pool.leader, self._weather
        if leader is None:
            return False
        parts = [self._random.uniform(0.3, 1)] * 3 + [0.0] * (not weather.plain and not weather.reserves)
        capacity = {"x": max(CAPACITY[0] * self._random.choice(parts), 20.0 * weather.reserves)}
        seconds = self._duration()
        leader.after(
            0, lambda: leader.driver and leader.leads() and leader.driver.set_capacity(capacity, seconds)
        )
        self._outage(seconds)

    def reset(self):
        """Each end of a stream finds it broken, in its own time."""
        if (end := self._stream()) is None:
            return False
        for each in end, end.far:
            each.swallowed = True
            each.process.after(self._random.expovariate(20), each.break_off)

    def swallow(self):
        """One direction of a stream goes dead, and nobody is told."""
        if (end := self._stream()) is None:
            return False
        self._random.choice([end, end.far]).swallowed = True
        self._outage(self._longest_lease * ANSWER_LEASES)

    def isolate(self):
        """A process can't be heard, can't hear, or both. An attempt made meanwhile must still time out."""
        node, seconds = self._random.choice([self._member(), self._relay(), self._root()]), self._duration()
        for side in self._random.choice([["deaf_until"], ["mute_until"], ["deaf_until", "mute_until"]]):
            setattr(node, side, self._world.now + seconds)
        self._outage(seconds + self._longest_lease * ANSWER_LEASES)

    def lose_store(self):
        """The store stands still, or the leader alone can't reach it."""
        if self._pool.store is None:
            return False
        if self._random.random() < 0.5:
            return self._pause(self._pool.store)
        self._root().storeless_until = self._world.now + (seconds := self._duration())
        self._outage(seconds)

    def pause_member(self):
        self._pause(self._member())

    def pause_relay(self):
        self._pause(self._relay())

    def pause_root(self):
        self._pause(self._root())

    def kill_member(self):
        return self._end(self._member(), "kill", self._duration())

    def kill_relay(self):
        return self._end(self._relay(), "kill", self._duration())

    def kill_root(self):
        return self._end(self._root(), "kill", self._duration())

    def stop_member(self):
        """A rollout: the successor has the same name, and starts first unless that name has a reserve."""
        if not (old := self._member()).alive or old.paused:
            return False
        self._restart(old)
        overlap = self._random.uniform(0, 1) * (not (self._weather.reserves and old.name in RESERVED))
        old.after(overlap, lambda: (old.leave(), self._pool.changed(old)))
        self._outage(1 + self._longest_lease * LEASE_MARGIN)

    def stop_relay(self):
        return self._end(self._relay(), "stop", 1.0)

    def stop_root(self):
        return self._end(self._root(), "stop", 1.5)

    def _strike(self):
        if not self._stopped:
            fault = self._random.choice(self._weather.faults)
            self._pool.tally.faults[fault] += getattr(self, fault)() is not False
            self._world.at(
                self._world.now + self._random.expovariate(1 / self._weather.between_faults), self._strike
            )

    def _reload(self, spec):
        self._pool.spec = spec
        for node in self._pool.servers.values():
            if isinstance(node, RootNode):
                node.after(0, node.reload, spec)

    def _pause(self, node):
        node.pause(seconds := self._duration())
        self._outage(seconds)

    def _end(self, node, how, seconds):
        if not node.alive or getattr(node, "ending", False) or (how == "stop" and node.paused):
            return False
        node.ending = True
        getattr(node, how)()
        if node.name in self._pool.members:
            self._pool.changed(node)
        self._world.at(self._world.now + seconds, self._restart, node, True)
        counted = self._longest_lease * LEASE_MARGIN
        self._outage(seconds + counted if isinstance(node, RootNode) else max(seconds, counted))

    def _restart(self, node, kill=False):
        if kill:
            node.kill()
        if node.name in self._pool.servers:
            self._pool.start_server(node.name)
        else:
            self._pool.start_member(node.name, node.specs, node.addresses, isinstance(node, PlainNode))

    def _duration(self):
        """Mostly short of a lease, and often past it."""
        return self._weather.lease * self._random.uniform(0, self._random.choice([0.5, 2]))

    def _outage(self, seconds):
        self.outage_until = max(self.outage_until, self._world.now + seconds)

    def _member(self):
        return self._random.choice(list(self._pool.members.values()))

    def _relays(self):
        return [node for node in self._pool.servers.values() if isinstance(node, RelayNode)]

    def _relay(self):
        return self._random.choice(self._relays())

    def _root(self):
        """The leader, while there is one."""
        return self._pool.servers[(self._pool.leader or self._pool.servers[self._pool.roots[0]]).name]

    def _stream(self):
        end = self._random.choice([*self._pool.members.values(), *self._relays()]).link.end
        return end if end is not None and end.open else None
