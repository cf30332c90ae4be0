"""A pool under random faults, with the sum of usable grants checked after every event.

After a cut, a member that has not heard of it is allowed its share of the capacity that it last heard
of, for one lease. Everyone else is held to the new capacity from the moment of the cut.

An outage lasts while a process is paused, cut off or dead, or a stream is swallowed. It also lasts while
the lease of a killed member or relay runs out, and during the aggregator's wait after a start. It has no
allowance for recovery, and joins, leaves, resets, delays and changes of cost or capacity are no outage.
"""

from collections import Counter, deque
from dataclasses import dataclass, field, replace

from ldp_aimd._runtime.connection import ANSWER_LEASES
from ldp_aimd_core.costs.formula import parse
from ldp_aimd_core.params import PoolParams
from ldp_aimd_core.privacy.budget import Budget
from ldp_aimd_core.protocol.membership import CLOCK_DRIFT, LEASE_MARGIN
from ldp_aimd_core.spec import AgentSpec, PoolSpec
from tests.faults.nodes import MemberNode, RelayNode, RootNode
from tests.faults.world import World

CAPACITY = (100.0, 40.0)
_PAPER_CONSTANTS = (1.0, 0.4, 0.7, 0.7, 1.0, 1.0)
_BUDGET = Budget(epsilon=5, delta=1e-5, sensitivity=0.02)
_ROUNDING = 1e-12
FAULTS = (
    *("join", "leave", "edit", "resize", "reset", "swallow", "isolate"),
    *("pause_member", "pause_relay", "pause_root", "kill_member", "kill_relay", "kill_root"),
)


class OverCapacityError(AssertionError):
    pass


@dataclass(frozen=True)
class Weather:
    kind: str = "supply"
    rule: str = "adaptive"
    lease: float = 10.0
    members: int = 4  # give or take two
    between_faults: float = 30.0  # seconds, on average
    long_delays: float = 1e-4  # the fraction of messages that take up to 2 s
    drift: float = CLOCK_DRIFT
    faults: tuple[str, ...] = FAULTS


@dataclass
class Tally:
    steps: int = 0
    events: int = 0
    peak: float = 0.0
    faults: Counter = field(default_factory=Counter)
    # By whether in an outage: seconds, and seconds times the fraction in use of the least used resource.
    seconds: list = field(default_factory=lambda: [0.0, 0.0])
    used: list = field(default_factory=lambda: [0.0, 0.0])


class FaultSimulation:
    def __init__(self, seed, weather, tally=None):
        self.weather, self.tally = weather, tally or Tally()
        self.world = World(seed, weather.drift, weather.long_delays)
        self.random = self.world.random
        constants = _PAPER_CONSTANTS if weather.rule == "paper" else ()
        params = PoolParams(weather.kind, weather.rule, ("x", "y"), CAPACITY, constants, lease=weather.lease)
        self.spec = PoolSpec("p", params, step_interval=0.1, step_deadline=weather.lease / 10)
        self.root = RootNode(self.world, self.spec, fresh=True)
        self.relays, self.members = {}, {}
        self._names = 0
        self._earlier_steps = 0
        self._outage_until = 0.0
        self._longest_lease = weather.lease / (1 - CLOCK_DRIFT)
        self._replaced = deque()  # capacities of the last lease, each with when it was replaced
        for name in "relay-1", "relay-2":
            self._start_relay(name)
        for _ in range(weather.members):
            self.join()
        self.world.at(weather.between_faults, self._strike)

    @property
    def steps(self):
        return self._earlier_steps + self.root.coordinator.steps

    def run(self, steps):
        world, tally, first = self.world, self.tally, self.steps
        moved, moved_at, use = first, world.now, self.check()
        while (done := self.steps) < first + steps:
            if done > moved:
                moved, moved_at = done, world.now
            assert world.now < moved_at + 100 * self.weather.lease, "the pool has stopped"
            before = world.now
            action, arguments = world.next_event()
            outage = before < self._outage_until
            tally.seconds[outage] += world.now - before
            tally.used[outage] += (world.now - before) * use
            action(*arguments)
            use = self.check()
            tally.events += 1
        tally.steps += self.steps - first
        return tally

    def check(self):
        """The fraction in use of the least used resource."""
        capacity = self.root.coordinator.params.capacity
        x = y = 0.0
        for node in self.members.values():
            if node.grant and node.member.usable(node.clock()):
                of_x, of_y = capacity if node.heard == capacity else self._allowed(node.heard, capacity)
                x += node.grant[0] / of_x
                y += node.grant[1] / of_y
        if x > self.tally.peak or y > self.tally.peak:
            self.tally.peak = max(x, y)
            if self.tally.peak > 1 + _ROUNDING:
                raise OverCapacityError(f"{self.tally.peak:%} of the capacity at {self.world.now:.3f} s")
        return min(x, y)

    def _allowed(self, heard, capacity):
        while self._replaced and self._replaced[0][0] + self._longest_lease < self.world.now:
            self._replaced.popleft()
        recent = [capacity, *(earlier for _, earlier in self._replaced)]
        return [min(max(heard[j], capacity[j]), max(each[j] for each in recent)) for j in (0, 1)]

    def _strike(self):
        fault = self.random.choice(self.weather.faults)
        self.tally.faults[fault] += getattr(self, fault)() is not False
        self.world.at(self.world.now + self.random.expovariate(1 / self.weather.between_faults), self._strike)

    # Faults. One that does not apply just now returns False.

    def join(self):
        if len(self.members) >= self.weather.members + 2:
            return False
        size = self.random.choice([1, 1, self.random.randint(2, 20)])
        private = self.random.random() < 0.2
        self.start_member(self._name(), [self.agent(private) for _ in range(size)])

    def leave(self):
        running = [node for node in self.members.values() if node.alive and not node.paused]
        if len(running) <= max(self.weather.members - 2, 1):
            return False
        self.members.pop(self.random.choice(running).name).leave()

    def edit(self):
        """An agent of a member gets a new cost, or a fleet gains or loses one."""
        node = self._member()
        if node.member is None:
            return False
        verb = self.random.choice(["update", "add", "remove"]) if len(node.specs) > 1 else "update"
        old = self.random.choice(node.specs)
        new = self.agent(old.privacy is not None)
        if verb != "add":
            node.specs.remove(old)
            new = replace(new, name=old.name) if verb == "update" else old
        if verb != "remove":
            node.specs.append(new)
        node.edits.append((verb, new))

    def resize(self):
        """Each capacity goes to between half and twice the first, or stays."""
        now = self.spec.params.capacity
        drawn = [first * 2 ** self.random.uniform(-1, 1) for first in CAPACITY]
        self.spec = self.spec.with_capacity(
            tuple(map(self.random.choice, zip(now, drawn, drawn, strict=True)))
        )
        self.root.after(0, self._reload)

    def reset(self):
        """Each end of a stream finds it broken, in its own time."""
        if (end := self._stream()) is None:
            return False
        for each in end, end.far:
            each.swallowed = True
            each.process.after(self.random.expovariate(20), each.break_off)

    def swallow(self):
        """One direction of a stream goes dead, and nobody is told."""
        if (end := self._stream()) is None:
            return False
        self.random.choice([end, end.far]).swallowed = True
        self._outage(self._longest_lease * ANSWER_LEASES)

    def isolate(self):
        """A process can't be heard, can't hear, or both. An attempt made meanwhile must still time out."""
        node = self.random.choice([self._member(), self._relay(), self.root])
        seconds = self._duration()
        for side in self.random.choice([["deaf_until"], ["mute_until"], ["deaf_until", "mute_until"]]):
            setattr(node, side, self.world.now + seconds)
        self._outage(seconds + self._longest_lease * ANSWER_LEASES)

    def pause_member(self):
        self._pause(self._member())

    def pause_relay(self):
        self._pause(self._relay())

    def pause_root(self):
        self._pause(self.root)

    def kill_member(self):
        node = self._member()
        node.grant = []
        return self._kill(node, lambda: self.start_member(node.name, node.specs))

    def kill_relay(self):
        node = self._relay()
        return self._kill(node, lambda: self._start_relay(node.name))

    def kill_root(self):
        return self._kill(self.root, self._start_root)

    def _pause(self, node):
        node.pause(seconds := self._duration())
        self._outage(seconds)

    def _kill(self, node, restart):
        if not node.alive:
            return False
        node.kill()
        seconds, counted = self._duration(), self._longest_lease * LEASE_MARGIN
        self.world.at(self.world.now + seconds, restart)
        self._outage(seconds + counted if node is self.root else max(seconds, counted))

    def _duration(self):
        """Mostly short of a lease, and often past it."""
        return self.weather.lease * self.random.uniform(0, self.random.choice([0.5, 2]))

    def _outage(self, seconds):
        self._outage_until = max(self._outage_until, self.world.now + seconds)

    def _member(self):
        return self.random.choice(list(self.members.values()))

    def _relay(self):
        return self.random.choice(list(self.relays.values()))

    def _stream(self):
        end = self.random.choice([*self.members.values(), *self.relays.values()]).connection.end
        return end if end is not None and end.open else None

    def _reload(self):
        self._replaced.append((self.world.now, self.root.coordinator.params.capacity))
        self.root.reconfigure(self.spec)

    def _start_root(self):
        self._replaced.append((self.world.now, self.root.coordinator.params.capacity))
        self._earlier_steps = self.steps
        self.root = RootNode(self.world, self.spec, fresh=False)

    def _start_relay(self, name):
        self.relays[name] = RelayNode(self.world, name, self.spec, lambda: self.root)

    def start_member(self, name, specs, dial=None):
        dial = dial or self.random.choice([self._relay, lambda: self.root])
        self.members[name] = MemberNode(self.world, name, specs, dial, self.weather.lease)

    def _name(self):
        self._names += 1
        return f"a{self._names}"

    def agent(self, private):
        """It would take more than any capacity, so whatever is unused has been lost."""
        a, b = self.random.uniform(0.5, 2), self.random.uniform(0.5, 2)
        if self.weather.kind == "supply":
            cost = f"-{10 * a} * log(x + 1) - {10 * b} * log(y + 1)"
        else:
            cost = f"{a / 20} * x^2 + {b / 10} * y^2"
        least = {"x": 0.5} if self.random.random() < 0.2 else {}
        return AgentSpec(self._name(), parse(cost), least, privacy=_BUDGET if private else None)
