"""The listeners that both services use: gRPC with health checks and reflection, and HTTP."""

import asyncio
import os
import socket
import ssl
from collections.abc import Callable
from typing import Any

import grpc
from aiohttp import web
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection
from prometheus_client import CollectorRegistry, Metric, ProcessCollector
from prometheus_client.exposition import CONTENT_TYPE_LATEST, generate_latest
from prometheus_client.registry import Collector

from ldp_aimd._wire.codec import MAX_MESSAGE_BYTES
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_services.serving.address import Address

_UNTIL_STOPPED = 86400.0  # a grace period that `stop` cuts short
_GRPC_OPTIONS: list[tuple[str, Any]] = [
    ("grpc.so_reuseport", 0),  # otherwise two aggregators could share a port, and both grant everything
    ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
    # A fixed flow-control window bounds the memory taken by a peer that sends more than we read.
    ("grpc.http2.bdp_probe", 0),
    ("grpc.server_handshake_timeout_ms", 10_000),
    ("grpc.max_connection_idle_ms", 60_000),
    # Pings only clear away dead connections. Liveness rests on leases, since proxies answer pings.
    ("grpc.keepalive_time_ms", 30_000),
    ("grpc.keepalive_timeout_ms", 20_000),
    ("grpc.http2.ping_timeout_ms", 20_000),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.http2.min_ping_interval_without_data_ms", 1000),
    ("grpc.keepalive_permit_without_calls", 1),
]


class GrpcListener:
    """A gRPC server with health checks and reflection. Add services to `server`, then call `start`."""

    def __init__(self, *services: str) -> None:
        self.server = grpc.aio.server(options=_GRPC_OPTIONS)
        self._services = services
        self._health = health.aio.HealthServicer()
        health_pb2_grpc.add_HealthServicer_to_server(self._health, self.server)
        reflection.enable_server_reflection(
            [*services, health.SERVICE_NAME, reflection.SERVICE_NAME], self.server
        )

    async def start(self, address: Address, credentials: grpc.ServerCredentials | None = None) -> Address:
        address.check_free("--listen")
        try:
            if credentials is None:
                port = self.server.add_insecure_port(str(address))
            else:
                port = self.server.add_secure_port(str(address), credentials)
        except RuntimeError:
            raise InputError(f"cannot listen on {address}") from None
        for service in self._services:
            await self._health.set(service, health_pb2.HealthCheckResponse.SERVING)
        await self.server.start()
        return Address(address.host, port)

    async def stop_accepting(self) -> None:
        """Tell clients to connect elsewhere. Calls that are under way go on until `stop`."""
        await self._health.enter_graceful_shutdown()
        self._draining = asyncio.create_task(self.server.stop(_UNTIL_STOPPED))

    async def stop(self) -> None:
        """Stop serving. End the service's streams first, or this waits its whole grace period for them."""
        await self._health.enter_graceful_shutdown()
        await self.server.stop(1.0)


class _Scraped(Collector):
    """The metrics of one moment, which any thread may read."""

    def __init__(self, registry: CollectorRegistry) -> None:
        self._metrics = list(registry.collect())

    def collect(self) -> list[Metric]:
        return self._metrics


class HttpListener:
    """An HTTP server with /metrics, /healthz and /readyz. Add routes to `app`, then call `start`."""

    def __init__(
        self,
        registry: CollectorRegistry,
        unready: Callable[[], str | None],
        admits: Callable[[web.Request], bool] = lambda _: True,
    ) -> None:
        """`admits` says who may read the metrics. Anyone may ask the probes."""
        ProcessCollector(registry=registry)

        async def metrics(request: web.Request) -> web.Response:
            if not admits(request):
                text = "send a service token, as in Authorization: Bearer TOKEN\n"
                return web.Response(status=401, text=text, headers={"WWW-Authenticate": "Bearer"})
            # The text of a thousand teams takes a tenth of a second to write, and calls must not wait for it.
            body = await asyncio.to_thread(generate_latest, _Scraped(registry))
            return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})

        async def healthy(_: web.Request) -> web.Response:
            return web.Response(text="ok\n")

        async def ready(_: web.Request) -> web.Response:
            reason = unready()
            return web.Response(text=f"{reason or 'ok'}\n", status=503 if reason else 200)

        self.app = web.Application(client_max_size=MAX_MESSAGE_BYTES)
        self._accepting = True
        self.app.on_response_prepare.append(self._close_if_stopping)
        self.app.add_routes(
            [web.get("/metrics", metrics), web.get("/healthz", healthy), web.get("/readyz", ready)]
        )
        # A caller that hangs up while it waits for a permit must stop waiting.
        # Each connection may read, or unpack, twice `read_bufsize` before anything has admitted its request.
        self._runner = web.AppRunner(
            self.app, handler_cancellation=True, access_log=None, shutdown_timeout=1.0, read_bufsize=2**16
        )

    async def start(self, address: Address, context: ssl.SSLContext | None = None) -> Address:
        """Serve at an address. Call it again to serve at another too."""
        if not (earlier := len(self._runner.addresses)):
            await self._runner.setup()
        try:
            if address.host in ("0.0.0.0", "::") and socket.has_dualstack_ipv6():
                # Listen on IPv4 and IPv6, as gRPC does, because a cluster may probe over either.
                both = socket.create_server(("::", address.port), family=socket.AF_INET6, dualstack_ipv6=True)
                await web.SockSite(self._runner, both, ssl_context=context).start()
            else:
                await web.TCPSite(self._runner, address.host, address.port, ssl_context=context).start()
        except OSError as error:
            raise InputError(f"cannot listen on {address}: {os.strerror(error.errno or 0).lower()}") from None
        return Address(address.host, self._runner.addresses[earlier][1])

    async def stop_accepting(self) -> None:
        """Close the port. An open connection is still served, and is closed after its next answer."""
        self._accepting = False
        for site in self._runner.sites:
            await site.stop()

    async def _close_if_stopping(self, _: web.Request, response: web.StreamResponse) -> None:
        if not self._accepting:
            response.force_close()
            response.headers["Connection"] = "close"

    async def stop(self) -> None:
        await self._runner.cleanup()
