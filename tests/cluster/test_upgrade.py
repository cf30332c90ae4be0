"""From the last version's chart and program to today's, by the changelog's steps, while a team calls."""

import compileall
import json
import os
import subprocess

import pytest

from tests.cluster.cluster import Namespace
from tests.cluster.traffic import Callers, Granting, Quota
from tests.stored.write import checked_out
from tests.support.scenarios import ROOT
from tests.support.services import until

LAST, IMAGE = "19469cf", "ldp-aimd:0.2.0"
RATE, BURST, MONTH = 20, 20, 100_000
RESOURCES = {"requests": {"capacity": RATE, "burst": BURST}, "usd": {"capacity": MONTH, "resets": "month"}}
VALUES = {
    "pools": {"llm": {"kind": "quota", "resources": RESOURCES, "teams": {"search": {}}}},
    "agents": {"search": {}},
}
SPENT_BEFORE = 30_000


@pytest.fixture
def last(cluster, tmp_path):
    """A checkout of the last version, whose image the nodes then have."""
    if subprocess.run(["git", "cat-file", "-e", LAST], cwd=ROOT).returncode:
        pytest.skip("this checkout lacks the history, which has the last version")
    (folder := tmp_path / "last").mkdir()
    cluster.kubelets.images[IMAGE] = checked_out(LAST, folder)["PYTHONPATH"]
    compileall.compile_dir(folder, quiet=1)
    return folder


@pytest.mark.parametrize("helm", (3, 4) if os.environ.get("LDP_AIMD_EVERY_INSTALL") else [3])
def test_an_upgrade_keeps_the_tokens_and_the_spending_and_never_has_two_leaders(
    cluster, last, record_property, helm
):
    def tokens():
        return namespace.secret("ldp-aimd-tokens", "search"), namespace.secret("ldp-aimd-search", "token")

    def new_callers(tls):
        return Callers(namespace, "ldp-aimd-search", "ldp-aimd-search", {"requests": 1, "usd": 1}, tls)

    def upgrade(values):
        earlier = namespace.pods("ldp-aimd-aggregator") + namespace.pods("ldp-aimd-search")
        namespace.install(values)
        until(lambda: not any(pod.running for pod in earlier), 240, "every pod is replaced", 0.2)

    with Namespace(cluster, f"upgrade-{helm}", helm=helm) as namespace, Granting(namespace) as granting:
        flags = "--wait", "--timeout=240s", "--values=-"
        namespace.helm("install", "ldp-aimd", last / "k8s/chart", *flags, stdin=json.dumps(VALUES))
        before = tokens()
        with new_callers(tls=False) as plain:
            until(lambda: plain.ask({"usd": SPENT_BEFORE}) == "granted")
            quota = Quota(RATE, BURST, granting, [plain], record_property)
            # The wire of quota pools has changed, so calls wait until their agent has been replaced too.
            with quota.through(f"the upgrade from 0.2.0 under Helm {helm}", may_fail=True, may_stall=True):
                upgrade(VALUES | {"tls": {"enabled": False}})
        upgrade(VALUES)
        namespace.passes_helm_test()
        assert tokens() == before and not granting.overlap(0)
        with new_callers(tls=True) as secure:
            left = MONTH - SPENT_BEFORE - len(plain.calls) - len(secure.calls)
            assert secure.is_spent({"usd": left + 1})
            until(lambda: secure.ask({"usd": left / 2}) == "granted")


def test_a_kustomize_folder_gives_way_to_the_rendered_chart(cluster, last, tmp_path):
    steps = (ROOT / "CHANGELOG.md").read_text().partition("**The Kustomize folders are gone")[2]
    pools = last / "k8s/team/pools.toml"
    budget = f'kind = "quota"\nresources.usd = {{ capacity = {MONTH}, resets = "month" }}'
    pools.write_text(pools.read_text().replace('kind = "quota"', budget))
    (tmp_path / "pools.toml").write_text(pools.read_text())
    workloads = "statefulset/ldp-aimd-aggregator", "deployment/ldp-aimd-search"

    def callers():
        return Callers(namespace, "ldp-aimd-search", "search-agent", {"tokens": 1000}, tls=False)

    with Namespace(cluster, "ldp-aimd") as namespace:
        namespace.kubectl(
            "create", "secret", "generic", "ldp-aimd-tokens", "--from-literal=search=team-token"
        )
        namespace.kubectl("create", "secret", "generic", "search-agent", "--from-literal=token=service-token")
        namespace.kubectl("apply", "--kustomize", last / "k8s/standby")
        namespace.rolled_out(*workloads)
        with callers() as before:
            until(lambda: before.ask({"usd": SPENT_BEFORE}) == "granted")
        earlier = namespace.pods("ldp-aimd-aggregator") + namespace.pods("ldp-aimd-search")
        cluster.follow(steps.partition("\n#### ")[0], tmp_path)
        until(lambda: not any(pod.running for pod in earlier), 240, "every pod is replaced", 0.2)
        namespace.rolled_out(*workloads)
        with callers() as after:
            assert after.token == before.token and after.is_spent({"usd": MONTH - SPENT_BEFORE + 1})
            until(lambda: after.ask({"usd": (MONTH - SPENT_BEFORE) / 2}) == "granted")
