"""A capacity that a program has set outlasts a restart and a change of leader."""

import pytest

from ldp_aimd import set_capacity
from tests.support.services import Service, pool_file, until
from tests.support.stores import Etcd

pytestmark = pytest.mark.slow


def capacity(service):
    return service.metrics()("ldp_aimd_capacity")


@pytest.mark.parametrize("kind", ["supply", "quota"])
def test_a_set_capacity_outlasts_a_kill_and_fresh_but_not_its_time(tmp_path, kind):
    store = "--store", tmp_path / "state.db"
    with Service("serve", pool_file(tmp_path, "100, fallback = 100", kind=kind), *store) as service:
        set_capacity(service.address, pool="p", capacity={"x": 20}, valid_for="1h")
        service.kill()
        service.start(*store, "--fresh")
        assert until(lambda: capacity(service)) == 20 and "stays at 20" in service.log
        set_capacity(service.address, pool="p", capacity={"x": 30}, valid_for="3s")
        service.kill()
        service.start(*store)
        until(lambda: capacity(service) == 100)


def test_the_next_leader_starts_with_the_set_capacity(tmp_path):
    file = pool_file(tmp_path, "100, fallback = 100")
    with Etcd(tmp_path) as etcd:
        flags = "--election", etcd.via(etcd.address)[0]
        with Service("serve", file, *flags) as first:
            until(lambda: capacity(first))
            with Service("serve", file, *flags) as second:
                set_capacity(first.address, pool="p", capacity={"x": 20}, valid_for="1h")
                first.kill()
                assert until(lambda: capacity(second)) == 20
