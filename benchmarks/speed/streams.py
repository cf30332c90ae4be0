"""An aggregator under many streams, each on a connection of its own, whose members compute nothing."""

import asyncio
import contextlib
import itertools

import grpc

from benchmarks.speed import pool
from benchmarks.speed.bare import ECHO_STREAM, bare
from benchmarks.speed.rows import Row, Usage, benchmark, peak, processor_time
from ldp_aimd._wire.codec import METHOD, SERVICE, encode_request
from ldp_aimd._wire.dialects import CALLS
from ldp_aimd.v1 import queue_pb2 as pb
from ldp_aimd_core.protocol.messages import Hello, Profile, Report
from tests.support.services import Service, until

REPORTS, CALLERS = 5000, 50
IDLE_PING_SECONDS = 5.0  # twice in the default lease, as the client does in a pool without slots


class Load:
    """Runs a member on each stream. They add what they have done to `done`."""

    def __init__(self, address, method, streams):
        self._address, self._method, self.streams, self.done = address, method, streams, 0

    def usage(self, member, warm, enough, *pids):
        """Return the usage for each thing done, from when `warm` are done until `enough` more are."""

        async def reach(count):
            async with asyncio.timeout(500):
                while self.done < count:
                    assert not any(task.done() for task in tasks), "a member has lost its stream"
                    await asyncio.sleep(0.02)
            return processor_time(*pids), self.done

        async def run():
            async with contextlib.AsyncExitStack() as stack:
                for number in range(self.streams):
                    channel = grpc.aio.insecure_channel(
                        self._address, [("grpc.use_local_subchannel_pool", 1)]
                    )
                    call = (await stack.enter_async_context(channel)).stream_stream(self._method)()
                    tasks.append(asyncio.create_task(member(self, number, call)))
                    stack.callback(tasks[-1].cancel)
                before, first = await reach(warm)
                after, last = await reach(first + enough)
            return Usage((after - before) / (last - first), peak(*pids))

        tasks = []
        return asyncio.run(run())


def _steps(address, streams, *pids):
    fair = [limit / streams for limit in pool.capacity(streams)]
    reports = [encode_request(Report([share * scale for share in fair])) for scale in (0.99, 1.01)]
    joined = asyncio.Barrier(streams)

    async def member(load, number, call):
        await call.write(encode_request(Hello("p", f"a{number}", "session", Profile(changed=1))))
        await call.read()
        await joined.wait()
        for report in itertools.cycle(reports):
            await call.write(report)
            assert await call.read()
            load.done += 1

    return Load(address, f"/{SERVICE}/{METHOD}", streams).usage(member, 3 * streams, REPORTS, *pids)


@benchmark("streams", 10, 100, 1000)
def grpc_steps(streams):
    with bare(streams) as server:
        base = _steps(server.address, streams, server.pid)
    for kind in "load", "supply":
        with pool.aggregator(streams, kind=kind) as root:
            ours = _steps(root.address, streams, root.process.pid)
        yield Row(f"a stream's step in a {kind}", "a bare barrier", ours, base)
    with pool.aggregator(streams) as root, Service("serve", root.file, "--upstream", root.address) as relay:
        until(lambda: relay.get("/readyz")[0] == 200)
        ours = _steps(relay.address, streams, relay.process.pid, root.process.pid)
    yield Row("the same through a relay", "a bare barrier", ours, base)


def _member(teams, callers):
    """Return a member that asks for every call singly, with no blocks. All teams have a seat among them.

    What it counts is its calls, or its pings if it has no callers.
    """
    amounts = {"tokens": 1, "usd": 0.01} if teams else {"tokens": 1}

    async def member(load, number, call):
        seats, writing = max(teams // load.streams, 1), asyncio.Lock()
        ids, sequences = itertools.count(1), itertools.count(1)
        needs = [[pb.Need(seat=seat, amounts=amounts)] for seat in range(seats)]

        async def send(items):
            async with writing:
                await call.write(pb.QueueRequest(items=items).SerializeToString())

        def ask():
            return pb.MemberItem(ask=pb.Ask(id=(each := next(ids)), needs=needs[each % seats]))

        def join(seat):
            team = f"t{(number * seats + seat) % teams}" if teams else ""
            return pb.MemberItem(join=pb.Join(seat=seat, pool="p", name=f"m{number}.{seat}", team=team))

        async def ping():
            await asyncio.sleep(IDLE_PING_SECONDS * number / load.streams)
            while True:
                await send([pb.MemberItem(ping=pb.Ping())])
                load.done += not callers
                await asyncio.sleep(0.5 if callers else IDLE_PING_SECONDS)

        await send(
            [pb.MemberItem(session=f"s{number}"), *map(join, range(seats)), *(ask() for _ in range(callers))]
        )
        async with asyncio.TaskGroup() as group:
            group.create_task(ping())
            async for data in call:
                items = []
                for item in pb.QueueResponse.FromString(data).items if callers else ():
                    if item.HasField("grant"):
                        own = needs[item.grant.id % seats]
                        settle = pb.Settle(sequence=next(sequences), id=item.grant.id, reserved=own, used=own)
                        items += pb.MemberItem(settle=settle), ask()
                if items:
                    load.done += len(items) // 2
                    await send(items)
            raise AssertionError("the aggregator has ended the stream")

    return member


def _calls(members, teams):
    with pool.quota(teams) as root:
        load = Load(root.address, CALLS.method, members)
        return load.usage(_member(teams, CALLERS), 2 * members * CALLERS, 20_000, root.process.pid)


@benchmark("members", 2, 20, 200)
def grpc_queue(members):
    async def echo(load, _, call):
        while True:
            await call.write(bytes(40))
            assert await call.read()
            load.done += 1

    with bare() as server:
        base = Load(server.address, ECHO_STREAM, members).usage(echo, members, REPORTS, server.pid)
    yield Row(f"a call among {CALLERS} callers of each member", "a bare message", _calls(members, 0), base)


@benchmark("teams", 10, 100, 1000)
def grpc_teams(teams):
    yield Row("a call with a team's caps and a budget", "with no teams", _calls(10, teams), _calls(10, 0))


@benchmark("members", 500)
def grpc_idle(members):
    def ping(address, method, pid):
        usage = Load(address, method, members).usage(_member(0, 0), members, members, pid)
        return usage._replace(seconds=usage.seconds * members / IDLE_PING_SECONDS)

    with pool.quota() as root, bare() as server:
        sides = (
            ping(root.address, CALLS.method, root.process.pid),
            ping(server.address, ECHO_STREAM, server.pid),
        )
    yield Row("a second of idle members", "bare messages as often", *sides)
