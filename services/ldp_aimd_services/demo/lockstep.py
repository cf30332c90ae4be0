"""Runs a supply or a load over real gRPC, with a member for each entry. A `count` makes a fleet."""

import asyncio
import contextlib
from collections.abc import Callable
from dataclasses import replace

from ldp_aimd_core.simulation.run import Run
from ldp_aimd_core.simulation.scenario import Change, Scenario
from ldp_aimd_core.simulation.simulator import Simulation
from ldp_aimd_services.aggregator.driver import RootDriver
from ldp_aimd_services.demo.loopback import Loopback
from ldp_aimd_services.serving.address import Address

_DEADLINE = 3600.0  # so that every step waits for every agent, however busy the machine is
_CHECK_INTERVAL = 0.1


class Lockstep:
    """The stage of a live run that repeats the simulator's, step for step."""

    def __init__(self, scenario: Scenario, step_interval: float, http: Address) -> None:
        params = replace(scenario.pool.params, lease=4 * _DEADLINE)
        spec = replace(scenario.pool, params=params, step_interval=step_interval, step_deadline=_DEADLINE)
        self.live = Loopback(spec, len(scenario.joining), http, LockstepDriver)
        self.members, self.counts = self.live.members, self.live.counts
        self._scenario, self._noted = scenario, 0
        self._stepped: Callable[[], None] = lambda: None

    def start(self) -> Run:
        driver = self.live.start()
        assert isinstance(driver, LockstepDriver) and driver.pool is not None
        self._driver, self.pool = driver, driver.pool
        return Simulation(self._scenario, stage=self)

    def halt(self) -> None:
        """Comes to rest after the run was interrupted, so that the result can be read."""
        self.advance(self.pool.steps, self._stepped)

    def apply(self, change: Change) -> None:
        self.live.runner.run(self._replace_members(change))
        self.live.update(change)

    def advance(self, until: int, stepped: Callable[[], None]) -> None:
        self._stepped = stepped
        self.live.runner.run(self._step_until(until))

    async def _replace_members(self, change: Change) -> None:
        live = self.live
        await live.close([spec.name for spec in change.leave] + [name for name in live.sessions if not name])
        for spec in change.join:
            await live.join(spec.name, spec.name, [spec])
        if not live.sessions:
            # A pool makes no step without a member, so an empty fleet keeps the scenario's time.
            await live.join("", "nobody", [])

    async def _step_until(self, until: int) -> None:
        arrived = asyncio.Event()

        def rested() -> None:
            if self._noted < self.pool.steps:
                self._noted = self.pool.steps
                self._stepped()
            if self.pool.steps >= until:
                arrived.set()

        self._driver.run_until(until, len(self.live.sessions), rested)
        try:
            while not arrived.is_set():
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(arrived.wait(), _CHECK_INTERVAL)
                self.live.check()
        finally:
            self._driver.pause()


class LockstepDriver(RootDriver):
    """Steps the pool only when it is told to, and only with everyone."""

    _until = _members = 0
    _rested: Callable[[], None]

    def run_until(self, step: int, members: int, rested: Callable[[], None]) -> None:
        """`rested` is called between steps, whenever all the members have reported."""
        self._until, self._members, self._rested = step, members, rested
        self.poke()

    def pause(self) -> None:
        self._members = 0

    def poke(self) -> None:
        if self.pool is not None and 0 < self._members == len(self.pool.roster.leases.waiting):
            self._rested()
            if self.pool.steps < self._until:
                super().poke()
