"""The product on a virtual clock. This is the only module here that touches its code.

Calls go through the client's real gate and session, the real codec, and the aggregator's and relay's real
drivers. Only gRPC, threads and time are simulated, by the classes of the fault simulation.
"""

import math

from ldp_aimd._gate.gate import Gate, throttle
from ldp_aimd._session.session import Session
from ldp_aimd_core.agents.describe import new_spec
from ldp_aimd_services.config.pools import pools_of
from ldp_aimd_services.config.section import Section
from tests.faults.simulated.link import Link
from tests.faults.simulated.servers import RelayNode, RootNode
from tests.faults.simulated.world import Process


def pool_spec(case):
    """Read the case's pool as the pools file would give it."""
    resources = {
        name: {"capacity": each.capacity}
        | ({"per": each.per, "burst": each.burst} if each.per else {"in_flight": True})
        for name, each in case.resources.items()
    }
    pool = {"kind": "quota", "resources": resources, **case.settings}
    if case.teams:
        pool["teams"] = {
            name: {"weight": share.weight, "min": _percents(share.floors), "max": _percents(share.caps)}
            for name, share in case.teams.items()
        }
    return pools_of(Section({"pools": {"p": pool}}, ["pools"]))["p"]


def _percents(parts):
    return {name: f"{100 * part:.4f}%" for name, part in parts.items()}


class Product:
    """An aggregator, a relay if the case needs one, and a process for each member."""

    def __init__(self, world, case):
        self.world, self.case, self.spec = world, case, pool_spec(case)
        self.root = RootNode(world, "root", self.spec, True, None, lambda _: None)
        self.relay = self._new_relay() if any(member.relayed for member in case.members) else None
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

    def throttled(self, member, retry_after):
        throttle(self.members[member].session, retry_after)

    def restart(self):
        self.root.kill()
        self.root = RootNode(self.world, "root", self.spec, False, None, lambda _: None)

    def restart_relay(self):
        self.relay.stop()
        self.relay = self._new_relay()

    def reload(self, case):
        self.case, self.spec = case, pool_spec(case)
        self.root.reload(self.spec)

    def set_capacity(self, capacity, seconds):
        self.root.driver.set_capacity(capacity, seconds)

    def _new_relay(self):
        route = _Route(lambda: self.root, self.case.relay_round_trip)
        return RelayNode(self.world, "relay", self.spec, "root:1", lambda _: route)


class _Route:
    """The way to whichever process serves now."""

    def __init__(self, server, round_trip):
        self._server, self._round_trip = server, round_trip

    def accept(self, end):
        end.latency = self._round_trip / 2
        self._server().accept(end)


class _MemberNode(Process):
    def __init__(self, product, member):
        super().__init__(product.world)
        route = _Route(lambda: product.relay if member.relayed else product.root, member.round_trip)

        def connect(addresses, _token_file, _tls, peer, _who, _keep_trying):
            return Link(self, addresses, peer, lambda _: route)

        name, host = member.fleet or member.name, self.host(connect)
        self.session = Session(
            "pool:1",
            "p",
            name,
            single_agent=not member.fleet,
            team=member.team,
            host=host,
            on_expiry=member.on_expiry,
        )
        self.gates = {}
        self.session.begin()

    def add(self, member):
        share = member.share
        low, high = _percents(share.floors), _percents(share.caps)
        self.session.add(new_spec(member.name, weight=share.weight, min=low, max=high))
        self.gates[member.name] = Gate(self.session, member.name)

    def leave(self):
        self.session.close()
        self.kill()

    def acquire(self, name, amounts, timeout, done):
        """Do what `Gate.acquire` does, with this process's timers in place of a thread's sleep."""
        gate = self.gates[name]
        if (permit := gate.take(amounts, None, waits=timeout > 0)) or not timeout:
            done(permit)
            return
        deadline, turn = self.clock() + timeout, 0

        def wake():
            self.after(0, poll, turn)

        def poll(expected):
            nonlocal turn
            if expected != turn or self.session.closed:
                return
            turn += 1
            if not (pause := waiter.poll()):
                turn = math.nan
                done(gate.permit(amounts))
            elif (left := deadline - self.clock()) <= 0:
                turn = math.nan
                waiter.cancel()
                done(None)
            elif min(pause, left) < math.inf:
                self.after(min(pause, left), poll, turn)

        waiter = gate.enqueue(amounts, 0, None, wake)
        poll(0)
