"""The chart without Helm's releases: rendered, and applied with kubectl or through Kustomize."""

import json

from tests.cluster.cluster import Namespace
from tests.cluster.traffic import Callers, Granting, Quota
from tests.deploy.manifests import CHART, EXAMPLES, Manifests, values_of
from tests.support.services import until

AGGREGATOR, AGENT = "statefulset/ldp-aimd-aggregator", "deployment/ldp-aimd-search"
MONTH = 100_000
BUDGET = f"pools.llm.resources.usd.capacity={MONTH},pools.llm.resources.usd.resets=month"


def test_the_api_server_and_pod_security_accept_every_example(cluster):
    with Namespace(cluster, "dry-run") as namespace:
        for example in EXAMPLES:
            known = [
                each
                for each in Manifests(example).with_hooks
                if not each["apiVersion"].startswith(("cert-manager", "monitoring"))
            ]
            listed = json.dumps({"apiVersion": "v1", "kind": "List", "items": known})
            namespace.kubectl("apply", "--dry-run=server", "--warnings-as-errors", "-f-", stdin=listed)


def test_calls_go_on_through_applies_and_a_rollback_and_tokens_and_spending_are_kept(
    cluster, tmp_path, record_property
):
    def rendered(*settings):
        flags = (f"--set={each}" for each in (BUDGET, "agents.batch=null", *settings))
        return namespace.helm("template", "ldp-aimd", CHART, *values_of("teams"), *flags).stdout

    def apply(*arguments, **options):
        namespace.kubectl("apply", *arguments, **options)
        namespace.kubectl("wait", "--for=condition=Complete", "jobs", "--all", "--timeout=240s")
        namespace.rolled_out(AGGREGATOR, AGENT)

    def secrets():
        names = "ldp-aimd-tokens", "ldp-aimd-search", "ldp-aimd-aggregator-tls"
        found = json.loads(namespace.kubectl("get", "secrets", *names, "-ojson").stdout)["items"]
        return {item for each in found for item in each["data"].items()}

    with Namespace(cluster, "applied") as namespace:
        apply("-f-", stdin=rendered("aggregator.replicas=1"))
        before = secrets()
        # The example's pool has 10,000 tokens a second and a burst of 100,000: 10 of these calls, and 100.
        callers = Callers(namespace, "ldp-aimd-search", "ldp-aimd-search", {"tokens": 1000, "usd": 1})
        with callers, Granting(namespace) as granting:
            quota = Quota(10, 100, granting, [callers], record_property)
            with quota.through("kubectl apply of two more aggregators and a new team"):
                apply("-f-", stdin=rendered("pools.llm.teams.ads.weight=1"))
                # The new file came before the team's token did.
                until(lambda: "reloaded" in namespace.pods("ldp-aimd-aggregator-0")[0].containers[0].log)
            (tmp_path / "ldp-aimd.yaml").write_text(rendered("image.tag=next"))
            (tmp_path / "kustomization.yaml").write_text("namespace: applied\nresources: [ldp-aimd.yaml]\n")
            with quota.through("a new image, through Kustomize"):
                apply("--kustomize", tmp_path)
            with quota.through("rollout undo"):
                namespace.kubectl("rollout", "undo", AGGREGATOR)
                namespace.rolled_out(AGGREGATOR)
            assert before < secrets() and [key for key, _ in secrets() - before] == ["ads"]
            assert callers.is_spent({"usd": MONTH - len(callers.calls) + 1})
