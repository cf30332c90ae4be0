"""A web service that shares a vendor's request and token quota with others like it.

    ldp-aimd serve examples/quota.toml
    python examples/web_service.py search --port 8001 --weight 3
    python examples/web_service.py reports --port 8002
    curl -d 'Why is the sky blue?' localhost:8001/ask
    curl localhost:8001/metrics

A service that is idle holds nothing back. When both are busy, `search` gets three times that of `reports`.
"""

import argparse
from collections.abc import AsyncIterator

from aiohttp import web
from prometheus_client import REGISTRY, generate_latest

from ldp_aimd import AsyncAgent

LONGEST_ANSWER = 200
PATIENCE_SECONDS = 5


async def ask_vendor(prompt: str) -> tuple[str, float]:
    """Your call to the vendor goes here. It returns the answer, and the tokens that were used."""
    return f"an answer to {len(prompt)} characters\n", len(prompt) / 4 + 10


def make_app(aggregator: str, name: str, weight: float) -> web.Application:
    agent = AsyncAgent(aggregator, pool="llm", name=name, weight=weight, privacy="none", registry=REGISTRY)

    async def membership(_: web.Application) -> AsyncIterator[None]:
        async with agent:
            yield

    async def ask(request: web.Request) -> web.Response:
        prompt = await request.text()
        try:
            amounts = {"tokens": len(prompt) / 4 + LONGEST_ANSWER, "requests": 1}
            permit = await agent.acquire(amounts, timeout=PATIENCE_SECONDS)
        except TimeoutError:
            return web.Response(status=429, text="over quota\n", headers={"Retry-After": "1"})
        answer, tokens = await ask_vendor(prompt)
        permit.settle({"tokens": tokens})
        return web.Response(text=answer)

    async def metrics(_: web.Request) -> web.Response:
        return web.Response(body=generate_latest())

    app = web.Application()
    app.cleanup_ctx.append(membership)
    app.add_routes([web.post("/ask", ask), web.get("/metrics", metrics)])
    return app


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("name")
    parser.add_argument("--port", type=int, default=8001)
    parser.add_argument("--weight", type=float, default=1.0)
    parser.add_argument("--aggregator", default="127.0.0.1:7070")
    options = parser.parse_args()
    app = make_app(options.aggregator, options.name, options.weight)
    web.run_app(app, host="127.0.0.1", port=options.port)
