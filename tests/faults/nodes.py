"""The real state machines as simulated processes, driven as the client and the aggregator drive them."""

import math

from ldp_aimd._runtime.connection import ANSWER_LEASES, retry_pause
from ldp_aimd_core.arrays import total
from ldp_aimd_core.protocol.member import Member, profile
from ldp_aimd_core.protocol.membership import Fault, MemberError
from ldp_aimd_core.protocol.messages import Answer, Cut, Hello, Leave, Profile, Report, Welcome
from ldp_aimd_core.protocol.relay import RelayCoordinator
from ldp_aimd_core.protocol.root import RootCoordinator
from ldp_aimd_core.simulation.noise import SeededNoise
from tests.faults.world import End, Process

LEAVE = object()


class Connection:
    """A stream that comes back by itself, to whichever server `dial` gives."""

    def __init__(self, process, dial, lease):
        self.end = None
        self._process, self._dial, self._lease = process, dial, lease
        self._failures = 0
        self._give_up_at = math.inf
        process.after(0, self._connect)
        process.after(lease * ANSWER_LEASES, self._watch)

    def send(self, message):
        self._give_up_at = self._process.clock() + self._lease * ANSWER_LEASES
        self.end.send(message)

    def _connect(self):
        self.end = End(self._process, self._receive, self._lost)
        self._dial().accept(self.end)
        self.send(self._process.hello())

    def _receive(self, _, message):
        if isinstance(message, Answer):
            self._failures = 0
        self._process.receive(message)

    def _lost(self, _):
        self._give_up_at = math.inf
        self._process.lost()
        pause = retry_pause(self._failures, self._lease, self._process.world.random)
        self._failures += 1
        self._process.after(pause, self._connect)

    def _watch(self):
        if self._process.clock() >= self._give_up_at:
            self.end.break_off()
        left = self._give_up_at - self._process.clock()
        self._process.after(min(left, self._lease * ANSWER_LEASES), self._watch)


class MemberNode(Process):
    """An agent or a fleet. `grant` is its sum, and `heard` the capacity in the last message to bring one."""

    def __init__(self, world, name, specs, dial, lease):
        super().__init__(world)
        self.name, self.specs = name, list(specs)
        self.member = self.heard = None
        self.grant = []
        self.edits = []  # as in a session, they wait for the next message
        self.connection = Connection(self, dial, lease)
        self._session = str(world.random.getrandbits(64))

    def hello(self):
        if self.member is None:
            return Hello("p", self.name, self._session, profile(self.specs, len(self.specs)))
        return Hello("p", self.name, self._session, self.member.profile(), self.member.memory())

    def receive(self, message):
        if isinstance(message, Cut):
            self.member.cut(message.capacity)
            self.heard = tuple(map(min, self.heard, message.capacity))
        else:
            if message.state:
                self.heard = message.state.params.capacity
            if self.member is None:
                self.member = Member(message, SeededNoise(self.world.random.getrandbits(32)))
                self.member.add(self.specs)
            elif isinstance(message, Welcome):
                self.member.welcome(message)
            while self.edits:
                verb, spec = self.edits.pop(0)
                getattr(self.member, verb)([spec])
            if isinstance(message, Answer):
                self.member.answer(message, self.clock())
            self.connection.send(self.member.report(self.clock()))
        sums = [total(batch.grant) for batch in self.member.batches.values()]
        self.grant = sums[0] if len(sums) == 1 else [math.fsum(each) for each in zip(*sums, strict=True)]

    def lost(self):
        pass

    def leave(self):
        if self.connection.end is not None:
            self.connection.send(LEAVE)
        self.kill()


class CoordinatorNode(Process):
    def __init__(self, world):
        super().__init__(world)
        self.coordinator = None
        self._records, self._streams = {}, {}  # by end, and the ends by record
        self._timer_at = math.inf

    def accept(self, far):
        end = End(self, self._receive, self._lost)
        end.join(far)
        if not self.alive:
            end.close()

    def announce(self, cut):
        if cut is not None:
            for end in self._streams.values():
                end.send(cut)

    def poke(self):
        if self.coordinator is None:
            return
        now = self.clock()
        for record in self.coordinator.expire(now):
            self._end(record)
        wake = min(self._step_if_due(now), self.coordinator.membership.next_expiry)
        if wake < self._timer_at:
            self._timer_at = wake
            self.after(wake - now, self._ring, wake)

    def _ring(self, wake):
        if wake == self._timer_at:
            self._timer_at = math.inf
            self.poke()

    def _receive(self, end, message):
        if isinstance(message, Report):
            self.coordinator.report(self._records[end], message, self.clock())
        elif message is LEAVE:
            self.coordinator.leave(self._records[end], Leave(), self.clock())
            self._end(self._records[end])
        elif self.coordinator is None:
            end.close()
        else:
            self._admit(end, message)
        self.poke()

    def _admit(self, end, hello):
        old = self.coordinator.membership.records.get(hello.name)
        try:
            record, welcome = self.coordinator.join(hello, self.clock())
        except MemberError as error:
            # Any other fault, here or in a report, would be an honest member refused.
            assert error.fault in (Fault.NAME_IN_USE, Fault.MINIMUMS), error
            end.close()
        else:
            self._end(old)
            self._records[end], self._streams[record] = record, end
            end.send(welcome)

    def _lost(self, end):
        self._end(self._records.get(end))
        self.poke()

    def _end(self, record):
        if end := self._streams.pop(record, None):
            del self._records[end]
            if record.connected:
                self.coordinator.membership.disconnect(record)
            end.close()

    def _deliver(self, answers):
        for record, answer in answers:
            self._streams[record].send(answer)


class RootNode(CoordinatorNode):
    def __init__(self, world, spec, fresh):
        super().__init__(world)
        self.coordinator = RootCoordinator(spec, self.clock(), fresh)

    def reconfigure(self, spec):
        self.announce(self.coordinator.reconfigure(spec, self.clock()))
        self.poke()

    def _step_if_due(self, now):
        if (due := self.coordinator.due(now)) > now:
            return due
        self._deliver(self.coordinator.step(now))
        return math.inf


class RelayNode(CoordinatorNode):
    def __init__(self, world, name, spec, dial):
        super().__init__(world)
        self.name, self._spec = name, spec
        self.connection = Connection(self, dial, spec.params.lease)
        self._session = str(world.random.getrandbits(64))
        self._welcomed = False

    def hello(self):
        if self.coordinator is None:
            return Hello("p", self.name, self._session, Profile(agents=0))
        return Hello("p", self.name, self._session, self.coordinator.profile(), self.coordinator.state())

    def receive(self, message):
        if isinstance(message, Answer):
            answers, cut = self.coordinator.answer(message, self.clock())
            self._deliver(answers)
            self.announce(cut)
        elif isinstance(message, Cut):
            self.announce(self.coordinator.cut(message))
        elif self.coordinator is None:
            self.coordinator = RelayCoordinator(self._spec, message, self.clock())
        else:
            self.announce(self.coordinator.welcome(message))
        self._welcomed = True
        self.poke()

    def lost(self):
        self._welcomed = False

    def _step_if_due(self, now):
        if not self._welcomed:
            return math.inf
        if (due := self.coordinator.due(now)) > now:
            return due
        self.connection.send(self.coordinator.sum_up(now))
        return math.inf
