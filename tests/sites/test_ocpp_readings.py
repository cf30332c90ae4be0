"""What the OCPP example makes of each kind of reading that the standard allows."""

import importlib
import types
from datetime import UTC, datetime

import pytest
from pytest import approx

from tests.support.scenarios import EXAMPLES

CURRENT, POWER = {"measurand": "Current.Import"}, {"measurand": "Power.Active.Import"}
PHASES = ("L1", "L2", "L3")
# Each makes the entries of one message from the amps and the Wh of each terminal.
CLEAR = {
    "currents": lambda amps, _: [[sample(a, **CURRENT, phase=p) for a, p in zip(amps, PHASES, strict=True)]],
    "an entry each": lambda amps, _: [
        [sample(a, **CURRENT, phase=p)] for a, p in zip(amps, PHASES, strict=True)
    ],
    "powers": lambda amps, _: [
        [sample(a * 230, **POWER, phase=f"{p}-N") for a, p in zip(amps, PHASES, strict=True)]
    ],
    "kW": lambda amps, _: [[sample(sum(amps) * 0.23, **POWER, unit="kW")]],
    "Wh": lambda _, energy: [[{"value": str(int(sum(energy)))}]],
    "kWh": lambda _, energy: [[{"value": f"{sum(energy) / 1000:.2f}", "unit": "kWh"}]],
    "Wh and a bare current": lambda amps, energy: [[sample(sum(energy)), sample(amps[0], **CURRENT)]],
}
UNCLEAR = {
    "a bare current of one phase": lambda amps, _: [[sample(amps[0], **CURRENT)]],
    "a bare sum": lambda amps, _: [[sample(sum(amps), **CURRENT)]],
    "L1 alone": lambda amps, _: [[sample(amps[0], **CURRENT, phase="L1")]],
    "the neutral": lambda amps, _: [[sample(16, **CURRENT, phase="N")]],
    "the battery's side": lambda *_: [[sample(16, **CURRENT, phase=p, location="EV") for p in PHASES]],
    "what is offered": lambda *_: [[sample(16, measurand="Current.Offered", phase=p) for p in PHASES]],
    "signed": lambda *_: [[{"value": "16", "format": "SignedData", **CURRENT, "phase": p} for p in PHASES]],
    "no numbers": lambda *_: [
        [{"value": each, **CURRENT, "phase": "L2"} for each in ("NaN", "", "-4", "inf")]
    ],
}


def sample(value, **fields):
    return {"value": f"{value:.2f}", **fields}


@pytest.fixture
def charge(monkeypatch):
    """Returns a function that charges a car for 40 readings, as fast as the controller would let it."""
    monkeypatch.syspath_prepend(EXAMPLES / "ocpp_site")
    cars, readings = map(importlib.import_module, ("car", "readings"))
    clock = types.SimpleNamespace(now=1e9)
    clock.time = clock.monotonic = lambda: clock.now
    for module in cars, readings:
        monkeypatch.setattr(module, "time", clock)

    def run(report, phases, starts_after=0, age=0):
        car, energy = cars.Car(readings.Readings(230, 10), 3, 16, 5, 0), [5000.0, 0.0, 0.0]
        for reading in range(40):
            car.limit = car.most if reading else 6
            for second in range(10):
                amps = [
                    car.limit * (each < phases and 10 * reading + second >= starts_after) for each in range(3)
                ]
                energy = [wh + each * 230 / 3600 for wh, each in zip(energy, amps, strict=True)]
            clock.now += 10
            stamp = datetime.fromtimestamp(clock.now - age, UTC).isoformat()
            car.readings.note([{"timestamp": stamp, "sampled_value": each} for each in report(amps, energy)])
            car.review()
            assert set(car.terminals) >= set(range(phases))
            assert sum(car.amps[phases:]) < 1  # which a register's last digit may add
        return car

    return run


@pytest.mark.parametrize("starts_after", [0, 17])
@pytest.mark.parametrize("phases", [1, 2, 3])
@pytest.mark.parametrize("kind", CLEAR)
def test_a_clear_reading_gives_the_cars_phases_and_current(charge, kind, phases, starts_after):
    car = charge(CLEAR[kind], phases, starts_after)
    assert (len(car.terminals), car.limit) == (phases, 16)
    assert car.amps[:phases] == approx([16] * phases, abs=2)


@pytest.mark.parametrize("phases", [1, 2, 3])
@pytest.mark.parametrize("kind", UNCLEAR)
def test_an_unclear_reading_keeps_every_phase_reserved(charge, kind, phases):
    car = charge(UNCLEAR[kind], phases)
    assert len(car.terminals) == 3 and max(car.amps) <= 16


def test_entries_from_before_an_outage_are_left_out(charge):
    assert charge(CLEAR["currents"], 1, age=600).amps == [0, 0, 0]
