"""The proxy: it forwards a vendor's API under /proxy/NAME, and makes each call wait for its pools.

A request's body is read whole, since the model and the size of the prompt are in it. An answer is passed on
piece by piece, and is read from the vendor only as fast as the caller takes it. No prompt, answer or key
is logged, and none is kept after its call.

Each call talks to its vendor in a task of its own, which may outlive the caller's connection: the bill is at
the end of the answer.
"""

import asyncio
import contextlib
import functools
import io
import os
from collections.abc import Awaitable, Callable, Iterator, Mapping

import aiohttp
from aiohttp import web
from multidict import CIMultiDict
from prometheus_client import CollectorRegistry, Counter, Gauge
from yarl import URL

from ldp_aimd._llm import vendors
from ldp_aimd._llm.meter import PRIORITY_HEADER, Call, Meter, read_priority
from ldp_aimd._llm.request import MAX_BODY_BYTES
from ldp_aimd._llm.routes import Routes
from ldp_aimd._llm.usage import Usage, library
from ldp_aimd_core.model.error_text import choices, quoted
from ldp_aimd_core.model.errors import Error, InputError, NoPermitError
from ldp_aimd_services.agent.calls import Refusal
from ldp_aimd_services.agent.forwarding import Forwarding, passed_on
from ldp_aimd_services.agent.guard import Guard
from ldp_aimd_services.agent.served import ServedAgents
from ldp_aimd_services.config.upstreams import Upstream

_CONNECT_SECONDS = 10.0
_PRICES_URL = "LDP_AIMD_PRICES_URL"
# For the bodies of all calls that wait. Each may take half of what the others leave, so small ones still fit.
_WAITING_BYTES = 2 * MAX_BODY_BYTES
# The SDKs state their own timeout. A call gives up just before it, so that its caller learns the cause.
_TIMEOUT_HEADERS, _PART_OF_TIMEOUT = ("x-stainless-read-timeout", "x-stainless-timeout"), 0.9
_UPSTREAM_ERRORS = (aiohttp.ClientError, TimeoutError)
_NEVER_SENT = (aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError, aiohttp.ClientHttpProxyError)


class _Refused(Exception):
    """The proxy answers this request itself, with an error."""

    def __init__(self, status: int, message: str, headers: Mapping[str, str] | None = None) -> None:
        self.status, self.message, self.headers = status, message, headers


class Proxy:
    """Serves all upstreams. `idle_limit` ends a call when its vendor or its caller stalls for that long."""

    def __init__(
        self,
        upstreams: Mapping[str, Upstream],
        agents: ServedAgents,
        guard: Guard,
        idle_limit: float,
        registry: CollectorRegistry,
    ) -> None:
        self._upstreams, self._agents, self._guard, self._idle_limit = upstreams, agents, guard, idle_limit
        self._metrics = _Metrics(registry)
        self._forwarding = {name: Forwarding(upstream, guard) for name, upstream in upstreams.items()}
        self._meters = {name: self._meter(name, upstream) for name, upstream in upstreams.items()}
        self._exchanges: set[asyncio.Task[web.StreamResponse]] = set()
        self._waiting_room = _WaitingRoom()
        self._updates = contextlib.ExitStack()
        if url := os.environ.get(_PRICES_URL):
            self._updates.enter_context(library().UpdatePrices(url=url))
        self._metrics.running.set_function(lambda: self.running)
        self._client = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0),  # the pools are the limit
            timeout=aiohttp.ClientTimeout(total=None, connect=_CONNECT_SECONDS, sock_read=idle_limit),
            cookie_jar=aiohttp.DummyCookieJar(),
            skip_auto_headers=("User-Agent", "Content-Type", "Accept"),
            max_field_size=2**16,
        )

    @property
    def running(self) -> int:
        """The calls that have been let through and have not ended."""
        return len(self._exchanges)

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

    def _meter(self, name: str, upstream: Upstream) -> Meter:
        by_pool = self._agents.by_pool
        routes = {
            pattern: [by_pool[pool].calls for pool in pools] for pattern, pools in upstream.models.items()
        }
        return Meter(Routes(routes), upstream.counting, functools.partial(self._metrics.record, name))

    async def _handle(self, request: web.Request) -> web.StreamResponse:
        name = request.match_info["upstream"]
        upstream = self._upstreams.get(name)
        try:
            if cause := self._guard.forbids(request.headers):
                raise _Refused(403, cause)
            if upstream is None:
                known = "" if self._guard.active else choices(name, self._upstreams)
                raise _Refused(404, f"the agent's file has no upstream {quoted(name)}{known}")
            return await self._forward(request, name)
        except InputError as error:
            return self._refuse(name, _Refused(400, str(error)))
        except Error as error:
            return self._refuse(name, _Refused(503, str(error)))
        except _Refused as refused:
            return self._refuse(name, refused)

    def _refuse(self, name: str, refused: _Refused) -> web.Response:
        if upstream := self._upstreams.get(name):
            self._metrics.answered(name, "proxy", refused.status)
        vendor = (upstream and upstream.counting.vendor) or "usage"
        body = vendors.error_body(vendor, refused.status, refused.message)
        return web.json_response(body, status=refused.status, headers=refused.headers)

    async def _forward(self, request: web.Request, name: str) -> web.StreamResponse:
        forwarding = self._forwarding[name]
        path, _, query = request.rel_url.raw_path_qs.partition("?")
        if (headers := forwarding.headers(request.headers, query)) is None:
            raise _Refused(401, forwarding.how_to_authenticate(), {"WWW-Authenticate": "Bearer"})
        if request.headers.get("Upgrade", "").lower() == "websocket":  # on a 426, clients fall back to HTTP
            raise _Refused(426, "the proxy does not forward WebSockets; use HTTP")
        url = forwarding.url("/" + "".join(path.split("/", 3)[3:]), query)
        priority = read_priority(request.headers.get(PRIORITY_HEADER), 0)
        with self._waiting_room.place() as make_room:
            call, body = self._meters[name].open(
                request.method,
                forwarding.origin,
                url.path,
                request.headers,
                await _read_body(request, make_room),
            )
            for agent in self._agents.by_pool.values():
                await agent.calls.started()
            try:
                await call.admit_async(
                    _longest_wait(request, self._upstreams[name]), priority, request.remote or ""
                )
            except NoPermitError as error:
                raise self._over_quota(error) from None
        sending = functools.partial(self._send, call, name, request.method, url, headers, body)
        self._exchanges.add(exchange := asyncio.create_task(self._exchange(call, name, request, sending)))
        exchange.add_done_callback(self._exchanges.discard)
        exchange.add_done_callback(lambda _: call.close())  # in case it is cancelled before it starts
        del body, sending  # a stream may stay open for minutes
        try:
            return await asyncio.shield(exchange)
        except asyncio.CancelledError:  # the caller has hung up
            if not call.reads_on:
                exchange.cancel()
            raise

    async def _exchange(
        self,
        call: Call,
        name: str,
        request: web.Request,
        sending: Callable[[], Awaitable[aiohttp.ClientResponse]],
    ) -> web.StreamResponse:
        try:
            answer = await sending()
            del sending
            async with answer:
                return await self._relay(call, name, request, answer)
        except _Refused as refused:
            return self._refuse(name, refused)
        finally:
            call.close()

    def _over_quota(self, error: NoPermitError) -> _Refused:
        refusal = Refusal.of(error)
        headers = self._agents.by_pool[error.pool].calls.headers(refusal) | {
            "x-ldp-aimd-reason": refusal.reason
        }
        if error.reason in ("exhausted", "too_large"):
            headers["x-should-retry"] = "false"
        return _Refused(429, f"pool {error.pool}: {refusal.message}", headers)

    async def _send(
        self, call: Call, name: str, method: str, url: URL, headers: CIMultiDict[str], body: bytes
    ) -> aiohttp.ClientResponse:
        proxy = self._forwarding[name].outbound_proxy
        # aiohttp writes a large `bytes` in one piece, which would hold up the other calls.
        data = io.BytesIO(body) if len(body) > 2**20 else body or None
        try:
            return await self._client.request(
                method, url, headers=headers, data=data, allow_redirects=False, proxy=proxy
            )
        except _UPSTREAM_ERRORS as error:
            if isinstance(error, _NEVER_SENT):
                call.unsent()
            raise self._no_answer(name, error) from None

    async def _relay(
        self, call: Call, name: str, request: web.Request, answer: aiohttp.ClientResponse
    ) -> web.StreamResponse:
        call.answered(answer.status, answer.headers)
        self._metrics.answered(name, "vendor", answer.status)
        headers, content = passed_on(answer.headers), answer.content
        if content.is_eof():  # all of it has arrived, so it can leave in one write
            body = call.feed(await answer.read()) + call.finish()
            return web.Response(status=answer.status, headers=headers, body=body)
        response = web.StreamResponse(status=answer.status, headers=headers)
        try:
            listens = await self._write(request, response, b"")
            while (listens or call.reads_on) and (chunk := await content.readany()):
                passed = call.feed(chunk)
                listens = listens and await self._write(request, response, passed)
            rest = call.finish()
            if listens:
                await self._write(request, response, rest)
        except (*_UPSTREAM_ERRORS, ConnectionError):
            _break_off(request)
        return response

    async def _write(self, request: web.Request, response: web.StreamResponse, data: bytes) -> bool:
        """Return whether the caller still listens."""
        try:
            async with asyncio.timeout(self._idle_limit):
                await response.prepare(request)
                if data:
                    await response.write(data)
        except (ConnectionError, TimeoutError):
            _break_off(request)
            return False
        return True

    def _no_answer(self, name: str, error: Exception) -> _Refused:
        # aiohttp's own messages may quote the URL, and its query may hold a key.
        cause = type(error).__name__
        if isinstance(error, aiohttp.ClientSSLError):
            cause = "its TLS certificate or handshake is not valid"
        elif isinstance(error, TimeoutError):
            cause = "it timed out"
        elif isinstance(error, OSError) and error.errno:
            cause = os.strerror(error.errno).lower() if error.errno > 0 else "its host is unknown"
        self._meters[name].warn_once(message := f"upstream {name} gave no answer: {cause}")
        return _Refused(504 if isinstance(error, TimeoutError) else 502, message)


class _Metrics:
    """The labels come from the agent's file, so callers cannot add to them."""

    def __init__(self, registry: CollectorRegistry) -> None:
        def counter(name: str, text: str, *labels: str) -> Callable[..., Counter]:
            family = Counter(f"ldp_aimd_proxy_{name}", text, ["upstream", *labels], registry=registry)
            return functools.cache(family.labels)

        self._answers = counter(
            "answers", "Answers, by whether the vendor or the proxy gave them.", "by", "code"
        )
        self._tokens = counter("tokens", "Tokens used. Input includes the cache's tokens.", "models", "kind")
        self._usd = counter("usd", "Dollars spent by calls that pass a pool with usd.", "models")
        self.running = Gauge(
            "ldp_aimd_proxy_running_calls", "Calls that are at a vendor now.", registry=registry
        )

    def answered(self, upstream: str, by: str, status: int) -> None:
        self._answers(upstream, by, status).inc()

    def record(self, upstream: str, pattern: str, usage: Usage, dollars: float) -> None:
        for kind in "input", "output", "cache_read", "cache_write":
            if tokens := getattr(usage, kind):
                self._tokens(upstream, pattern, kind).inc(tokens)
        if dollars:
            self._usd(upstream, pattern).inc(dollars)


class _WaitingRoom:
    """Bounds the memory that the bodies of waiting calls take together."""

    def __init__(self) -> None:
        self._taken = 0

    @contextlib.contextmanager
    def place(self) -> Iterator[Callable[[int], None]]:
        """Yield a function that makes room for more bytes of one body."""
        own = 0

        def make_room(size: int) -> None:
            nonlocal own
            own += size
            self._taken += size
            if own > _WAITING_BYTES - self._taken:
                message = f"the bodies of waiting calls fill the proxy's {_WAITING_BYTES >> 20} MiB"
                raise _Refused(429, message, {"Retry-After": "1"})

        try:
            yield make_room
        finally:
            self._taken -= own


def _break_off(request: web.Request) -> None:
    """The status has been sent. Only a broken connection tells the caller that the rest is missing."""
    if request.transport:
        request.transport.abort()


async def _read_body(request: web.Request, make_room: Callable[[int], None]) -> bytes:
    """aiohttp's own `read` has the limit of /v1, and keeps the body for as long as the request lives."""
    body = io.BytesIO()
    try:
        while max(body.tell(), request.content_length or 0) <= MAX_BODY_BYTES:
            if not (chunk := await request.content.readany()):
                return body.getvalue()
            body.write(chunk)
            if body.tell() <= MAX_BODY_BYTES:
                make_room(len(chunk))
    except (web.RequestPayloadError, ConnectionError):
        raise InputError("the request's body cannot be read") from None
    raise _Refused(413, f"the body is larger than the proxy's limit of {MAX_BODY_BYTES >> 20} MiB")


def _longest_wait(request: web.Request, upstream: Upstream) -> float:
    for header in _TIMEOUT_HEADERS:
        with contextlib.suppress(KeyError, ValueError):
            if (timeout := float(request.headers[header])) > 0:
                return min(upstream.max_wait, timeout * _PART_OF_TIMEOUT)
    return upstream.max_wait
