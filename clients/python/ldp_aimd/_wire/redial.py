"""When to give a stream up, where to try next, and how soon. It has no socket and no clock.

A round tries each address once, and a pause follows it. A single address may be a load balancer, such as a
Kubernetes Service, that picks an aggregator at random. There a round goes on for a few more attempts while
they reach a standby or a frozen process, and an attempt to connect is given up early.
"""

import math
import random
from typing import Literal

from ldp_aimd._wire.credentials import check_address
from ldp_aimd_core.quota.messages import REDIAL_SECONDS

# How an attempt ended: with no answer in time; with no connection in time; turned away, by a standby or since
# its name is in use; or in any other way.
Outcome = Literal["silent", "no connection", "standby", "name in use", "lost"]

# An answer takes half a lease at most. Past that the stream is taken for dead, while a new one can still save
# the grant. Pings would not do: proxies answer them.
ANSWER_LEASES = 0.55
# Callers wait for the replies on a stream of calls, so that is given up after three of the longest round
# trips.
_URGENT_SECONDS = 1.5
# The time allowed for a welcome. A member with a lease to save starts with the shorter one, and doubles it.
_WELCOME_SECONDS, _QUICK_SECONDS = 10.0, 1.0
# The pause before an attempt is a part of the time since the last answer, and smaller while a lease runs.
_LEAST_PAUSE, _TURN_PAUSE, _MOST_PAUSE = 0.05, 0.25, 5.0
_LEASED_PART, _LAPSED_PART = 0.05, 0.5
_SKIP_SILENT = 5  # a silent address is skipped for this many times the wait for a welcome
# The time allowed for connecting: gRPC's least, our most, and at least this part of the time with no leader.
_LEAST_CONNECT, _MOST_CONNECT, _CONNECT_PART = 0.1, 3.0, 0.04
_UNLUCKY_TIMEOUTS = 3
# A round through a load balancer misses the leader of three aggregators one time in 25.
_BALANCED_ROUND = 8


class Redial:
    """The policy of one connection, whose address may be a list: "HOST:PORT,HOST:PORT"."""

    def __init__(self, addresses: str, jitter: random.Random, urgent: bool = False) -> None:
        self._addresses = (
            [each.strip() for each in addresses.split(",")] if isinstance(addresses, str) else [addresses]
        )
        for each in self._addresses:
            check_address("aggregator", each)
        self.address = self._addresses[0]
        self.lease: float | None = None  # once there has been a welcome
        self.failures = 0  # attempts since the last answer
        self._jitter = jitter
        self._urgent, self._welcomed = urgent, False
        self._asked_at = math.inf  # when the first message was sent that has had no reply
        self._answered_at: float | None = None
        self._silences = 0
        self._skipped_until: dict[str, float] = {}
        self._tried: set[str] = set()  # since the last pause
        self.waits_its_turn = False  # the leader last said that another process has the name
        self._misses = 0  # attempts of this round that a load balancer gave to the wrong aggregator
        self._timeouts = 0  # attempts in a row that made no connection in time
        self._reply_seconds = _MOST_CONNECT  # how long the leader last took to reply to a new connection
        self._began = self._replied_at = -math.inf

    @property
    def patience(self) -> float:
        """How long after a message that gets no reply the stream is given up."""
        if self.lease is None:
            return (
                _WELCOME_SECONDS
                if len(self._addresses) == 1
                else min(_QUICK_SECONDS * 2**self._silences, _WELCOME_SECONDS)
            )
        longest = self.lease * ANSWER_LEASES
        if not self._welcomed:
            return min(_QUICK_SECONDS * 2**self._silences, longest, _WELCOME_SECONDS)
        return min(_URGENT_SECONDS, longest) if self._urgent else longest

    @property
    def gives_up_at(self) -> float:
        return self._asked_at + self.patience

    @property
    def mid_round(self) -> bool:
        """Whether other aggregators are yet to be tried."""
        return bool(self._tried or self._misses)

    def begin(self, now: float) -> float:
        """Note that an attempt begins, and return the time that it has to connect.

        That time grows while the leader is not found, since the next one may be further away than the last.
        """
        self._began = self._asked_at = now
        if len(self._addresses) > 1:
            return _MOST_CONNECT
        # A few timeouts in a row are bad luck with one frozen process. More mean that all are slow.
        doublings = min(max(self._timeouts - _UNLUCKY_TIMEOUTS, 0), 5)
        usual = max(2 * self._reply_seconds, _LEAST_CONNECT) * 2**doublings
        return min(max(usual, (now - self._replied_at) * _CONNECT_PART), _MOST_CONNECT)

    def sent(self, now: float) -> None:
        self._asked_at = min(self._asked_at, now)

    def is_stuck(self, writing_since: float, now: float) -> bool:
        """Return whether an aggregator has neither taken a message nor replied for too long."""
        return now > max(writing_since, self._replied_at) + self.patience

    def heard(self, lease: float | None, now: float) -> bool:
        """Note a reply, and the lease if it names one.

        Returns whether it is more than the stream's welcome.
        """
        is_answer, self.lease = self._welcomed, lease or self.lease
        if is_answer:
            self.failures, self._answered_at = 0, now
            self._tried.clear()
        else:
            self._reply_seconds, self.waits_its_turn = now - self._began, False
        self._welcomed, self._asked_at, self._replied_at = True, math.inf, now
        self._silences = self._misses = self._timeouts = 0
        return is_answer

    def ended(self, outcome: Outcome, now: float) -> float:
        """Choose the next address, and return the pause before it."""
        if self._answered_at is None:
            self._answered_at = now
        silent_since, welcomed, self._welcomed = now - self.patience, self._welcomed, False
        self._timeouts = self._timeouts + 1 if outcome == "no connection" else 0
        missed = outcome in ("standby", "no connection")
        # A miss says nothing of the name, unless the leader has been out of reach for long.
        self.waits_its_turn &= missed and now < self._replied_at + _WELCOME_SECONDS
        if outcome == "name in use":
            self.waits_its_turn, self._reply_seconds, self._replied_at = True, now - self._began, now
        if outcome == "silent":
            # A frozen leader would hold up each round, so it is passed over for about as long as an election
            # takes. No longer: it may be back, and still lead.
            self._skipped_until[self.address] = silent_since + _SKIP_SILENT * self.patience
            self._silences = min(self._silences + (not welcomed), 10)
        answered = welcomed and not self.failures
        self.failures += 1
        if outcome == "lost" and answered and len(self._addresses) > 1:
            return 0.0  # mostly a mere reset, and behind another relay the member would be counted twice
        self._misses = (self._misses + 1) % _BALANCED_ROUND if missed and len(self._addresses) == 1 else 0
        if self._misses:
            return 0.0
        self._tried.add(self.address)
        place = self._addresses.index(self.address) + (outcome != "name in use")
        ring = self._addresses[place:] + self._addresses[:place]
        self.address = next((each for each in ring if self._skipped_until.get(each, now) <= now), ring[0])
        if self.address not in self._tried:
            return 0.0
        self._tried.clear()
        away = now - self._answered_at
        if self.waits_its_turn:
            pause = _TURN_PAUSE
        elif self.lease is not None and away < self.lease:
            pause = min(max(away * _LEASED_PART, _LEAST_PAUSE), self.lease / 10, _MOST_PAUSE)
        else:
            pause = min(max(away * _LAPSED_PART, _LEAST_PAUSE), _MOST_PAUSE)
        if outcome == "standby":  # so a leader is about to be elected
            pause = min(pause, _QUICK_SECONDS)
        if self._urgent:
            pause = min(pause, REDIAL_SECONDS)
        return pause * self._jitter.uniform(0.5, 1)
