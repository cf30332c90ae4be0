"""What streams cost the aggregator, seen from inside it."""

import asyncio
import contextlib
import gc
import logging
from collections import Counter

import grpc
import pytest

from ldp_aimd.v1 import aggregator_pb2 as pb
from ldp_aimd_core.model.params import PoolParams
from ldp_aimd_core.model.pool_spec import PoolSpec
from ldp_aimd_services.aggregator import doorway
from ldp_aimd_services.aggregator.server import Aggregator
from ldp_aimd_services.aggregator.settings import Settings
from ldp_aimd_services.config import PoolsFile
from ldp_aimd_services.serving import listening
from ldp_aimd_services.serving.logs import Throttle
from tests.services.aggregator.raw import LEAVE, METHOD, hello, report


@contextlib.asynccontextmanager
async def serving(resources=("x",), lease=3600.0, options=()):
    params = PoolParams("supply", "adaptive", resources, (1.0,) * len(resources), lease=lease)
    aggregator = Aggregator(Settings(PoolsFile({"p": PoolSpec("p", params, 0.0, lease / 4)})))
    await aggregator.start(listening.Address("127.0.0.1", 0), None, fresh=True)
    options = [("grpc.enable_http_proxy", 0), ("grpc.http2.bdp_probe", 0), *options]
    try:
        async with grpc.aio.insecure_channel(str(aggregator.address), options) as channel:
            yield aggregator, channel.stream_stream(METHOD)
    finally:
        await aggregator.stop()


async def eventually(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.01)


def census():
    gc.collect()
    return Counter(type(each).__name__ for each in gc.get_objects())


@pytest.mark.slow
async def test_members_that_have_gone_leave_nothing_behind():
    async def visit(name, ending):
        call = open_stream()
        # A lease may end early on a busy machine, which is one more way to go.
        with contextlib.suppress(grpc.RpcError, asyncio.InvalidStateError):
            await call.write(hello(name))
            await call.read()
            await call.write(report(0.1))
            await call.read()
            if ending is not None:
                await call.write(ending)
                await call.code()
        call.cancel()

    async def crowd(tag):
        for number in range(100):
            for way, ending in enumerate([LEAVE, None, report(-1)]):
                await visit(f"{tag}-{number}-{way}", ending)
        await eventually(lambda: not aggregator.drivers["p"].pool.roster.leases.records)
        # gRPC keeps the last error, and with it a stream.
        await eventually(lambda: (census() - of_other_tests)["Stream"] < 5)
        return census()

    of_other_tests = census()
    logging.disable()  # pytest keeps every record
    try:
        async with serving(lease=0.5) as (aggregator, open_stream):
            before, after = await crowd("first"), await crowd("second")
            assert aggregator.drivers["p"].reports > 600
    finally:
        logging.disable(logging.NOTSET)
    assert (after - of_other_tests)["MemberRecord"] < 5
    grown = after - before
    # An event loop keeps up to 100 timers that have been cancelled, each with its context.
    assert max(grown.pop("TimerHandle", 0), grown.pop("Context", 0)) < 150, after - before
    assert max(grown.values(), default=0) < 50, grown


@pytest.mark.slow
async def test_a_member_that_never_reads_is_dropped_before_much_is_held_for_it():
    resources = tuple(f"r{number}".ljust(128, "_") for number in range(200))
    # A change of profile gets the pool's whole state in the answer: 37 kB here.
    again = report(*[0] * len(resources), profile=pb.Profile(agents=1, changed=1))
    async with serving(resources) as (aggregator, open_stream):
        driver, call = aggregator.drivers["p"], open_stream()
        await call.write(hello("deaf"))
        await eventually(lambda: driver.streams)
        (stream,) = driver.streams.values()
        while stream.ending is None:
            steps = driver.pool.steps
            await call.write(again)
            await eventually(lambda steps=steps: driver.pool.steps > steps)
            assert driver.bytes["sent", "notice"] < 2**23
        assert stream.ending.code == grpc.StatusCode.RESOURCE_EXHAUSTED
        await eventually(lambda: not driver.streams)
        assert list(driver.pool.roster.leases.records) == ["deaf"], "it may hold a grant"


async def test_only_so_many_streams_may_wait_to_say_hello(monkeypatch):
    monkeypatch.setattr(doorway, "MOST_UNADMITTED", 5)
    monkeypatch.setattr(doorway, "HELLO_SECONDS", 3600)
    async with serving() as (aggregator, open_stream):
        calls = [open_stream() for _ in range(8)]
        await eventually(lambda: aggregator.doorway.refused["RESOURCE_EXHAUSTED"] == 3)
        for call in calls:
            call.cancel()
        await eventually(lambda: not aggregator.doorway._unadmitted)
        call = open_stream()
        await call.write(hello("a"))
        assert pb.ParticipateResponse.FromString(await call.read()).HasField("welcome")


@pytest.mark.slow
@pytest.mark.parametrize("pings", [False, True])
async def test_an_idle_stream_lives(monkeypatch, pings):
    """With the server's timers sped up, and a client that pings as often as it may, or never."""
    quick = {"grpc.max_connection_idle_ms": 2000} | ({} if pings else {"grpc.keepalive_time_ms": 500})
    monkeypatch.setattr(listening, "_GRPC_OPTIONS", list((dict(listening._GRPC_OPTIONS) | quick).items()))
    options = [("grpc.keepalive_time_ms", 1200), ("grpc.http2.max_pings_without_data", 0)] if pings else []
    async with serving(options=options) as (_, open_stream):
        call = open_stream()
        await call.write(hello("idle"))
        await call.read()
        await asyncio.sleep(7)  # idleness is what is tested: past the time for a hello, and for five pings
        await call.write(report(0.5))
        assert pb.ParticipateResponse.FromString(await call.read()).answer.bits == b"\0"


async def test_the_log_says_how_many_lines_it_left_out(monkeypatch, caplog):
    monkeypatch.setattr(Throttle, "SECONDS", 0.01)
    throttle = Throttle("refusals")
    assert sum(throttle.allows("alike") for _ in range(1000)) == 3
    assert sum(throttle.allows(number) for number in range(1000)) == 197
    await eventually(lambda: "1800 more lines about refusals were left out" in caplog.text)
    assert throttle.allows("alike")
