"""Turns what an OCPP 1.6 charger reports in MeterValues into amps.

A charger may report a current, a power or only its energy register. It may do so for each phase or for none,
and in one entry or in several. Anything else, such as signed data or a voltage, is passed over.
"""

import math
import time
from datetime import UTC, datetime
from decimal import Decimal, InvalidOperation
from typing import NamedTuple

CURRENT, POWER, ENERGY = "Current.Import", "Power.Active.Import", "Energy.Active.Import.Register"
CLOCK_ERROR = 5  # seconds by which a charger's clock may be off; each heartbeat sets it
_COARSEST_AMPS = 2  # a register is read over a time in which its last digit stands for no more than this
_TERMINALS = {None: None} | {f"L{number + 1}{end}": number for number in range(3) for end in ("", "-N")}

Key = tuple[str, int | None]  # a measurand, and a terminal from 0 to 2 or None for the whole charger


class Reading(NamedTuple):
    """A mean current between two times on the monotonic clock. For an instant they are the same."""

    amps: float
    since: float
    until: float


class Readings:
    """The latest readings of one car. The charger is asked for new ones every `interval` seconds."""

    def __init__(self, volts: float, interval: float) -> None:
        self.heard: dict[Key, float] = {}  # when each last came
        self._volts, self._interval = volts, interval
        self._readings: dict[Key, Reading] = {}
        self._registers: dict[Key, tuple[float, float]] = {}  # when each was last used, and its Wh then

    @property
    def has_total(self) -> bool:
        """Whether `total` has an answer, or will have one."""
        return (POWER, None) in self.heard or (ENERGY, None) in self.heard

    def of_terminal(self, terminal: int) -> Reading | None:
        return self._first((CURRENT, terminal), (POWER, terminal), (ENERGY, terminal))

    def total(self) -> Reading | None:
        """Return the sum of the phases' currents."""
        return self._first((POWER, None), (ENERGY, None))

    def unnamed_current(self) -> Reading | None:
        """Return a current that names no phase. Some chargers mean the sum by it, and others one phase."""
        return self._first((CURRENT, None))

    def note(self, meter_values: list[dict]) -> None:
        """Take in one message. A charger that has been offline also sends old entries, which are left out."""
        now, oldest = time.monotonic(), time.time() - self._interval - CLOCK_ERROR
        latest = {}
        for entry in sorted(meter_values, key=_time_of):
            for sample in entry["sampled_value"] if _time_of(entry) >= oldest else ():
                if sample.get("phase") in _TERMINALS and (value := _value_of(sample)) is not None:
                    latest[sample.get("measurand", ENERGY), _TERMINALS[sample.get("phase")]] = value
        for key, value in latest.items():
            if key[0] == ENERGY:
                self._note_register(key, value, now)
            else:
                self._readings[key] = Reading(
                    float(value) / (self._volts if key[0] == POWER else 1), now, now
                )
            self.heard[key] = now

    def _note_register(self, key: Key, value: Decimal, now: float) -> None:
        since, before = self._registers.setdefault(key, (now, float(value)))
        amp_seconds = 3600 / self._volts  # in one Wh
        last_digit = 10.0 ** value.as_tuple().exponent
        if now - since >= max(last_digit * amp_seconds / _COARSEST_AMPS, self._interval / 2):
            amps = max(float(value) - before, 0) * amp_seconds / (now - since)
            self._readings[key], self._registers[key] = Reading(amps, since, now), (now, float(value))

    def _first(self, *keys: Key) -> Reading | None:
        oldest = time.monotonic() - 1.5 * self._interval
        return next(
            (self._readings[key] for key in keys if key in self._readings and self.heard[key] > oldest), None
        )


def _time_of(entry: dict) -> float:
    try:
        stamp = datetime.fromisoformat(entry["timestamp"])
    except ValueError:
        return -math.inf
    return stamp.replace(tzinfo=stamp.tzinfo or UTC).timestamp()


def _value_of(sample: dict) -> Decimal | None:
    """Return a sample in A, W or Wh, or None if it does not say what the charger takes from the site."""
    if sample.get("measurand", ENERGY) not in (CURRENT, POWER, ENERGY):
        return None
    if sample.get("format") == "SignedData" or sample.get("location") in ("EV", "Body"):
        return None
    try:
        value = Decimal(sample["value"])
        if 0 <= value < 10**12 and abs(value.as_tuple().exponent) < 100:
            return value.scaleb(3 if sample.get("unit") in ("kW", "kWh") else 0)
    except InvalidOperation:
        pass
    return None
