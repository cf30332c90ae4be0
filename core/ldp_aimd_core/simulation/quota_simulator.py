"""A quota pool's scenario in one process: the aggregator's own root, with no network before its agents."""

import math
from collections.abc import Iterable
from functools import partial
from itertools import count
from typing import Any

from ldp_aimd_core.agents.spec import AgentSpec
from ldp_aimd_core.model.errors import RefusedError
from ldp_aimd_core.model.ranking import Ranking
from ldp_aimd_core.model.stored import Storage
from ldp_aimd_core.model.teams import TeamSpec
from ldp_aimd_core.privacy.noise import Noise
from ldp_aimd_core.protocol.leases import NO_LIMITS
from ldp_aimd_core.quota import messages as m
from ldp_aimd_core.quota.member.bids import Bidder
from ldp_aimd_core.quota.root import QuotaRoot
from ldp_aimd_core.simulation.noise import noise_from
from ldp_aimd_core.simulation.quota_runner import QuotaRunner
from ldp_aimd_core.simulation.replay import Replay
from ldp_aimd_core.simulation.scenario import Change, Scenario


class _Node:
    """One agent, with a seat of its own. All share one stream, on which nothing is ever lost."""

    def __init__(self, simulation: "QuotaSimulation", seat: int, replay: Replay, bidder: Bidder) -> None:
        self._simulation, self.seat, self.replay, self.bidder = simulation, seat, replay, bidder

    def ask(self, ticket: Any, amounts: dict[str, float], timeout: float) -> None:
        simulation = self._simulation
        ask = m.Ask(next(simulation.numbers), [m.Need(self.seat, 0, amounts)], timeout)
        simulation.asked[ask.id] = self, ask, ticket
        simulation.outbox.append(ask)

    def settle(self, ask: m.Ask, granted_at: float, used: dict[str, float]) -> None:
        simulation, needs = self._simulation, [m.Need(self.seat, 0, used)]
        age = simulation.now - granted_at
        simulation.outbox.append(m.Settle(next(simulation.numbers), ask.id, ask.needs, needs, age))


class QuotaSimulation(QuotaRunner):
    """Goes from event to event: a call that comes or ends, or the root's timer."""

    def __init__(self, scenario: Scenario, seed: int | Noise = 0) -> None:
        super().__init__(scenario)
        # Nobody fails here, so leases need no renewal. Idle time then has no events, and costs nothing.
        self._root = QuotaRoot(Storage(clock=scenario.clock), leases_end=False)
        self.pool = self._root.open(scenario.pool, -math.inf, 0.0)
        self._process = self._root.connect("simulation", lambda *_: NO_LIMITS, 0.0)
        self.now, self._wake_at = 0.0, math.inf
        self.numbers, self.outbox = count(1), list[m.Request]()
        self.asked: dict[int, tuple[_Node, m.Ask, Any]] = {}
        self._nodes: dict[str, _Node] = {}
        self._seats: dict[int, _Node] = {}
        self._due: Ranking[_Node] = Ranking()
        self._noise = noise_from(seed)

    def _advance(self, until: float) -> None:
        due = self._due
        while (time := min(self._wake_at, due.entries[due.first()][0] if due else math.inf)) <= until:
            self.now = max(self.now, time)
            while due and due.entries[node := due.first()][0] <= self.now:
                self._attend(node)
            self._exchange()
        self.now = max(self.now, until)

    def _attend(self, node: _Node) -> None:
        node.replay.offer(node, self.now)
        self._due.put(node, node.replay.next_at)

    def _exchange(self) -> None:
        """Pass requests and replies back and forth, until neither side has more to say at this moment."""
        while True:
            requests, self.outbox = self.outbox, []
            self._root.receive(self._process, requests, self.now)
            output = self._root.flush(self.now)
            self._wake_at = output.wake_at
            if output.steps:
                self._note_bits()
            for _, replies in output.send:
                for reply in replies:
                    self._receive(reply)
            # A settlement that changes nothing can wait for the next request, as a member's does.
            if all(type(each) is m.Settle and self._changes_nothing(each) for each in self.outbox):
                return

    def _changes_nothing(self, settle: m.Settle) -> bool:
        reserved, used = settle.reserved[0].amounts, settle.used[0].amounts
        return not any(self.slots) and all(reserved.get(name, 0.0) == each for name, each in used.items())

    def _receive(self, reply: m.Reply) -> None:
        match reply:
            case m.Grant():
                node, ask, ticket = self.asked.pop(reply.id)
                node.replay.take_grant(ticket, partial(node.settle, ask, self.now), self.now)
                self._attend(node)
            case m.Refusal():
                node, _, _ = self.asked.pop(reply.id)
                node.replay.take_refusal(reply.reason, reply.retry_after, self.now)
                self._attend(node)
            case m.Step(seat, message) if seat in self._seats:
                bidder = self._seats[seat].bidder
                bidder.follow(message, self.now, self.now)
                names = [spec.name for spec in bidder.agents.specs()]
                self.outbox.append(m.Bid(seat, {0: bidder.demands(names)[names[0]]}))
            case m.Unseated():
                raise RefusedError(reply.message)

    def _note_bits(self) -> None:
        for times, events in zip(self.ones, self.pool.supply.root.roster.broadcast.events, strict=True):
            if events > len(times):
                times.append(self.now)

    def _apply(self, change: Change) -> None:
        for spec in _singly(change.leave):
            node = self._nodes.pop(spec.name)
            del self._seats[node.seat]
            self._due.discard(node)
            self.outbox.append(m.Leave(node.seat))
        self._exchange()
        if change.capacity or change.teams:
            self._root.reconfigure(change.applied_to(self.pool.spec), self.now)
        for spec in _singly(change.join):
            bidder, seat = Bidder(self.pool.params, self._noise), next(self.numbers)
            bidder.add([spec])
            self._nodes[spec.name] = self._seats[seat] = _Node(self, seat, self.replays[spec.name], bidder)
            team = self.scenario.teams.get(spec.name, "")
            self.outbox.append(m.Join(seat, self.pool.spec.name, spec.name, team, bids=True))
        for spec in _singly(change.update):
            self._nodes[spec.name].bidder.update([spec])
        for spec in _singly((*change.join, *change.update)):
            self.outbox.append(m.Bounds(self._nodes[spec.name].seat, 0, TeamSpec(min=spec.min, max=spec.max)))
        for node in self._nodes.values():
            self._attend(node)
        self._exchange()

    def _members(self) -> Iterable[Bidder]:
        return [node.bidder for node in self._nodes.values()]


def _singly(specs: tuple[AgentSpec, ...]) -> list[AgentSpec]:
    return [each for spec in specs for each in spec.singly()]
