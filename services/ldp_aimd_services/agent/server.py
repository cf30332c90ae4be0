"""Runs the agent service or the gateway: it opens its ports, joins its pools, and leaves when it is stopped.

The gateway is the agent service with a set of agents for each team, which a caller's token chooses.
"""

import asyncio
import gc
import sys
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
from ldp_aimd_services.agent.permits import MOST_OPEN
from ldp_aimd_services.agent.proxy import Proxy
from ldp_aimd_services.agent.room import Room
from ldp_aimd_services.agent.served import ServedAgent, ServedAgents, Way
from ldp_aimd_services.agent.source import ByTeam
from ldp_aimd_services.agent.watched import Watched
from ldp_aimd_services.serving.address import Address, check_encryption, check_exposure
from ldp_aimd_services.serving.listening import GrpcListener, HttpListener
from ldp_aimd_services.serving.logs import log
from ldp_aimd_services.serving.signals import finish_on_signal
from ldp_aimd_services.serving.tls import grpc_credentials, http_context, read_certificates, read_context

# How long a stopping service waits for calls that wait for a permit or hold slots, which may never end. It
# fits in Kubernetes' default grace period of 30 s. Calls that the proxy has sent on are always waited for.
_DRAIN_SECONDS = 20.0
# A large body is parsed on a thread, and the loop waits this long for the interpreter after each system call.
_SWITCH_SECONDS = 0.0005


class Service:
    """Use it on one event loop."""

    def __init__(self, files: ByTeam, aggregator: Way, http: Address, https: Address | None = None) -> None:
        """If `https` is given, it alone has the file's certificate."""
        self.registry, self._aggregator = CollectorRegistry(), aggregator
        self._http, self._https = http, https
        self._file = next(iter(files.values()))  # for what is the same in all
        self._guard, self._room = Guard(http.host if http.loopback else None), Room()
        self._teams: dict[str, ServedAgents] = {}
        self._proxy = Proxy(self._teams, self._guard, self._room, self._file.release_after, self.registry)
        self._agents: list[ServedAgent] = []  # also those that a reload has dropped, until their calls end
        self._closing: set[asyncio.Task[None]] = set()
        self._take(files)

    def check(self, files: ByTeam) -> None:
        for team in files.keys() & self._teams.keys():
            self._teams[team].check(files[team])

    def apply(self, files: ByTeam) -> None:
        """Switch to new files, or raise `InputError`. Running calls go on as they began."""
        self.check(files)
        before = set(self._in_use())
        for agent in self._take(files):
            agent.session.begin(is_quota="" not in files)
        for agent in before.difference(self._in_use()):
            self._closing.add(closing := asyncio.create_task(self._close_when_idle(agent)))
            closing.add_done_callback(self._closing.discard)

    async def run(
        self, listen: Address | None, insecure: bool, mesh: bool, done: "asyncio.Future[None]"
    ) -> None:
        """Serve until `done` is resolved. If an agent fails first, raise its error."""
        addresses, guarded = [listen, self._http], insecure or self._guard.active
        check_exposure([*addresses, self._https], guarded, "add service_token_file to the agent's file")
        table = "[service_tls]" if "" in self._teams else "[gateway.service_tls]"
        check_encryption(
            addresses, insecure or mesh or bool(self._file.service_tls and not self._https), table
        )
        sys.setswitchinterval(_SWITCH_SECONDS)
        async with AsyncExitStack() as stack:
            self._proxy.start()
            stack.push_async_callback(self._proxy.close)
            listeners, places = await self._listen(stack, listen)
            # The sessions close before the listeners do, so that watchers are told of their grant of 0.
            stack.push_async_callback(self._close_sessions)
            stack.push_async_callback(self._proxy.close)  # it settles its calls while the sessions are open
            gc.freeze()  # or each full collection would go through all modules and prices
            running = asyncio.create_task(
                _run_sessions([each.session for each in self._agents], places, "" in self._teams)
            )
            stack.callback(running.cancel)
            await asyncio.wait([running, done], return_when=asyncio.FIRST_COMPLETED)
            if running.done():
                running.result()
            if self._proxy.running or self._busy():
                for each in listeners:
                    await each.stop_accepting()
                await self._drain()

    def _take(self, files: ByTeam) -> list[ServedAgent]:
        """Return the agents that are new."""
        for team, file in files.items():
            if team in self._teams:
                self._teams[team].apply(file)
            else:
                room = Room(self._room) if team else self._room
                self._teams[team] = ServedAgents(file, self._aggregator, room)
            # All teams' open permits together must stay within what the aggregator allows one process.
            self._teams[team].permits.most = min(MOST_OPEN, 4 * MOST_OPEN // len(files))
        self._guard.use({team: path for team, file in files.items() if (path := file.service_token_file)})
        for team in self._teams.keys() - files.keys():
            del self._teams[team]
        self._proxy.use(next(iter(files.values())).upstreams)
        known = set(self._agents)
        self._agents += (new := [agent for agent in self._in_use() if agent not in known])
        for agent in new:
            export(agent.session, self.registry)
        return new

    def _in_use(self) -> list[ServedAgent]:
        return [agent for team in self._teams.values() for agent in team.by_pool.values()]

    async def _listen(
        self, stack: AsyncExitStack, listen: Address | None
    ) -> tuple[list[HttpListener | GrpcListener], list[str]]:
        """Return the listeners, and their addresses as the log names them."""
        http, guard = self._http, self._guard
        if listen:
            listen.check_free("--listen")
        http.check_free("--http")
        context = credentials = None
        if tls := self._file.service_tls:
            files = [tls.cert, tls.key]
            context = http_context(Watched(lambda: read_context(tls), files, "certificates").value)
            credentials = grpc_credentials(
                Watched(lambda: read_certificates(tls), files, "certificates").value
            )
        site = HttpListener(self.registry, self._unready, self._may_read_metrics)
        HttpApi(self._teams, guard).add_to(site.app)
        self._proxy.add_to(site.app)
        stack.push_async_callback(site.stop)
        places = []
        if self._https:
            places.append(f"https://{await site.start(self._https, context)}")
            context = credentials = None
        places.append(f"{'https' if context else 'http'}://{await site.start(http, context)}")
        listeners: list[HttpListener | GrpcListener] = [site]
        if listen:
            listener, agents = GrpcListener(SERVICE), self._teams[""]
            add_AgentServiceServicer_to_server(GrpcApi(agents, guard), listener.server)
            listener.server.add_generic_rpc_handlers([EnvoyApi(agents, guard).handler()])
            listeners.append(listener)
            stack.push_async_callback(listener.stop)
            places.append(f"{await listener.start(listen, credentials)} (gRPC)")
        return listeners, places

    def _may_read_metrics(self, request: web.Request) -> bool:
        """An agent's demand, times the pool's price, is its weight. A gateway's teams have none to hide."""
        admitted = "" not in self._teams or self._guard.admits(request.headers.get("Authorization", ""))
        return admitted and not self._guard.forbids(request.headers)

    def _unready(self) -> str | None:
        """The service is ready while any of its pools can be used, since it is the only way to that pool."""
        causes = [agent.unready() for agent in self._in_use()]
        return causes[0] if all(causes) else None

    def _busy(self) -> bool:
        return bool(self._room.calls) or any(agent.busy for agent in self._agents)

    async def _drain(self) -> None:
        """Stay in the pools until the calls that are under way have ended, or until a second signal."""
        log.info("waiting for the calls that are under way; send the signal again to stop at once")
        deadline, hurried = time.monotonic() + _DRAIN_SECONDS, finish_on_signal()
        while not hurried.done() and (self._proxy.running or (self._busy() and time.monotonic() < deadline)):
            await asyncio.sleep(0.05)

    async def _close_when_idle(self, agent: ServedAgent) -> None:
        while True:  # it waits at least once, for a call whose body is being parsed
            agent.turn_away()
            await asyncio.sleep(1)
            if not (agent.busy or agent.unsettled()):
                break
        await asyncio.to_thread(agent.session.close)
        self._agents.remove(agent)

    async def _close_sessions(self) -> None:
        await asyncio.gather(*(asyncio.to_thread(agent.session.close) for agent in self._agents))


async def _run_sessions(sessions: list[Session], places: list[str], waits: bool) -> None:
    """The agent service `waits` for the aggregator's first answers, so that a refusal is its only message."""
    for session in sessions:
        session.logs_failure = False
    if waits:
        await asyncio.gather(*(asyncio.to_thread(session.start) for session in sessions))
    else:
        for session in sessions:
            session.begin(is_quota=True)
    log.info("listening on %s", " and ".join(places))
    await asyncio.gather(*map(_until_it_fails, sessions), asyncio.Event().wait())


async def _until_it_fails(session: Session) -> None:
    async for _ in async_events(session):
        pass
    if session.error is not None:
        raise session.error
