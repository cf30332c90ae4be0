"""The proxy: it forwards a vendor's API under /proxy/NAME, and makes each call wait for its pools.

A request's body is read whole, since the model and the size of the prompt are in it. An answer is passed on
piece by piece, and is read from the vendor only as fast as the caller takes it. Each call leaves one line in
the log. No prompt, answer or key is logged, and none is kept after its call.

Each call talks to its vendor in a task of its own, which may outlive the caller's connection: the bill is at
the end of the answer.
"""

import asyncio
import contextlib
import functools
import logging
import math
import os
import time
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass

import aiohttp
from aiohttp import web
from multidict import CIMultiDict
from prometheus_client import CollectorRegistry, Counter, Gauge
from yarl import URL

from ldp_aimd._llm import vendors
from ldp_aimd._llm.meter import PRIORITY_HEADER, Call, Meter, read_priority
from ldp_aimd._llm.routes import Routes
from ldp_aimd._llm.usage import Usage, library
from ldp_aimd_core.model.error_text import choices, quoted
from ldp_aimd_core.model.errors import Error, InputError, NoPermitError
from ldp_aimd_services.agent.bodies import Body, TooLargeError, answer_early
from ldp_aimd_services.agent.calls import Refusal
from ldp_aimd_services.agent.forwarding import Forwarding, passed_on
from ldp_aimd_services.agent.guard import Guard
from ldp_aimd_services.agent.room import FullError, Room
from ldp_aimd_services.agent.served import ServedAgents
from ldp_aimd_services.config.upstreams import Upstream

log = logging.getLogger("ldp_aimd.calls")

WAIT_HEADER = "x-ldp-aimd-wait-ms"
_CONNECT_SECONDS = 10.0
_PRICES_URL = "LDP_AIMD_PRICES_URL"
# The SDKs state their own timeout. A call gives up just before it, so that its caller learns the cause.
_TIMEOUT_HEADERS, _PART_OF_TIMEOUT = ("x-stainless-read-timeout", "x-stainless-timeout"), 0.9
_UPSTREAM_ERRORS = (aiohttp.ClientError, ConnectionError, TimeoutError)
_NEVER_SENT = (aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError, aiohttp.ClientHttpProxyError)


class _Refused(Exception):
    """The proxy answers this request itself, with an error."""

    def __init__(self, status: int, message: str, headers: Mapping[str, str] | None = None) -> None:
        self.status, self.message, self.headers = status, message, headers


@dataclass(slots=True)
class _Passage:
    """One request on its way through, with what its line in the log says."""

    request: web.Request
    upstream: str
    forwarding: Forwarding | None
    team: str = ""
    call: Call | None = None
    waited: float = 0.0
    status: int = 499  # as nginx logs a caller that has hung up
    stream: web.StreamResponse | None = None  # the answer, once its status has been sent
    sent_on: bool = False  # its exchange with the vendor has begun, and will write the line

    def headers(self) -> dict[str, str]:
        return {WAIT_HEADER: str(round(self.waited * 1000))}

    def log(self) -> None:
        if not log.isEnabledFor(logging.INFO):
            return
        fields: dict[str, object] = {"team": self.team, "upstream": self.upstream}
        if call := self.call:
            fields |= {"model": call.label, "pools": ",".join(pool.name for pool in call.pools)}
            fields |= {"input_tokens": round(call.usage.input), "output_tokens": round(call.usage.output)}
            fields |= {"usd": round(call.dollars, 9), "estimated": call.estimated}
        log.info(
            "call", extra={"fields": fields | {"wait_ms": round(self.waited * 1000), "status": self.status}}
        )


class Proxy:
    """Serves all upstreams. `idle_limit` ends a call when its vendor or its caller stalls for that long."""

    def __init__(
        self,
        teams: Mapping[str, ServedAgents],
        guard: Guard,
        room: Room,
        idle_limit: float,
        registry: CollectorRegistry,
    ) -> None:
        self._teams, self._guard, self._room, self._idle_limit = teams, guard, room, idle_limit
        self._metrics = _Metrics(registry)
        self._forwarding: dict[str, Forwarding] = {}
        self._meters: dict[tuple[str, str], Meter] = {}  # by team and upstream, also those that have gone
        self._exchanges: set[asyncio.Task[web.StreamResponse]] = set()
        self._updates = contextlib.ExitStack()
        self._metrics.running.set_function(lambda: self.running)

    def start(self) -> None:
        """`close` must follow."""
        if self._forwarding:
            library()  # or loading the prices would hold up the first calls
        if url := os.environ.get(_PRICES_URL):
            self._updates.enter_context(library().UpdatePrices(url=url))
        self._client = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0),  # the pools are the limit
            timeout=aiohttp.ClientTimeout(total=None, connect=_CONNECT_SECONDS),
            cookie_jar=aiohttp.DummyCookieJar(),
            skip_auto_headers=("User-Agent", "Content-Type", "Accept"),
            max_field_size=2**16,
        )

    @property
    def running(self) -> int:
        """The calls that have been let through and have not ended."""
        return len(self._exchanges)

    def use(self, upstreams: Mapping[str, Upstream]) -> None:
        """Serve these upstreams to the teams as they are now. What a meter has learned is kept."""
        self._forwarding = {name: Forwarding(upstream, self._guard) for name, upstream in upstreams.items()}
        for team, agents in self._teams.items():
            for name, upstream in upstreams.items():
                routes = {
                    pattern: [agents.by_pool[pool].calls for pool in pools]
                    for pattern, pools in upstream.models.items()
                }
                record = functools.partial(self._metrics.record, agents.file.team or "", name)
                meter = Meter(Routes(routes), upstream.counting, record, strict=bool(team))
                if earlier := self._meters.get((team, name)):
                    meter.take_over(earlier)
                self._meters[team, name] = meter

    def add_to(self, app: web.Application) -> None:
        app.router.add_route("*", "/proxy/{upstream}{path:.*}", self._handle)

    async def close(self) -> None:
        """Settle every call. One that still runs is cut off, and is charged as one without an answer."""
        self._updates.close()
        while self._exchanges:
            for exchange in self._exchanges:
                exchange.cancel()
            await asyncio.wait(self._exchanges)
        for meter in self._meters.values():
            meter.close()
        await self._client.close()

    async def _handle(self, request: web.Request) -> web.StreamResponse:
        name, room = request.match_info["upstream"], self._room
        passage = _Passage(request, name, forwarding := self._forwarding.get(name))
        try:
            if cause := self._guard.forbids(request.headers):
                raise _Refused(403, cause)
            if forwarding is None:
                known = "" if self._guard.active else choices(name, self._forwarding)
                raise _Refused(404, f"the file has no upstream {quoted(name)}{known}")
            if (team := forwarding.team_of(request.headers, request.rel_url.raw_query_string)) is None:
                raise _Refused(401, forwarding.how_to_authenticate(), {"WWW-Authenticate": "Bearer"})
            passage.team, room = self._teams[team].file.team or "", self._teams[team].room
            return await self._forward(passage, forwarding, team)
        except FullError as error:
            response = self._refuse(passage, _Refused(429, str(error), {"Retry-After": "1"}))
        except Error as error:
            status = 413 if type(error) is TooLargeError else 400 if isinstance(error, InputError) else 503
            response = self._refuse(passage, _Refused(status, str(error)))
        except _Refused as refused:
            response = self._refuse(passage, refused)
        finally:
            if forwarding and not passage.sent_on:
                passage.log()
        if not request.content.is_eof():
            await answer_early(request, response, room)
        return response

    def _refuse(self, passage: _Passage, refused: _Refused) -> web.Response:
        passage.status, vendor = refused.status, None
        if passage.forwarding:
            self._metrics.answered(passage, "proxy")
            vendor = passage.forwarding.upstream.counting.vendor
        body = vendors.error_body(vendor or "usage", refused.status, refused.message)
        headers = {**(refused.headers or {}), **passage.headers()}
        return web.json_response(body, status=refused.status, headers=headers)

    async def _forward(self, passage: _Passage, forwarding: Forwarding, team: str) -> web.StreamResponse:
        request, agents = passage.request, self._teams[team]
        if request.headers.get("Upgrade", "").lower() == "websocket":  # on a 426, clients fall back to HTTP
            raise _Refused(426, "the proxy does not forward WebSockets; use HTTP")
        path, _, query = request.rel_url.raw_path_qs.partition("?")
        url = forwarding.url("/" + "".join(path.split("/", 3)[3:]), query)
        priority = read_priority(request.headers.get(PRIORITY_HEADER), 0)
        meter, body = self._meters[team, passage.upstream], Body(agents.room)
        opening = functools.partial(meter.open, request.method, forwarding.origin, url.path, request.headers)
        try:
            with Room(agents.room):
                await body.read(request)
                passage.call = call = await body.parse(opening)
                await self._admit(
                    passage, call, agents, _longest_wait(request, forwarding.upstream), priority
                )
        except BaseException:
            body.drop()
            raise
        headers = forwarding.headers(request.headers, query)  # only now, since the key may have changed

        def end(exchange: asyncio.Task[web.StreamResponse]) -> None:
            self._exchanges.discard(exchange)
            body.drop()
            call.close()  # in case it was cancelled before it started
            passage.log()

        exchange = asyncio.create_task(self._exchange(passage, call, meter, url, headers, body))
        passage.sent_on = True
        self._exchanges.add(exchange)
        exchange.add_done_callback(end)
        try:
            return await asyncio.shield(exchange)
        except asyncio.CancelledError:  # the caller has hung up
            if not call.reads_on:
                exchange.cancel()
            raise

    async def _admit(
        self, passage: _Passage, call: Call, agents: ServedAgents, timeout: float, priority: float
    ) -> None:
        by_pool, began = agents.by_pool, time.monotonic()
        try:
            for agent in by_pool.values():
                await agent.calls.started()
            await call.admit_async(timeout, priority, passage.request.remote or "")
        except NoPermitError as error:
            refusal, agent = Refusal.of(error), by_pool[error.pool]
            headers = agent.calls.headers(refusal) | {"x-ldp-aimd-reason": refusal.reason}
            if error.reason in ("exhausted", "too_large"):
                headers["x-should-retry"] = "false"
            raise _Refused(429, f"pool {error.pool}: {refusal.message}", headers) from None
        finally:
            passage.waited = time.monotonic() - began

    async def _exchange(
        self, passage: _Passage, call: Call, meter: Meter, url: URL, headers: CIMultiDict[str], body: Body
    ) -> web.StreamResponse:
        assert passage.forwarding is not None
        if body.data:
            headers["Content-Length"] = str(len(body.data))
        try:
            async with asyncio.timeout(self._idle_limit) as stall:
                answer = await self._client.request(
                    passage.request.method,
                    url,
                    headers=headers,
                    data=body.to_send(),
                    allow_redirects=False,
                    proxy=passage.forwarding.outbound_proxy,
                )
                async with answer:
                    return await self._relay(passage, call, answer, stall)
        except _UPSTREAM_ERRORS as error:
            if passage.stream is not None:
                _break_off(passage.request)
                return passage.stream
            if isinstance(error, _NEVER_SENT):
                call.unsent()
            meter.warn_once(message := f"upstream {passage.upstream} gave no answer: {_cause(error)}")
            return self._refuse(passage, _Refused(504 if isinstance(error, TimeoutError) else 502, message))
        finally:
            call.close()

    async def _relay(
        self, passage: _Passage, call: Call, answer: aiohttp.ClientResponse, stall: asyncio.Timeout
    ) -> web.StreamResponse:
        call.answered(answer.status, answer.headers)
        request, passage.status = passage.request, answer.status
        self._metrics.answered(passage, "vendor")
        headers, content = passed_on(answer.headers), answer.content
        headers.update(passage.headers())
        if content.is_eof():  # all of it has arrived, so it can leave in one write
            body = call.feed(await answer.read()) + call.finish()
            return web.Response(status=answer.status, headers=headers, body=body)
        response = passage.stream = web.StreamResponse(status=answer.status, headers=headers)
        clock, renewed_at = asyncio.get_running_loop().time, -math.inf
        listens = await _reaches(request, response.prepare(request))
        while (listens or call.reads_on) and (chunk := await content.readany()):
            if (now := clock()) > renewed_at + self._idle_limit / 100:  # a timer costs as much as an event
                stall.reschedule((renewed_at := now) + self._idle_limit)
            if (passed := call.feed(chunk)) and listens:
                listens = await _reaches(request, response.write(passed))
        if (rest := call.finish()) and listens:
            await _reaches(request, response.write(rest))
        return response


async def _reaches(request: web.Request, writing: Awaitable[object]) -> bool:
    """Return whether the caller still listens."""
    try:
        await writing
    except ConnectionError:
        _break_off(request)
        return False
    return True


def _cause(error: Exception) -> str:
    """aiohttp's own messages may quote the URL, and its query may hold a key."""
    if isinstance(error, aiohttp.ClientSSLError):
        return "its TLS certificate or handshake is not valid"
    if isinstance(error, TimeoutError):
        return "it timed out"
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno).lower() if error.errno > 0 else "its host is unknown"
    return type(error).__name__


class _Metrics:
    """The labels come from the file, so callers cannot add to them."""

    def __init__(self, registry: CollectorRegistry) -> None:
        def counter(name: str, text: str, *labels: str) -> Callable[..., Counter]:
            family = Counter(f"ldp_aimd_proxy_{name}", text, ["team", "upstream", *labels], registry=registry)
            return functools.cache(family.labels)

        self._answers = counter(
            "answers", "Answers, by whether the vendor or the proxy gave them.", "by", "code"
        )
        self._tokens = counter("tokens", "Tokens used. Input includes the cache's tokens.", "models", "kind")
        self._usd = counter("usd", "Dollars spent by calls that pass a pool with usd.", "models")
        self.running = Gauge(
            "ldp_aimd_proxy_running_calls", "Calls that are at a vendor now.", registry=registry
        )

    def answered(self, passage: _Passage, by: str) -> None:
        self._answers(passage.team, passage.upstream, by, passage.status).inc()

    def record(self, team: str, upstream: str, pattern: str, usage: Usage, dollars: float) -> None:
        for kind in "input", "output", "cache_read", "cache_write":
            if tokens := getattr(usage, kind):
                self._tokens(team, upstream, pattern, kind).inc(tokens)
        if dollars:
            self._usd(team, upstream, pattern).inc(dollars)


def _break_off(request: web.Request) -> None:
    """The status has been sent. Only a broken connection tells the caller that the rest is missing."""
    if request.transport:
        request.transport.abort()


def _longest_wait(request: web.Request, upstream: Upstream) -> float:
    for header in filter(request.headers.__contains__, _TIMEOUT_HEADERS):
        with contextlib.suppress(ValueError):
            if (timeout := float(request.headers[header])) > 0:
                return min(upstream.max_wait, timeout * _PART_OF_TIMEOUT)
    return upstream.max_wait
