from pathlib import Path

import pytest

from ldp_aimd._wire.credentials import Tls
from ldp_aimd_core.model import limits
from ldp_aimd_core.model.params import PoolParams
from ldp_aimd_core.model.pool_spec import PoolSpec
from ldp_aimd_services.config import Identity, ServerTls, Upstream, read_pools
from tests.services.config.samples import POOLS

SMALLEST = '[pools.p]\nkind = "supply"\nresources.x.capacity = 1\n'


def test_every_key_of_a_pools_file_is_read(save, tmp_path):
    file = read_pools(save(POOLS))
    params = PoolParams("supply", "adaptive", ("tokens",), (30000,), lease=20, handover_unstated=True)
    assert file.pools["llm"] == PoolSpec("llm", params, 0.2, 2, 50)
    assert file.pools["grid"].params.constants == (0.01, 0.02, 0.7, 0.6, 0.001, 0.002)
    assert file.tls == ServerTls(tmp_path / "tls.crt", Path("/keys/tls.key"), tmp_path / "ca.crt")
    assert file.identities == (
        Identity("search", tmp_path / "search.token", None, ("llm",), ("search",), 1.0, 1),
        Identity("chargers", None, "chargers.example", ("llm", "grid"), ("car-*",), 0.5, 100, 4),
    )
    assert file.upstream == Upstream("relay", tmp_path / "relay.token", Tls(ca=tmp_path / "root.crt"))


def test_only_the_kind_and_a_capacity_are_required(save):
    file = read_pools(save(SMALLEST))
    assert file.pools == {
        "p": PoolSpec("p", PoolParams("supply", "adaptive", ("x",), (1,), handover_unstated=True))
    }
    assert (file.identities, file.tls, file.upstream) == ((), None, Upstream())


@pytest.mark.parametrize(
    ("keys", "timing"),
    [
        ("step_interval = 0", (0, 1, 10)),
        ('step_interval = "0ms"', (0, 1, 10)),
        ('step_interval = "1m"', (60, 1, 122)),
        ('lease = "1s"', (0.1, 0.4, 1)),
        ("step_interval = 0.1\nstep_deadline = 0.2\nlease = 0.6", (0.1, 0.2, 0.6)),
    ],
)
def test_default_times_make_room_for_the_given_ones(save, keys, timing):
    pool = read_pools(save(SMALLEST + keys)).pools["p"]
    assert (pool.step_interval, pool.step_deadline, pool.params.lease) == pytest.approx(timing)


def test_paths_follow_a_config_map_to_its_next_version(tmp_path):
    (tmp_path / "..v1").mkdir()
    (tmp_path / "..v1/pools.toml").write_text(POOLS)
    (tmp_path / "pools.toml").symlink_to("..v1/pools.toml")
    assert read_pools(tmp_path / "pools.toml").tls.cert == tmp_path / "tls.crt"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "capacity = 30000",
            "capcity = 30000",
            'pools.llm.resources.tokens: unknown key "capcity" (did you mean "capacity"?)',
        ),
        (
            "30000",
            "nan",
            "pools.llm.resources.tokens.capacity: must be a number from 0 to 1e+18, not nan",
        ),
        ("30000", "inf", "not inf"),
        ("30000", "-1", "not -1"),
        ("30000", "true", "must be a number, not true"),
        ("30000", '"30000"', 'must be a number, not "30000"'),
        ("{ capacity = 30000 }", "30000", "pools.llm.resources.tokens: must be a table"),
        ("resources.tokens = { capacity = 30000 }", "", "pools.llm: there is no resource"),
        ("resources.tokens", "resources.gpu-hours", "not a valid resource name"),
        ("[pools.llm]", '[pools."<script>"]', "not a valid pool name"),
        ("[pools.llm]", "[pools]", "the pool needs a name, as in [pools.NAME]"),
        ("[pools.llm]", "[pool.llm]", 'did you mean "pools"'),
        ('kind = "supply"', "", 'pools.llm: "kind" is missing'),
        ('"supply"', '"suply"', 'pools.llm.kind: must be "load" or "supply" or "quota", not "suply"'),
        ('rule = "paper"', "", "the adaptive rule has no alpha"),
        ("beta = 0.6, ", "", 'pools.grid.resources.b: "beta" is missing'),
        ("beta = 0.6", "beta = 1", "below 1"),
        ("alpha = 0.02", "alpha = 0", "above 0"),
        ('"20s"', '"4s"', "must add up to at most half the lease (4s)"),
        ('"20s"', '"soon"', "pools.llm.lease: "),
        ('"20s"', '"31d"', "limit of 30 days"),
        ('"200ms"', "false", "pools.llm.step_interval: "),
        ("= 50", "= 1.5", "max_members: must be a whole number"),
        ('key = "/keys/tls.key"', "", 'tls: "key" is missing'),
        ('token_file = "search.token"', "", "identities.search: nothing proves this identity"),
        ('client_ca = "ca.crt"', "", "add client_ca under [tls]"),
        ('["llm"]', '["lm"]', 'identities.search.pools: there is no pool "lm" (did you mean "llm"?)'),
        ('["llm"]', '"llm"', "must be a list"),
        ('pools = ["llm"]', "", '"pools" is missing'),
        ("0.5", "50", "max_share: must be a fraction"),
        ('certificate = "chargers.example"', 'token_file = "search.token"', "can't be told apart"),
        ('ca = "root.crt"', 'cert = "a.crt"', "upstream.tls: give both cert and key"),
    ],
)
def test_a_mistake_in_a_pools_file_is_named(save, refusal, old, new, message):
    assert message in refusal(read_pools, save(POOLS.replace(old, new)))


def test_resources_are_limited(save, refusal):
    text = SMALLEST + "".join(f"resources.r{i}.capacity = 1\n" for i in range(limits.RESOURCES - 1))
    assert len(read_pools(save(text)).pools["p"].params.resources) == limits.RESOURCES
    assert "the limit is" in refusal(read_pools, save(text + "resources.more.capacity = 1"))
