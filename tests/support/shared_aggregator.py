"""Fixtures: one aggregator for many tests, with a pool for each."""

import pytest

from tests.support.pools import Pool
from tests.support.services import Service

LEASES = {"long": "120s", "short": "3s"}
POOLS = 100


@pytest.fixture(scope="session")
def unused_pools(tmp_path_factory):
    file = tmp_path_factory.mktemp("shared") / "pools.toml"
    names = {length: [f"{length}{index}" for index in range(POOLS)] for length in LEASES}
    file.write_text(
        "".join(
            f'[pools.{name}]\nkind = "supply"\nstep_interval = "10ms"\nlease = "{LEASES[length]}"\n'
            "resources.x = { capacity = 1000 }\nresources.y = { capacity = 10 }\n"
            for length in LEASES
            for name in names[length]
        )
    )
    with Service("serve", file, "--fresh") as service:
        yield {length: (Pool(service, name) for name in names[length]) for length in LEASES}


@pytest.fixture
def pool(unused_pools):
    return next(unused_pools["long"])


@pytest.fixture
def short_pool(unused_pools):
    """For tests that wait for a lease to end."""
    return next(unused_pools["short"])
