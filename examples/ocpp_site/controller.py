"""A site controller that keeps OCPP 1.6 chargers under the main fuse. demo.py runs it.

Each car is an agent in a supply pool whose resources are the site's phases. The controller turns each meter
reading into the pool's capacity, and each grant into a charging profile. Four rules keep it safe:

1. A charger that does not accept a limit in time is pinned at the most that it may be allowing. The pool's
   `handover` is longer than that time plus a car's delay, so no other car has been given its amps by then.
2. The meter includes the chargers, so the building's load is the reading less what they *measure*. Their
   limits won't do for this: a car may draw less than its limit, and follows a new one late. What a
   charger leaves unclear counts as the building's (car.py).
3. Limits rise only just after a reading, so no car is speeding up while the meter and the chargers are
   compared. Limits fall at any time.
4. Each limit ends by itself unless it is renewed. So if this program dies, or loses a charger, the car stops.

It assumes one connector a charger, lets every card charge, and does not authenticate the chargers.
"""

import asyncio
import contextlib
import itertools
import logging
import math
import time
from dataclasses import dataclass
from datetime import UTC, datetime
from urllib.parse import unquote

from car import LEAST_AMPS, Car
from ocpp.exceptions import OCPPError, UnknownCallErrorCodeError
from ocpp.routing import on
from ocpp.v16 import ChargePoint, call, call_result
from readings import CLOCK_ERROR, CURRENT, ENERGY, Readings
from websockets.asyncio.server import ServerConnection
from websockets.exceptions import ConnectionClosed

from ldp_aimd import Fleet, set_capacity

log = logging.getLogger("site")


@dataclass(frozen=True)
class Site:
    """The installation. Times are in seconds."""

    fuse: float  # amps on each phase
    wiring: dict[str, tuple[str, ...]]  # by charger: the site's phases on its terminals L1, L2 and L3
    rating: int = 16  # the most that a charger allows
    margin: float = 2  # amps that are left for what the building adds between two readings
    reading_interval: float = 10
    answer_timeout: float = 2
    car_delay: float = 5  # IEC 61851 gives a car this long to follow a lower limit
    limit_lifetime: float = 30  # how long a charger goes on without hearing from the controller
    volts: float = 230  # between a phase and neutral

    @property
    def handover(self) -> float:
        """The least `handover` that the pool must have."""
        return 1.5 * self.answer_timeout + self.car_delay

    @property
    def longest_overload(self) -> float:
        """How long the site can be over its fuse after the building's load has jumped.

        The next reading must come. One charger may then fail to give its current, and another fail to take
        its limit. Last, the cars must follow.
        """
        return self.reading_interval + self.answer_timeout + self.handover


class Controller:
    """Serve `connected` on a websocket, and call `meter_read` with each reading."""

    def __init__(self, site: Site, fleet: Fleet, aggregator: str, pool: str) -> None:
        self.site, self.fleet = site, fleet
        self.chargers = {name: Charger(name, self) for name in site.wiring}
        self.may_raise_until = -math.inf
        self._aggregator, self._pool = aggregator, pool

    async def connected(self, websocket: ServerConnection) -> None:
        name = unquote(websocket.request.path.rpartition("/")[2])
        if name in self.chargers:
            await self.chargers[name].serve(websocket)
        else:
            log.warning("%r is not in the wiring, so it is turned away", name)

    async def meter_read(self, amps: dict[str, float]) -> None:
        """Take the current on each phase at the main fuse, with the chargers' own draw in it."""
        site, read_at, chargers = self.site, time.monotonic(), self.chargers.values()
        await asyncio.gather(*(each.measure() for each in chargers))
        headroom = {
            phase: site.fuse - site.margin - max(total - sum(each.draws(phase) for each in chargers), 0)
            for phase, total in amps.items()
        }
        try:
            await asyncio.to_thread(
                set_capacity,
                self._aggregator,
                pool=self._pool,
                capacity=headroom,
                valid_for=2.5 * site.reading_interval,
            )
        except TimeoutError as error:
            log.warning("%s", error)
        self.may_raise_until = read_at + site.reading_interval - site.car_delay - site.answer_timeout / 2


class Charger:
    """What the controller knows of one charger. It outlasts the charger's connections."""

    def __init__(self, name: str, controller: Controller) -> None:
        self.name, self._controller = name, controller
        self._site, self._fleet = controller.site, controller.fleet
        self._wiring = self._site.wiring[name]
        self._link: Link | None = None
        self._reported = asyncio.Event()
        self._starts_at_0 = False  # it has accepted a default profile of 0 A for each new car
        self.transaction: int | None = None
        self.pinned = False
        self._car = self._new_car(0)
        # On the wall clock: its limit lasts at least until the first, and at most until the second.
        self._lasts_until, self._ends_by = -math.inf, math.inf

    def draws(self, phase: str) -> float:
        """Return the amps that it draws on a phase, or less if that is not known.

        A pinned charger's current may be out of date. That does no harm, since the pool counts at least as
        much for it as is taken off the meter's reading.
        """
        if phase not in self._wiring or time.time() >= self._lasts_until:
            return 0.0
        return min(self._car.amps[self._wiring.index(phase)], self._car.limit)

    async def serve(self, websocket: ServerConnection) -> None:
        link = self._link = Link(self, websocket)
        steering = asyncio.create_task(self._steer(link))
        try:
            with contextlib.suppress(ConnectionClosed):
                await link.start()
        finally:
            steering.cancel()
            if self._link is link:
                self._link = None
                self._pin("has gone offline")

    def car_came(self, transaction: int, new: bool) -> None:
        """Reserve all the wired phases, until the car has shown which of them it uses."""
        self.car_left()
        self.transaction = transaction
        self._car = self._new_car(0 if new and self._starts_at_0 else self._site.rating)
        self._lasts_until, self._ends_by = -math.inf, math.inf if self._car.limit else -math.inf
        first = self._wiring[0]
        self._fleet.add(
            self.name,
            weight=1,
            privacy="none",
            uses=dict.fromkeys(self._wiring, 1),
            min={first: LEAST_AMPS},
            max={first: self._site.rating},
            increment={first: 1},
            below_min="off",
        )

    def car_left(self) -> None:
        if self.transaction is not None:
            self._fleet.remove(self.name)
        self.transaction, self.pinned, self._car = None, False, self._new_car(0)

    def reported(self, meter_values: list[dict]) -> None:
        self._car.readings.note(meter_values)
        self._reported.set()

    async def measure(self) -> None:
        """Give the pool the phases that the car uses, and no higher a max than it can use."""
        car = self._car
        if self.transaction is not None and not self.pinned:
            await self._ask_for_readings(car.readings)
        if self.transaction is None or car is not self._car:
            return
        if not self.pinned:
            car.review()
            self._fleet.update(
                self.name, uses=dict.fromkeys(self._phases, 1), max=dict.fromkeys(self._phases, car.most)
            )
        elif car.limit and time.time() >= self._ends_by:  # the handover gives its car time to stop
            log.info("%s's limit has run out, so its amps are free", self.name)
            car.limit = 0
            self._set_bounds(0, 0)

    @property
    def _phases(self) -> list[str]:
        return [self._wiring[terminal] for terminal in self._car.terminals]

    def _new_car(self, limit: int) -> Car:
        site = self._site
        readings = Readings(site.volts, site.reading_interval)
        return Car(readings, len(self._wiring), site.rating, site.car_delay, limit)

    async def _ask_for_readings(self, readings: Readings) -> None:
        """Wait for all that the charger reported last time, which may take it several messages."""
        asked_at, status = time.monotonic(), None
        expected = [
            key for key, at in readings.heard.items() if at > asked_at - 2 * self._site.reading_interval
        ]
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(self._site.answer_timeout):
                self._reported.clear()
                status = await self._ask(call.TriggerMessage("MeterValues", connector_id=1))
                while status == "Accepted":
                    await self._reported.wait()
                    self._reported.clear()
                    if all(readings.heard[key] >= asked_at for key in expected):
                        break
        if status is None:
            self._pin("does not answer")

    async def _steer(self, link: "Link") -> None:
        """Keep the charger's limit at its grant, for as long as this is its connection."""
        site = self._site
        await self._ask(call.TriggerMessage("MeterValues", connector_id=1))  # a car may be there already
        await self._ask(call.ChangeConfiguration("MeterValuesSampledData", f"{CURRENT},{ENERGY}"))
        await self._ask(
            call.ChangeConfiguration("MeterValueSampleInterval", f"{math.ceil(site.reading_interval)}")
        )
        self._starts_at_0, retry_at, default_due = False, 0.0, 0.0
        while self._link is link:
            now = time.monotonic()
            if not self._starts_at_0 and now >= default_due:
                self._starts_at_0 = await self._ask(_default_profile()) == "Accepted"
                default_due = now + site.reading_interval
            if self.transaction is not None and now >= retry_at:
                amps, limit = math.floor(min(self._fleet.grant(self.name).values())), self._car.limit
                if amps > limit and (self.pinned or now > self._controller.may_raise_until):
                    amps = limit
                ages = limit and time.time() > self._lasts_until - site.limit_lifetime * 2 / 3
                if (amps != limit or ages or self.pinned) and not await self._set_limit(amps):
                    retry_at = now + site.reading_interval
            await asyncio.sleep(site.answer_timeout / 10)

    async def _set_limit(self, amps: int) -> bool:
        car, ends = self._car, math.ceil(time.time() + self._site.limit_lifetime)
        if self.pinned and amps:  # an attempt that may be lost must not put off the end of its limit
            ends = min(ends, self._ends_by)
        # It may obey even if its answer is lost.
        car.limit, self._ends_by = max(car.limit, amps), max(self._ends_by, ends if amps else -math.inf)
        status = await self._ask(_profile(amps, self.transaction, ends))
        if car is not self._car:  # it has left meanwhile
            return True
        if status != "Accepted":
            self._pin(f"has not accepted {amps} A")
            return False
        car.limit, self._lasts_until, self._ends_by = amps, ends, ends
        if self.pinned:
            log.info("%s takes limits again", self.name)
            self.pinned = False
            self._set_bounds(LEAST_AMPS, self._site.rating)
        return True

    def _pin(self, cause: str) -> None:
        if self.transaction is not None and not self.pinned:
            log.warning("%s %s, so it is pinned at %d A", self.name, cause, self._car.limit)
            self.pinned = True
            self._set_bounds(self._car.limit, self._car.limit)

    def _set_bounds(self, least: int, most: int) -> None:
        phases = self._phases
        self._fleet.update(self.name, min=dict.fromkeys(phases, least), max=dict.fromkeys(phases, most))

    async def _ask(self, request: object) -> str | None:
        """Return the status of the charger's answer, or None if none came in time."""
        with contextlib.suppress(TimeoutError, ConnectionClosed):
            async with asyncio.timeout(self._site.answer_timeout):
                if self._link is not None:
                    try:
                        return (await self._link.call(request, suppress=False)).status
                    except (OCPPError, UnknownCallErrorCodeError):
                        return "Rejected"
        return None


class Link(ChargePoint):
    """One connection from a charger, and the answers to what the charger sends on it."""

    _transactions = itertools.count(int(time.time()))  # so that they differ from those before a restart

    def __init__(self, charger: Charger, websocket: ServerConnection) -> None:
        super().__init__(charger.name, websocket)
        self._charger = charger

    @on("BootNotification")
    def on_boot(self, **_):
        return call_result.BootNotification(_now(), interval=300, status="Accepted")

    @on("Heartbeat")
    def on_heartbeat(self):
        return call_result.Heartbeat(_now())

    @on("Authorize")
    def on_authorize(self, **_):
        return call_result.Authorize({"status": "Accepted"})

    @on("StatusNotification")
    def on_status(self, connector_id, status, **_):
        if connector_id and status == "Available":
            self._charger.car_left()
        return call_result.StatusNotification()

    @on("StartTransaction")
    def on_start(self, **_):
        self._charger.car_came(transaction := next(self._transactions), new=True)
        return call_result.StartTransaction(transaction, {"status": "Accepted"})

    @on("StopTransaction")
    def on_stop(self, transaction_id, **_):
        if transaction_id == self._charger.transaction:
            self._charger.car_left()
        return call_result.StopTransaction()

    @on("MeterValues")
    def on_meter_values(self, connector_id, meter_value, transaction_id=None, **_):
        if transaction_id is not None and self._charger.transaction is None:
            self._charger.car_came(transaction_id, new=False)
        if connector_id:  # 0 stands for a main meter, which may include more than the car
            self._charger.reported(meter_value)
        return call_result.MeterValues()


def _default_profile() -> call.SetChargingProfile:
    """Return the profile by which each new car starts at 0 A."""
    periods = [{"start_period": 0, "limit": 0}]
    profile = {
        "charging_profile_id": 1,
        "stack_level": 0,
        "charging_profile_purpose": "TxDefaultProfile",
        "charging_profile_kind": "Relative",
        "charging_schedule": {"charging_rate_unit": "A", "charging_schedule_period": periods},
    }
    return call.SetChargingProfile(connector_id=0, cs_charging_profiles=profile)


def _profile(amps: int, transaction: int, ends: int) -> call.SetChargingProfile:
    """Return a limit that the charger itself lowers to 0 at the time `ends`."""
    start = math.floor(min(time.time(), ends)) - CLOCK_ERROR
    periods = [{"start_period": 0, "limit": amps}, {"start_period": ends - start, "limit": 0}]
    profile = {
        "charging_profile_id": 2,
        "stack_level": 0,
        "charging_profile_purpose": "TxProfile",
        "charging_profile_kind": "Absolute",
        "transaction_id": transaction,
        "charging_schedule": {
            "start_schedule": datetime.fromtimestamp(start, UTC).isoformat(),
            "charging_rate_unit": "A",
            "charging_schedule_period": periods,
        },
    }
    return call.SetChargingProfile(connector_id=1, cs_charging_profiles=profile)


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
