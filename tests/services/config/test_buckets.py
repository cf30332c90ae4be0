"""How a quota's limits are stated."""

import pytest

from ldp_aimd_core.model.errors import InputError
from ldp_aimd_services.config import read_pools


@pytest.fixture
def pool(save):
    return lambda keys, kind="quota": read_pools(
        save(f'[pools.p]\nkind = "{kind}"\nresources.x = {{ {keys} }}\n')
    ).pools["p"]


@pytest.mark.parametrize(
    ("keys", "bucket"),
    [
        ('capacity = 180, window = "1m"', (162, 60, 18)),
        ('capacity = 180, per = "1m"', (162, 60, 18)),
        ('capacity = 180, window = "1m", burst = 3', (177, 60, 3)),
        ('capacity = 3, window = "1m"', (2.7, 60, 0.3)),
        ('capacity = 1000, per = "31d", burst = 50', (1000, 31 * 86_400, 50)),
        ("capacity = 1000, burst = 50", (1000, 1, 50)),
    ],
)
def test_a_limit_becomes_a_refill_and_a_burst(pool, keys, bucket):
    (limit,) = pool(keys).limits
    assert (limit.rate * limit.per, limit.per, limit.burst) == pytest.approx(bucket)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ('capacity = 1000, per = "1h", burst = 0', "a burst of 0 would let no call through"),
        ('capacity = 1000, window = "1h", burst = 0.0', "a burst of 0"),
        ('capacity = 180, window = "1m", burst = 180', "must be smaller"),
        ('capacity = 180, window = "1m", per = "1m"', "not both"),
        ("capacity = 30", 'say what the capacity of 30 is for: add per = "1s"'),
        ("capacity = 180, window = 0", "not a positive duration"),
        ('capacity = 180, per = "400d"', "366 days"),
    ],
)
def test_a_limit_that_cannot_be_kept_is_refused(pool, keys, cause):
    with pytest.raises(InputError, match=f"resources.x.*{cause}"):
        pool(keys)


def test_only_a_quota_has_a_window(pool):
    with pytest.raises(InputError, match="window is for a quota pool"):
        pool('capacity = 180, window = "1m"', "supply")


def test_a_lower_capacity_takes_the_burst_down_with_it(pool):
    (limit,) = pool('capacity = 180, per = "1m", fallback = 10').with_capacity((10,)).limits
    assert (limit.rate * 60, limit.burst) == pytest.approx((9, 1))
