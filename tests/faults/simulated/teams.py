"""Quota pools on the shipped gates, sessions, drivers, store and election, under faults.

Each call that is let through is checked (call_promises.py). At the end, `audit` compares the store with what
the callers have used.
"""

import math
import tomllib
from collections import Counter
from dataclasses import dataclass, replace
from unittest import mock

from ldp_aimd._gate.gate import Gate
from ldp_aimd._gate.pool import Options, ask_all
from ldp_aimd._session.session import Session
from ldp_aimd._wire.dialects import CALLS
from ldp_aimd_core.agents.describe import new_spec
from ldp_aimd_core.model.errors import ExhaustedError, NoPermitError
from ldp_aimd_core.model.teams import TeamSpec
from ldp_aimd_core.protocol.leases import Limits
from ldp_aimd_core.quota.write_ahead import BLOCK, WriteAhead
from ldp_aimd_services.aggregator.state_format import decode
from ldp_aimd_services.config.pools import pools_of
from ldp_aimd_services.config.section import Section
from tests.faults.simulated.call_promises import CallPromises, WatchedLink
from tests.faults.simulated.faults import Faults
from tests.faults.simulated.link import Link
from tests.faults.simulated.servers import StoreNode
from tests.faults.simulated.simulation import Tally
from tests.faults.simulated.stored import RecordStore, StoringRoot
from tests.faults.simulated.weather import Weather
from tests.faults.simulated.world import Process, World

FAULTS = (
    *("join", "leave", "reweigh", "set_clock", "reset", "swallow", "isolate", "lose_store", "stall_records"),
    *("pause_member", "pause_root", "kill_member", "kill_root", "stop_root", "resize"),
)
STORM = Weather(lease=2, between_faults=1, long_delays=0.003, aggregators=2, faults=FAULTS)
CALM = Weather(between_faults=1e9, long_delays=0, drift=0, aggregators=2)
# A budget that calls settle but never reserve. It is not written ahead either, so its count must be exact.
FEE = 'resources.fee = { capacity = 1e12, resets = "day" }\n'


def _block_but_for_fees(counter, limit, block=WriteAhead._block):
    return 0.0 if limit == 1e12 else block(counter, limit)


@dataclass(frozen=True)
class Work:
    """What one replica's callers do. Each makes a call, waits for it to end, pauses, and makes the next."""

    team: str
    amounts: dict  # in any of the pools, whose resources have different names
    callers: int = 4
    seconds: tuple[float, float] = (0.0, 0.3)  # the range of a call's length
    pause: float = 0.0  # on average
    refunds: bool = True  # a call settles between nothing and all of its `usd`
    fees: float = 0.0  # the part of the calls that settle a `fee`
    timeout: float | None = None
    gives_up: float = math.inf  # after so long on average, a caller cancels its wait
    worst_case: bool = False
    on_expiry: str = "release"
    name: str | None = None  # if it is the same after a restart
    guests: bool = False  # second agents come and go in its process


class Replica(Process):
    def __init__(self, pool, name, work):
        super().__init__(pool.world)
        self.name, self.work, self._pool, self._random = name, work, pool, pool.random
        self.link, self.leaving, self._host = None, False, self.host(self._connect)
        self._gates = {
            spec.name: self._gate(spec.name, name)
            for spec in pool.specs
            if work.amounts.keys() & set(spec.params.resources)
        }
        self.session = next(iter(self._gates.values())).session
        self._member = self.session.seating.stream.member
        self.calls = {}  # those in flight, each with whether it counts against the slots
        for _ in range(work.callers):
            self._pause()
        if work.guests:
            self._invite()

    def note_lease(self):
        if self.calls and (
            not self.alive or self.clock() >= self.link.confirmed_at + self._pool.weather.lease
        ):
            self.calls = dict.fromkeys(self.calls, False)

    def leave(self):
        self.leaving = True
        for call in list(self.calls):
            self._end(call)
        self._close([gate.session for gate in self._gates.values()], self.kill)

    def kill(self):
        """What it has not had counted is lost with it, and its running calls stay at their reservations."""
        if self.alive:
            doubt, calls = self._pool.in_doubt, self._member.calls
            for settle, _ in calls.uncounted.values():
                for need in *settle.reserved, *settle.used:
                    doubt.update(need.amounts)
            for call in calls.running.values():
                doubt.update(call.amounts[0] if call.ask.block else self.work.amounts)
        super().kill()

    def _connect(self, addresses, _token_file, _tls, peer, _who, _keep_trying):
        if peer.dialect is not CALLS:
            return Link(self, addresses, peer, self._pool.servers.get)
        self.link = WatchedLink(self, addresses, peer, self._pool.servers.get)
        self._pool.links.append(self.link)
        return self.link

    def _gate(self, pool, name):
        self._pool.team_of[name] = self.work.team
        settings = {"on_expiry": self.work.on_expiry, "keep_trying": True}
        session = Session(
            ",".join(self._pool.roots), pool, name, single_agent=True, host=self._host, **settings
        )
        session.add(new_spec(name, weight=1))
        session.begin()
        session.take_seat()
        return Gate(session, name)

    def _close(self, sessions, then, waited=0.0):
        """Do what `Session.close` does, with this process's timers in place of a thread's wait."""
        for session in sessions:
            assert session.error is None, session.error
            session.seating.leave()
        if waited < 5 and any(each.seating.seat.number in self._member.seats for each in sessions):
            self.after(0.05, self._close, sessions, then, waited + 0.05)
        else:
            for session in sessions:
                session.close()
            then()

    def _invite(self):
        if not self.leaving:
            guest = self._gate("p", f"guest-{self._random.getrandbits(32)}").session
            self.after(self._random.uniform(0, 1), self._close, [guest], self._invite)

    def _pause(self):
        self.after(self._random.expovariate(1 / self.work.pause) if self.work.pause else 0, self._acquire)

    def _acquire(self):
        if self.leaving:
            return
        work, asked_at = self.work, self.world.now
        needs = [
            (gate, {key: each for key, each in work.amounts.items() if self._pool.pool_of[key] == pool})
            for pool, gate in self._gates.items()
        ]
        future = ask_all(needs, Options(work.timeout, worst_case=work.worst_case))
        if work.gives_up < math.inf:
            self.after(self._random.expovariate(1 / work.gives_up), future.cancel)
        future.add_done_callback(lambda _: self._answered(future, asked_at))

    def _answered(self, future, asked_at):
        if self.leaving:
            return
        if future.cancelled():
            self._pause()
        elif isinstance(error := future.exception(), ExhaustedError):
            self._pool.exhausted += 1
            self.after(0.5, self._acquire)
        elif isinstance(error, NoPermitError):
            self.after(0.05, self._acquire)
        elif error is not None:
            self.after(0, future.result)  # a future's callback can't raise
        else:
            self._begin(tuple(future.result()), asked_at)

    def _begin(self, permits, asked_at):
        work, grant = self.work, getattr(permits[0]._granted, "_grant", None)
        if grant is None:
            source, time = "block", self.world.now
        elif grant._call.alone:
            source, time = work.on_expiry, self.world.now
        else:
            source, time = "root", self.link.granted_at[grant._call.id]
        usd = work.amounts.get("usd", 0) * (self._random.random() if work.refunds else 1)
        call = permits, usd
        self.calls[call] = source != "hold" or self._pool.counts_holders
        self.world.at(self.world.now, self._pool.served, self, source, time, usd, self.world.now - asked_at)
        self.after(self._random.uniform(*work.seconds), self._end, call)

    def _end(self, call):
        if self.calls.pop(call, None) is not None:
            permits, usd = call
            used = {"usd": usd} if usd else {}
            if self._random.random() < self.work.fees:
                used["fee"] = self._random.uniform(1, 2)
                self._pool.fees += used["fee"]
            for pool, permit in zip(self._gates, permits, strict=True):
                permit.settle({key: each for key, each in used.items() if self._pool.pool_of[key] == pool})
            self._pause()


class TeamFaults(Faults):
    def join(self):
        if len(self._pool.members) >= 8 or (work := self._member().work).name:
            return False
        self._pool.join(work)

    def leave(self):
        if len(self._pool.members) <= 4 or not (node := self._member()).alive or node.paused:
            return False
        others = [each for each in self._pool.members.values() if each.work == node.work]
        return others != [node] and self._pool.members.pop(node.name).leave()

    def reweigh(self):
        teams = self._pool.spec.teams
        teams = {name: replace(team, weight=self._random.uniform(1, 3)) for name, team in teams.items()}
        self._reload(replace(self._pool.spec, teams=teams))

    def regroup(self):
        """The pool loses its teams, or gets them, so that every seat is taken away."""
        teams = {} if self._pool.spec.teams else {name: TeamSpec() for name in "abc"}
        self._reload(replace(self._pool.spec, teams=teams))

    def resize(self):
        """The rates go to between half and all of what they were at first."""
        first, part = self._pool.specs[0], min(self._random.uniform(0.5, 1.5), 1.0)
        if first.reserved:
            return False
        limits = tuple(
            replace(each, capacity=each.capacity * part) if each.per else each for each in first.limits
        )
        params = replace(first.params, capacity=tuple(each.capacity for each in limits))
        self._reload(replace(self._pool.spec, params=params, limits=limits))

    def set_clock(self):
        """The wall clock goes back by up to two periods, or is put right."""
        records = self._pool.records
        records.behind = 0.0 if records.behind else self._random.uniform(0, 2 * records.period)

    def stall_records(self):
        self._pause(self._pool.records)

    def stop(self):
        super().stop()
        self._pool.records.behind = 0.0
        self._reload(replace(self._pool.specs[0], teams=self._pool.spec.teams))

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
    """`pool` is the inside of the pool p's table, and `other` that of q. A period lasts `period` seconds.

    With `counts_holders`, members that hold on must be within the limits too.
    """

    def __init__(self, seed, weather, pool, works, period=1e9, other=None, counts_holders=False):
        self.weather, self.tally, self.counts_holders = weather, Tally(), counts_holders
        self.world = World(seed, weather.drift, weather.long_delays)
        self.random = self.world.random
        text = "\n".join(
            f'[pools.{name}]\nkind = "quota"\nlease = {weather.lease}\n{table}'
            for name, table in {"p": pool, "q": other}.items()
            if table
        )
        self.specs = list(pools_of(Section(tomllib.loads(text), ("pools",))).values())
        self.spec = self.specs[0]
        self.pool_of = {limit.name: spec.name for spec in self.specs for limit in spec.limits}
        self.promises = CallPromises(self.world, self.specs, period)
        self.store, self.records = StoreNode(self.world, 0.3 * weather.lease), RecordStore(self.world, period)
        self.servers, self.members, self.links, self.leader = {}, {}, [], None
        self.team_of = {}  # by member, as its identity would give it in a pool that has teams
        self.roots = tuple(f"root-{number + 1}:1" for number in range(weather.aggregators))
        self.spent, self.calls, self.sources, self.in_doubt = Counter(), Counter(), Counter(), Counter()
        self.waits, self.fees, self.exhausted, self._joined, self._terms = [], 0.0, 0, 0, 0
        for address in self.roots:
            self.start_server(address, fresh=True)
        for work in works:
            self.join(work)
        self.faults = TeamFaults(self)

    def start_server(self, address, fresh=False):
        self.servers[address] = StoringRoot(
            self.world, address, self.spec, fresh, self.store, self._serves, self.records, self.specs[1:]
        )
        self.servers[address].authorize = lambda _, name: Limits(team=self.team_of[name])

    def join(self, work):
        self._joined += 1
        node = Replica(self, work.name or f"{work.team}-{self._joined}", work)
        self.members[node.name] = node
        return node

    def changed(self, node):
        node.note_lease()

    @mock.patch.object(WriteAhead, "_block", _block_but_for_fees)
    def run(self, seconds):
        self.world.at(end := self.world.now + seconds, lambda: None)
        while self.world.now < end:
            action, arguments = self.world.next_event()
            if isinstance(node := getattr(action, "__self__", None), Replica):
                node.note_lease()
            action(*arguments)
        self.promises.check_rates()
        return self

    def calm_down(self):
        self.faults.stop()
        return self.run(max(self.faults.outage_until - self.world.now, 0.0) + 2 * self.weather.lease)

    def audit(self):
        """All leave, and the leader stops. The store must then have what the callers have used.

        Only what is in doubt may differ: what a killed member had not had counted, the asks that had no
        answer, and the block that each leader wrote ahead.
        """
        for node in self.members.values():
            node.leave()
        in_doubt = self.in_doubt.copy()
        self.run(6).leader.stop()
        assert self.in_doubt == in_doubt, "members have left without their settlements being counted"
        self.run(1)
        stored = {
            name: calendar.spent
            for record in decode(self.records.text)[0].values()
            for name, calendar in record.calendars.items()
        }
        if self.fees:
            lost = self.fees - stored["fee"]
            assert -1e-6 <= lost <= self.in_doubt["fee"] + 1e-6, f"{lost} in fees are not in the store"
        asks = [ask for link in self.links for ask in link.in_doubt.values()]
        unanswered = sum(need.amounts.get("usd", 0) for ask in asks for need in ask.needs)
        doubt = self.in_doubt["usd"] + unanswered
        doubt += (self._terms - 1) * BLOCK * self.promises.limits["usd"].capacity
        excess = stored["usd"] - self.spent.total()
        assert -1e-6 <= excess <= doubt + 1e-6, f"the store has {excess} usd too many, with {doubt} in doubt"
        return excess

    def held(self):
        """Return the slots that the calls of living members hold, by team."""
        held = Counter()
        for node in self.members.values():
            held[node.work.team] += len(node.calls) * node.alive
        return held

    def served(self, node, source, time, usd, wait):
        """The call had its permit from the "root", from a "block", or by "hold" or "reserved"."""
        team, promises = node.work.team, self.promises
        self.calls[team] += 1
        self.sources[source] += 1
        self.waits.append(wait)
        self.spent[team] += usd
        if source != "hold" or self.counts_holders:
            promises.granted(
                time, team, node.work.amounts, node.name if source in ("hold", "reserved") else None
            )
        if usd:
            promises.check_budget("usd", self.spent)
        for each in self.members.values():
            each.note_lease()
        works = [each.work for each in self.members.values() for counts in each.calls.values() if counts]
        promises.check_slots([(work.team, work.amounts) for work in works])

    def _serves(self, node):
        self.leader, self._terms = node, self._terms + 1
