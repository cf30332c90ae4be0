"""A largest share holds against a member that asks for more, under however many names."""

import contextlib

import pytest

from tests.faults.waits import shared
from tests.services.aggregator.raw import Raw, hello, report
from tests.support.services import Service, pool_file, until

IDENTITIES = """
[identities.honest]
token_file = "honest"
pools = ["p"]

[identities.greedy]
token_file = "greedy"
pools = ["p"]
names = ["greedy-*"]
max_share = 0.3
"""


@contextlib.contextmanager
def serving(folder, extra=""):
    for name in "honest", "greedy":
        (folder / name).write_text(f"{name}-token")
    with Service("serve", pool_file(folder, lease="1h", extra=IDENTITIES + extra), "--fresh") as aggregator:
        yield aggregator


@pytest.mark.parametrize(("extra", "members"), [("", 1), ("max_members = 3", 3)])
@pytest.mark.slow
def test_an_identity_cannot_starve_the_rest(tmp_path, journal, extra, members):
    with serving(tmp_path, extra) as aggregator:
        for number in range(members):
            with Raw(aggregator.address, hello(f"greedy-{number}"), token="greedy-token") as greedy:
                most = greedy.receive().welcome.max_share * 100
                greedy.send(report(most))
                greedy.receive()
                greedy.send(report(most * 1.001))
                assert greedy.ending()[0] == "PERMISSION_DENIED"
        with Raw(aggregator.address, hello("greedy-more"), token="greedy-token") as greedy:
            cause = f"the identity greedy is at its max_members, {members}"
            assert greedy.ending() == ("RESOURCE_EXHAUSTED", cause)
        journal.agent(aggregator.address, "honest", token_file=tmp_path / "honest")
        shared(journal, "honest", capacity=70)


@pytest.mark.slow
def test_an_agent_keeps_to_its_largest_share_and_follows_a_change_of_it(tmp_path, journal):
    with serving(tmp_path) as aggregator:
        journal.agent(aggregator.address, "greedy-1", token_file=tmp_path / "greedy")
        shared(journal, "greedy-1", capacity=30)
        aggregator.file.write_text(aggregator.file.read_text().replace("0.3", "0.1"))
        shared(journal, "greedy-1", capacity=10)
        assert journal.peak() <= 30
        assert not aggregator.metrics()("ldp_aimd_refused_streams_total")


def test_a_stream_without_a_token_is_refused_before_it_says_anything(tmp_path):
    with serving(tmp_path) as aggregator, Raw(aggregator.address) as stranger:
        assert stranger.ending() == ("UNAUTHENTICATED", "it needs a token or a client certificate")
        until(lambda: "refused a stream from ipv4:127.0.0.1" in aggregator.log)
