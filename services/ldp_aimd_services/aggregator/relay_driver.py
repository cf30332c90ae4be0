"""A relay's driver, and its connection to the aggregator above."""

import contextlib
import logging
import math
import threading
from collections.abc import Callable
from concurrent.futures import Future

from ldp_aimd._session.host import THIS_PROCESS, Host
from ldp_aimd._wire.codec import Response
from ldp_aimd._wire.connection import Send
from ldp_aimd._wire.dialects import STEPS
from ldp_aimd_core.model.errors import Error, RefusedError
from ldp_aimd_core.model.params import PoolParams
from ldp_aimd_core.model.pool_spec import PoolSpec
from ldp_aimd_core.protocol.events import FromAbove, Output, Reconfigured
from ldp_aimd_core.protocol.messages import Hello, Leave, Profile, Welcome
from ldp_aimd_core.rate.relay import RateRelay
from ldp_aimd_services.aggregator.driver import PoolDriver
from ldp_aimd_services.aggregator.served_pool import Surroundings
from ldp_aimd_services.config import Upstream


class RelayDriver(PoolDriver[RateRelay]):
    """Drives a relay's pool. The connection's thread hands everything to the loop, in order."""

    dialect = STEPS

    def __init__(
        self,
        spec: PoolSpec,
        around: Surroundings,
        address: str,
        upstream: Upstream,
        fail: Callable[[Exception], None],
        keep_trying: bool,
        host: Host = THIS_PROCESS,
    ) -> None:
        super().__init__(spec, around)
        assert upstream.name is not None
        self._hello = Hello(spec.name, upstream.name, host.new_id(), Profile(agents=0), relay=True)
        self._thread = threading.get_ident()
        self._send: Send | None = None
        self._fail = fail
        self._closed, self._warned = False, ""
        self._connection = host.connect(
            address, upstream.token_file, upstream.tls, self, f"relay for pool {spec.name}", keep_trying
        )
        self._connection.start()

    def reconfigure(self, spec: PoolSpec) -> None:
        self.spec = spec
        if self.pool is not None:
            self._handle(Reconfigured(spec))
            self._warn_of_lower_limit(self.pool.params)

    def close(self, details: str) -> None:
        # Members keep their grants while they look for another relay, so their sum must stay counted.
        self._closed = True
        self._connection.stop(leave=self.pool is None or not self.pool.roster.leases.records)
        super().close(details)

    def hello(self) -> Hello:
        if threading.get_ident() == self._thread:
            return self._make_hello()
        made: Future[Hello] = Future()
        self._post(lambda: made.set_result(self._make_hello()))
        while not self._closed:
            with contextlib.suppress(TimeoutError):
                return made.result(timeout=0.05)
        raise Error("the relay is closing")

    def receive(self, message: Response, send: Send) -> None:
        self._post(lambda: self._receive(message, send))

    def poll(self) -> None:
        pass  # the loop's timer sends what is due

    def farewell(self) -> Leave:
        return Leave()

    def lost(self, reason: str, waits_its_turn: bool) -> None:
        self._post(lambda: self._receive(None, None))

    def failed(self, error: Exception) -> None:
        self._post(lambda: self._fail(error))

    def _post(self, work: Callable[[], None]) -> None:
        if not self._closed:
            self.loop.call_soon_threadsafe(lambda: None if self._closed else work())

    def _make_hello(self) -> Hello:
        if self.pool is None:
            return self._hello
        return self._hello._replace(
            profile=self.pool.roster.profile(), memory=self.pool.roster.broadcast.state()
        )

    def _receive(self, message: Response | None, send: Send | None) -> None:
        """A message has come from above, or None if the stream has ended."""
        self._send = send
        try:
            if isinstance(message, Welcome) and not (
                self.pool and self.pool.params.same_pool(message.state.params)
            ):
                self._open(message)
            elif self.pool is not None:
                old = self.pool.params
                self._handle(FromAbove(message))
                if self.pool.params is not old:
                    self._warn_of_lower_limit(self.pool.params)
        except RefusedError as error:
            self.close("the relay has been refused")
            self._fail(error)
        self.poke()

    def _open(self, welcome: Welcome) -> None:
        self.end_all("the pool has a new kind, rule or resources")
        if cause := self._lower_limit(welcome.state.params):
            raise RefusedError(f"pool {self.spec.name}: {cause}")
        self.pool, self._wake_at = RateRelay(self.spec, welcome, self.loop.time()), -math.inf
        self.note(logging.INFO, None, "relaying")

    def _warn_of_lower_limit(self, params: PoolParams) -> None:
        """A running relay goes on, since the aggregator may get the same file a moment later."""
        if (cause := self._lower_limit(params)) and cause != self._warned:
            self.note(logging.WARNING, None, f"it could not start again as things stand: {cause}")
        self._warned = cause

    def _lower_limit(self, params: PoolParams) -> str:
        """Return why the relay's own file promises a limit that it does not keep, if it does."""
        own = dict(zip(self.spec.params.resources, self.spec.params.capacity, strict=True))
        for name, whole in zip(params.resources, params.capacity, strict=True):
            if own.get(name, whole) < whole:
                return (
                    f"a relay limits nothing, so it would pass on all {whole:g} of {name}, and not its "
                    f"file's {own[name]:g}; write {whole:g} there. For a limit within a limit, add a "
                    "resource at the top, and name it in the agents' uses"
                )
        return ""

    def _carry_out(self, output: Output) -> None:
        super()._carry_out(output)
        if output.upward is not None and self._send is not None:
            self._send(output.upward)
