"""The cluster as a test uses it: with kubectl and Helm, and with a look at the processes behind the pods."""

import base64
import compileall
import json
import os
import re
import subprocess

from tests.cluster import network
from tests.cluster.control_plane import ControlPlane
from tests.cluster.kubelet import Kubelets
from tests.docs.pages import FENCE
from tests.support.scenarios import ROOT
from tests.support.services import until

# By the label `for`, tests keep aggregators and agents apart, so that one fault hits one kind of pod.
NODES = {f"{kind}-{letter}": {"for": kind} for kind in ("aggregators", "agents") for letter in "abc"}
HELMS = {3: str(ROOT / "build/helm3/bin/helm"), 4: "helm"}
HELM = int(os.environ.get("LDP_AIMD_HELM", "4"))  # for the tests that do not name one


class Cluster:
    def __init__(self, folder):
        for package in "core", "clients/python", "services":
            compileall.compile_dir(ROOT / package, quiet=1)  # as in the image, since pods can't write there
        network.set_up()
        self.plane = ControlPlane(folder)
        self.services = network.Services(self.plane, folder)
        self.kubelets = Kubelets(self.plane, self.services, folder, NODES)
        # Tests call Services by name too, as certificates need. Only the suite's mount namespace sees this.
        subprocess.run(["mount", "--bind", self.services.hosts_file("tests"), "/etc/hosts"], check=True)

    def follow(self, text, folder):
        """Save the YAML files of some text of the manual and run its commands, as its reader would."""
        (folder / "k8s").symlink_to(ROOT / "k8s")
        for language, block in FENCE.findall(text):
            if language == "yaml":
                (folder / block.split()[1]).write_text(block)
            elif language == "console":
                commands = re.sub(r"(?m)^\$ ", "", block)
                self.plane.run("bash", "-eo", "pipefail", "-c", f"cd {folder}\n{commands}")

    def add_volumes(self, count):
        """Stand in for a StorageClass, by offering volumes that claims can take."""
        spec = {
            "capacity": {"storage": "1Gi"},
            "accessModes": ["ReadWriteOnce"],
            "hostPath": {"path": "/none"},
        }
        for _ in range(count):
            self.plane.create("/api/v1/persistentvolumes", {"metadata": {"generateName": "v"}, "spec": spec})


class Namespace:
    """One that is created here enforces the `restricted` Pod Security Standard. Its pods end with it."""

    def __init__(self, cluster, name, create=True, helm=HELM):
        self.cluster, self.name, self._helm = cluster, name, HELMS[helm]
        labels = {"pod-security.kubernetes.io/enforce": "restricted"}
        if create:
            cluster.plane.create("/api/v1/namespaces", {"metadata": {"name": name, "labels": labels}})
            self.eventually("get", "serviceaccount/default", "configmap/kube-root-ca.crt")

    def kubectl(self, *arguments, **options):
        return self.cluster.plane.run("kubectl", "--namespace", self.name, *arguments, **options)

    def eventually(self, *arguments, **options):
        """Repeat a kubectl command until it succeeds."""
        until(lambda: not self.kubectl(*arguments, check=False, **options).returncode, what=arguments)

    def helm(self, *arguments, **options):
        return self.cluster.plane.run(self._helm, "--namespace", self.name, *arguments, **options)

    def install(self, values, *flags, release="ldp-aimd", check=True):
        """Install or upgrade the chart, and wait until its pods are ready."""
        flags = "--install", "--wait", "--timeout=240s", "--values=-", *flags
        return self.helm(
            "upgrade", release, ROOT / "k8s/chart", *flags, stdin=json.dumps(values), check=check
        )

    def rolled_out(self, *workloads):
        for workload in workloads:
            self.kubectl("rollout", "status", workload, "--timeout=240s")

    def secret(self, name, key):
        return base64.b64decode(json.loads(self.kubectl("get", "secret", name, "-ojson").stdout)["data"][key])

    def secret_file(self, name, key):
        (file := self.cluster.plane.folder / f"{self.name}.{name}.{key}").write_bytes(self.secret(name, key))
        return file

    def host(self, service):
        until(lambda: self.cluster.services.endpoints(self.name, service, "http"), 120, pause=0.2)
        return f"{service}.{self.name}.svc"

    def passes_helm_test(self, release="ldp-aimd"):
        """Returns what the test's pod printed."""
        result = self.helm("test", release, "--timeout=200s", check=False)
        log = [pod for pod in self.pods(running=False) if "-test-" in pod.name][-1].containers[0].log
        assert not result.returncode, log
        return log

    def pods(self, prefix="", running=True):
        return self.cluster.kubelets.pods(self.name, prefix, running)

    def leader(self, prefix="ldp-aimd-aggregator"):
        def leaders():
            return [pod for pod in self.pods(prefix) if metric(pod, "ldp_aimd_leader")]

        return until(leaders, what="an aggregator leads", pause=0.2)[0]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kubectl("delete", "statefulsets,deployments", "--all", "--wait=false")
        self.kubectl("delete", "pods", "--all", "--force", "--wait=false")
        for pod in self.pods():
            pod.running = False


def metric(pod, name, agents_token=None):
    """The sum of a metric's samples. Prometheus's own parser is too slow for a scrape four times a second."""
    place = f"https://{pod.sandbox.address}:7073" if agents_token else f"http://{pod.sandbox.address}:7071"
    text = network.fetch(f"{place}/metrics", 10 if agents_token else 1, agents_token)[1]
    return sum(map(float, re.findall(rf"^{name}(?:{{.*}})? (\S+)$", text, re.MULTILINE)))
