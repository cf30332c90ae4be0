"""What must hold of the calls in quota pools, by the record of the callers and of the wire alone.

- No ask is granted twice.
- Rates are within rate x window + burst in every window, at the moment of the grant, and so are teams' caps.
  A member that goes on without an aggregator may save up for one call of its own.
- Calls in flight are within the slots and the teams' caps. Those are left out whose member's lease has lapsed
  since they began.
- By the end of each period, the pool and each team have used at most their limit for each period so far.

A member that holds on while it alone is cut off adds to the rates and the slots, as the manual says.
"""

import math
from collections import Counter, deque

from ldp_aimd_core.model.params import CLOCK_DRIFT
from ldp_aimd_core.quota import messages as m
from tests.faults.simulated.link import Link
from tests.faults.simulated.promises import OverCapacityError


class WatchedLink(Link):
    """A stream of calls that keeps a record of what passes on it."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.granted_at = {}  # by id, in the world's time
        self.in_doubt = {}  # by id, the asks that have had no answer, and so may have been charged
        self.confirmed_at = -math.inf  # when the last ping was sent that has been answered, by its own clock
        self._pings, self._asks, self._cancelled = deque(), {}, set()

    def _connect(self):
        self._pings.clear()
        super()._connect()

    def _put(self, requests):
        for request in requests:
            if isinstance(request, m.Ping):
                self._pings.append(self._process.clock())
            elif isinstance(request, m.Ask):
                self.in_doubt[request.id] = self._asks[request.id] = request
            elif isinstance(request, m.Cancel):
                self._cancelled.add(request.id)
                self.in_doubt[request.id] = self._asks[request.id]
        super()._put(requests)

    def _understood(self, replies):
        for reply in replies:
            if isinstance(reply, m.Pong):
                self.confirmed_at = self._pings.popleft()
            elif isinstance(reply, m.Grant):
                assert reply.id not in self.granted_at, f"the ask {reply.id} is granted twice"
                self.granted_at[reply.id] = self.end.far.process.when(reply.time)
            if isinstance(reply, m.Grant | m.Refusal) and reply.id not in self._cancelled:
                del self.in_doubt[reply.id]
        return replies


class CallPromises:
    """The limits are those of the start. `peaks` has the largest part of each that was used."""

    def __init__(self, world, specs, period):
        self.peaks, self._world, self._period = Counter(), world, period
        self.limits = {limit.name: limit for spec in specs for limit in spec.limits}
        self._teams = {limit.name: spec.teams for spec in specs for limit in spec.limits}
        self._grants, self._saved_up = [], {}

    def granted(self, time, team, amounts, saved_by=None):
        self._grants.append((time, team, amounts))
        if saved_by is not None:
            self._saved_up[saved_by] = amounts

    def check_slots(self, calls):
        """Each call is its team and its amounts."""
        for name, limit in self.limits.items():
            if limit.in_flight:
                held = Counter()
                for team, amounts in calls:
                    held[team] += amounts.get(name, 0)
                self._check_totals(name, held, 1)

    def check_budget(self, name, spent):
        self._check_totals(name, spent, math.floor(self._world.now / self._period) + 1)

    def check_rates(self):
        """Grants arrive out of order, so this is done after a run."""
        self._grants.sort(key=lambda grant: grant[0])
        for name, limit in self.limits.items():
            if limit.per:
                calls = [(time, team, each[name]) for time, team, each in self._grants if name in each]
                saved_up = sum(each.get(name, 0) for each in self._saved_up.values())
                self._check_windows(name, calls, limit.rate, limit.burst + saved_up)
                for team, spec in self._teams[name].items():
                    own = [call for call in calls if call[1] == team]
                    if own and (part := spec.cap(name, limit.capacity) / limit.capacity) < 1:
                        depth = part * limit.burst + max(call[2] for call in own)  # a call may overdraw a cap
                        self._check_windows(f"{name} of {team}", own, part * limit.rate, depth)

    def _check_windows(self, what, calls, rate, depth):
        """The promise holds in every window if a bucket of that rate and depth would pass all the calls."""
        taken = last = 0.0
        for time, _, amount in calls:
            taken, last = max(taken - rate * (1 + CLOCK_DRIFT) * (time - last), 0.0) + amount, time
            self._within(what, taken, depth, time)

    def _check_totals(self, name, by_team, times):
        capacity, now = self.limits[name].capacity, self._world.now
        self._within(name, by_team.total(), times * capacity, now)
        for team, spec in self._teams[name].items():
            self._within(f"{name} of {team}", by_team[team], times * spec.cap(name, capacity), now)

    def _within(self, what, amount, limit, time):
        if amount > limit * (1 + 1e-6):
            raise OverCapacityError(f"{what}: {amount} of {limit} at {time:.3f} s")
        self.peaks[what] = max(self.peaks[what], amount / limit)
