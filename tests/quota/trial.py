"""Plays a case's callers against the product or the reference, and keeps what became of each call."""

import heapq
import itertools
import math
import random
from dataclasses import dataclass

from tests.faults.simulated.world import World
from tests.quota.cases import Amounts
from tests.quota.product import Product

# Members join this long before their callers start, at time 0.
_JOINING = 2.0


class _QuietWorld(World):
    """True clocks, and a network whose only delays are the case's round trips and a little jitter."""

    def __init__(self, seed):
        super().__init__(seed, drift=0.0, long_delays=0.0)
        self.now = -_JOINING

    def delay(self):
        return self.random.uniform(5e-5, 2e-4)

    def run(self, until):
        events = self._events
        while events and events[0][0] <= until:
            self.now, _, action, arguments = heapq.heappop(events)
            action(*arguments)
        self.now = until


@dataclass(slots=True)
class Record:
    member: str
    amounts: Amounts
    arrived: float
    served: float = math.inf
    refused: Exception | None = None
    used: Amounts | None = None
    settled: float = math.inf

    @property
    def wait(self):
        return self.served - self.arrived


class Trial:
    """`limiter` is `Product` or `FairQueue`."""

    def __init__(self, case, limiter=Product, seed=0):
        self.case, self.world, self.records = case, _QuietWorld(seed), []
        self._random = random.Random(seed)
        self.limiter = limiter(self.world, case)
        for member in case.members:
            self.start_callers(member)

    def run(self, until):
        self.world.run(until)
        return self

    def start_callers(self, member):
        callers = member.callers
        for time, amounts in callers.arrivals:
            self.world.at(member.starts + time, self._call, member, amounts, None)
        turns = itertools.cycle(callers.busy)
        for _ in range(callers.depth if callers.busy else 0):
            self.world.at(member.starts, self._call_again, member, turns)

    def call(self, member, amounts, timeout=math.inf, then=lambda permit: None):
        """Make one call now. `then` gets its permit, or None."""
        self.records.append(record := Record(member, amounts, self.world.now))

        def done(permit):
            if isinstance(permit, Exception):
                record.refused, permit = permit, None
            else:
                record.served = self.world.now
            then(permit)

        self.limiter.acquire(member, amounts, timeout, done)
        return record

    def served(self, member=None, start=-math.inf, end=math.inf):
        return [each for each in self.records if start <= each.served < end and member in (None, each.member)]

    def used(self, resource, member=None, start=-math.inf, end=math.inf):
        """Return what the calls that were served in that time took in the end."""
        calls = self.served(member, start, end)
        return sum((each.used or each.amounts).get(resource, 0.0) for each in calls)

    def rate(self, resource, member, start, end):
        return self.used(resource, member, start, end) / (end - start)

    def _call_again(self, member, turns):
        self._call(member, next(turns), turns)

    def _call(self, member, amounts, turns):
        callers, place = member.callers, len(self.records)

        def then(permit):
            if permit is not None and (callers.duration or callers.uses != 1):
                record = self.records[place]
                record.used = {name: amount * callers.uses for name, amount in amounts.items()}
                duration = callers.duration * self._random.uniform(0.5, 1.5)
                self.world.at(self.world.now + duration, self._settle, record, permit)
            if turns is not None:
                self.world.at(self.world.now, self._call_again, member, turns)

        self.call(member.name, amounts, callers.timeout, then)

    def _settle(self, record, permit):
        record.settled = self.world.now
        permit.settle({name: used for name, used in record.used.items() if self.case.resources[name].per})
