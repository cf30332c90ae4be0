"""The baseline for a service: a process that answers over gRPC and HTTP, and decides nothing."""

import asyncio
import contextlib
import gc
import subprocess
import sys
from collections.abc import Iterator
from typing import NamedTuple

import grpc
from aiohttp import web

from ldp_aimd._wire.codec import METHOD, SERVICE, encode_response
from ldp_aimd_core.protocol.messages import Answer

ANSWER = encode_response(Answer(b"\x01"))
ECHO, ECHO_STREAM = "/bare/Echo", "/bare/Stream"


class Bare(NamedTuple):
    pid: int
    address: str
    http: str


@contextlib.contextmanager
def bare(streams: int = 0) -> Iterator[Bare]:
    """As an aggregator it is a barrier: it answers once so many streams have each sent a message."""
    command = [sys.executable, "-m", __name__, str(streams)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield Bare(process.pid, *process.stdout.readline().split())
        finally:
            process.kill()


async def _serve(streams: int) -> None:
    arrived, gate, texts = 0, asyncio.Event(), {}

    async def barrier(_, context):
        nonlocal arrived, gate
        await context.read()
        await context.write(ANSWER)
        while await context.read() is not grpc.aio.EOF:
            arrived += 1
            if arrived == streams:
                gate.set()
                arrived, gate = 0, asyncio.Event()
            else:
                await gate.wait()
            await context.write(ANSWER)

    async def echo(request, _):
        return request

    async def echo_stream(_, context):
        while (request := await context.read()) is not grpc.aio.EOF:
            await context.write(request)

    async def answer(request):
        return web.json_response(await request.json() | {"permit": "0" * 24} if request.body_exists else {})

    async def keep(request):
        """Answer with the text that was last posted to this path."""
        if request.body_exists:
            texts[request.path] = await request.read()
        return web.Response(body=texts.get(request.path))

    stream, unary = grpc.stream_stream_rpc_method_handler, grpc.unary_unary_rpc_method_handler
    services = {
        SERVICE: {METHOD: stream(barrier)},
        "bare": {"Echo": unary(echo), "Stream": stream(echo_stream)},
    }
    server = grpc.aio.server(
        handlers=[grpc.method_handlers_generic_handler(*each) for each in services.items()]
    )
    port = server.add_insecure_port("127.0.0.1:0")
    await server.start()
    app = web.Application(client_max_size=2**26)
    app.add_routes([web.route("*", "/v1/{name}", answer), web.route("*", "/{name:.*}", keep)])
    await (runner := web.AppRunner(app, access_log=None)).setup()
    await web.TCPSite(runner, "127.0.0.1", 0).start()
    gc.freeze()  # as the aggregator does
    gc.set_threshold(20_000, 0, 0)
    print(f"127.0.0.1:{port} 127.0.0.1:{runner.addresses[0][1]}", flush=True)
    await server.wait_for_termination()


if __name__ == "__main__":
    asyncio.run(_serve(int(sys.argv[1])))
