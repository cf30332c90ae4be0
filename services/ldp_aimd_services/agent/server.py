"""Runs the agent service: it opens its ports, joins its pools, and leaves when it is stopped."""

import asyncio
import signal
import time
from contextlib import AsyncExitStack

from aiohttp import web
from prometheus_client import CollectorRegistry

from ldp_aimd._session.metrics import export
from ldp_aimd._session.session import Session
from ldp_aimd._session.waiting import async_events
from ldp_aimd.v1.agent_pb2_grpc import add_AgentServiceServicer_to_server
from ldp_aimd_services.agent.envoy_api import EnvoyApi
from ldp_aimd_services.agent.grpc_api import SERVICE, GrpcApi
from ldp_aimd_services.agent.guard import Guard
from ldp_aimd_services.agent.http_api import HttpApi
from ldp_aimd_services.agent.proxy import Proxy
from ldp_aimd_services.agent.served import ServedAgents
from ldp_aimd_services.agent.watched import Watched
from ldp_aimd_services.config import AgentFile
from ldp_aimd_services.serving.listening import Address, GrpcListener, HttpListener, check_exposure, log
from ldp_aimd_services.serving.tls import grpc_credentials, http_context, read_certificates, read_context

# How long a stopping service waits for calls that wait for a permit or hold slots, which may never end. It
# fits in Kubernetes' default grace period of 30 s. Calls that the proxy has sent on are always waited for.
_DRAIN_SECONDS = 20.0


async def serve(
    file: AgentFile,
    aggregator: str,
    listen: Address,
    http: Address,
    insecure: bool,
    done: "asyncio.Future[None]",
) -> None:
    """Serve until `done` is resolved. If the agent fails first, raise its error."""
    agents, has_token = ServedAgents(file, aggregator), file.service_token_file is not None
    sessions = [agent.session for agent in agents.by_pool.values()]
    guard = Guard(file.service_token_file, http.host if http.loopback and not has_token else None)
    check_exposure([listen, http], insecure or has_token, "add service_token_file to the agent's file")
    listen.check_free("--listen")
    http.check_free("--http")
    context = credentials = None
    if tls := file.service_tls:
        files = [tls.cert, tls.key]
        context = http_context(Watched(lambda: read_context(tls), files, "certificates").value)
        credentials = grpc_credentials(Watched(lambda: read_certificates(tls), files, "certificates").value)
    elif has_token and not listen.loopback:
        log.warning(
            "the service's token crosses the network in the clear unless something else encrypts it; add "
            "[service_tls]"
        )

    def may_read_metrics(request: web.Request) -> bool:
        """An agent's demand, times the pool's price, is its weight."""
        return not guard.forbids(request.headers) and guard.admits(request.headers.get("Authorization", ""))

    async with AsyncExitStack() as stack:
        registry, proxy = CollectorRegistry(), None
        for session in sessions:
            export(session, registry)
        site = HttpListener(registry, agents.unready, may_read_metrics)
        HttpApi(agents, guard).add_to(site.app)
        if file.upstreams:
            proxy = Proxy(file.upstreams, agents, guard, file.release_after, registry)
            stack.push_async_callback(proxy.close)
            proxy.add_to(site.app)
        stack.push_async_callback(site.stop)
        places = [f"{'https' if context else 'http'}://{await site.start(http, context)}"]
        listener = GrpcListener(SERVICE)
        add_AgentServiceServicer_to_server(GrpcApi(agents, guard), listener.server)
        listener.server.add_generic_rpc_handlers([EnvoyApi(agents, guard).handler()])
        stack.push_async_callback(listener.stop)
        places.append(f"{await listener.start(listen, credentials)} (gRPC)")
        # The sessions close before the listeners do, so that watchers are told of their grant of 0.
        for session in sessions:
            stack.push_async_callback(asyncio.to_thread, session.close)
        if proxy:  # it settles its calls while the sessions are still open
            stack.push_async_callback(proxy.close)
        running = asyncio.create_task(_run_sessions(sessions, places))
        stack.callback(running.cancel)
        await asyncio.wait([running, done], return_when=asyncio.FIRST_COMPLETED)
        if running.done():
            running.result()
        if agents.busy() or (proxy and proxy.running):
            for each in site, listener:
                await each.stop_accepting()
            await _drain(agents, proxy)


async def _run_sessions(sessions: list[Session], places: list[str]) -> None:
    await asyncio.gather(*(asyncio.to_thread(session.start) for session in sessions))
    log.info("listening on %s", " and ".join(places))
    await asyncio.gather(*map(_until_it_fails, sessions))


async def _until_it_fails(session: Session) -> None:
    async for _ in async_events(session):
        pass
    if session.error is not None:
        raise session.error


async def _drain(agents: ServedAgents, proxy: Proxy | None) -> None:
    """Stay in the pools until the calls that are under way have ended, or until a second signal."""
    log.info("waiting for the calls that are under way; send the signal again to stop at once")
    deadline = time.monotonic() + _DRAIN_SECONDS
    hurried = asyncio.Event()
    for number in signal.SIGTERM, signal.SIGINT:
        asyncio.get_running_loop().add_signal_handler(number, hurried.set)
    while not hurried.is_set() and (
        (proxy and proxy.running) or (agents.busy() and time.monotonic() < deadline)
    ):
        await asyncio.sleep(0.05)
