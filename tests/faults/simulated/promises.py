"""What must hold of a rate pool's grants after every event.

Members that have heard of the capacity in force are within it together. With those that have not,
all are within the largest capacity of the last lease. So are devices that follow their grants late.
"""

import math
from collections import deque

from ldp_aimd_core.model.params import CLOCK_DRIFT

_ROUNDING = 1 + 1e-9


class OverCapacityError(AssertionError):
    pass


class Capacities:
    """The capacity in force, and those before it."""

    def __init__(self, world, capacity):
        self.now, self._world, self._replaced = capacity, world, deque()

    def set(self, capacity):
        if capacity != self.now:
            self._replaced.append((self._world.now, self.now))
            self.now = capacity

    def largest(self, seconds):
        """Over so many seconds, by the slowest clock."""
        while self._replaced and self._replaced[0][0] + 100 < self._world.now:
            self._replaced.popleft()
        since = self._world.now - seconds / (1 - CLOCK_DRIFT)
        recent = [capacity for until, capacity in self._replaced if until >= since]
        return [max(column) for column in zip(self.now, *recent, strict=True)]


class Grants:
    """`peak` is the largest part of what was allowed, and `use` the part in use of the idlest resource."""

    def __init__(self, world, capacities, lease, handover):
        self.peak = self.use = 0.0
        self.by_member = {}
        self._world, self._capacities, self._lease, self._handover = world, capacities, lease, handover
        self._sums, self._ends = {}, {}
        self._drawn = {}  # by agent: its grants of late, each with the time at which it was replaced

    def changed(self, node):
        grants, expires = node.grants() if node.alive else ({}, math.inf)
        if self._handover:
            for name, old in self.by_member.get(node, {}).items():
                if old != grants.get(name):
                    self._drawn.setdefault(name, deque()).append((self._world.now, old))
        self.by_member[node] = grants
        self._sums[node] = [math.fsum(column) for column in zip(*grants.values(), strict=True)]
        if not grants:
            del self.by_member[node], self._sums[node]
        if expires < math.inf:
            self._watch(node, node.when(expires))
        self.check()

    def check(self):
        capacity, sums = self._capacities.now, self._sums
        largest = self._capacities.largest(self._lease)
        uses = []
        for column, (now, most) in enumerate(zip(capacity, largest, strict=True)):
            total = sum(each[column] for each in sums.values())
            told = (
                total
                if most == now
                else sum(each[column] for node, each in sums.items() if node.link.heard[column] <= now)
            )
            self._within(told, now)
            self._within(total, most)
            uses.append(min(total / now, 1.0) if now else 1.0)
        self.use = min(uses)
        if self._handover:
            self._check_devices()

    def _check_devices(self):
        drawn = {name: grant for grants in self.by_member.values() for name, grant in grants.items()}
        for name, earlier in list(self._drawn.items()):
            while earlier and earlier[0][0] + self._handover <= self._world.now:
                earlier.popleft()
            if earlier:
                drawn[name] = list(map(max, drawn.get(name, earlier[0][1]), *(grant for _, grant in earlier)))
            else:
                del self._drawn[name]
        largest = self._capacities.largest(self._lease + self._handover)
        for column, most in enumerate(largest):
            self._within(sum(grant[column] for grant in drawn.values()), most)

    def _watch(self, node, when):
        """A lease ends even while its process is paused."""

        def ring():
            if self._ends.get(node) == when:
                del self._ends[node]
                self.changed(node)

        if when < self._ends.get(node, math.inf):
            self._ends[node] = when
            self._world.at(when, ring)

    def _within(self, amount, limit):
        if amount > limit * _ROUNDING:
            raise OverCapacityError(f"{amount} of {limit} at {self._world.now:.3f} s")
        self.peak = max(self.peak, amount / limit if limit else 0.0)
