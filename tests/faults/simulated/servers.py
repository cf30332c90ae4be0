"""Aggregators, relays and the election's store as simulated processes, around the shipped drivers."""

import math
import types

from ldp_aimd._wire import codec, queue_codec
from ldp_aimd._wire.connection import QUOTA
from ldp_aimd._wire.dialects import CALLS
from ldp_aimd.v1.aggregator_pb2 import ParticipateRequest
from ldp_aimd_core.protocol.election import Entry
from ldp_aimd_core.protocol.leases import NO_LIMITS, Fault, MemberError
from ldp_aimd_core.protocol.messages import Leave
from ldp_aimd_services.aggregator.campaign import Campaign
from ldp_aimd_services.aggregator.driver import RootDriver
from ldp_aimd_services.aggregator.queue_driver import QueueDriver, QuotaDriver
from ldp_aimd_services.aggregator.relay_driver import RelayDriver
from ldp_aimd_services.aggregator.served_pool import Surroundings
from ldp_aimd_services.aggregator.stream import Ending
from ldp_aimd_services.config import Upstream
from ldp_aimd_services.store.store import Lock, StoreError
from tests.faults.simulated.link import NAME_IN_USE, Link
from tests.faults.simulated.world import End, Process


class _Timer:
    def __init__(self, callback):
        self._callback = callback

    def __call__(self):
        self._callback()

    def cancel(self):
        self._callback = lambda: None


class _Stream:
    peer = ""

    def __init__(self, end):
        self.send, self.end = end.send, lambda _: end.close()


class Server(Process):
    """It is its driver's event loop, and stands in for the gRPC handler."""

    def __init__(self, world):
        super().__init__(world)
        self.driver, self._admitted = None, {}
        self.queue, self._processes = None, {}  # for quota pools
        self.around = Surroundings(self, lambda _: None, self.leads)

    time = Process.clock

    def call_at(self, when, callback):
        self.after(when - self.clock(), timer := _Timer(callback))
        return timer

    def call_soon_threadsafe(self, callback):
        self.after(0, callback)

    def leads(self):
        return True

    def accept(self, far):
        end = End(self, self._receive_calls if far.dialect is CALLS else self._receive, self._lost)
        end.join(far)
        if not self.alive:
            end.close()

    def _receive(self, end, data):
        request = ParticipateRequest.FromString(data)
        if request.HasField("hello"):
            self._admit(end, codec.decode_hello(request.hello))
            return
        driver, record = self._admitted[end]
        if request.HasField("report"):
            driver.report(record, codec.decode_report(request.report), 0)
        else:
            driver.leave(record, Leave(request.leave.no_agents), 0)
            self._lost(end)

    def authorize(self, pool, name):
        return NO_LIMITS

    def _receive_calls(self, end, data):
        requests = queue_codec.decode_requests(data)
        if end not in self._processes:
            if self.queue is None or not self.leads():
                end.close()
                return
            hello, *requests = requests
            self._processes = {each: place for each, place in self._processes.items() if each.open}
            self._processes[end] = (
                self.queue,
                self.queue.connect(hello.session, self.authorize, stream := _Stream(end)),
                stream,
            )
        queue, process, _ = self._processes[end]
        queue.receive(process, requests)

    def _admit(self, end, hello):
        if self.queue is not None and self.leads():
            end.send(QUOTA)
            end.close()
            return
        if self.driver is None or self.driver.pool is None or not self.leads():
            end.close()
            return
        try:
            self._admitted[end] = self.driver, self.driver.admit(hello, 0, NO_LIMITS, _Stream(end))
        except MemberError as error:
            # Any other fault, here or in a report, would be an honest member refused.
            assert error.fault in (Fault.NAME_IN_USE, Fault.MINIMUMS), error
            if error.fault == Fault.NAME_IN_USE:
                end.send(NAME_IN_USE)
            end.close()
        self._admitted = {each: place for each, place in self._admitted.items() if each.open}

    def _lost(self, end):
        if place := self._admitted.pop(end, None):
            place[0].lose(place[1])
        if (place := self._processes.pop(end, None)) and place[0].streams.get(place[1]) is place[2]:
            place[0].end(place[1], Ending(None, ""))


class RelayNode(Server):
    def __init__(self, world, name, spec, addresses, find):
        super().__init__(world)
        self.name = name

        def connect(addresses, _token_file, _tls, peer, _who, _keep_trying):
            self.link = Link(self, addresses, peer, find)
            return self.link

        def fail(error):
            raise error

        self.driver = RelayDriver(
            spec, self.around, addresses, Upstream(name), fail, True, self.host(connect)
        )

    def stop(self):
        self.driver.close("shutting down")
        self.kill()


class RootNode(Server):
    """With a `store` it is a candidate. `serves` is told whenever it starts to serve.

    Beside a quota pool it may serve `others`.
    """

    def __init__(self, world, name, spec, fresh, store, serves, others=()):
        super().__init__(world)
        self.name, self.spec, self._serves, self._others = name, spec, serves, others
        self.storeless_until = -math.inf
        self._held_until, self._campaign, self._stopping = -math.inf, None, False
        if store is None:
            self._serve(fresh)
        else:
            self._campaign = Campaign(_StoreClient(self, store), store.seconds, self.host())
            self._campaign.enter(self._serve, self._stand_by, fresh)
            self._turn(0.0)

    def leads(self):
        return self._campaign is None or self._campaign.leads()

    def reload(self, spec):
        self.spec = spec
        if self.driver is not None:
            self.driver.reconfigure(spec)

    def stop(self):
        """As on SIGTERM."""
        self._stopping = True
        if self.driver is not None:
            self._stand_by()
        if self._campaign is None:
            self.kill()
        elif not self._in_turn:
            self._resume(self._campaign.stop(), lambda _: self.kill())

    def _serve(self, fresh):
        if self._stopping:
            return
        if self.spec.limits:
            self.queue = QueueDriver(self.around)
            for spec in *self._others, self.spec:
                self.driver = QuotaDriver(spec, self.queue, self.around, fresh, self._held_until)
        else:
            self.driver = RootDriver(self.spec, self.around, fresh, self._held_until)
        self._serves(self)

    def _stand_by(self):
        if self.driver is not None:
            self._held_until = self.driver.held_until()
            if self.queue is not None:
                self.queue.close("standing by")
            for driver in list(self.queue.pools.values()) if self.queue else [self.driver]:
                driver.close("standing by")
            self.driver = self.queue = None

    def _turn(self, pause):
        def begin():
            if not self._stopping:
                self._in_turn = True
                self._resume(self._campaign.turn(), self._turn)

        self._in_turn = False
        self.stop() if self._stopping else self.after(pause, begin)

    def _resume(self, coroutine, then, outcome=None):
        try:
            ask = coroutine.throw(outcome) if isinstance(outcome, StoreError) else coroutine.send(outcome)
        except StopIteration as end:
            then(end.value)
        else:
            ask(lambda outcome: self._resume(coroutine, then, outcome))


class StoreNode(Process):
    """Compare and swap. A request may be carried out long after its sender has given up."""

    def __init__(self, world, seconds):
        super().__init__(world)
        self.seconds, self.entry = seconds, Entry(None)

    def swap(self, over, holder, seconds):
        if over.version != self.entry.version:
            return None
        self.entry = Entry(str(int(over.version or 0) + 1), holder, seconds)
        return self.entry.version


class _StoreClient(Lock):
    def __init__(self, process, store):
        self._process, self._store = process, store

    async def read(self):
        return await self._call(lambda: self._store.entry)

    async def write(self, over, holder, seconds):
        return await self._call(lambda: self._store.swap(over, holder, seconds))

    def store(self):
        raise NotImplementedError

    async def close(self):
        pass

    @types.coroutine
    def _call(self, work):
        def ask(resume):
            waiting = [resume]

            def finish(outcome):
                if waiting:
                    waiting.pop()(outcome)

            self._carry(
                self._process, self._store, lambda: self._carry(self._store, self._process, finish, work())
            )
            self._process.after(self._store.seconds, finish, StoreError("no answer"))

        return (yield ask)

    def _carry(self, sender, to, action, *arguments):
        world = sender.world
        if world.now >= max(sender.mute_until, to.deaf_until) and world.now >= self._process.storeless_until:
            world.at(world.now + world.delay(), to.run, action, arguments)
