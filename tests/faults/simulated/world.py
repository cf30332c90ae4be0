"""Simulated time, processes and streams. Nothing here knows of pools."""

import heapq
import itertools
import math
import random

from ldp_aimd._session.host import Host
from ldp_aimd_core.simulation.noise import SeededNoise

MEAN_DELAY = 0.002


class World:
    def __init__(self, seed, drift, long_delays):
        self.random = random.Random(seed)
        self.drift = drift
        self.now = 0.0
        self.long_delays = long_delays
        self._events = []
        self._order = itertools.count()

    def at(self, time, action, *arguments):
        heapq.heappush(self._events, (time, next(self._order), action, arguments))

    def next_event(self):
        self.now, _, action, arguments = heapq.heappop(self._events)
        return action, arguments

    def delay(self):
        if self.random.random() < self.long_delays:
            return self.random.uniform(0, 2)
        return self.random.expovariate(1 / MEAN_DELAY)


class Process:
    """Has a clock of its own, and can be paused, cut off from the network, or killed."""

    def __init__(self, world):
        self.world = world
        self.alive = True
        self.ends = set()
        self.deaf_until = self.mute_until = -math.inf
        # The bounds themselves are the hardest case.
        self._rate = 1 + world.drift * world.random.choice([-1, 1, world.random.uniform(-1, 1)])
        self._epoch = world.random.uniform(0, 1e4)
        self._paused_until = -math.inf
        self._alarms = {}

    def clock(self):
        return self._epoch + self._rate * self.world.now

    def when(self, reading):
        """The world's time just after this clock shows that."""
        return (reading - self._epoch) / self._rate + 1e-9

    def after(self, seconds, action, *arguments):
        """Seconds by this clock, and a little more, as with any timer."""
        self.world.at(self.world.now + max(seconds, 0) / self._rate + 1e-6, self.run, action, arguments)

    def host(self, connect=None):
        """What the shipped code takes from a real process."""
        bits = self.world.random.getrandbits
        return Host(
            self.clock,
            lambda: SeededNoise(bits(32)),
            lambda: f"{bits(128):032x}",
            connect,
            self.set_alarm,
            lambda *_: None,
        )

    def set_alarm(self, time, action):
        self._alarms[action] = time
        if time < math.inf:
            self.after(time - self.clock(), self._ring_alarm, action, time)

    def _ring_alarm(self, action, time):
        if self._alarms.get(action) == time:
            del self._alarms[action]
            action()

    def run(self, action, arguments):
        if self.world.now <= self._paused_until:
            # What comes during a pause keeps its order.
            self.world.at(math.nextafter(self._paused_until, math.inf), self.run, action, arguments)
        elif self.alive:
            action(*arguments)

    @property
    def paused(self):
        return self.world.now <= self._paused_until

    def pause(self, seconds):
        if not self.paused:
            self._paused_until = self.world.now + seconds

    def kill(self):
        self.alive = False
        for end in self.open_ends():
            end.close()

    def open_ends(self):
        return sorted(self.ends, key=lambda end: end.number)


class End:
    """One end of a stream. As over TCP, messages keep their order and none arrives after one that is lost."""

    _numbers = itertools.count()

    def __init__(self, process, receive, lost):
        self.process, self._receive, self._lost = process, receive, lost
        self.number = next(self._numbers)
        self.open = True
        self.swallowed = False
        self.far = self.dialect = None
        self.latency = 0.0  # of the end that dialled; it is added to the world's delay in both directions
        self._last_arrival = -math.inf
        process.ends.add(self)

    def join(self, far):
        self.far, far.far = far, self

    def send(self, message):
        if self.open:
            self._carry(self.far.arrive, message)

    def close(self):
        if self.open:
            self.open = False
            self.process.ends.discard(self)
            self._carry(self.far.break_off)

    def arrive(self, message):
        if self.open:
            self._receive(self, message)

    def break_off(self):
        if self.open:
            self.close()
            self._lost(self)

    def _carry(self, action, *arguments):
        world, to = self.process.world, self.far.process
        self.swallowed = self.swallowed or world.now < max(self.process.mute_until, to.deaf_until)
        if not self.swallowed:
            delay = world.delay() + self.latency + self.far.latency
            self._last_arrival = max(self._last_arrival, world.now + delay)
            world.at(self._last_arrival, to.run, action, arguments)
