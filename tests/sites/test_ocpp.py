"""The OCPP example's controller, over real websockets and a real aggregator. tests/docs runs its demo."""

import asyncio
import contextlib
import importlib
import time

import pytest
from websockets.asyncio.server import serve
from websockets.exceptions import ConnectionClosed

from ldp_aimd import Fleet
from tests.support.scenarios import EXAMPLES
from tests.support.services import Service

pytestmark = pytest.mark.slow

PHASES = ("l1", "l2", "l3")
WIRING = {"a": ("l1", "l2", "l3"), "b": ("l2", "l3", "l1"), "c": ("l2", "l3", "l1")}
POOL = '[pools.site]\nkind = "supply"\nstep_interval = "20ms"\nhandover = "1.7s"\nrestart_delay = 0\n'


class Bench:
    """A 32 A fuse, whose meter is read every two seconds."""

    def __init__(self, aggregator):
        self.example, self.simulated = map(importlib.import_module, ("controller", "simulated"))
        self.aggregator, self.building, self.chargers, self.tasks = aggregator, 10, {}, {}

    @contextlib.asynccontextmanager
    async def controlled(self, limit_lifetime=60):
        site = self.example.Site(
            32, WIRING, reading_interval=2, answer_timeout=1, car_delay=0.1, limit_lifetime=limit_lifetime
        )
        with Fleet(self.aggregator, pool="site", name="chargers") as fleet:
            self.controller = self.example.Controller(site, fleet, self.aggregator, "site")
            async with serve(self.controller.connected, "127.0.0.1", 0, subprotocols=["ocpp1.6"]) as server:
                self.url = f"ws://127.0.0.1:{server.sockets[0].getsockname()[1]}"
                self.tasks["meter"] = asyncio.create_task(self._read_meter())
                try:
                    yield self
                finally:
                    for task in self.tasks.values():
                        task.cancel()
                    await asyncio.gather(*self.tasks.values(), return_exceptions=True)

    def connect(self, name):
        self.tasks[name] = asyncio.create_task(self.chargers[name].run(self.url))

    async def arrive(self, name, phases=1, reports="phases"):
        charger = self.chargers[name] = self.simulated.SimulatedCharger(
            name, phases, delay=0.05, reports=reports
        )
        self.connect(name)
        await until(lambda: charger.default_limit == 0)
        await charger.plug_in()

    async def settles(self, **amps):
        await until(lambda: {name: self.chargers[name].draws()[0] for name in amps} == amps)

    async def _read_meter(self):
        while True:
            meter = dict.fromkeys(PHASES, self.building)
            for name, charger in self.chargers.items():
                for phase, amps in zip(WIRING[name], charger.draws(), strict=True):
                    meter[phase] += amps
            await asyncio.gather(self.controller.meter_read(meter), asyncio.sleep(2))


async def until(condition):
    async with asyncio.timeout(90):
        while not condition():
            await asyncio.sleep(0.02)


@pytest.fixture
def bench(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES / "ocpp_site")
    file = tmp_path / "site.toml"
    file.write_text(
        POOL + "".join(f"resources.{each} = {{ capacity = 32, fallback = 6 }}\n" for each in PHASES)
    )
    with Service("serve", file, "--fresh") as service:
        yield Bench(service.address)


async def test_cars_share_the_phases_that_they_really_use(bench):
    async with bench.controlled():
        await asyncio.gather(bench.arrive("a"), bench.arrive("b"), bench.arrive("c"))
        await bench.settles(a=16, b=10, c=10)
        await bench.chargers["c"].unplug()
        await bench.settles(a=16, b=16)
        bench.chargers["a"].phases = 3
        await bench.settles(a=10, b=10)
        bench.building = 35
        await bench.settles(a=0, b=0)


async def test_a_charger_that_disconnects_keeps_its_amps_until_it_is_back(bench):
    async with bench.controlled():
        await asyncio.gather(bench.arrive("b"), bench.arrive("c"))
        await bench.settles(b=10, c=10)
        await until(lambda: bench.controller.chargers["b"].draws("l2") == 10)
        bench.tasks["b"].cancel()
        await until(lambda: bench.controller.chargers["b"].pinned)
        bench.building = 14
        await bench.settles(b=10, c=6)
        bench.connect("b")
        await bench.settles(b=8, c=8)


@pytest.mark.parametrize("fault", ["rejects", "silent"])
async def test_a_charger_that_takes_no_limit_is_pinned_and_the_others_give_way(bench, fault):
    async with bench.controlled():
        await asyncio.gather(bench.arrive("b"), bench.arrive("c"))
        await bench.settles(b=10, c=10)
        await until(lambda: bench.controller.chargers["b"].draws("l2") == 10)
        setattr(bench.chargers["b"], fault, True)
        bench.building = 13
        await bench.settles(b=10, c=7)
        setattr(bench.chargers["b"], fault, False)
        bench.building = 14
        await bench.settles(b=8, c=8)


async def test_a_new_controller_takes_over_cars_that_are_charging(bench):
    async with bench.controlled():
        await bench.arrive("b")
        await bench.settles(b=16)
    bench.building = 21
    async with bench.controlled():
        bench.connect("b")
        await bench.settles(b=9)


async def test_a_limit_lasts_while_it_is_renewed_and_ends_when_the_controller_dies(bench):
    async with bench.controlled(limit_lifetime=3):
        await bench.arrive("b")
        await bench.settles(b=16)
        first = bench.controller.chargers["b"]._lasts_until
        await until(lambda: time.time() > first + 1)
        assert bench.chargers["b"].draws()[0] == 16
    await bench.settles(b=0)


async def test_chargers_that_report_only_energy_share_the_phases_that_they_really_use(bench):
    async with bench.controlled():
        await asyncio.gather(*(bench.arrive(name, reports="energy") for name in "abc"))
        await until(lambda: bench.chargers["a"].draws()[0] == 16 and bench.chargers["b"].draws()[0] >= 9)


async def test_a_charger_that_is_not_in_the_wiring_is_turned_away(bench, caplog):
    async with bench.controlled():
        with contextlib.suppress(ConnectionClosed):
            await bench.simulated.SimulatedCharger("stranger", 1, delay=0).run(bench.url)
    assert "'stranger' is not in the wiring" in caplog.text
