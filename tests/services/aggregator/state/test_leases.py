"""A restart waits out the lease that members may hold, even if the pools file now has a shorter one."""

import math
from types import SimpleNamespace

import pytest
from pytest import approx

from ldp_aimd_core.model.params import LEASE_MARGIN
from ldp_aimd_services.aggregator.driver import RootDriver
from ldp_aimd_services.aggregator.queue_driver import QueueDriver, QuotaDriver
from ldp_aimd_services.aggregator.served_pool import Surroundings
from ldp_aimd_services.aggregator.state_format import decode, encode
from ldp_aimd_services.config import read_pools
from tests.support.services import pool_file


class Machine:
    """Its aggregator is killed at each start. No member ever returns to tell of an earlier lease."""

    loaded = True

    def __init__(self, folder, kind):
        self._folder, self._kind, self._now, self.pools = folder, kind, 0.0, {}

    def time(self):
        return self._now

    def call_at(self, when, callback):
        self._timers[key := object()] = when, callback
        return SimpleNamespace(cancel=lambda: self._timers.pop(key, None))

    def put(self, pool, record, written):
        self.pools[pool] = decode(encode({pool: record}, ""))[0][pool]

    def spec(self, lease):
        return read_pools(pool_file(self._folder, kind=self._kind, lease=f"{lease}s")).pools["p"]

    def start(self, lease, fresh=False):
        """Return how long the new aggregator takes earlier leases to be."""
        self._timers, around = {}, Surroundings(self, records=self)
        if self._kind == "quota":
            self.driver = QuotaDriver(self.spec(lease), QueueDriver(around), around, fresh, -math.inf)
            return approx(max(self.driver.pool.census.ends_at - self._now, 0) / LEASE_MARGIN)
        self.driver = RootDriver(self.spec(lease), around, fresh, -math.inf)
        return approx(max(self.driver.pool.paused_until - self._now, 0) / LEASE_MARGIN)

    def wait(self, seconds):
        self._now += seconds
        for key, (when, callback) in list(self._timers.items()):
            if when <= self._now and self._timers.pop(key, None):
                callback()


@pytest.fixture(params=["supply", "quota"])
def machine(request, tmp_path):
    return Machine(tmp_path, request.param)


def test_a_longer_lease_is_waited_out_at_each_start_until_it_has_ended(machine):
    assert machine.start(60) == 60
    for _ in range(2):
        assert machine.start(5) == 60
        machine.wait(50)
    machine.wait(20)
    assert machine.start(5) == 5


@pytest.mark.parametrize(
    ("first", "second", "later", "waits"), [(5, 60, 0, 60), (60, 5, 50, 60), (60, 5, 70, 5)]
)
def test_so_is_one_that_a_reload_has_brought_or_replaced(machine, first, second, later, waits):
    machine.start(first)
    machine.wait(100)
    machine.driver.reconfigure(machine.spec(second))
    machine.wait(later)
    assert machine.start(5) == waits


def test_a_fresh_start_waits_for_no_stored_lease(machine):
    machine.start(60)
    assert machine.start(5, fresh=True) == 0
