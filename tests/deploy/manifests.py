"""The chart as Helm renders it, with the values of k8s/examples and with monitoring."""

import base64
import functools
import json
import runpy
import subprocess
from pathlib import Path

import trustme
import yaml

from tests.support.programs import need

ROOT = Path(__file__).parents[2]
CHART, NAMESPACE = ROOT / "k8s/chart", "ldp-aimd"
EXAMPLES = sorted(file.stem for file in ROOT.glob("k8s/examples/*.yaml"))
_ON_TOP_OF_SIDECARS = ("mtls", "relays")


def values_of(example):
    layers = ["sidecars", example] if example in _ON_TOP_OF_SIDECARS else [example]
    return [f"--values={ROOT}/k8s/examples/{layer}.yaml" for layer in layers]


@functools.cache
def rendered(example):
    flags = f"--namespace={NAMESPACE}", "--set=monitoring.enabled=true", *values_of(example)
    return subprocess.check_output([need("helm"), "template", "ldp-aimd", CHART, *flags], text=True)


def to_generate(objects):
    """What the chart's Job is to put into each Secret."""
    jobs = [containers(each)[0] for each in objects if each["kind"] == "Job"]
    return next((json.loads(job["args"][0]) for job in jobs if job["name"] == "secrets"), {})


def generated(objects):
    """The texts that it would put there."""
    lacking = runpy.run_path(str(CHART / "files/generate.py"))["lacking"]
    return {name: lacking(wanted, {}) for name, wanted in to_generate(objects).items()}


def issued(manifests):
    """The texts that cert-manager would put into each Secret."""
    specs, secrets = [each["spec"] for each in manifests.of("Certificate")], {}
    authorities = {spec["secretName"]: trustme.CA() for spec in specs if spec.get("isCA")}
    for spec in specs:
        issuer = manifests.named("Issuer", spec["issuerRef"]["name"])["spec"]
        if "selfSigned" not in issuer:
            authority = authorities[issuer["ca"]["secretName"]]
            leaf = authority.issue_cert(*spec["dnsNames"])
            secrets[spec["secretName"]] = {
                "ca.crt": authority.cert_pem.bytes().decode(),
                "tls.crt": leaf.cert_chain_pems[0].bytes().decode(),
                "tls.key": leaf.private_key_pem.bytes().decode(),
            }
    return secrets


class Manifests:
    def __init__(self, example):
        self.with_hooks = [each for each in yaml.safe_load_all(rendered(example)) if each]
        self.objects = [
            each for each in self.with_hooks if "helm.sh/hook" not in each["metadata"].get("annotations", {})
        ]

    def of(self, *kinds):
        return [each for each in self.objects if each["kind"] in kinds]

    def named(self, kind, name):
        return next((each for each in self.of(kind) if each["metadata"]["name"] == name), None)

    def files(self, volume):
        """The texts in a volume's ConfigMap or Secret."""
        if "configMap" in volume:
            return texts(self.named("ConfigMap", volume["configMap"]["name"]))
        return texts(self.named("Secret", volume["secret"]["secretName"]))

    @property
    def workloads(self):
        return self.of("StatefulSet", "Deployment")

    @property
    def services(self):
        """The workloads that run an aggregator, a relay or an agent."""
        return [each for each in self.workloads if "args" in containers(each)[0]]

    def selected(self, labels):
        return [each for each in self.workloads if labels.items() <= pod_labels(each).items()]

    def behind(self, address):
        """The workload and its port number that a Service's HOST:PORT leads to."""
        host, port = address.split(":")
        name, *domain = host.split(".")
        service = self.named("Service", name)
        assert domain in ([], [NAMESPACE, "svc"])
        [workload] = self.selected(service["spec"]["selector"])
        [target] = [each["targetPort"] for each in service["spec"]["ports"] if each["port"] == int(port)]
        return workload, target if isinstance(target, int) else ports(*containers(workload))[target]


def texts(item):
    """What a ConfigMap or a Secret holds, by key."""
    data = item.get("data", {})
    if item["kind"] == "Secret":
        data = {key: base64.b64decode(value).decode() for key, value in data.items()}
    return data | (item.get("stringData") or {})


def pod(workload):
    return workload["spec"]["template"]["spec"]


def pod_labels(workload):
    return workload["spec"]["template"]["metadata"]["labels"]


def containers(workload):
    return pod(workload).get("initContainers", []) + pod(workload)["containers"]


def ports(*containers):
    return {port["name"]: port["containerPort"] for each in containers for port in each.get("ports", [])}


def flags(container):
    return dict(each.partition("=")[::2] for each in container.get("args", []) if each.startswith("--"))
