"""The aggregator process: one driver for each pool, the listeners, and reloads of the settings."""

import asyncio
import math
import socket
from collections.abc import Callable, Mapping
from dataclasses import replace

from prometheus_client import CollectorRegistry, Histogram

from ldp_aimd._wire import codec, queue_codec
from ldp_aimd._wire.connection import STANDBY
from ldp_aimd.v1.operator_pb2_grpc import add_OperatorServiceServicer_to_server
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_core.model.pool_spec import PoolSpec
from ldp_aimd_core.model.stored import StoredPool
from ldp_aimd_services.aggregator.access import Access
from ldp_aimd_services.aggregator.campaign import Campaign
from ldp_aimd_services.aggregator.doorway import Doorway
from ldp_aimd_services.aggregator.driver import RootDriver
from ldp_aimd_services.aggregator.metrics import STEP_BUCKETS, AggregatorMetrics
from ldp_aimd_services.aggregator.operator_api import SERVICE as OPERATOR_SERVICE
from ldp_aimd_services.aggregator.operator_api import OperatorApi
from ldp_aimd_services.aggregator.participate import Participants
from ldp_aimd_services.aggregator.queue_driver import QueueDriver, QuotaDriver
from ldp_aimd_services.aggregator.queue_streams import QueueStreams
from ldp_aimd_services.aggregator.relay_driver import RelayDriver
from ldp_aimd_services.aggregator.served_pool import ServedPool, Surroundings, log
from ldp_aimd_services.aggregator.settings import (
    Settings,
    check_keeps_devices,
    check_keeps_spending,
    check_no_budget_is_divided,
)
from ldp_aimd_services.aggregator.state import StateWriter
from ldp_aimd_services.aggregator.status import status_routes
from ldp_aimd_services.config import PoolsFile
from ldp_aimd_services.serving.address import Address, check_encryption, check_exposure
from ldp_aimd_services.serving.listening import GrpcListener, HttpListener
from ldp_aimd_services.serving.reloads import Reloads
from ldp_aimd_services.serving.tls import grpc_credentials
from ldp_aimd_services.store.store import Store, StoreError

_STORE_SECONDS = 2.0  # the wait for the store at a start and a stop, and between attempts to read it


class Aggregator:
    """Serves the pools of one file, or relays them if `upstream` is given. Use it on one event loop."""

    def __init__(
        self,
        settings: Settings,
        *,
        upstream: str | None = None,
        insecure: bool = False,
        mesh: bool = False,
        keep_trying: bool = False,
        campaign: Campaign | None = None,
        store: Store | None = None,
        default_store: Callable[[PoolsFile], Store | None] | None = None,
        root: type[RootDriver] = RootDriver,
    ) -> None:
        """Without a `store`, `default_store` is asked for one at the start and at each reload."""
        self.settings = settings
        self.drivers: dict[str, ServedPool] = {}
        self.queue: QueueDriver | None = None  # of all quota pools, while it leads
        self._default_store = default_store or (lambda _: None)
        self._use_store(store or self._default_store(settings.file))
        self._loading: asyncio.Task[None] | None = None
        self.doorway = Doorway(self.drivers, Access(settings), self._leads, upstream)
        self.queue_streams = QueueStreams(self.doorway, lambda: self.queue)
        self._streams = Participants(self.doorway, lambda: self.state), self.queue_streams
        self.campaign = campaign
        self._keep_trying, self._serving = keep_trying, False
        self.address: Address | None = None
        self.http_address: Address | None = None
        # The owner calls `stop` when this resolves. It holds an error if a relay was refused for good.
        self.done: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._upstream = upstream
        self._insecure, self.trusts_the_network = insecure, insecure or mesh
        self._root = root
        self._held_until: dict[str, float] = {}  # when the last lease of each closed pool ends
        registry = CollectorRegistry()
        registry.register(AggregatorMetrics(self))
        self.reloads = Reloads(registry)
        text = "Time from one step to the next."
        self._step_times = Histogram(
            "ldp_aimd_step_seconds", text, ["pool"], registry=registry, buckets=STEP_BUCKETS
        )
        self._grpc = GrpcListener(codec.SERVICE, queue_codec.SERVICE, OPERATOR_SERVICE)
        self._grpc.server.add_generic_rpc_handlers([each.handler() for each in self._streams])
        operator_api = OperatorApi(self.doorway, self.drivers, lambda: self.state)
        add_OperatorServiceServicer_to_server(operator_api, self._grpc.server)
        self._http = HttpListener(registry, self._unready)
        self._http.app.add_routes(status_routes(self))

    async def start(self, listen: Address, http: Address | None, fresh: bool) -> None:
        self.address, self.http_address = listen, http
        self._check_exposure(self.settings)
        self._to_serve(self.settings)
        listen.check_free("--listen")
        if http is not None:
            http.check_free("--http")
        try:
            if self.state is not None:
                await self.state.check()
            self.http_address = await self._http.start(http) if http else None
            self.address = await self._grpc.start(
                listen, grpc_credentials(lambda: self.settings.certificates)
            )
            # Holding the port proves that the last aggregator has ended, so the grace period may start.
            if self.campaign is None:
                self._serve(fresh)
                if self._loading is not None:
                    await asyncio.wait([self._loading], timeout=_STORE_SECONDS)
            else:
                self.campaign.enter(self._serve, self._stand_by, fresh)
                self.campaign.start()
        except BaseException:
            await self.stop()
            raise
        page = f"; status page and metrics at http://{self.http_address}" if self.http_address else ""
        log.info("listening on %s%s", self.address, page)

    async def wait_for_running_calls(self) -> None:
        """Serve on until the calls that now hold a worst case have been settled, or until `done`.

        Their members may be stopping too, and then no later aggregator would hear what they used. After an
        election the next leader is there at once, so nothing need wait.
        """
        if self.campaign is not None or (queue := self.queue) is None or not queue.worst_cases():
            return
        log.info("waiting for the calls that are under way; send the signal again to stop at once")
        for _ in range(2):  # a member may begin more calls before its own signal comes
            calls = queue.worst_cases()
            while calls and not self.done.done():
                await asyncio.sleep(0.05)
                calls &= queue.worst_cases()

    async def stop(self) -> None:
        """Close all streams and listeners. Members keep their grants while their leases last."""
        self._serving = False
        for driver in self.drivers.values():
            driver.close("shutting down")
        if self._loading is not None:
            self._loading.cancel()
        stored = self.state is None or await self.state.close(_STORE_SECONDS)
        if self.queue is not None:
            self.queue.close("shutting down", stored)
        if self.campaign is not None:
            await self.campaign.stop()
        if self.store is not None:
            await self.store.close()
        await self._grpc.stop()
        await self._http.stop()

    def apply(self, settings: Settings) -> None:
        """Switch to new settings, or raise `InputError` and keep the current ones."""
        if _tls_mode(settings) != _tls_mode(self.settings):
            raise InputError("turning TLS or client certificates on or off takes a restart")
        if self._upstream and settings.file.upstream != self.settings.file.upstream:
            raise InputError("changing [upstream] takes a restart")
        self._check_exposure(settings)
        for check in check_keeps_spending, check_keeps_devices:
            check(settings.file, self.state.pools if self.state else {})
        pools = self._to_serve(settings)
        if self.store is None and (store := self._default_store(settings.file)):
            self._close_all("the pools now need a store, so they start again")
            self._use_store(store)
            self._serve(fresh=False)
        for name, driver in list(self.drivers.items()):
            if name in pools and bool(pools[name].limits) != bool(driver.spec.limits):
                self._close(name, "the pool has a new kind, rule or resources")
        for name in pools.keys() - self.drivers.keys() if self._serving else ():
            # A relay keeps trying, because its upstream may get the same change a moment later.
            self._open(pools[name], fresh=False, keep_trying=True)
        self.settings = settings
        for name, driver in list(self.drivers.items()):
            if name not in pools:
                self._close(name, "the pool has been removed")
            elif pools[name] != driver.spec:
                driver.reconfigure(pools[name])
        self.doorway.access = Access(settings)
        for streams in self._streams:
            streams.reauthorize()

    def _use_store(self, store: Store | None) -> None:
        def vet(stored: Mapping[str, StoredPool]) -> None:
            check_keeps_spending(self.settings.file, stored)
            check_keeps_devices(self.settings.file, stored)

        self.store, self.state = store, StateWriter(store, self._start_over, vet) if store else None

    def _leads(self) -> bool:
        return self._serving and (self.campaign is None or self.campaign.leads())

    def _serve(self, fresh: bool) -> None:
        if self.state is None:
            self._open_all(fresh)
        else:
            self._loading = asyncio.create_task(self._load(self.state, fresh))

    async def _load(self, state: StateWriter, fresh: bool) -> None:
        """Open the pools once the store has been read.

        If it can't be read, they are opened without it, so that only the limits that reset have to wait.
        """
        while True:
            try:
                await state.load()
            except (StoreError, InputError):
                if not self._serving:
                    self._open_all(fresh)
                    fresh = False
                await asyncio.sleep(_STORE_SECONDS)
            else:
                self._close_all("the store has been read, so the pool starts again")
                self._open_all(fresh)
                return

    def _start_over(self) -> None:
        if self._serving:
            self._stand_by()
            self._serve(fresh=False)

    def _stand_by(self) -> None:
        if self._loading is not None:
            self._loading.cancel()
        if self.state is not None:
            self.state.abandon()
        self._close_all(STANDBY)

    def _open_all(self, fresh: bool) -> None:
        self._serving = True
        self.queue = QueueDriver(
            Surroundings(asyncio.get_running_loop(), leads=self._leads, records=self.state)
        )
        for spec in self._to_serve(self.settings).values():
            self._open(spec, fresh, self._keep_trying)

    def _close_all(self, details: str) -> None:
        self._serving = False
        for name in list(self.drivers):
            self._close(name, details)
        if self.queue is not None:
            self.queue.close(details)
        self.queue = None

    def _to_serve(self, settings: Settings) -> dict[str, PoolSpec]:
        """A relay leaves out quota pools, whose cost follows their calls and not their members, and sites."""
        pools = {
            name: spec
            for name, spec in settings.file.pools.items()
            if not (self._upstream and (spec.limits or spec.params.is_site))
        }
        if not pools:
            raise InputError(
                "a relay serves only rate pools, and no supply with a handover, so it has none here; point "
                f"the agents at {self._upstream}"
            )
        return pools

    def _close(self, name: str, details: str) -> None:
        driver = self.drivers.pop(name)
        self._held_until[name] = driver.held_until()
        driver.close(details)
        self._step_times.remove(name)

    def _open(self, spec: PoolSpec, fresh: bool, keep_trying: bool) -> None:
        around = Surroundings(
            asyncio.get_running_loop(), self._step_times.labels(spec.name).observe, self._leads, self.state
        )
        held_until = self._held_until.pop(spec.name, -math.inf)
        if spec.limits:
            assert self.queue is not None
            self.drivers[spec.name] = QuotaDriver(spec, self.queue, around, fresh, held_until)
        elif self._upstream is None:
            self.drivers[spec.name] = self._root(spec, around, fresh, held_until)
        else:
            assert self.address is not None
            upstream = self.settings.file.upstream
            upstream = replace(upstream, name=upstream.name or f"{socket.gethostname()}:{self.address.port}")
            self.drivers[spec.name] = RelayDriver(
                spec, around, self._upstream, upstream, self._fail, keep_trying
            )

    def _fail(self, error: Exception) -> None:
        """Handle a pool that the upstream refused for good: exit, unless other pools have members."""
        if any((snapshot := driver.snapshot()) and snapshot.members for driver in self.drivers.values()):
            log.error("a pool cannot be relayed until it is removed and added again: %s", error)
        elif not self.done.done():
            self.done.set_exception(error)

    def _unready(self) -> str | None:
        if self.campaign is not None:  # a standby is ready, or a rolling update would never finish
            return self.campaign.unready()
        # A pool in its grace period is ready, because members must reach it to renew their leases.
        if any(
            not isinstance(driver, RelayDriver) or driver.pool is not None for driver in self.drivers.values()
        ):
            return None
        return "no pool is being served"

    def _check_exposure(self, settings: Settings) -> None:
        guarded = self._insecure or settings.authenticates
        check_exposure(
            [self.address, self.http_address], guarded, "add [identities] or tls.client_ca to the pools file"
        )
        check_encryption([self.address], self.trusts_the_network or bool(settings.certificates), "[tls]")
        if not (guarded or self._upstream):
            check_no_budget_is_divided(settings.file)


def _tls_mode(settings: Settings) -> tuple[bool, bool]:
    certificates = settings.certificates
    return certificates is not None, certificates is not None and certificates.client_ca is not None
