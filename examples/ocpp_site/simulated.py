"""Simulated chargers with their cars. They speak OCPP 1.6 over a websocket, and know nothing of the pool."""

import asyncio
import contextlib
import itertools
import time
from datetime import UTC, datetime

from ocpp.routing import after, on
from ocpp.v16 import ChargePoint, call, call_result
from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosed

VOLTS = 230
# What a charger may report: a current for each phase, in one entry or in one each; a current that names no
# phase; or only its power or its energy register.
REPORTS = ("phases", "entries", "current", "power", "energy")


class SimulatedCharger:
    """A charger with a car that takes up to `takes` amps on its first `phases` terminals, `delay` s late."""

    def __init__(
        self,
        name: str,
        phases: int,
        delay: float,
        takes: float = 16,
        rating: int = 16,
        reports: str = "phases",
    ) -> None:
        self.name, self.phases, self.takes, self.reports = name, phases, takes, reports
        self.silent = False  # its connection stays open, and nothing gets through
        self.rejects = False  # it answers each charging profile with "Rejected"
        self.transaction: int | None = None
        self.default_limit = rating
        self._delay = delay
        self._limits: list[tuple[float, float]] = []  # each with the time from which the car follows it
        self._energy, self._metered_at = 0.0, time.monotonic()  # in Wh
        self._link: _Link | None = None

    def draws(self, now: float | None = None) -> list[float]:
        """Return the amps on the terminals L1, L2 and L3."""
        now = now or time.monotonic()
        limit = next((amps for since, amps in reversed(self._limits) if since <= now), 0)
        amps = min(limit, self.takes) if limit >= 6 else 0
        return [amps * (terminal < self.phases) for terminal in range(3)]

    def set_limits(self, *schedule: tuple[float, float]) -> None:
        """Replace the schedule. Each of its periods is the seconds until it starts, and a limit."""
        soonest = time.monotonic() + self._delay
        self._limits = [each for each in self._limits if each[0] <= soonest]
        self._limits += [(soonest + max(seconds, 0), amps) for seconds, amps in schedule]

    def samples(self) -> list[list[dict]]:
        """Return the samples of each entry of a MeterValues message."""
        draws = self.draws()
        by_phase = [
            {"value": f"{amps:.1f}", "measurand": "Current.Import", "phase": f"L{number}"}
            for number, amps in enumerate(draws, 1)
        ]
        power = {
            "value": f"{sum(draws) * VOLTS / 1000:.3f}",
            "measurand": "Power.Active.Import",
            "unit": "kW",
        }
        return {
            "phases": [by_phase],
            "entries": [[each] for each in by_phase],
            "current": [[{"value": f"{draws[0]:.1f}", "measurand": "Current.Import"}]],
            "power": [[power]],
            "energy": [[{"value": f"{self._read_register():.2f}"}]],
        }[self.reports]

    def _read_register(self) -> float:
        now = time.monotonic()
        changes = [since for since, _ in self._limits if self._metered_at < since < now]
        for start, end in itertools.pairwise([self._metered_at, *changes, now]):
            self._energy += sum(self.draws(start)) * VOLTS * (end - start) / 3600
        self._metered_at = now
        return self._energy

    async def run(self, url: str) -> None:
        """Stay connected until cancelled. The car goes on charging after that."""
        async with connect(f"{url}/{self.name}", subprotocols=["ocpp1.6"], proxy=None) as websocket:
            self._link = _Link(self, websocket)
            with contextlib.suppress(ConnectionClosed):
                await asyncio.gather(
                    self._link.start(), self._link.call(call.BootNotification("Sim", "Example"))
                )

    async def plug_in(self) -> None:
        self.set_limits((0, self.default_limit))
        started = await self._link.call(call.StartTransaction(1, "card", 0, _now()))
        self.transaction = started.transaction_id

    async def unplug(self) -> None:
        transaction, self.transaction, self._limits = self.transaction, None, []
        await self._link.call(call.StopTransaction(0, _now(), transaction))


class _Link(ChargePoint):
    def __init__(self, charger: SimulatedCharger, websocket) -> None:
        super().__init__(charger.name, websocket)
        self._charger = charger

    async def route_message(self, raw_msg):
        if not self._charger.silent:
            await super().route_message(raw_msg)

    @on("SetChargingProfile")
    def on_profile(self, cs_charging_profiles, **_):
        charger, profile = self._charger, cs_charging_profiles
        schedule = profile["charging_schedule"]
        periods = [
            (each["start_period"], float(each["limit"])) for each in schedule["charging_schedule_period"]
        ]
        default = profile["charging_profile_purpose"] == "TxDefaultProfile"
        if charger.rejects or not (default or profile.get("transaction_id") == charger.transaction):
            return call_result.SetChargingProfile("Rejected")
        if default:
            charger.default_limit = periods[0][1]
        else:
            starts_in = datetime.fromisoformat(schedule["start_schedule"]).timestamp() - time.time()
            charger.set_limits(*((starts_in + seconds, amps) for seconds, amps in periods))
        return call_result.SetChargingProfile("Accepted")

    @on("ChangeConfiguration")
    def on_configuration(self, **_):
        return call_result.ChangeConfiguration("Rejected")

    @on("TriggerMessage")
    def on_trigger(self, **_):
        return call_result.TriggerMessage("Accepted")

    @after("TriggerMessage")
    async def send_meter_values(self, **_):
        values = [{"timestamp": _now(), "sampled_value": samples} for samples in self._charger.samples()]
        with contextlib.suppress(TimeoutError, ConnectionClosed):
            async with asyncio.timeout(1):
                await self.call(call.MeterValues(1, values, self._charger.transaction))


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
