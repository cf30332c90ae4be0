"""A web service that shares a vendor's request and token quota with others like it.

    ldp-aimd serve examples/pools.toml --fresh
    python examples/web_service.py search --port 8001 --worth 3
    python examples/web_service.py reports --port 8002
    curl -d 'Why is the sky blue?' localhost:8001/ask
    curl localhost:8001/grant

A service that is idle frees its share. When both are busy, `search` gets three times that of `reports`.
"""

import argparse
from collections.abc import AsyncIterator

from aiohttp import web

from ldp_aimd import AsyncAgent

ANSWER_TOKENS = 200
PATIENCE_SECONDS = 5


async def ask_vendor(prompt: str) -> str:
    """Your call to the vendor goes here."""
    return f"an answer to {len(prompt)} characters\n"


def make_app(aggregator: str, name: str, worth: float) -> web.Application:
    # Under logarithms, busy services split each quota in proportion to their worth.
    cost = f"-{worth} * log(tokens) - {worth} * log(requests)"
    agent = AsyncAgent(aggregator, pool="llm", name=name, cost=cost, privacy="none")
    requests = agent.limiter("requests", auto_max=True)
    tokens = agent.limiter("tokens", auto_max=True)

    async def membership(_: web.Application) -> AsyncIterator[None]:
        async with agent:
            yield

    async def ask(request: web.Request) -> web.Response:
        prompt = await request.text()
        try:
            await tokens.acquire(len(prompt) / 4 + ANSWER_TOKENS, timeout=PATIENCE_SECONDS)
            await requests.acquire(timeout=PATIENCE_SECONDS)
        except TimeoutError:
            return web.Response(status=429, text="over quota\n", headers={"Retry-After": "1"})
        return web.Response(text=await ask_vendor(prompt))

    async def grant(_: web.Request) -> web.Response:
        return web.json_response(agent.grant)

    app = web.Application()
    app.cleanup_ctx.append(membership)
    app.add_routes([web.post("/ask", ask), web.get("/grant", grant)])
    return app


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("name")
    parser.add_argument("--port", type=int, default=8001)
    parser.add_argument("--worth", type=float, default=1.0)
    parser.add_argument("--aggregator", default="127.0.0.1:7070")
    options = parser.parse_args()
    app = make_app(options.aggregator, options.name, options.worth)
    web.run_app(app, host="127.0.0.1", port=options.port)
