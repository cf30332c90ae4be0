"""The chart without Helm's releases: rendered, and applied with kubectl or through Kustomize."""

import json
import re

from tests.cluster.cluster import Namespace
from tests.cluster.traffic import Callers, Granting, Quota
from tests.deploy.manifests import CHART, EXAMPLES, ROOT, Manifests, values_of
from tests.docs.pages import blocks

AGGREGATOR, AGENT = "statefulset/ldp-aimd-aggregator", "deployment/ldp-aimd-search"


def test_the_api_server_and_pod_security_accept_every_example(cluster):
    with Namespace(cluster, "dry-run") as namespace:
        for example in EXAMPLES:
            known = [
                each
                for each in Manifests(example).objects
                if not each["apiVersion"].startswith(("cert-manager", "monitoring"))
            ]
            listed = json.dumps({"apiVersion": "v1", "kind": "List", "items": known})
            namespace.kubectl("apply", "--dry-run=server", "--warnings-as-errors", "-f-", stdin=listed)


def test_calls_go_on_through_applies_and_a_rollback(cluster, tmp_path, record_property):
    def rendered(*settings):
        flags = (f"--set={each}" for each in ("generateSecrets=false", *settings))
        return namespace.helm("template", "ldp-aimd", CHART, *values_of("teams"), *flags).stdout

    def apply(*arguments, **options):
        namespace.kubectl("apply", *arguments, **options)
        namespace.rolled_out(AGGREGATOR, AGENT)

    (tmp_path / "k8s").symlink_to(ROOT / "k8s")
    [manual] = blocks("console", "$ kubectl create namespace ldp-aimd")
    cluster.plane.run("bash", "-ec", f"cd {tmp_path}\n" + re.sub(r"(?m)^\$ ", "", manual.values[0]))
    with Namespace(cluster, "ldp-aimd", create=False) as namespace:
        namespace.rolled_out(AGGREGATOR, AGENT)
        # The checks' Jobs are applied too from here on, as they are for one who forgets --no-hooks.
        # The example's pool has 10,000 tokens a second and a burst of 100,000: 10 of these calls, and 100.
        callers = Callers(namespace, "ldp-aimd-search", "ldp-aimd-search", {"tokens": 1000})
        with callers, Granting(namespace) as granting:
            quota = Quota(10, 100, granting, [callers], record_property)
            with quota.through("kubectl apply of one aggregator, then of three"):
                apply("-f-", stdin=rendered("aggregator.replicas=1"))
                apply("-f-", stdin=rendered())
            (tmp_path / "ldp-aimd.yaml").write_text(rendered("image.tag=next"))
            (tmp_path / "kustomization.yaml").write_text("namespace: ldp-aimd\nresources: [ldp-aimd.yaml]\n")
            with quota.through("a new image, through Kustomize"):
                apply("--kustomize", tmp_path)
            with quota.through("rollout undo"):
                namespace.kubectl("rollout", "undo", AGGREGATOR)
                namespace.rolled_out(AGGREGATOR)
