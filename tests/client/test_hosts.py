"""The blocking Agent inside programs that have their own ideas about loops and processes."""

import asyncio
import contextlib
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import grpc
import pytest
from grpc_health.v1 import health, health_pb2, health_pb2_grpc

from tests.support.pools import near
from tests.support.services import free_address, get, until


def test_an_agent_lives_beside_a_loop_that_uses_grpc_aio(pool, caplog):
    async def host(share):
        server = grpc.aio.server()
        health_pb2_grpc.add_HealthServicer_to_server(health.aio.HealthServicer(), server)
        port = server.add_insecure_port("127.0.0.1:0")
        await server.start()
        async with grpc.aio.insecure_channel(f"127.0.0.1:{port}") as channel:
            with pool.agent("inside", max={"x": share}) as inside:
                outside.update(max={"x": share})
                while not inside.grant["x"] == outside.grant["x"] == share:
                    answer = await health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest())
                    assert answer.status == answer.SERVING
                await asyncio.to_thread(inside.limiter("x").acquire, 10)
                # It goes on stepping even while the loop stands still.
                inside.update(max={"x": 7})
                until(lambda: inside.grant["x"] == 7)
        await server.stop(None)

    with pool.agent("outside") as outside:
        for share in 100, 200:  # and it outlives one loop after another
            asyncio.run(host(share))
    assert not caplog.records


@contextlib.contextmanager
def gunicorn(pool, *flags, **environment):
    address = free_address()
    command = [
        sys.executable,
        "-B",
        "-m",
        "gunicorn",
        "-c",
        "prefork_conf.py",
        "-w",
        "2",
        "-b",
        address,
        *flags,
    ]
    with subprocess.Popen(
        [*command, "--timeout", "120", "--no-control-socket", "prefork_app:app"],
        cwd=Path(__file__).parent,
        env={**os.environ, "AGGREGATOR": pool.address, "POOL": pool.name, **environment},
        start_new_session=True,
    ) as master:
        try:
            yield master, f"http://{address}"
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(master.pid, signal.SIGKILL)


def worker_with(url, share, besides=None):
    def ask():
        status, body = get(url)
        answer = json.loads(body) if status == 200 else None
        return answer and answer["grant"] == near(share) and answer["pid"] != besides and answer["pid"]

    return until(ask, what=f"a worker with a grant of {share}")


@pytest.mark.slow
@pytest.mark.parametrize("flags", [(), ("--preload",)])
def test_each_worker_of_a_prefork_server_has_its_share(pool, flags):
    with gunicorn(pool, *flags) as (master, url):
        first = worker_with(url, 500)
        os.kill(first, signal.SIGTERM)
        worker_with(url, 500, besides=first)
        master.send_signal(signal.SIGTTIN)  # one more worker
        worker_with(url, 1000 / 3)
        master.terminate()
        assert master.wait(100) == 0
    until(lambda: pool.metric("agents") == 0)


@pytest.mark.slow
def test_an_agent_started_before_the_fork_stays_the_masters(pool):
    with gunicorn(pool, "--preload", EARLY="1") as (_, url):
        worker_with(url, 1000 / 3)
        status, body = get(f"{url}/early")
        assert status == 500 and json.loads(body)["grant"] == 0
        assert "started before a fork" in body
        assert pool.metric("agents") == 3
