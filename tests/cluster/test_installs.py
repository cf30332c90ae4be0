"""The default values and each example become ready, and pass `helm test`.

With LDP_AIMD_EVERY_INSTALL=1 each runs on one node and on three, under Helm 3 and 4. Otherwise a few do.
"""

import itertools
import json
import os

import pytest

from tests.cluster.cluster import Namespace
from tests.deploy.manifests import EXAMPLES, Manifests, issued, values_of

NODES = {1: {"kubernetes.io/hostname": "agents-a"}, 3: {"for": "agents"}}
EVERY = list(itertools.product(["default", *EXAMPLES], NODES, (3, 4)))
# Other tests install the remaining examples.
FEW = [("default", 1, 3), ("mtls", 3, 3), ("relays", 1, 4)]


def stand_in_for_cert_manager(namespace, example):
    """Declare its kinds, and make the Secrets that the example's Certificates ask for."""
    schema = {"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": True}}
    for kind in "Issuer", "Certificate":
        name = f"{(plural := f'{kind.lower()}s')}.cert-manager.io"
        spec = {"group": "cert-manager.io", "scope": "Namespaced", "names": {"kind": kind, "plural": plural}}
        spec["versions"] = [{"name": "v1", "served": True, "storage": True, "schema": schema}]
        path = "/apis/apiextensions.k8s.io/v1/customresourcedefinitions"
        namespace.cluster.plane.call("POST", path, {"metadata": {"name": name}, "spec": spec})
        namespace.eventually("get", name)
    for name, texts in issued(Manifests(example)).items():
        secret = {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "stringData": texts}
        namespace.kubectl("create", "-f-", stdin=json.dumps(secret))


@pytest.mark.parametrize(
    ("example", "nodes", "helm"), EVERY if os.environ.get("LDP_AIMD_EVERY_INSTALL") else FEW
)
def test_it_is_ready_and_passes_helm_test(cluster, example, nodes, helm):
    values = {"defaults": {"nodeSelector": NODES[nodes]}}
    if helm == 3:  # one of OpenShift's ids, which the image knows nothing of
        ids = {"runAsUser": 1000650000, "runAsGroup": 0, "fsGroup": 1000650000}
        values["defaults"]["podSecurityContext"] = ids
    with Namespace(cluster, f"{example}-{nodes}-{helm}", helm=helm) as namespace:
        if example == "gateway":
            namespace.kubectl("create", "secret", "generic", "openai", "--from-literal=key=dummy")
        if example == "mtls":
            stand_in_for_cert_manager(namespace, example)
        if example in ("sidecars", "mtls", "relays"):
            cluster.add_volumes(3)
        namespace.install(values, *([] if example == "default" else values_of(example)))
        namespace.passes_helm_test()
        aggregators = namespace.pods("ldp-aimd-aggregator")
        assert len({pod.node for pod in aggregators}) == nodes
        users = {os.stat(f"/proc/{pod.containers[0].process.pid}").st_uid for pod in aggregators}
        assert users == {1000650000 if helm == 3 else 10001}
