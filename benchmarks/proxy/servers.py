"""The two servers that the proxy is measured with: a vendor that answers at once, and a bare proxy.

python -m benchmarks.proxy.servers ADDRESS [VENDOR'S ADDRESS]
"""

import asyncio
import json
import resource
import sys

import aiohttp
from aiohttp import web

HEAD = {"id": "chatcmpl-1", "created": 1, "model": "gpt-4o"}
USAGE = {"prompt_tokens": 250, "completion_tokens": 100, "total_tokens": 350}
CHOICE = {"index": 0, "finish_reason": "stop", "message": {"role": "assistant", "content": "blue " * 100}}
WHOLE = json.dumps(HEAD | {"object": "chat.completion", "choices": [CHOICE], "usage": USAGE}).encode()


def _event(**fields):
    return f"data: {json.dumps(HEAD | {'object': 'chat.completion.chunk'} | fields)}\n\n".encode()


WORD = _event(choices=[{"index": 0, "delta": {"content": "blue "}, "finish_reason": None}])
END = _event(choices=[{"index": 0, "delta": {}, "finish_reason": "stop"}]) + _event(choices=[], usage=USAGE)


async def answer(request):
    body = json.loads(await request.read())
    if not body.get("stream"):
        return web.Response(body=WHOLE, content_type="application/json")
    await (response := web.StreamResponse(headers={"Content-Type": "text/event-stream"})).prepare(request)
    await response.write(WORD)
    for _ in range(body.get("seconds", 0)):
        await asyncio.sleep(1)
        await response.write(WORD)
    for _ in range(body.get("events", 1) - 1):
        await asyncio.sleep(0.02)  # as a model writes 50 tokens a second
        await response.write(WORD)
    await asyncio.sleep(0.005)
    await response.write(END + b"data: [DONE]\n\n")
    return response


async def forward(request):
    """It parses both bodies, as anything that counts tokens must."""
    stream = json.loads(body := await request.read()).get("stream")
    headers = {name: request.headers[name] for name in ("Content-Type", "Authorization")}
    async with request.app["client"].post(request.path, data=body, headers=headers) as upstream:
        if not stream:
            json.loads(data := await upstream.read())
            return web.Response(body=data, content_type="application/json")
        await (response := web.StreamResponse(headers={"Content-Type": "text/event-stream"})).prepare(request)
        async for chunk in upstream.content.iter_any():
            await response.write(chunk)
        return response


async def application(vendor):
    app = web.Application(client_max_size=2**26)
    app.router.add_post("/v1/chat/completions", forward if vendor else answer)
    if vendor:
        app["client"] = aiohttp.ClientSession(f"http://{vendor}", connector=aiohttp.TCPConnector(limit=0))
    return app


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    host, port = sys.argv[1].split(":")
    app = application(sys.argv[2] if sys.argv[2:] else None)
    web.run_app(app, host=host, port=int(port), access_log=None, print=None, handler_cancellation=True)
