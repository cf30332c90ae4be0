"""Fixtures: one aggregator for many tests, with a pool for each."""

import pytest

from tests.support.pools import Pool
from tests.support.services import Service

SUPPLY = 'kind = "supply"\nstep_interval = "10ms"\nhandover = 0\n'
SUPPLY += 'resources = { x = { capacity = 1000, per = "1s" }, y = { capacity = 10, per = "1s" } }\n'
KINDS = {
    "long": SUPPLY + 'lease = "120s"\n',
    "short": SUPPLY + 'lease = "3s"\n',
    "quota": 'kind = "quota"\nstep_deadline = 4\n'
    + "".join(f"resources.{name} = {{ capacity = 1000, burst = 1000 }}\n" for name in "xy"),
    "slow": 'kind = "quota"\nstep_deadline = 4\n'
    + "".join(f'resources.{name} = {{ capacity = 1000, per = "30d", burst = 1000 }}\n' for name in "xy"),
}
POOLS = 100


@pytest.fixture(scope="session")
def unused_pools(tmp_path_factory):
    file = tmp_path_factory.mktemp("shared") / "pools.toml"
    names = {kind: [f"{kind}{index}" for index in range(POOLS)] for kind in KINDS}
    file.write_text("".join(f"[pools.{name}]\n{KINDS[kind]}" for kind in KINDS for name in names[kind]))
    with Service("serve", file, "--fresh") as service:
        yield {kind: (Pool(service, name) for name in names[kind]) for kind in KINDS}


@pytest.fixture
def pool(unused_pools):
    return next(unused_pools["long"])


@pytest.fixture
def short_pool(unused_pools):
    """For tests that wait for a lease to end."""
    return next(unused_pools["short"])


@pytest.fixture
def quota(unused_pools):
    """1,000 of `x` and of `y` a second."""
    return next(unused_pools["quota"])


@pytest.fixture
def slow_quota(unused_pools):
    """1,000 of `x` and of `y`, and next to no refill."""
    return next(unused_pools["slow"])
