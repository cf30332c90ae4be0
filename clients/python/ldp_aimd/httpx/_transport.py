"""Transports that reserve for each request, pass it on, and settle from its answer."""

import asyncio
import contextlib
import copy
import functools
import math
import threading
from collections.abc import AsyncIterator, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

import httpx2

from ldp_aimd._agent import Agent, AsyncAgent
from ldp_aimd._client import AgentClient, AsyncAgentClient
from ldp_aimd._gate.permits import check_wait
from ldp_aimd._gate.pool import Pool
from ldp_aimd._llm import vendors
from ldp_aimd._llm.charges import Counting
from ldp_aimd._llm.forecast import FIRST_GUESS
from ldp_aimd._llm.meter import PRIORITY_HEADER, Call, Meter, read_priority
from ldp_aimd._llm.prices import read_prices
from ldp_aimd._llm.request import MAX_BODY_BYTES
from ldp_aimd._llm.routes import Routes
from ldp_aimd._llm.vendors import Vendor
from ldp_aimd.httpx._libraries import cover_proxies, default_client, library_of
from ldp_aimd_core.agents.checks import check_quantity
from ldp_aimd_core.model.error_text import at, choices, quoted
from ldp_aimd_core.model.errors import InputError, NoPermitError

AnyAgent = Agent | AgentClient | AsyncAgent | AsyncAgentClient
Agents = AnyAgent | Sequence[AnyAgent]


class _BaseTransport:
    """What the two transports share, which is everything that does not wait."""

    _client_name: str

    def __init__(
        self,
        agent: Agents | Mapping[str, Agents],
        transport: Any = None,
        *,
        max_tokens: int = FIRST_GUESS,
        vendor: Vendor | None = None,
        priority: float = 0,
        prices: Mapping[str, Mapping[str, float] | str] | None = None,
        output_weight: float = 1,
    ) -> None:
        """Wrap a transport.

        Args:
            agent: A started agent of a quota pool, or a client of an agent service. It is left open. Give
                a list if a call must pass several pools, or a mapping from patterns of model names to either.
            transport: What sends the requests. The default has the SDKs' connection limits, and uses the
                environment's proxy.
            max_tokens: The output to expect of a call until the first answers have shown how long they are.
            vendor: How calls are counted: "openai", "azure", "anthropic", "bedrock" or "usage". By default
                it is told from each request's address, and is "usage" for an unknown one.
            priority: The priority of calls that have no header `x-ldp-aimd-priority`.
            prices: Dollars for a million tokens, by pattern, as in {"my-*": {"input": 1, "output": 4}}, or
                the name of a listed model whose price applies.
            output_weight: How many `tokens` an output token counts for, as some models of Bedrock require.
        """
        check_wait(None, priority)
        if vendor is not None and vendor not in vendors.VENDORS:
            raise InputError(f"vendor: {quoted(vendor)} is unknown{choices(str(vendor), vendors.VENDORS)}")
        with at("prices"):
            own_prices = read_prices(prices or {})
        with at("max_tokens"):
            expected_output = check_quantity(max_tokens)
        with at("output_weight"):
            counting = Counting(vendor, expected_output, check_quantity(output_weight, 1), prices=own_prices)
        self._meter, self._priority, self._transport = (
            Meter(self._routes(agent), counting),
            priority,
            transport,
        )
        self._defaults: dict[Any, Any] = {}  # a client of each library that has sent us a request
        self._opening = threading.Lock()
        cover_proxies(_BaseTransport, self._client_name)

    def _routes(self, given: Agents | Mapping[str, Agents]) -> Routes:
        pool_of = functools.cache(self._pool)  # an agent on several routes is one pool
        routes = {}
        for pattern, agents in (given if isinstance(given, Mapping) else {"*": given}).items():
            listed = list(agents) if isinstance(agents, list | tuple) else [agents]
            if not isinstance(pattern, str) or not all(isinstance(each, AnyAgent) for each in listed):
                raise InputError("agent: must be an agent or a client, a list of them, or those by model")
            routes[pattern] = [pool_of(each) for each in dict.fromkeys(listed)]
        return Routes(routes)

    def _pool(self, agent: AnyAgent) -> Pool:
        if self._client_name == "Client" and not isinstance(agent, Agent | AgentClient):
            raise InputError(
                "agent: must be an Agent or an AgentClient; their async twins take AsyncQuotaTransport"
            )
        if isinstance(agent, Agent | AsyncAgent):
            return agent._gate
        return agent._stub

    def _sending_through(self, transport: Any) -> Self:
        twin = copy.copy(self)
        twin._transport = transport
        return twin

    def _sender(self, request: Any) -> Any:
        if self._transport is not None:
            return self._transport
        if (library := library_of(request)) not in self._defaults:
            with self._opening:
                if library not in self._defaults:
                    self._defaults[library] = default_client(library, self._client_name)
        return self._defaults[library]._transport_for_url(request.url)

    def _open(self, request: Any, body: bytes) -> "_Exchange":
        url, library = request.url, library_of(request)
        priority = read_priority(request.headers.get(PRIORITY_HEADER), self._priority)
        call, sent = self._meter.open(
            request.method, f"{url.scheme}://{url.host}", url.path, request.headers, body
        )
        if request.method != "POST":  # a listing or a download calls no model
            call.pools = ()
        # Amazon's signature may cover our header, and then it has to stay.
        unsigned = PRIORITY_HEADER in request.headers and "x-amz-date" not in request.headers
        if sent is not body or unsigned:
            dropped = (
                PRIORITY_HEADER,
                *(("content-length", "transfer-encoding") if sent is not body else ()),
            )
            headers = [(key, value) for key, value in request.headers.multi_items() if key not in dropped]
            content = {"stream": request.stream} if sent is body else {"content": sent}
            request = library.Request(
                request.method, url, headers=headers, extensions=request.extensions, **content
            )
        return _Exchange(call, request, priority)


class QuotaTransport(_BaseTransport, httpx2.BaseTransport):
    """For `Client(transport=...)` of `httpx2` or `httpx`.

    Each POST waits for its permits, for as long as the client's pool timeout.
    """

    _client_name = "Client"

    def handle_request(self, request: Any) -> Any:
        try:
            exchange = self._open(request, request.read() if _is_worth_reading(request) else b"")
        except InputError as error:
            return _own_answer(request, 400, str(error))
        try:
            exchange.call.admit(exchange.timeout, exchange.priority)
        except (TimeoutError, ConnectionError, InputError) as error:
            return exchange.refused(error)
        with exchange.sending():
            response = self._sender(request).handle_request(exchange.request)
            if not response.is_success:
                response.read()
            return exchange.answered(response)

    def close(self) -> None:
        self._meter.close()
        for each in filter(None, [self._transport, *self._defaults.values()]):
            each.close()
        self._defaults.clear()


class AsyncQuotaTransport(_BaseTransport, httpx2.AsyncBaseTransport):
    """`QuotaTransport` for an `AsyncClient`. It takes blocking agents too, so one agent can serve both."""

    _client_name = "AsyncClient"

    async def handle_async_request(self, request: Any) -> Any:
        try:
            exchange = self._open(request, await request.aread() if _is_worth_reading(request) else b"")
        except InputError as error:
            return _own_answer(request, 400, str(error))
        try:
            await exchange.call.admit_async(exchange.timeout, exchange.priority)
        except (TimeoutError, ConnectionError, InputError) as error:
            return exchange.refused(error)
        with exchange.sending():
            response = await self._sender(request).handle_async_request(exchange.request)
            if not response.is_success:
                await response.aread()
            return exchange.answered(response)

    async def aclose(self) -> None:
        self._meter.close()
        for each in filter(None, [self._transport, *self._defaults.values()]):
            await each.aclose()
        self._defaults.clear()


class _Exchange:
    """One call, with its request in httpx's form."""

    def __init__(self, call: Call, request: Any, priority: float) -> None:
        self.call, self.request, self.priority = call, request, priority
        self.timeout: float | None = request.extensions.get("timeout", {}).get("pool")
        self._library = library_of(request)

    def refused(self, error: Exception) -> Any:
        if isinstance(error, InputError):
            return _own_answer(self.request, 400, str(error), self.call.vendor)
        if not isinstance(error, NoPermitError):
            return _own_answer(self.request, 503, str(error), self.call.vendor)
        response = _own_answer(self.request, 429, str(error), self.call.vendor)
        if error.reason != "too_large" and (error.retry_after or error.reason != "exhausted"):
            response.headers["retry-after"] = str(max(math.ceil(error.retry_after), 1))
        if error.reason in ("exhausted", "too_large"):
            response.headers["x-should-retry"] = "false"
        return response

    @contextlib.contextmanager
    def sending(self) -> Iterator[None]:
        library = self._library
        try:
            yield
        except (library.ConnectError, library.ConnectTimeout, library.PoolTimeout, library.ProxyError):
            self.call.unsent()
            raise
        except BaseException:
            self.call.close()
            raise

    def answered(self, response: Any) -> Any:
        self.call.answered(response.status_code, response.headers)
        if not response.is_success:
            # An SDK closes a 429 unread before it retries, and only the body says what the 429 is about.
            self.call.feed(response.content)
            self.call.close()
            return self._with_body(response, self._library.ByteStream(response.content))
        return self._with_body(response, _body_class(self._library)(response, self.call))

    def _with_body(self, response: Any, stream: Any) -> Any:
        # The usage is read from the decoded answer, so that is what goes on.
        rewritten = "content-encoding" in response.headers or self.call.request.hides_usage
        stale = ("content-encoding", "content-length") if rewritten else ()
        headers = [(key, value) for key, value in response.headers.multi_items() if key not in stale]
        return self._library.Response(
            response.status_code, headers=headers, stream=stream, extensions=response.extensions
        )


class _Body:
    """An answer's body, which is read for its usage on the way.

    If the caller closes it early and the call reads on, a thread or a task reads the rest.
    """

    _tasks: ClassVar[set[asyncio.Task[Any]]] = set()  # an event loop does not keep its tasks alive

    def __init__(self, response: Any, call: Call) -> None:
        self._response, self._call = response, call
        self._chunks: Any = None  # a response can be iterated only once
        self._reading: asyncio.Task[Exception | None] | None = None
        self._pieces: asyncio.Queue[bytes | None] = asyncio.Queue()
        self._closed = False

    def __iter__(self) -> Iterator[bytes]:
        self._chunks = self._chunks or self._response.iter_bytes()
        with self._settling():
            yield from map(self._call.feed, self._chunks)
            rest = self._call.finish()
        yield rest

    async def __aiter__(self) -> AsyncIterator[bytes]:
        reading = self._read_ahead()
        while (piece := await self._pieces.get()) is not None:
            yield piece
        if (error := reading.result()) is not None:
            raise error

    def close(self) -> None:
        if self._is_first_close():
            if self._call.reads_on:
                threading.Thread(target=self._finish, name="ldp-aimd answer", daemon=True).start()
            else:
                self._finish()

    async def aclose(self) -> None:
        if self._is_first_close():
            reading = self._read_ahead()
            if not self._call.reads_on:
                reading.cancel()
                self._call.close()
                await asyncio.wait([reading])
                await self._response.aclose()

    def __del__(self) -> None:
        """A caller may drop an answer without closing it, and its slot must not stay taken."""
        self._call.close()

    def _is_first_close(self) -> bool:
        was_closed, self._closed = self._closed, True
        return not was_closed

    @contextlib.contextmanager
    def _settling(self) -> Iterator[None]:
        """Settle when the answer ends or breaks, but leave one that the caller has left to `close`."""
        try:
            yield
        except GeneratorExit:
            raise
        except BaseException:
            self._call.close()
            raise
        self._call.close()

    def _finish(self) -> None:
        if self._call.reads_on:
            with contextlib.suppress(Exception):  # nobody is left to tell, and the call has been settled
                for _ in self:
                    pass
        self._call.close()
        self._response.close()

    def _read_ahead(self) -> "asyncio.Task[Exception | None]":
        """Read in a task. A caller that breaks out of an async stream closes it only when it is collected."""
        if self._reading is None:
            self._tasks.add(task := asyncio.create_task(self._read_all()))
            task.add_done_callback(self._tasks.discard)
            task.add_done_callback(lambda _: self._pieces.put_nowait(None))
            self._reading = task
        return self._reading

    async def _read_all(self) -> Exception | None:
        """Return any error, since nobody may be left to raise it to."""
        try:
            async for chunk in self._response.aiter_bytes():
                self._pieces.put_nowait(self._call.feed(chunk))
            self._pieces.put_nowait(self._call.finish())
        except Exception as error:
            return error
        finally:
            self._call.close()
            await self._response.aclose()
        return None


@functools.cache
def _body_class(library: Any) -> type[_Body]:
    return type("Body", (_Body, library.SyncByteStream, library.AsyncByteStream), {})


def _is_worth_reading(request: Any) -> bool:
    """An upload of a large file is left to stream. A form of sound or pictures is read for its model."""
    size = request.headers.get("content-length", "")
    return request.method == "POST" and size.isdecimal() and int(size) <= MAX_BODY_BYTES


def _own_answer(request: Any, status: int, message: str, vendor: Vendor = "usage") -> Any:
    """The SDKs hide an exception behind "Connection error", but they show an answer's message.

    The call has waited its time already, so they are told not to retry.
    """
    body = vendors.error_body(vendor, status, message)
    return library_of(request).Response(status, headers={"x-should-retry": "false"}, json=body)
