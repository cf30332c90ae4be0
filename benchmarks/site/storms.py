"""The fault simulation's sites, for longer than the tests run them."""

import logging

from tests.faults.simulated.controllers import STRANDINGS, StrandingSimulation
from tests.faults.simulated.devices import SITES, SiteSimulation
from tests.faults.simulated.simulation import Tally


def run(seeds: int) -> str:
    """It raises as soon as the devices draw more than the capacity."""
    logging.disable()
    tally, kinds = Tally(), list(SITES.values())
    for seed in range(seeds * len(kinds)):
        SiteSimulation(seed, kinds[seed % len(kinds)], tally).run(300)
    faults = tally.faults
    return (
        f"{tally.steps:,} steps and {faults.total():,} faults, with {faults['silence']:,} silent devices "
        f"and {faults['change_phases']:,} changes of phase; peak {tally.peak:.1%}"
    )


def strand(seeds: int) -> str:
    """Likewise, with devices that go on drawing without their controller."""
    logging.disable()
    tally, kinds = Tally(), list(STRANDINGS.values())
    for seed in range(seeds * len(kinds)):
        StrandingSimulation(seed, kinds[seed % len(kinds)], tally).run(300)
    faults = tally.faults
    lost = sum(faults[each] for each in ("kill_member", "stop_member", "pause_member", "leave"))
    return (
        f"{tally.steps:,} steps and {faults.total():,} faults, with {lost:,} controllers killed, stopped or "
        f"paused, and {faults['kill_root'] + faults['stop_root']:,} restarts; peak {tally.peak:.1%}"
    )
