"""The real state machines as simulated processes, driven as the client's link and the stations drive them."""

import math

from ldp_aimd._runtime.connection import ANSWER_LEASES, retry_pause
from ldp_aimd_core.arrays import total
from ldp_aimd_core.protocol.member import Member, profile
from ldp_aimd_core.protocol.membership import Fault, MemberError
from ldp_aimd_core.protocol.messages import Answer, Cut, Hello, Profile, Report, Welcome
from ldp_aimd_core.protocol.relay import Relay
from ldp_aimd_core.protocol.root import Pool
from ldp_aimd_core.simulation.noise import SeededNoise
from tests.faults.world import End, Process

LEAVE = object()


class Link:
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
        self.link = Link(self, dial, lease)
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
                self.heard = message.state.terms.capacity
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
            self.link.send(self.member.report(self.clock()))
        sums = [total(cohort.grant) for cohort in self.member.cohorts.values()]
        self.grant = sums[0] if len(sums) == 1 else [math.fsum(each) for each in zip(*sums, strict=True)]

    def lost(self):
        pass

    def leave(self):
        if self.link.end is not None:
            self.link.send(LEAVE)
        self.kill()


class HubNode(Process):
    def __init__(self, world):
        super().__init__(world)
        self.hub = None
        self._seats, self._streams = {}, {}  # by end, and the ends by seat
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
        if self.hub is None:
            return
        now = self.clock()
        for seat in self.hub.expire(now):
            self._end(seat)
        wake = min(self._step_if_due(now), self.hub.roster.next_expiry)
        if wake < self._timer_at:
            self._timer_at = wake
            self.after(wake - now, self._ring, wake)

    def _ring(self, wake):
        if wake == self._timer_at:
            self._timer_at = math.inf
            self.poke()

    def _receive(self, end, message):
        if isinstance(message, Report):
            self.hub.report(self._seats[end], message, self.clock())
        elif message is LEAVE:
            self.hub.leave(self._seats[end])
            self._end(self._seats[end])
        elif self.hub is None:
            end.close()
        else:
            self._admit(end, message)
        self.poke()

    def _admit(self, end, hello):
        old = self.hub.roster.seats.get(hello.name)
        try:
            seat, welcome = self.hub.join(hello, self.clock())
        except MemberError as error:
            # Any other fault, here or in a report, would be an honest member refused.
            assert error.fault in (Fault.NAME_IN_USE, Fault.MINIMUMS), error
            end.close()
        else:
            self._end(old)
            self._seats[end], self._streams[seat] = seat, end
            end.send(welcome)

    def _lost(self, end):
        self._end(self._seats.get(end))
        self.poke()

    def _end(self, seat):
        if end := self._streams.pop(seat, None):
            del self._seats[end]
            if seat.connected:
                self.hub.roster.disconnect(seat)
            end.close()

    def _deliver(self, answers):
        for seat, answer in answers:
            self._streams[seat].send(answer)


class RootNode(HubNode):
    def __init__(self, world, spec, fresh):
        super().__init__(world)
        self.hub = Pool(spec, self.clock(), fresh)

    def reconfigure(self, spec):
        self.announce(self.hub.reconfigure(spec))
        self.poke()

    def _step_if_due(self, now):
        if (due := self.hub.due(now)) > now:
            return due
        self._deliver(self.hub.close(now))
        return math.inf


class RelayNode(HubNode):
    def __init__(self, world, name, spec, dial):
        super().__init__(world)
        self.name, self._spec = name, spec
        self.link = Link(self, dial, spec.terms.lease)
        self._session = str(world.random.getrandbits(64))
        self._welcomed = False

    def hello(self):
        if self.hub is None:
            return Hello("p", self.name, self._session, Profile(agents=0))
        return Hello("p", self.name, self._session, self.hub.profile(), self.hub.state())

    def receive(self, message):
        if isinstance(message, Answer):
            answers, cut = self.hub.answer(message, self.clock())
            self._deliver(answers)
            self.announce(cut)
        elif isinstance(message, Cut):
            self.announce(self.hub.cut(message))
        elif self.hub is None:
            self.hub = Relay(self._spec, message, self.clock())
        else:
            self.announce(self.hub.welcome(message))
        self._welcomed = True
        self.poke()

    def lost(self):
        self._welcomed = False

    def _step_if_due(self, now):
        if not self._welcomed:
            return math.inf
        if (due := self.hub.due(now)) > now:
            return due
        self.link.send(self.hub.sum_up())
        return math.inf
