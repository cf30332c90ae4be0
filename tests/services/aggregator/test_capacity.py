"""A capacity that a program sets, on a real aggregator."""

import pytest

from ldp_aimd import Agent, InputError, RefusedError, set_capacity
from tests.support.services import Service, cli, free_address, pool_file, until

POOLS = """
[pools.p]
kind = "supply"
lease = "6s"
step_interval = "10ms"
resources.x = { capacity = 32, fallback = 12 }
"""
IDENTITY = '[identities.{0}]\ntoken_file = "{0}"\npools = ["p"]\nmay_set_capacity = {1}\n'.format


@pytest.fixture
def site(tmp_path):
    (file := tmp_path / "pools.toml").write_text(POOLS)
    with Service("serve", file, "--fresh") as service:
        yield service


def has(agent, amps):
    until(lambda: agent.grant["x"] == pytest.approx(amps, rel=0.01), what=f"a grant of {amps}")


@pytest.mark.slow
def test_a_capacity_holds_for_its_time_and_not_past_a_restart(site):
    def set_(amps, valid_for):
        return set_capacity(site.address, pool="p", capacity={"x": amps}, valid_for=valid_for)

    with Agent(site.address, pool="p", name="a", weight=1, privacy="none") as agent:
        has(agent, 12)
        for amps, in_force in (20, 20), (0, 0), (99, 32):
            assert set_(amps, "10m") == {"x": in_force}
            has(agent, in_force)
        lines = len(site.log.splitlines())
        for number in range(50):
            set_(20 + number % 7, "10m")
        assert len(site.log.splitlines()) == lines
        set_(30, 0.5)
        until(lambda: "fallback is in force" in site.log)
        has(agent, 12)
        set_(30, "10m")
        has(agent, 30)
        site.kill()
        site.start()
        has(agent, 12)


@pytest.mark.slow
def test_only_an_identity_with_the_right_may_set_it(tmp_path):
    for name in "meter", "car":
        (tmp_path / name).write_text(f"the-long-token-of-the-{name}")
    (file := tmp_path / "pools.toml").write_text(POOLS + IDENTITY("meter", "true") + IDENTITY("car", "false"))
    with Service("serve", file, "--fresh") as site:
        for token_file in None, tmp_path / "car":
            with pytest.raises(RefusedError):
                set_capacity(site.address, pool="p", capacity={"x": 5}, valid_for=60, token_file=token_file)
        assert site.metrics()("ldp_aimd_capacity") == 12
        done = cli(
            "set-capacity",
            "p",
            "x=5",
            "--for",
            "1m",
            "--aggregator",
            site.address,
            "--token-file",
            tmp_path / "meter",
        )
        assert (done.returncode, site.metrics()("ldp_aimd_capacity")) == (0, 5)


def test_a_bad_setting_changes_nothing(site):
    for capacity, valid_for in (
        ({"x": float("-inf")}, 1),
        ({"x": float("nan")}, 1),
        ({"x": 1, "y": 1}, 1),
        ({}, 1),
        ({"x": 1}, 0),
    ):
        with pytest.raises(InputError):
            set_capacity(site.address, pool="p", capacity=capacity, valid_for=valid_for)
    assert site.metrics()("ldp_aimd_capacity") == 12


@pytest.mark.slow
def test_a_setter_hears_that_no_aggregator_took_it():
    with pytest.raises(TimeoutError, match="cannot reach"):
        set_capacity(free_address(), pool="p", capacity={"x": 1}, valid_for=1)


@pytest.mark.slow
def test_a_reload_to_0_takes_the_grants_through_a_relay(tmp_path):
    (tmp_path / "relay").mkdir()
    with (
        Service("serve", pool_file(tmp_path, 32), "--fresh") as root,
        Service("serve", pool_file(tmp_path / "relay", 32), "--upstream", root.address) as relay,
        Agent(relay.address, pool="p", name="a", weight=1, privacy="none") as agent,
    ):
        has(agent, 32)
        pool_file(tmp_path, 0)
        has(agent, 0)
        assert agent.connected
