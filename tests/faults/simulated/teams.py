"""A pool with teams on the shipped gates, sessions, drivers and election, under faults.

Each call that is let through is checked against the callers' own record:

- Tokens are within rate x window + burst, in every window.
- Calls in flight are within the slots, leaving out those whose member's lease has lapsed since they began.
- By the end of each period, the pool and each team have used at most their limit for each period so far.
"""

import math
import tomllib
from collections import Counter
from dataclasses import dataclass, replace

from ldp_aimd._gate.gate import Gate
from ldp_aimd._session.session import Session
from ldp_aimd_core.agents.describe import new_spec
from ldp_aimd_core.model.errors import ExhaustedError
from ldp_aimd_core.model.params import CLOCK_DRIFT
from ldp_aimd_services.config.pools import pools_of
from ldp_aimd_services.config.section import Section
from tests.faults.simulated.faults import Faults
from tests.faults.simulated.link import Link
from tests.faults.simulated.promises import OverCapacityError
from tests.faults.simulated.servers import StoreNode
from tests.faults.simulated.simulation import Tally
from tests.faults.simulated.stored import RecordStore, StoringRoot
from tests.faults.simulated.weather import Weather
from tests.faults.simulated.world import Process, World

FAULTS = (
    *("join", "leave", "reweigh", "set_clock", "reset", "swallow", "isolate", "lose_store", "stall_records"),
    *("pause_member", "pause_root", "kill_member", "kill_root", "stop_root"),
)
STORM = Weather(lease=2, between_faults=1, long_delays=0.003, aggregators=2, faults=FAULTS)
CALM = Weather(between_faults=1e9, long_delays=0, drift=0, aggregators=2)


@dataclass(frozen=True)
class Work:
    """What one replica's callers do. Each makes a call, waits for it to end, pauses, and makes the next."""

    team: str
    amounts: dict
    callers: int = 4
    seconds: tuple[float, float] = (0.0, 0.3)  # the range of a call's length
    pause: float = 0.0  # on average
    refunds: bool = True  # a call settles between nothing and all of its `usd`


class Replica(Process):
    def __init__(self, pool, name, work):
        super().__init__(pool.world)
        self.name, self.work, self._pool, self._random = name, work, pool, pool.random

        def connect(addresses, _token_file, _tls, peer, _who, _keep_trying):
            self.link = Link(self, addresses, peer, pool.servers.get)
            return self.link

        self.session = Session(
            ",".join(pool.roots), "p", name, single_agent=True, team=work.team, host=self.host(connect)
        )
        self.session.add(new_spec(name, weight=1))
        self._gate = Gate(self.session, name)
        self.calls = {}  # the permits of those in flight, each with whether the lease has lapsed meanwhile
        self.session.begin()
        for _ in range(work.callers):
            self._pause()

    def note_lease(self):
        member = self.session.member
        if self.calls and (not self.alive or self.clock() >= member.pool.expires):
            self.calls = dict.fromkeys(self.calls, True)

    def leave(self):
        for permit in list(self.calls):
            self._end(permit)
        self.session.close()
        self.kill()

    def _pause(self):
        self.after(self._random.expovariate(1 / self.work.pause) if self.work.pause else 0, self._acquire)

    def _acquire(self):
        """Do what `Gate.acquire` does, with this process's timers in place of a thread's sleep."""
        gate, amounts, asked_at, over = self._gate, self.work.amounts, self.world.now, []

        def poll():
            try:
                if not over and not waiter.poll():
                    over.append(True)
                    self._begin(gate.permit(amounts), asked_at)
            except ExhaustedError:
                over.append(True)
                self._pool.exhausted += 1
                self.after(0.5, self._acquire)

        if permit := gate.take(amounts, None, waits=True):
            self._begin(permit, asked_at)
        else:
            waiter = gate.enqueue(amounts, 0, None, lambda: self.after(0, poll))
            poll()

    def _begin(self, permit, asked_at):
        usd = self.work.amounts.get("usd", 0) * (self._random.random() if self.work.refunds else 1)
        self.calls[permit] = False
        self._pool.served(self, usd, self.world.now - asked_at)
        self.after(self._random.uniform(*self.work.seconds), self._end, permit, {"usd": usd} if usd else {})

    def _end(self, permit, used=None):
        del self.calls[permit]
        permit.settle(used or {})
        self._pause()


class TeamFaults(Faults):
    def join(self):
        if len(self._pool.members) >= 8:
            return False
        self._pool.join(self._member().work)

    def leave(self):
        if len(self._pool.members) <= 4 or not (node := self._member()).alive or node.paused:
            return False
        others = [each for each in self._pool.members.values() if each.work.team == node.work.team]
        return others != [node] and self._pool.members.pop(node.name).leave()

    def reweigh(self):
        teams = self._pool.spec.teams
        teams = {name: replace(team, weight=self._random.uniform(1, 3)) for name, team in teams.items()}
        self._reload(replace(self._pool.spec, teams=teams))

    def set_clock(self):
        """The wall clock goes back by up to two periods, or is put right."""
        records = self._pool.records
        records.behind = 0.0 if records.behind else self._random.uniform(0, 2 * records.period)

    def stall_records(self):
        self._pause(self._pool.records)

    def _restart(self, node, kill=False):
        if node.name in self._pool.servers:
            super()._restart(node, kill)
        else:
            del self._pool.members[node.name]
            self._pool.join(node.work)

    def _relays(self):
        return []

    def _relay(self):
        return self._member()


class TeamSimulation:
    """`pool` is the inside of the pool's table in the pools file. A period lasts `period` seconds."""

    def __init__(self, seed, weather, pool, works, period=1e9):
        self.weather, self.tally = weather, Tally()
        self.world = World(seed, weather.drift, weather.long_delays)
        self.random = self.world.random
        text = f'[pools.p]\nkind = "quota"\nlease = {weather.lease}\n{pool}'
        self.spec = pools_of(Section(tomllib.loads(text), ("pools",)))["p"]
        self.store, self.records = StoreNode(self.world, 0.3 * weather.lease), RecordStore(self.world, period)
        self.servers, self.members, self.leader, self._joined = {}, {}, None, 0
        self.roots = tuple(f"root-{number + 1}:1" for number in range(weather.aggregators))
        self.spent, self.calls, self.waits, self.exhausted = Counter(), Counter(), [], 0
        self.peak_slots = self.peak_tokens = self._tokens = self._tokens_at = 0.0
        for address in self.roots:
            self.start_server(address, fresh=True)
        for work in works:
            self.join(work)
        self.faults = TeamFaults(self)

    def start_server(self, address, fresh=False):
        self.servers[address] = StoringRoot(
            self.world, address, self.spec, fresh, self.store, self._serves, self.records
        )

    def join(self, work):
        self._joined += 1
        node = Replica(self, f"{work.team}-{self._joined}", work)
        self.members[node.name] = node
        return node

    def changed(self, node):
        node.note_lease()

    def run(self, seconds):
        self.world.at(end := self.world.now + seconds, lambda: None)
        while self.world.now < end:
            action, arguments = self.world.next_event()
            if isinstance(node := getattr(action, "__self__", None), Replica):
                node.note_lease()
            action(*arguments)

    def held(self):
        """Return the slots that the calls of living members hold, by team."""
        held = Counter()
        for node in self.members.values():
            held[node.work.team] += len(node.calls) * node.alive
        return held

    def served(self, node, usd, wait):
        params, now, team = self.spec.params, self.world.now, node.work.team
        self.calls[team] += 1
        self.waits.append(wait)
        self.spent[team] += usd
        for column, name in enumerate(params.resources):
            capacity = params.capacity[column]
            if name == "tokens":
                drained = params.rates[column] * (1 + CLOCK_DRIFT) * (now - self._tokens_at)
                self._tokens, self._tokens_at = (
                    max(self._tokens - drained, 0.0) + node.work.amounts[name],
                    now,
                )
                self.peak_tokens = max(self.peak_tokens, self._tokens / params.quota.burst[column])
                self._within(name, self.peak_tokens, 1)
            elif name == "calls":
                for each in self.members.values():
                    each.note_lease()
                leased = sum(not lapsed for each in self.members.values() for lapsed in each.calls.values())
                self.peak_slots = max(self.peak_slots, leased)
                self._within(name, leased, capacity)
            else:
                periods = math.floor(now / self.records.period) + 1
                self._within(name, self.spent.total(), periods * capacity)
                self._within(team, self.spent[team], periods * self.spec.teams[team].cap(name, capacity))

    def _within(self, what, amount, limit):
        if amount > limit * (1 + 1e-9):
            raise OverCapacityError(f"{what}: {amount} of {limit} at {self.world.now:.3f} s")

    def _serves(self, node):
        self.leader = node
