"""A site in the fault simulation: devices that take whole amps, go silent, and change their phases.

A silent device goes on drawing what it was last allowed, whatever its grant says, and its controller pins it
there. It stops only if the controller dies or loses its lease, which is what a contactor or a reserve is for.
"""

import contextlib
from dataclasses import dataclass, replace

from ldp_aimd_core.agents.describe import changed_spec
from ldp_aimd_core.agents.spec import AgentSpec
from ldp_aimd_core.costs.weight import Weight
from ldp_aimd_core.model.errors import RefusedError
from tests.faults.simulated.promises import Grants
from tests.faults.simulated.simulation import FaultSimulation
from tests.faults.simulated.weather import Weather

PHASES = ({"x": 1.0}, {"y": 1.0}, {"x": 1.0, "y": 1.0})
RESOURCES = ("x", "y")


@dataclass(frozen=True)
class SiteWeather(Weather):
    fallback: float | None = None  # of x, which a meter then sets twice a second

    def pool(self):
        return replace(super().pool(), fallback={} if self.fallback is None else {"x": self.fallback})

    def agent(self, name, random, private=False, plain=False):
        uses, switched = random.choice(PHASES), random.random() < 0.85
        first = next(iter(uses))
        return AgentSpec(
            name,
            Weight(random.uniform(1, 3), (first,)),
            {first: 6.0 if switched else 2.0},
            {first: 32.0},
            uses=uses,
            switched=switched,
            increment=random.choice([{first: 1.0}, {first: 1.0}, {}]),
            priority=random.choice([0, 0, 1]) * switched,
        )


@dataclass
class Silent:
    draws: list
    spec: AgentSpec  # as it was before it was pinned
    # Whether the aggregator knew of the pin before the capacity last fell. If not, the others had no way to
    # make room in that cut, and the device counts as one that has not heard of it.
    foreseen: bool = False


class Draws(Grants):
    """Checks what is really drawn, except while silent devices alone do not fit and for a lease after."""

    def __init__(self, world, capacities, lease, handover):
        super().__init__(world, capacities, lease, handover)
        self.silent = {}  # by member and agent
        self.most_silent = 0.0  # the largest part of a capacity that they have drawn
        self._capacity, self._excused_until = capacities.now, [0.0] * len(RESOURCES)

    def changed(self, node):
        if not (node.alive and node.grants()[0]):
            for key in [key for key in self.silent if key[0] is node]:
                self.revive(key)
        super().changed(node)

    def revive(self, key):
        (node, name), spec = key, self.silent.pop(key).spec
        if name in node.session.specs and node.session.specs[name].pinned:
            node.session.specs[name] = spec  # a device that can be told again is never refused
            node.session.roster.edited[name] = None

    def check(self):
        super().check()
        for key in [key for key in self.silent if not getattr(key[0].session.specs.get(key[1]), "pinned", 0)]:
            del self.silent[key]  # its car has left, or another has come
        capacity, largest = self._capacities.now, self._capacities.largest(self._lease)
        if any(map(float.__lt__, capacity, self._capacity)):
            for key, device in self.silent.items():
                device.foreseen = _is_acknowledged(*key)
        self._capacity = capacity
        for column, (now, most) in enumerate(zip(capacity, largest, strict=True)):
            pinned = sum(device.draws[column] for device in self.silent.values())
            total = told = 0.0
            for node, grants in self.by_member.items():
                for name, grant in grants.items():
                    device = self.silent.get((node, name))
                    total += (device.draws if device else grant)[column]
                    if node.link.heard[column] <= now:
                        told += (device.draws if device and device.foreseen else grant)[column]
            # A controller that has been restarted may have pinned devices that no longer draw anything.
            stated = (spec for node in self.by_member for spec in node.specs if spec.pinned)
            if sum(spec.tied().min.get(RESOURCES[column], 0.0) for spec in stated) > now:
                self._excused_until[column] = self._world.now + self._lease
            elif self._world.now >= self._excused_until[column]:
                self._within(told, now)
                self._within(total, most)
                self.most_silent = max(self.most_silent, pinned / now if now else 0.0)


class SiteSimulation(FaultSimulation):
    def __init__(self, seed, weather, tally=None):
        super().__init__(seed, weather, tally)
        self.grants = Draws(self.world, self.capacities, weather.lease, weather.handover)
        self.world.at(weather.between_faults, self._strike)
        if weather.fallback is not None:
            self._read_meter()

    def _read_meter(self):
        if (leader := self.leader) is not None:
            room = {"x": self.random.uniform(80, 90)}
            leader.after(
                0, lambda: leader.driver and leader.leads() and leader.driver.set_capacity(room, 1.5)
            )
        self.world.at(self.world.now + 0.5, self._read_meter)

    def _strike(self):
        fault = self.random.choice(["silence", "silence", "revive", "change_phases"])
        node = self.random.choice(list(self.members.values()))
        if node.alive and not node.paused:
            self.tally.faults[fault] += bool(getattr(self, fault)(node, self.random.choice(node.specs)))
        self.world.at(self.world.now + self.random.expovariate(2 / self.weather.between_faults), self._strike)

    def silence(self, node, spec):
        draws = node.grants()[0].get(spec.name)
        if spec.pinned or draws is None or spec.name in node.session.roster.edited:
            return False
        amounts = {name: amps for name, amps in zip(RESOURCES, draws, strict=True) if name in spec.uses}
        node.edit("update", changed_spec(spec, min=amounts, max=amounts))
        self.grants.silent[node, spec.name] = Silent(draws, spec)
        return True

    def revive(self, node, spec):
        if (node, spec.name) in self.grants.silent:
            self.grants.revive((node, spec.name))
            return True

    def change_phases(self, node, spec):
        with contextlib.suppress(RefusedError):  # its minimum does not fit there
            if not spec.pinned:
                node.edit("update", changed_spec(spec, uses=self.random.choice(PHASES)))
                return True


def _is_acknowledged(node, name):
    batch = next(batch for batch in node.session.member.batches.values() if name in batch.specs)
    return bool(batch._confirmed_pin[batch.first_row[name]])


SITE = SiteWeather(lease=2, between_faults=1, long_delays=0.003, largest_fleet=5, private=0)
SITES = {
    "silent chargers": SITE,
    "slow and silent chargers, with a standby": replace(SITE, handover=0.5, aggregators=2),
    "a meter and a fallback": replace(SITE, fallback=45.0),
}
