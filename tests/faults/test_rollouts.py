"""Processes that start too early, or under a name that is still held."""

import pytest

from ldp_aimd import Agent, Fleet, RefusedError
from tests.faults.waits import shared
from tests.support.services import Service, pool_file, until

pytestmark = pytest.mark.slow

AGENT = 'name = "a"\npool = "{pool}"\nweight = 1\nprivacy = "none"\n'


def test_a_relay_keeps_trying_for_a_pool_that_reaches_its_file_first(tmp_path):
    (tmp_path / "relay").mkdir()
    files = pool_file(tmp_path, lease="3s"), pool_file(tmp_path / "relay", lease="3s")
    more = '[pools.q]\nkind = "supply"\nlease = "3s"\nresources.x.capacity = 5\n'
    with (
        Service("serve", files[0], "--fresh") as root,
        Service("serve", files[1], "--upstream", root.address) as relay,
    ):
        files[1].write_text(files[1].read_text() + more)
        until(lambda: 'there is no pool "q"' in relay.log.replace("'", '"'))
        files[0].write_text(files[1].read_text())
        with Agent(relay.address, pool="q", name="a", weight=1, privacy="none") as agent:
            assert agent.wait_for_grant(60)["x"] > 0


def test_a_service_that_keeps_trying_says_why_and_joins_once_it_has_an_identity(tmp_path):
    for name in "ab":
        (tmp_path / name).write_text(f"the-token-of-{name}-which-is-long")
    identity = '[identities.{0}]\ntoken_file = "{0}"\npools = ["p"]\n'.format
    (file := tmp_path / "agent.toml").write_text(AGENT.format(pool="p") + 'token_file = "a"')
    with (
        Service("serve", pool_file(tmp_path, extra=identity("b")), "--fresh") as root,
        Service("agent", file, "--aggregator", root.address, "--keep-trying") as agent,
    ):
        until(lambda: "refused" in agent.get("/readyz")[1] and "refused" in agent.log)
        pool_file(tmp_path, extra=identity("a"))
        until(lambda: agent.metrics()("ldp_aimd_agent_grant"))


def test_a_successor_is_ready_while_it_waits_and_takes_over_when_the_holder_stops(tmp_path):
    (file := tmp_path / "agent.toml").write_text(AGENT.format(pool="p"))
    with Service("serve", pool_file(tmp_path, lease="200s"), "--fresh") as root:
        flags = "--aggregator", root.address, "--keep-trying"
        with Service("agent", file, *flags) as old:
            until(lambda: old.metrics()("ldp_aimd_agent_grant"))
            with Service("agent", file, *flags) as new:
                until(lambda: new.get("/readyz")[0] == 200)
                assert not new.metrics()("ldp_aimd_agent_grant")
                assert old.terminate() == 0
                until(lambda: new.metrics()("ldp_aimd_agent_grant"))


def test_sigterm_inside_a_with_block_frees_the_name_and_the_share(tmp_path, journal):
    with Service("serve", pool_file(tmp_path, lease="200s"), "--fresh") as root:
        holder = journal.process(root.address, "a")
        shared(journal, "a")
        with Agent(root.address, pool="p", name="a", weight=1, privacy="none", keep_trying=True) as successor:
            holder.terminate()
            assert successor.wait_for_grant(60)["x"] > 0
        assert holder.wait(60) == -15


def test_a_fleet_is_refused_a_minimum_that_does_not_fit(tmp_path):
    with (
        Service("serve", pool_file(tmp_path), "--fresh") as root,
        Fleet(root.address, pool="p", name="f") as fleet,
    ):
        fleet.add("a", weight=1, min={"x": 60}, privacy="none")
        fleet.add("b", weight=9, privacy="none")
        with pytest.raises(RefusedError, match="past its capacity of 100"):
            fleet.add("c", weight=1, min={"x": 60}, privacy="none")
        until(lambda: fleet.grant("a")["x"] == 60)
