"""One live member: the core's state machine, fed by a connection, saved to a ledger, and read by any thread.

Callers note their edits in the roster and read an unchanging copy of the grants, so neither waits for a step.
Whatever touches the member itself holds the session's lock.

A session first tries the stream of steps. If the aggregator says that the pool is a quota pool, it takes a
seat on the process's stream of calls instead (seating.py).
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
from ldp_aimd._session import call_stream, process
from ldp_aimd._session.answer_bytes import AnswerBytes
from ldp_aimd._session.call_stream import CallStream
from ldp_aimd._session.grants import Grants
from ldp_aimd._session.host import THIS_PROCESS, Host
from ldp_aimd._session.privacy_log import PrivacyLog
from ldp_aimd._session.roster import PoolView, Roster
from ldp_aimd._session.seating import Seating
from ldp_aimd._wire import codec
from ldp_aimd._wire.connection import Link, NotYetError, QuotaPoolError, Send, is_refusal, log
from ldp_aimd._wire.credentials import FilePath, Tls
from ldp_aimd._wire.dialects import STEPS
from ldp_aimd_core.agents.checks import check_name
from ldp_aimd_core.agents.spec import AgentSpec
from ldp_aimd_core.agents.warnings import cost_warnings
from ldp_aimd_core.model.error_text import quoted
from ldp_aimd_core.model.errors import Error, InputError, LedgerInUseError, RefusedError
from ldp_aimd_core.model.limits import NAME_LENGTH
from ldp_aimd_core.model.params import PoolParams
from ldp_aimd_core.model.teams import NO_TEAMS
from ldp_aimd_core.protocol.call_stats import CallStats
from ldp_aimd_core.protocol.follower import OnExpiry
from ldp_aimd_core.protocol.messages import Answer, Cut, Hello, Leave, Welcome
from ldp_aimd_core.quota.member.bids import Bidder
from ldp_aimd_core.rate.member import RateMember
from ldp_aimd_core.rate.totals import Totals

if TYPE_CHECKING:
    from ldp_aimd_core.privacy.account import Record

_FIRST_ATTEMPT_SECONDS = 7.0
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
        self._grants = self._averages = Grants()
        self.member: RateMember | None = None  # in a quota pool, that of its supply
        self.view: PoolView | None = None  # once the pool has been reached
        self.seating: Seating | None = (
            None  # in a quota pool, or for calls that come before its kind is known
        )
        self.in_quota = False
        # Held while the member changes. A signal handler may close the session in the middle of a call.
        self.lock = threading.RLock()
        self.stats = CallStats()
        self.connected = self.started = self.closed = False
        self.running = False  # it has started, and has neither closed nor failed
        self.error: Exception | None = None
        self.trouble = "it has not been started"  # why there is no stream
        self.refusal: str | None = None  # the last one since it was connected; a standby's answer keeps it
        self.steps = self.reconnects = self.received_bits = 0
        self.answer_bytes = AnswerBytes(lambda: self.member)
        self.dialect = STEPS._replace(decode=self.answer_bytes.decode)
        self.logs_failure = True  # an owner that reports `error` itself turns this off
        self.waits_its_turn = False  # another process has its name or its ledger
        self.clock, self.host, self.on_expiry, self.keep_trying = host.clock, host, on_expiry, keep_trying
        self._checkpointer = Checkpointer(single_agent, self.clock())
        self._aggregator = address, token_file, tls
        self._connection, self._takes_steps = self._new_connection(), True
        self.roster = Roster(self._checkpointer, in_team=team is not None)
        self.specs, self.spec = self.roster.specs, self.roster.spec
        self._watching = threading.Lock()
        self._watchers: tuple[Callable[[], None], ...] = ()
        self._attempted = threading.Event()
        self._warnings = Once()
        self.privacy_log = PrivacyLog()

    # What callers do, on any thread.

    @property
    def grants(self) -> Grants:
        grants = self._grants
        return grants.after if grants.after and self.clock() >= grants.expires else grants

    @property
    def serves_alone(self) -> bool:
        """Whether it lets a quota pool's calls through without an aggregator, by holding or by a reserve."""
        seating = self.seating
        return self.running and seating is not None and seating.stream.member.serves_alone(seating.seat)

    def add(self, spec: AgentSpec) -> None:
        self.roster.add(spec, self.view, open_ledger=self.started and not self.closed)
        self._note_edit()

    def update(self, name: str, change: Callable[[AgentSpec], AgentSpec]) -> None:
        self.roster.update(name, change, self.view)
        self._note_edit()

    def remove(self, name: str) -> None:
        self.roster.remove(name)
        self._note_edit()

    def resources(self, name: str) -> tuple[str, ...]:
        """Return the agent's resources. A weight that names none has the pool's, once those are known."""
        member = self.member
        return self.spec(name).resources or (member.params.resources if member else ())

    def grant(self, name: str) -> dict[str, float]:
        return self.grants.of(name, self.resources(name))

    def average(self, name: str) -> dict[str, float]:
        return self._averages.of(name, self.resources(name))

    def take_seat(self) -> Seating | None:
        """Return the seat for calls, unless the pool is known to be a rate pool."""
        if self.seating is None:
            with call_stream.lock, self.lock:
                if self.seating is None and self.running and not (self._takes_steps and self.view):
                    self.seating = seating = Seating(self, CallStream.open(*self._aggregator, self.host))
                    seating.sit()
        return self.seating

    def throttled(self, seconds: float) -> None:
        """Tell the pool that the vendor answered 429."""
        if self.running and self.view is not None:
            if (seating := self.seating) is None:
                raise InputError(
                    f"{self.pool} is a {self.view.params.kind} pool; only a quota pool backs off"
                )
            with seating.stream as member:
                member.throttled(seating.seat, seconds, self.clock())

    def between_steps(self, action: Callable[[], T]) -> T:
        """Run `action` while the member does not move."""
        with self.lock:
            return action()

    def start(self) -> None:
        """Join the pool. Returns once the first attempt has an outcome, and raises if that is a refusal."""
        if self.started or self.closed:
            raise Error(f"{self.name} can be started only once; make a new one")
        try:
            self.begin()
            process.running.add(self)
            process.leave_on_sigterm()
            self._attempted.wait(_FIRST_ATTEMPT_SECONDS)
            if self.error is not None:
                raise self.error
        except BaseException:
            self.close()
            raise
        finally:
            self._attempted.set()

    def begin(self, is_quota: bool = False) -> None:
        """Do the part of `start` that does not wait. A pool that `is_quota` needs no try at the steps."""
        self.started, self.trouble = True, "the aggregator has not answered yet"
        self.id = self.host.new_id()  # drawn only now: children forked from one parent must differ
        if self._nameless:
            self.member_name = f"{self.name[: NAME_LENGTH - 13]}-{self.id[:12]}"
        with self.lock:
            if not self.closed:  # meanwhile, by another thread
                self.running = True
                with contextlib.suppress(*[LedgerInUseError] * self.keep_trying):
                    self._checkpointer.open(self.specs.values())
                self._takes_steps = not is_quota
                if self._takes_steps:
                    self._connection.start()
        if is_quota:
            self.take_seat()

    def close(self) -> None:
        with self.lock:
            if self.closed:
                return
            self._end()
            seating, self.seating = self.seating, None
        self._attempted.set()
        self._connection.stop(leave=True)
        if seating is not None:
            seating.close()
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
        with self.lock:
            try:
                if not self.closed:
                    self._checkpointer.open(self.specs.values())
            except LedgerInUseError as error:
                raise NotYetError(str(error)) from None
            hello = Hello(self.pool, self.member_name, self.id)
            if (member := self.member) is not None and not isinstance(member, Bidder):
                return hello._replace(profile=member.agents.profile(), memory=member.pool.memory())
        with self.roster.lock:
            return hello._replace(profile=Totals(self.specs.values(), self.id).profile())

    def receive(self, message: codec.Response, send: Send) -> None:
        with self.lock:
            if self.closed or self.error is not None:
                return
            member = self._welcome(message) if isinstance(message, Welcome) else self.member
            assert member is not None
            if isinstance(message, Cut):
                member.cut(message)
                self._publish(member)
                return
            self.apply_edits()
            if isinstance(message, Answer):
                member.answer(message, self.clock(), time.time())
                self.note_step(message)
            if message.state:
                self.view = PoolView(member.params, member.agents.minimum_in_state)
            # Charge the ledger, then lower the grants that callers read, and only then send the report.
            self.save_step()
            report = member.report(self.clock())
            self._publish(member)
            send(report)
        if not self._attempted.is_set():
            self._attempted.set()

    def poll(self) -> None:
        pass  # each report is sent in answer to a message

    def farewell(self) -> Leave:
        return Leave(no_agents=not self.specs)

    def lost(self, reason: str, waits_its_turn: bool) -> None:
        if waits_its_turn:
            with self.lock:
                if self.member is not None and self.member.pool.reserve and not self.closed:
                    self.member.drop_reserve()
                    self._publish(self.member)
        if not self.in_quota:
            self.note_loss(reason, waits_its_turn)

    def failed(self, error: Exception) -> None:
        if isinstance(error, QuotaPoolError):
            self._takes_steps = False
            self.take_seat()
            return
        if self.logs_failure and self._attempted.is_set():  # until then `start` raises it
            trace = None if isinstance(error, Error) else error
            log.error("%s in pool %s has stopped: %s", self.name, self.pool, error, exc_info=trace)
        with self.lock:
            self.error, self._grants = error, Grants()
            self.connected = self.running = False
        if (seating := self.seating) is not None:
            seating.leave()
        self._attempted.set()
        self._notify()

    # What the stream of steps and the seat both do.

    def replace_member(self, member: RateMember) -> None:
        """The pool is new, or has another kind or other resources.

        The agents go on from their privacy records.
        """
        if (old := self.member) is not None:
            specs = (self.specs.get(spec.name) for spec in old.agents.specs())
            member.add([spec for spec in specs if spec is not None], _records(old))
        self.member, self.in_quota = member, isinstance(member, Bidder)

    def apply_edits(self) -> list[str]:
        """Bring the member up to date, and return the names of the agents that came, changed or went."""
        if self.member is None or not self.roster.edited:
            return []
        edited = self.roster.apply(self.member)
        # A log may be read by others, so it says nothing of a private cost.
        public = [spec for spec in edited.values() if spec and not spec.privacy]
        for warning in cost_warnings(public, self.member.params):
            self.warn(warning)
        return list(edited)

    def note_step(self, message: Welcome | Answer) -> None:
        if isinstance(message, Answer) and self.member is not None:
            self.steps += bool(message.bits)
            self.received_bits += _broadcast_bits(message.bits, self.member.params)

    def save_step(self) -> None:
        """Charge the ledger for the last step. This must come before its demands are sent."""
        member = self.member
        assert member is not None
        self._checkpointer.save_step(member, self.clock())
        for warning in self.privacy_log.warnings(member.batches.values(), self.steps):
            self.warn(warning)

    def note_welcome(self, grants: Grants) -> None:
        """The seat has a standing, in which its agents could take these amounts at once."""
        with self.lock:
            if self.running:
                self.reconnects += not self.connected and self._grants.expires > -math.inf
                self.connected, self.waits_its_turn, self.refusal, self._grants = True, False, None, grants
                self._notify()
        self._attempted.set()

    def note_loss(self, reason: str, waits_its_turn: bool) -> None:
        self.connected, self.trouble, self.waits_its_turn = False, reason, waits_its_turn
        if is_refusal(reason):
            self.refusal = reason
        self._attempted.set()
        self._notify()

    def take_steps(self) -> None:
        """The pool is a rate pool, so give the seat up."""
        with self.lock:
            seating, self.seating = self.seating, None
            if self.in_quota:  # what a quota pool had left is no rate
                self.in_quota, self.connected, self._grants = False, False, Grants()
            if self.running and not self._takes_steps:
                self._connection, self._takes_steps = self._new_connection(), True
                self._connection.start()
        if seating is not None:
            seating.leave()
            seating.stream.close()

    def check_reserve(self, has_reserve: bool) -> None:
        """Refuse to join without the reserve that the member counts on."""
        if self.on_expiry == "reserved" and not has_reserve:
            raise RefusedError(
                f'on_expiry is "reserved", but the pool {self.pool} has no reserve for {self.member_name}; '
                "add one under `reserved` in the pools file, or remove on_expiry"
            )

    def warn(self, warning: str) -> None:
        """Log a warning once."""
        self._warnings.log(f"pool {self.pool}: {warning}")

    def _new_connection(self) -> Link:
        return self.host.connect(
            *self._aggregator, self, f"{self.name} in pool {self.pool}", self.keep_trying
        )

    def _note_edit(self) -> None:
        """A seat takes no steps while its pool is idle, so it must be told."""
        if (seating := self.seating) is not None:
            self.host.set_alarm(self.clock(), seating.apply_edits)

    def _welcome(self, welcome: Welcome) -> RateMember:
        old = self.member
        if self.team:
            raise RefusedError(f"{self.pool}: {NO_TEAMS}")
        if old is None:
            self.check_reserve(bool(welcome.reserve))
        self.reconnects += old is not None
        if old is not None and not isinstance(old, Bidder) and old.params.same_pool(welcome.state.params):
            old.welcome(welcome)
        else:
            self.replace_member(RateMember(welcome, self.host.noise(), self.on_expiry, self.id))
        self.connected, self.waits_its_turn, self.refusal = True, False, None
        assert self.member is not None
        return self.member

    def _publish(self, member: RateMember) -> None:
        resources, reserve = member.params.resources, member.fallback()
        expires = math.inf if self.on_expiry == "hold" else member.pool.expires
        self._grants = Grants(
            resources, member.grants(), expires, Grants(resources, reserve, math.inf) if reserve else None
        )
        self._averages = Grants(resources, member.averages(), math.inf)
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
        self.lock, self._watchers = threading.RLock(), ()
        self._watching, self.roster.lock = threading.Lock(), threading.Lock()
        if not self.closed:
            self.error = Error(f"{self.name} was started before a fork; start one in each worker instead")
            self._end()


def _broadcast_bits(packed: bytes, params: PoolParams) -> int:
    """Count the bits in an answer from its length. Each step's bits are padded to whole bytes."""
    resources = len(params.resources)
    return resources * math.ceil(len(packed) / math.ceil(resources / 8))


def _records(member: RateMember) -> dict[str, Record]:
    private = [batch for batch in member.batches.values() if batch.mechanism is not None]
    return {name: each for batch in private for name, each in batch.records(range(len(batch.specs))).items()}
