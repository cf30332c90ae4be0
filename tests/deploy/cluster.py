"""Runs an example's pods as local processes, with their own arguments, environment and mounted files.

It changes only places: mount paths become temporary folders, and addresses become free loopback ports.
"""

import re
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

from tests.cluster.network import fetch
from tests.deploy.manifests import Manifests, containers, generated, issued, pod, ports, texts
from tests.support.services import Metrics, free_address, get, until
from tests.support.stores import Kubernetes

# A relay is named after its host, which in a cluster is its pod.
_ENTRY_POINT = (
    "import os, socket; socket.gethostname = lambda: os.environ['HOSTNAME'];"
    "from ldp_aimd_services.cli import main; main()"
)

_POD_IP = "127.0.0.2"

_ADDRESS = re.compile(r"(?:0\.0\.0\.0|127\.0\.0\.1):(\d+)|(ldp-aimd-[\w.-]+:\d+)")


class Cluster:
    def __init__(self, example, scratch):
        self.manifests, self.scratch, self.pods = Manifests(example), scratch, {}
        self.addresses = defaultdict(free_address)  # by pod and port
        self.secrets = {each["metadata"]["name"]: texts(each) for each in self.manifests.of("Secret")}
        self.secrets |= generated(self.manifests.with_hooks) | issued(self.manifests)
        self.api_server = Kubernetes(scratch)

    def start(self, name, ordinal=0):
        """Returns the pod once its probes pass. A pod that is started again finds its volumes."""
        [workload] = [each for each in self.manifests.workloads if each["metadata"]["name"] == name]
        started = self.pods[f"{name}-{ordinal}"] = Pod(self, workload, f"{name}-{ordinal}")
        started.start()
        return started

    def __enter__(self):
        self.api_server.__enter__()
        return self

    def __exit__(self, *_):
        for each in self.pods.values():
            for process in each.processes:
                process.kill()
                process.wait()
        self.api_server.__exit__()


class Pod:
    def __init__(self, cluster, workload, name):
        self.name, self.processes = name, []
        self._cluster, self._workload = cluster, workload
        self._folder = cluster.scratch / name

    def start(self):
        for container in containers(self._workload):
            self._run(container)
            for probe in "startupProbe", "livenessProbe", "readinessProbe":
                if probe in container:
                    until(lambda asked=container[probe]: self._passes(asked["httpGet"]), what=probe)

    def delete(self):
        """Ends the containers as the kubelet does, sidecars last, and returns their exit codes."""
        codes = []
        for process in reversed(self.processes):
            process.terminate()
            codes.append(process.wait(60))
        return codes

    def metrics(self):
        port = ports(*containers(self._workload))
        volumes = pod(self._workload)["volumes"]
        secrets = [each["secret"]["secretName"] for each in volumes if each["name"] == "service"]
        token = self._cluster.secrets[secrets[0]]["token"] if secrets else None
        url = f"http://{self._own(port.get('http') or port['agent-http'])}/metrics"
        return Metrics(get(url, token=token)[1])

    def log(self, container):
        return (self._folder / f"{container}.log").read_text()

    def _own(self, port):
        return self._cluster.addresses[self.name, int(port)]

    def _passes(self, probe):
        assert self.processes[-1].poll() is None, [log.read_text() for log in self._folder.glob("*.log")]
        port = ports(*containers(self._workload))[probe["port"]]
        place = self._own(port)
        if probe["scheme"] == "HTTPS":
            place = place.replace("127.0.0.1", _POD_IP)
        return fetch(f"{probe['scheme']}://{place}{probe['path']}", 30)[0] == 200

    def _run(self, container):
        root = self._folder / container["name"]
        for mount in container["volumeMounts"]:
            folder = Path(f"{root}{mount['mountPath']}")
            folder.mkdir(parents=True, exist_ok=True)
            for name, text in self._files(mount["name"]).items():
                (folder / name).write_text(self._moved(_with_server_name(text), root))
        fields = {"metadata.name": self.name, "status.podIP": _POD_IP}
        environment = {
            each["name"]: each.get("value") or fields[each["valueFrom"]["fieldRef"]["fieldPath"]]
            for each in container.get("env", [])
        }
        environment = {name: self._moved(value, root) for name, value in environment.items()}
        program, *arguments = (
            self._moved(re.sub(r"\$\((\w+)\)", lambda found: environment[found[1]], word), root)
            for word in container.get("command", ["ldp-aimd"]) + container.get("args", [])
        )
        api = self._cluster.api_server
        arguments = [
            f"{word}?account={api.account}" if "kubernetes://" in word else word for word in arguments
        ]
        environment = api.via(api.address)[1] | environment
        start = {"python3": [], "ldp-aimd": ["-c", _ENTRY_POINT]}[program]
        with (self._folder / f"{container['name']}.log").open("w") as log:
            environment = {**environment, "no_proxy": "*", "HOSTNAME": self.name}
            command = [sys.executable, *start, *arguments]
            self.processes.append(subprocess.Popen(command, stdout=log, stderr=log, env=environment))

    def _files(self, name):
        volume = next((each for each in pod(self._workload)["volumes"] if each["name"] == name), None)
        if volume is None:
            return {}
        if "configMap" in volume:
            return self._cluster.manifests.named("ConfigMap", volume["configMap"]["name"])["data"]
        secret = self._cluster.secrets[volume["secret"]["secretName"]]
        items = volume["secret"].get("items")
        return {each["path"]: secret[each["key"]] for each in items} if items else secret

    def _moved(self, text, root):
        def address(found):
            if found[1]:
                return self._own(found[1])
            workload, port = self._cluster.manifests.behind(found[2])
            return self._cluster.addresses[f"{workload['metadata']['name']}-0", port]

        text = re.sub(r'(^|")(?=/(etc|var|opt)/)', lambda found: f"{found[1]}{root}", text)
        text = re.sub(r"(?<=\]:)\d+$", lambda port: self._own(port[0]).partition(":")[2], text)
        return _ADDRESS.sub(address, text)


def _with_server_name(text):
    """The certificate is still held to the name that an agent's file, or a relay, dials."""
    host = re.search(r'^aggregator = "(.+):', text, re.MULTILINE)
    name = host[1] if host else "ldp-aimd-aggregator"
    return text.replace("\ntls = { ", f'\ntls = {{ server_name = "{name}", ')
