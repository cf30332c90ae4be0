"""Twenty simulated OCPP chargers behind a 125 A fuse, with a real aggregator and real websockets.

    pip install ocpp websockets
    python examples/ocpp_site/demo.py

Three chargers go silent, one rejects its limits, and the building's load jumps by 40 A. The meter is read
every 10 s, and includes the chargers. The run lasts six minutes at --speed 1.
"""

import argparse
import asyncio
import contextlib
import logging
import math
import random
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import ocpp.messages
from controller import Controller, Site
from simulated import REPORTS, SimulatedCharger
from websockets.asyncio.server import serve

from ldp_aimd import Fleet

PHASES = ("l1", "l2", "l3")
FUSE, BUILDING, JUMP = 125, 25, 40
# The jump comes just after a reading, which is the worst moment for it.
WARM_UP, SILENT_AT, JUMP_AT, DROP_AT, BACK_AT, END = 60, 85, 121, 241, 280, 360


class World:
    """The building, the chargers and their wiring. Its clock runs `speed` times as fast as the real one."""

    def __init__(self, speed: float, seed: int, reports: str) -> None:
        self.speed, self._started, draw = speed, time.monotonic(), random.Random(seed)
        # Installers rotate the phases from one charger to the next. One car in five charges on all three.
        self.wiring = {f"cp{number + 1}": (PHASES * 2)[number % 3 :][:3] for number in range(20)}
        self.chargers = [
            SimulatedCharger(name, 1 if number % 5 else 3, draw.uniform(1, 5) / speed, reports=reports)
            for number, name in enumerate(self.wiring)
        ]
        self.chargers[-1].takes = 7  # this car is nearly full
        *self.silent, self.rejecting = draw.sample(self.chargers, 4)

    async def start(self) -> None:
        """Start the clock, once the controller has set every charger up."""
        while any(charger.default_limit for charger in self.chargers):
            await asyncio.sleep(0.05)
        self._started = time.monotonic()

    def now(self) -> float:
        return (time.monotonic() - self._started) * self.speed

    async def until(self, second: float) -> None:
        await asyncio.sleep((second - self.now()) / self.speed)

    def building(self) -> float:
        return BUILDING + JUMP * (JUMP_AT <= self.now() < DROP_AT) + math.sin(self.now() / 7)

    def cars(self) -> dict[str, float]:
        amps = dict.fromkeys(PHASES, 0.0)
        for charger in self.chargers:
            for phase, drawn in zip(self.wiring[charger.name], charger.draws(), strict=True):
                amps[phase] += drawn
        return amps

    async def play(self) -> None:
        await asyncio.gather(*(charger.plug_in() for charger in self.chargers))
        for second, faulty in (SILENT_AT, True), (BACK_AT, False):
            await self.until(second)
            self.rejecting.rejects = faulty
            for charger in self.silent:
                charger.silent = faulty


async def read_meter(world: World, controller: Controller) -> None:
    for second in range(0, END, 10):
        await world.until(second)
        building, cars = world.building(), world.cars()
        meter = {phase: building + amps for phase, amps in cars.items()}
        print(
            f"{second:4} s  building {building:3.0f} A  meter", *(f"{each:4.0f}" for each in meter.values())
        )
        await controller.meter_read(meter)


async def watch_fuse(world: World) -> tuple[list[float], float]:
    """Return the times at which a phase was over the fuse, and the part of the cars' room that they used."""
    over, used, room = [], 0.0, 0.0
    while (now := world.now()) < END:
        left, cars = FUSE - world.building(), world.cars().values()
        if max(cars) > left:
            over.append(now)
        if now >= WARM_UP:
            used, room = used + sum(min(amps, left) for amps in cars), room + left * len(PHASES)
        await world.until(now + 0.2)
    return over, used / room


@contextlib.contextmanager
def aggregator(site: Site, speed: float) -> Iterator[str]:
    """Serve the site's pool. The fallback is what the building leaves at its worst."""
    pool = [f'[pools.site]\nkind = "supply"\nhandover = {site.handover}\nstep_interval = {0.1 / speed}']
    pool += ['lease = "4s"']  # which is also the wait after its start
    pool += ["restart_delay = 0"]  # the readings and the handover already keep a stopped car off for 20 s
    pool += [f"resources.{phase} = {{ capacity = {FUSE}, fallback = 55 }}" for phase in PHASES]
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "site.toml")).write_text("\n".join(pool))
        command = [sys.executable, "-m", "ldp_aimd_services", "serve", file, "--listen", address]
        with subprocess.Popen([*command, "--http", "127.0.0.1:0", "--log-level", "warning"]) as process:
            try:
                yield address
            finally:
                process.terminate()


async def main(speed: float, seed: int, reports: str = "phases") -> bool:
    times = {"reading_interval": 10, "answer_timeout": 2, "car_delay": 5, "limit_lifetime": 30}
    world = World(speed, seed, reports)
    site = Site(FUSE, world.wiring, **{name: seconds / speed for name, seconds in times.items()})
    with aggregator(site, speed) as address, Fleet(address, pool="site", name="chargers") as fleet:
        async with asyncio.timeout(60):  # for the first step
            await asyncio.to_thread(any, fleet.steps())
        controller = Controller(site, fleet, address, "site")
        async with (
            serve(controller.connected, "127.0.0.1", 0, subprotocols=["ocpp1.6"]) as server,
            asyncio.TaskGroup() as tasks,
        ):
            url = f"ws://127.0.0.1:{server.sockets[0].getsockname()[1]}"
            running = [tasks.create_task(each.run(url)) for each in world.chargers]
            await asyncio.wait_for(world.start(), 60)
            running += map(tasks.create_task, (world.play(), read_meter(world, controller)))
            over, in_use = await watch_fuse(world)
            logging.disable()  # every charger is about to go offline
            for task in running:
                task.cancel()
        for charger in controller.chargers.values():  # or the pool would go on counting them
            charger.car_left()
    allowed = site.longest_overload * speed
    after_jump = [second - JUMP_AT for second in over if 0 <= second - JUMP_AT <= allowed]
    others = len(over) - len(after_jump)
    print(f"Over the fuse after the jump: {max(after_jump, default=0):.1f} s, of the {allowed:.0f} s allowed")
    print(f"Over the fuse at other times: {0.2 * others:.1f} s")
    print(f"In use, of what the building left to the cars: {in_use:.1%}")
    return not others


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--speed", type=float, default=5, help="how many times faster than life (default: 5)")
    parser.add_argument("--seed", type=int, default=0, help="picks the faulty chargers and the cars' delays")
    parser.add_argument("--reports", choices=REPORTS, default="phases", help="what the chargers measure")
    options = parser.parse_args()
    if not 0 < options.speed <= 20:
        parser.error("--speed must be above 0 and at most 20")
    ocpp.messages.ASYNC_VALIDATION = False  # its threads would delay each answer, which the speed magnifies
    logging.basicConfig(stream=sys.stdout, format="        %(message)s", level=logging.ERROR)
    logging.getLogger("ocpp").addFilter(lambda record: "unknown unique id" not in record.msg)  # a late answer
    logging.getLogger("site").setLevel(logging.INFO)
    sys.exit(not asyncio.run(main(options.speed, options.seed, options.reports)))
