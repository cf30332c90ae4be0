"""One live member: the core's state machine, fed by a connection, saved to a ledger, and read by any thread.

Callers note their edits in the roster and read an unchanging copy of the grants, so neither waits for a step.
Whatever touches the member itself holds the session's lock, through `calls` or `between_steps`.
"""

from __future__ import annotations

import contextlib
import math
import threading
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar, get_args

from ldp_aimd._ledger.checkpointer import Checkpointer
from ldp_aimd._once import Once
from ldp_aimd._session import process
from ldp_aimd._session.grants import Grants
from ldp_aimd._session.host import THIS_PROCESS, Host
from ldp_aimd._session.roster import Roster
from ldp_aimd._wire import codec
from ldp_aimd._wire.connection import NotYetError, Send, log
from ldp_aimd._wire.credentials import FilePath, Tls
from ldp_aimd_core.agents.checks import check_name
from ldp_aimd_core.agents.spec import AgentSpec
from ldp_aimd_core.agents.warnings import cost_warnings, dominated_by_noise, stale
from ldp_aimd_core.costs.weight import Weight
from ldp_aimd_core.model.error_text import quoted
from ldp_aimd_core.model.errors import Error, InputError, LedgerInUseError
from ldp_aimd_core.model.limits import NAME_LENGTH
from ldp_aimd_core.model.params import PoolParams
from ldp_aimd_core.pools import PoolMember, new_member
from ldp_aimd_core.protocol.call_stats import CallStats
from ldp_aimd_core.protocol.follower import OnExpiry
from ldp_aimd_core.protocol.messages import Answer, Cut, Hello, Leave, Welcome
from ldp_aimd_core.quota.calls import CallQueue
from ldp_aimd_core.quota.member import QuotaMember
from ldp_aimd_core.rate.agents import profile

if TYPE_CHECKING:
    from ldp_aimd_core.privacy.account import Record

_FIRST_ATTEMPT_SECONDS = 7.0
# `start` waits this long for prefetched tokens, so that a first `try_acquire` passes unless the pool is busy.
_FIRST_PREFETCH_SECONDS = 0.25
_NOISE_REVIEW_STEPS = 100
T = TypeVar("T")


class Session:
    """A member from its start to its close, over any number of streams.

    A member of a `team` needs no name. Its `name` is then the team's, and the aggregator knows it by that and
    a random suffix, so that any number of replicas can join.
    """

    def __init__(
        self,
        address: str,
        pool: str,
        name: str | None,
        *,
        single_agent: bool,
        team: str | None = None,
        on_expiry: OnExpiry = "release",
        token_file: FilePath | None = None,
        tls: Tls | None = None,
        keep_trying: bool = False,
        host: Host = THIS_PROCESS,
    ) -> None:
        check_name("pool", pool)
        if team is not None:
            check_name("team", team)
        self.team, self._nameless = team, name is None
        if (name := team if name is None else name) is None:
            raise InputError("give a name that is unique in the pool, or a team")
        check_name("agent" if single_agent else "fleet", name)
        if on_expiry not in get_args(OnExpiry):
            raise InputError(f'on_expiry: must be "release", "hold" or "reserved", not {quoted(on_expiry)}')
        self.pool, self.name = pool, name
        self.member_name = name  # as the aggregator knows it
        self._grants = Grants()
        self.member: PoolMember | None = None
        self.quota_member: QuotaMember | None = None  # the same member, if the pool is a quota pool
        # Held while the member changes. A signal handler may close the session in the middle of a call.
        self._lock = threading.RLock()
        self.stats = CallStats()
        self.connected = self.started = self.closed = False
        self.running = False  # it has started, and has neither closed nor failed
        self.error: Exception | None = None
        self.trouble = "it has not been started"  # why there is no stream
        self.steps = self.reconnects = self.received_bits = 0
        self.logs_failure = True  # an owner that reports `error` itself turns this off
        self.waits_its_turn = False  # another process has its name or its ledger
        self.clock, self._host, self.on_expiry, self._keep_trying = host.clock, host, on_expiry, keep_trying
        self._checkpointer = Checkpointer(single_agent, self.clock())
        self._connection = host.connect(address, token_file, tls, self, f"{name} in pool {pool}", keep_trying)
        self._roster = Roster(self._checkpointer)
        self.specs, self.spec = self._roster.specs, self._roster.spec
        self._watching = threading.Lock()
        self._watchers: tuple[Callable[[], None], ...] = ()
        self._attempted, self._prefetched = threading.Event(), threading.Event()
        self._send: Send | None = None  # while there is a stream and no report is outstanding
        self._leave = Leave()
        self._warnings = Once()
        self._noise_review = _NOISE_REVIEW_STEPS

    # What callers do, on any thread.

    @property
    def grants(self) -> Grants:
        grants = self._grants
        return grants.after if grants.after and self.clock() >= grants.expires else grants

    @property
    def serves_alone(self) -> bool:
        """Whether it lets a quota pool's calls through without an aggregator, by holding or by a reserve."""
        member = self.quota_member
        return self.running and member is not None and (self.on_expiry == "hold" or any(member.pool.reserve))

    def add(self, spec: AgentSpec) -> None:
        self._roster.add(spec, self.member, open_ledger=self.started and not self.closed)
        self.wake()

    def update(self, name: str, change: Callable[[AgentSpec], AgentSpec]) -> None:
        self._roster.update(name, change, self.member)
        self.wake()

    def remove(self, name: str) -> None:
        self._roster.remove(name)
        self.wake()

    def resources(self, name: str) -> tuple[str, ...]:
        """Return the agent's resources. A weight that names none has the pool's, once those are known."""
        member = self.member
        return self.spec(name).resources or (member.params.resources if member else ())

    def grant(self, name: str) -> dict[str, float]:
        grant, member = self.grants.of(name, self.resources(name)), self.quota_member
        if member is not None and self.clock() < self.grants.expires and (queue := member.queue(name)):
            spendable = dict(zip(queue.resources, queue.spendable, strict=True))  # callers have spent since
            grant.update({resource: max(spendable[resource], 0.0) for resource in grant})
        return grant

    def calls(self, name: str) -> _HeldQueue:
        """Lock the member for a `with` block, and give the agent's queue of calls, or None if it has none."""
        return _HeldQueue(self, name)

    def queue(self, name: str) -> CallQueue | None:
        """Return the agent's queue in a quota pool. A thread that shares the session uses `calls` instead."""
        if (member := self.quota_member) is None:
            return None
        if name in self._roster.edited and (name in self._roster.removed or member.queue(name) is None):
            self._apply_edits(member)
        return member.queue(name)

    def between_steps(self, action: Callable[[], T]) -> T:
        """Run `action` while the member does not move."""
        with self._lock:
            return action()

    def wake(self) -> None:
        """Have the connection look whether an idle member of a quota pool has something to report."""
        if self._send is not None:
            self._connection.wake()

    def start(self) -> None:
        """Join the pool. Returns once the first attempt has an outcome, and raises if that is a refusal."""
        if self.started or self.closed:
            raise Error(f"{self.name} can be started only once; make a new one")
        try:
            self.begin()
            process.running.add(self)
            process.leave_on_sigterm()
            self._attempted.wait(_FIRST_ATTEMPT_SECONDS)
            if self.quota_member is not None:
                self._prefetched.wait(_FIRST_PREFETCH_SECONDS)
            if self.error is not None:
                raise self.error
        except BaseException:
            self.close()
            raise
        finally:
            self._attempted.set()

    def begin(self) -> None:
        """Do the part of `start` that does not wait."""
        self.started, self.trouble = True, "the aggregator has not answered yet"
        self._id = self._host.new_id()  # drawn only now: children forked from one parent must differ
        if self._nameless:
            self.member_name = f"{self.name[: NAME_LENGTH - 13]}-{self._id[:12]}"
        with self._lock:
            if not self.closed:  # meanwhile, by another thread
                self.running = True
                with contextlib.suppress(*[LedgerInUseError] * self._keep_trying):
                    self._checkpointer.open()
                self._connection.start()

    def close(self) -> None:
        with self._lock:
            if self.closed:
                return
            self._end()
            self._give_up()
        self._attempted.set()
        self._connection.stop(leave=True)
        try:
            if self.member is not None and self.error is None:
                self._checkpointer.save_all(self.member)
        finally:
            self._checkpointer.close()

    def watch(self, watcher: Callable[[], None]) -> Callable[[], None]:
        """Call `watcher`, which must be quick, at every event. Returns the way to stop."""

        def stop() -> None:
            with self._watching:
                self._watchers = tuple(other for other in self._watchers if other is not watcher)

        with self._watching:
            self._watchers += (watcher,)
        return stop

    # What the connection does, on its thread.

    def hello(self) -> Hello:
        with self._lock:
            try:
                if not self.closed:
                    self._checkpointer.open()
            except LedgerInUseError as error:
                raise NotYetError(str(error)) from None
            hello = Hello(self.pool, self.member_name, self._id, team=self.team or "")
            if (member := self.member) is not None:
                return hello._replace(profile=member.agents.profile(), memory=member.pool.memory())
        with self._roster.lock:
            return hello._replace(profile=profile(self.specs.values(), 0, self._id))

    def receive(self, message: codec.Response, send: Send) -> None:
        with self._lock:
            if self.closed or self.error is not None:
                return
            member = self._welcome(message) if isinstance(message, Welcome) else self.member
            assert member is not None
            if isinstance(message, Cut):
                member.cut(message)
                self._publish(member)
                self.wake()  # an idle member of a quota pool has tokens to give back
                return
            self._apply_edits(member)
            if isinstance(message, Answer):
                member.answer(message, self.clock(), time.time())
                self.steps += bool(message.bits)
                self.received_bits += _broadcast_bits(message.bits, member.params)
            self._send = send
            if member.due() <= self.clock():
                self._report(member)
            else:
                self._publish(member)
                self._prefetched.set()
                self._connection.wake()  # to set its timer
        if not self._attempted.is_set():
            self._attempted.set()

    def poll(self) -> float:
        if self._send is None:
            return math.inf
        with self._lock:
            member = self.member
            if self._send is None or member is None or self.closed or self.error is not None:
                return math.inf
            self._apply_edits(member)
            if (idle := member.due() - self.clock()) > 0:
                return idle
            self._report(member)
            return math.inf

    def farewell(self) -> Leave:
        return self._leave

    def lost(self, reason: str, waits_its_turn: bool) -> None:
        self.waits_its_turn = waits_its_turn
        if waits_its_turn:
            with self._lock:
                if self.member is not None and self.member.pool.reserve and not self.closed:
                    self.member.drop_reserve()
                    self._publish(self.member)
        self.connected, self.trouble, self._send = False, reason, None
        self._attempted.set()
        self._notify()

    def failed(self, error: Exception) -> None:
        if self.logs_failure and self._attempted.is_set():  # until then `start` raises it
            trace = None if isinstance(error, Error) else error
            log.error("%s in pool %s has stopped: %s", self.name, self.pool, error, exc_info=trace)
        with self._lock:
            self.error, self._grants = error, Grants()
            self.connected = self.running = False
            self._give_up()
        self._attempted.set()
        self._notify()

    def _report(self, member: PoolMember) -> None:
        """Charge the ledger, then lower the grants that callers read, and only then send the report."""
        send, self._send = self._send, None
        self._checkpointer.save_step(member, self.clock())
        if self.steps >= self._noise_review:
            self._noise_review = self.steps + _NOISE_REVIEW_STEPS
            if names := [name for batch in member.batches.values() for name in batch.noisy()]:
                self.warn(dominated_by_noise(names))
        if names := [name for batch in member.batches.values() for name in batch.stale()]:
            self.warn(stale(names))
        report = member.report(self.clock())
        self._publish(member)
        if send is not None:
            send(report)

    def _give_up(self) -> None:
        if self.member is not None and not self._leave.returned:
            self._leave = self.member.leave()

    def _welcome(self, welcome: Welcome) -> PoolMember:
        old = self.member
        self.reconnects += old is not None
        if old is not None and old.params.same_pool(welcome.state.params):
            old.welcome(welcome)
            member = old
        else:
            member = new_member(welcome, self._host.noise(), self.stats, self.on_expiry, self._id)
            if old is not None:
                member.add(old.agents.stated(), _records(old))
            self.member, self.quota_member = member, member if isinstance(member, QuotaMember) else None
            if old is not None:
                old.leave()  # its callers try again with the new one
        self.connected, self.waits_its_turn = True, False
        if self.on_expiry == "reserved" and not welcome.reserve and old is None:
            log.warning(
                "%s has no reserve in pool %s, so without a lease it has nothing", self.name, self.pool
            )
        if self.team and not _has_teams(member.params):
            self.warn(f"it has no teams, so each replica of {self.team} takes a share of its own")
        return member

    def _apply_edits(self, member: PoolMember) -> None:
        if self._roster.edited:
            # A log may be read by others, so it says nothing of a private cost.
            public = [spec for spec in self._roster.apply(member) if not spec.privacy]
            for warning in cost_warnings(public, member.params):
                self.warn(warning)
            own_share = (spec.min or spec.cost != Weight(1.0, spec.cost.resources) for spec in public)
            if _has_teams(member.params) and any(own_share):
                self.warn("the operator sets its teams' weights and floors, so an agent's own have no effect")

    def warn(self, warning: str) -> None:
        """Log a warning once."""
        self._warnings.log(f"pool {self.pool}: {warning}")

    def _publish(self, member: PoolMember) -> None:
        resources, reserve = member.params.resources, member.fallback()
        expires = math.inf if self.on_expiry == "hold" else member.pool.expires
        self._grants = Grants(
            resources, member.grants(), expires, Grants(resources, reserve, math.inf) if reserve else None
        )
        self._notify()

    def _end(self) -> None:
        self.closed, self._grants = True, Grants()
        self.connected = self.running = False
        self._notify()

    def _notify(self) -> None:
        for watcher in self._watchers:
            watcher()

    def forked(self) -> None:
        """Stop in a forked child, where the grant is the parent's and a lock may be held for good."""
        self._lock, self._watchers = threading.RLock(), ()
        self._watching, self._roster.lock = threading.Lock(), threading.Lock()
        if not self.closed:
            self.error = Error(f"{self.name} was started before a fork; start one in each worker instead")
            self._end()


class _HeldQueue:
    """Holds the session's lock, and wakes the connection afterwards if the queue has news for the pool."""

    __slots__ = ("_before", "_name", "_queue", "_session")

    def __init__(self, session: Session, name: str) -> None:
        self._session, self._name = session, name

    def __enter__(self) -> CallQueue | None:
        self._session._lock.acquire()
        try:
            queue = self._queue = self._session.queue(self._name)
        except BaseException:
            self._session._lock.release()
            raise
        self._before = queue and (queue.dirty, not queue.waiting)
        return queue

    def __exit__(self, *_: object) -> None:
        queue = self._queue
        news = queue and queue.dirty and (True, not queue.waiting) != self._before
        self._session._lock.release()
        if news:
            self._session.wake()


def _has_teams(params: PoolParams) -> bool:
    return params.quota is not None and params.quota.teams


def _broadcast_bits(packed: bytes, params: PoolParams) -> int:
    """Count the bits in an answer from its length. Each step's bits are padded to whole bytes."""
    resources = len(params.resources)
    return 0 if _has_teams(params) else resources * math.ceil(len(packed) / math.ceil(resources / 8))


def _records(member: PoolMember) -> dict[str, Record]:
    private = [batch for batch in member.batches.values() if batch.mechanism is not None]
    return {name: each for batch in private for name, each in batch.records(range(len(batch.specs))).items()}
