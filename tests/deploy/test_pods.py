"""The examples' own arguments and files, run for real. Each wait for grants is the pool's 30 s lease."""

import json
import re

import pytest
import yaml

from tests.deploy.cluster import Cluster
from tests.deploy.manifests import ROOT
from tests.support.services import until

pytestmark = pytest.mark.slow

CAPACITY = yaml.safe_load((ROOT / "k8s/examples/sidecars.yaml").read_text())["pools"]["llm"]["resources"]


def printed_grants(pod):
    lines = re.findall(r"^(\{.*\})\n", pod.log("program"), re.MULTILINE)
    return [json.loads(line)["grant"].get("tokens", 0) for line in lines]


def wait_for_grants(pods):
    until(lambda: all(any(printed_grants(pod)) for pod in pods), timeout=200, what="programs print a grant")


@pytest.mark.parametrize("example", ["sidecars", "mtls"])
def test_an_agent_is_let_in_and_every_container_ends_cleanly(example, tmp_path):
    with Cluster(example, tmp_path) as cluster:
        search = cluster.start("search")  # before its aggregator, as may happen in a cluster
        aggregator = cluster.start("ldp-aimd-aggregator")
        until(lambda: aggregator.metrics()("ldp_aimd_reports_total") and printed_grants(search))
        assert search.metrics()("ldp_aimd_agent_connected", agent="search-0") == 1
        assert search.delete() == [0, 0]
        until(lambda: aggregator.metrics()("ldp_aimd_members") == 0)
        assert aggregator.metrics()("ldp_aimd_expired_members_total") == 0
        assert aggregator.delete() == [0]


def test_sidecars_get_grants_and_keep_grants_and_budgets_over_restarts(tmp_path):
    with Cluster("sidecars", tmp_path) as cluster:
        aggregator = cluster.start("ldp-aimd-aggregator")
        replicas = cluster.manifests.named("StatefulSet", "search")["spec"]["replicas"]
        pods = [cluster.start("search", ordinal) for ordinal in range(replicas)]
        wait_for_grants(pods)
        assert aggregator.metrics()("ldp_aimd_agents") == replicas == 3
        assert len(list(tmp_path.glob("*/agent/var/lib/ldp-aimd/agent.ledger"))) == replicas

        aggregator.delete()
        until(lambda: not any(pod.metrics()("ldp_aimd_agent_connected") for pod in pods))
        held = [pod.metrics()("ldp_aimd_agent_grant", resource="tokens") for pod in pods]
        assert 0 < sum(held) <= CAPACITY["tokens"]["capacity"]
        aggregator = cluster.start("ldp-aimd-aggregator")
        until(lambda: aggregator.metrics()("ldp_aimd_agents") == replicas)
        assert [pod.metrics()("ldp_aimd_agent_grant", resource="tokens") for pod in pods] == held

        # The aggregator makes no step for a lease now, so what is spent can only come from the ledger.
        spent = pods[0].metrics()("ldp_aimd_agent_epsilon_spent")
        pods[0].delete()
        again = cluster.start("search")
        assert until(lambda: again.metrics()("ldp_aimd_agent_epsilon_spent")) >= spent * (1 - 1e-9) > 0


def test_agents_get_grants_through_a_relay(tmp_path):
    with Cluster("relays", tmp_path) as cluster:
        aggregator = cluster.start("ldp-aimd-aggregator")
        relays = [cluster.start("ldp-aimd-relay", ordinal) for ordinal in range(2)]
        pods = [cluster.start("search", ordinal) for ordinal in range(2)]
        wait_for_grants(pods)
        assert relays[0].metrics()("ldp_aimd_members") == len(pods)
        assert aggregator.metrics()("ldp_aimd_members") == len(relays)
        assert aggregator.metrics()("ldp_aimd_agents") == len(pods)
        assert [relay.delete() for relay in relays] == [[0], [0]]
