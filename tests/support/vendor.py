"""A mock vendor on loopback, which enforces a quota with token buckets of its own and knows of no pool."""

import asyncio
import math
import threading
import time
from collections import Counter

from aiohttp import web

from tests.support.services import free_address


class Vendor:
    """`limits` gives each resource's rate and burst. `GET /call?team=T&tokens=N` is one call."""

    def __init__(self, **limits):
        self.address = free_address()
        self.limits = limits
        self.served = []  # (time, team, amounts)
        self.refused = 0
        self._level, self._at = {name: burst for name, (_, burst) in limits.items()}, time.monotonic()
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever)

    def __enter__(self):
        app = web.Application()
        app.add_routes(self.routes())
        self._runner = web.AppRunner(app, access_log=None, handler_cancellation=True, shutdown_timeout=0.1)
        host, _, port = self.address.rpartition(":")
        self._loop.run_until_complete(self._runner.setup())
        self._loop.run_until_complete(web.TCPSite(self._runner, host, int(port)).start())
        self._thread.start()
        return self

    def __exit__(self, *_):
        async def stop():
            await self._runner.cleanup()
            answering = asyncio.all_tasks() - {asyncio.current_task()}
            for task in answering:
                task.cancel()
            await asyncio.gather(*answering, return_exceptions=True)

        asyncio.run_coroutine_threadsafe(stop(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def routes(self):
        return [web.get("/call", self._call)]

    def used(self, start=0, end=math.inf, resource="tokens"):
        """By team."""
        amounts = Counter()
        for when, team, taken in list(self.served):
            if start <= when < end:
                amounts[team] += taken[resource]
        return amounts

    def charge(self, team, amounts):
        """None, or the answer to a call that is over the quota."""
        now, wait = time.monotonic(), 0
        for name, (rate, burst) in self.limits.items():
            self._level[name] = min(self._level[name] + (now - self._at) * rate, burst)
            wait = max(wait, (amounts[name] - self._level[name]) / rate)
        self._at = now
        if wait > 0:
            self.refused += 1
            return web.json_response({"error": {}}, status=429, headers={"Retry-After": str(math.ceil(wait))})
        for name in self.limits:
            self._level[name] -= amounts[name]
        self.served.append((now, team, amounts))
        return None

    async def _call(self, request):
        refusal = self.charge(
            request.query["team"], {"tokens": float(request.query["tokens"]), "requests": 1}
        )
        return web.Response() if refusal is None else refusal
