"""The product on a virtual clock. This is the only module here that touches its code.

Calls go through the client's real gate, session and stream of calls, the real codec, and the aggregator's
real driver. Only gRPC, threads and time are simulated, by the classes of the fault simulation.
"""

from ldp_aimd._gate.gate import Gate
from ldp_aimd._gate.pool import Options, ask_all
from ldp_aimd._session.session import Session
from ldp_aimd_core.agents.describe import new_spec
from ldp_aimd_services.config.pools import pools_of
from ldp_aimd_services.config.section import Section
from tests.faults.simulated.link import Link
from tests.faults.simulated.servers import RootNode
from tests.faults.simulated.world import Process


def pool_specs(case):
    """Read the case's pools as the pools file would give them."""
    pools = {}
    for pool, resources in case.pools.items():
        stated = {
            name: {"capacity": each.capacity}
            | ({"per": each.per, "burst": each.burst} if each.per else {"in_flight": True})
            for name, each in resources.items()
        }
        pools[pool] = {"kind": "quota", "resources": stated, **case.settings}
        if case.teams:
            pools[pool]["teams"] = {
                name: {"weight": share.weight_in(pool), **_bounds(share, resources)}
                for name, share in case.teams.items()
            }
    return list(pools_of(Section({"pools": pools}, ["pools"])).values())


def _bounds(share, resources):
    return {
        key: {name: f"{100 * part:.4f}%" for name, part in parts.items() if name in resources}
        for key, parts in (("min", share.floors), ("max", share.caps))
    }


class Product:
    """An aggregator, and a process for each member."""

    def __init__(self, world, case):
        self.world, self.case, self.specs = world, case, pool_specs(case)
        self.root = self._new_root(fresh=True)
        self.members, self._fleets = {}, {}
        for member in case.members:
            self.join(member)
        for time in case.restarts:
            world.at(time, self.restart)

    def join(self, member):
        node = self._fleets.get(member.fleet) or _MemberNode(self, member)
        self.members[member.name] = node
        if member.fleet:
            self._fleets[member.fleet] = node
        node.add(member)

    def acquire(self, member, amounts, timeout, done):
        self.members[member].acquire(member, amounts, timeout, done)

    def throttled(self, member, retry_after, pool="p"):
        self.members[member].gates[member][pool].throttled(retry_after)

    def restart(self):
        self.root.kill()
        self.root = self._new_root(fresh=False)

    def reload(self, case):
        self.case, self.specs = case, pool_specs(case)
        for spec in self.specs:
            self.root.queue.pools[spec.name].reconfigure(spec)

    def set_capacity(self, capacity, seconds):
        self.root.driver.set_capacity(capacity, seconds)

    def _new_root(self, fresh):
        return RootNode(self.world, "root", self.specs[0], fresh, None, lambda _: None, self.specs[1:])


class _Route:
    """The way to whichever process serves now."""

    def __init__(self, product, round_trip):
        self._product, self._round_trip = product, round_trip

    def accept(self, end):
        end.latency = self._round_trip / 2
        self._product.root.accept(end)


class _Permits:
    """A call's permits in all its pools."""

    def __init__(self, permits, resources):
        self._permits, self._resources = permits, resources

    def settle(self, used):
        for permit, own in zip(self._permits, self._resources, strict=True):
            permit.settle({name: amount for name, amount in used.items() if name in own})


class _MemberNode(Process):
    def __init__(self, product, member):
        super().__init__(product.world)
        route, self._pools = (
            _Route(product, member.round_trip),
            {spec.name: spec.params.resources for spec in product.specs},
        )

        def connect(addresses, _token_file, _tls, peer, _who, _keep_trying):
            return Link(self, addresses, peer, lambda _: route)

        settings = {"team": member.team, "host": self.host(connect), "on_expiry": member.on_expiry}
        self.sessions = {
            pool: Session(
                "pool:1", pool, member.fleet or member.name, single_agent=not member.fleet, **settings
            )
            for pool in self._pools
        }
        self.gates = {}  # by agent and pool
        for session in self.sessions.values():
            session.begin()

    def add(self, member):
        share = member.share
        for pool, session in self.sessions.items():
            worth = {"cost": share.cost} if share.cost else {"weight": share.weight_in(pool)}
            session.add(
                new_spec(member.name, privacy=share.privacy, **worth, **_bounds(share, self._pools[pool]))
            )
        self.gates[member.name] = {
            pool: Gate(session, member.name) for pool, session in self.sessions.items()
        }

    def leave(self):
        for session in self.sessions.values():
            session.close()
        self.kill()

    def acquire(self, name, amounts, timeout, done):
        """Do what `Gate.acquire` does, with a callback in place of a thread that waits.

        A refusal is its error.
        """
        needs = {
            pool: own
            for pool, resources in self._pools.items()
            if (own := {key: amounts[key] for key in amounts if key in resources})
        }

        def answered(future):
            resources = [self._pools[pool] for pool in needs]
            self.after(0, done, future.exception() or _Permits(future.result(), resources))

        for session in self.sessions.values():
            session.take_seat()
        gates = self.gates[name]
        ask_all([(gates[pool], own) for pool, own in needs.items()], Options(timeout)).add_done_callback(
            answered
        )
