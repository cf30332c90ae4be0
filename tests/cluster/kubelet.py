"""Stands in for the kubelets: it registers nodes, and runs each container's command as a process.

A container has its own arguments, environment, host name and network, and its volumes at their real paths.
It runs under its pod's ids, and can write only to its claims and to /dev/shm. Its probes and its preStop hook
are run, and it is restarted and ended as a kubelet would. It has no image or limits of its own.
"""

import base64
import contextlib
import os
import re
import shlex
import subprocess
import sys
import threading
import time
from datetime import UTC, datetime
from pathlib import Path

from tests.cluster.control_plane import API_SERVICE
from tests.cluster.network import Sandbox, fetch
from tests.support.services import COMMAND

# Mount points are made in overlays of these, which only the suite's own mount namespace has.
_MOUNTABLE = ("/etc", "/opt", "/run", "/var/lib")


def now():
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


class Kubelets:
    def __init__(self, plane, services, folder, nodes):
        self.plane, self.services, self.folder = plane, services, folder
        self.lost, self._nodes, self._pods = set(), nodes, {}
        self.images = {}  # the PYTHONPATH of each image that is not today's program
        self.objects = {kind: plane.mirror(f"/api/v1/{kind}") for kind in ("pods", "configmaps", "secrets")}
        (layers := folder / "overlays").mkdir()
        subprocess.run(["mount", "-t", "tmpfs", "overlays", layers], check=True)
        for number, path in enumerate(_MOUNTABLE):
            for part in "upper", "work":
                (layers / f"{part}{number}").mkdir()
            options = f"lowerdir={path},upperdir={layers}/upper{number},workdir={layers}/work{number}"
            subprocess.run(["mount", "-t", "overlay", "overlay", "-o", options, path], check=True)
        (folder / "resolv.conf").write_text("nameserver 127.0.0.1\n")
        for node in nodes:
            labels = {"kubernetes.io/hostname": node, **nodes[node]}
            plane.create("/api/v1/nodes", {"metadata": {"name": node, "labels": labels}})
        for work in self._beat, self._start_pods:
            threading.Thread(target=work, daemon=True).start()

    def pods(self, namespace, prefix="", running=True):
        return [
            pod
            for pod in list(self._pods.values())
            if pod.namespace == namespace and pod.name.startswith(prefix) and (pod.running or not running)
        ]

    def lose(self, node):
        """The node goes silent without a word, as when its power fails."""
        self.lost.add(node)
        for pod in list(self._pods.values()):
            if pod.node == node and pod.running:
                pod.sandbox.unplug()
                pod.running = False

    def bring_back(self, node):
        self._pods = {uid: pod for uid, pod in self._pods.items() if pod.node != node}
        self.lost.remove(node)

    def _beat(self):
        while True:
            for node in set(self._nodes) - self.lost:
                room = {"cpu": "16", "memory": "64Gi", "pods": "110"}
                ready = {"type": "Ready", "status": "True", "lastHeartbeatTime": now()}
                status = {"capacity": room, "allocatable": room, "conditions": [ready]}
                self.plane.call("PATCH", f"/api/v1/nodes/{node}/status", {"status": status})
            time.sleep(2)

    def _start_pods(self):
        while True:
            for item in list(self.objects["pods"].values()):
                node, uid = item["spec"].get("nodeName"), item["metadata"]["uid"]
                ended = item["status"]["phase"] in ("Succeeded", "Failed")
                if node and node not in self.lost and uid not in self._pods and not ended:
                    self._pods[uid] = Pod(self, item)
            time.sleep(0.1)


class Pod:
    def __init__(self, kubelets, item):
        self._kubelets, self.spec, self._uid = kubelets, item["spec"], item["metadata"]["uid"]
        self.namespace, self.name = item["metadata"]["namespace"], item["metadata"]["name"]
        self.node, self.running, self.sandbox = self.spec["nodeName"], True, Sandbox()
        self.hosts = kubelets.services.hosts_file(self.namespace)
        self.folder = kubelets.folder / f"{self.namespace}.{self.name}.{self._uid[:4]}"
        self.folder.mkdir(exist_ok=True)
        self._path, self._token = f"/api/v1/namespaces/{self.namespace}/pods/{self.name}", None
        specs = self.spec.get("initContainers", []) + self.spec["containers"]
        self.containers = [Container(self, each, kubelets.images.get(each["image"])) for each in specs]
        threading.Thread(target=self._run, daemon=True).start()

    def _item(self):
        item = self._kubelets.objects["pods"].get((self.namespace, self.name))
        return item if item and item["metadata"]["uid"] == self._uid else None

    def _run(self):
        while self.running and (item := self._item()) and "deletionTimestamp" not in item["metadata"]:
            if self._mount_volumes():
                for container in self.containers:
                    if not container.tend():
                        break
                self._report(item)
            time.sleep(0.2)
        deadline = time.monotonic() + self.spec["terminationGracePeriodSeconds"]
        for container in reversed(self.containers):
            container.stop(deadline if self.running else 0)
        deleted, self.running = self.running, False
        self.sandbox.close()
        while deleted and self._item():
            options = {"gracePeriodSeconds": 0, "preconditions": {"uid": self._uid}}
            self._kubelets.plane.call("DELETE", self._path, options)
            time.sleep(0.2)

    def _report(self, item):
        code = self.containers[-1].exit_code if self.spec["restartPolicy"] == "Never" else None
        phase = {None: "Running", 0: "Succeeded"}.get(code, "Failed")
        ready = str(code is None and all(each.ready for each in self.containers))
        shown, address = item["status"], self.sandbox.address
        shown_ready = {each["type"]: each["status"] for each in shown.get("conditions", ())}.get("Ready")
        if (shown["phase"], shown_ready, shown.get("podIP")) != (phase, ready, address):
            status = {
                "phase": phase,
                "podIP": address,
                "podIPs": [{"ip": address}, {"$patch": "replace"}],
                "conditions": [{"type": "Ready", "status": ready, "lastTransitionTime": now()}],
            }
            self._kubelets.plane.call("PATCH", f"{self._path}/status", {"status": status})

    def volume(self, name):
        """A volume's folder. That of a claim outlasts the pod."""
        [volume] = [each for each in self.spec["volumes"] if each["name"] == name]
        if claim := volume.get("persistentVolumeClaim"):
            return self._kubelets.folder / f"claim.{self.namespace}.{claim['claimName']}"
        return self.folder / name

    def _mount_volumes(self):
        """Bring each volume's files up to date. Returns False while a source is missing."""
        for volume in self.spec.get("volumes", ()):
            (folder := self.volume(volume["name"])).mkdir(exist_ok=True)
            os.chown(folder, 0, self.spec["securityContext"]["fsGroup"])
            folder.chmod(0o2775)
            try:
                sources = volume["projected"]["sources"] if "projected" in volume else [volume]
                files = {name: data for source in sources for name, data in self._files(source).items()}
            except LookupError:
                return False
            for name, data in files.items():
                if not (folder / name).exists() or (folder / name).read_bytes() != data:
                    (self.folder / "next").write_bytes(data)
                    (self.folder / "next").replace(folder / name)
        return True

    def _files(self, source):
        if "serviceAccountToken" in source:
            account = f"/api/v1/namespaces/{self.namespace}/serviceaccounts/{self.spec['serviceAccountName']}"
            request = {"spec": {"expirationSeconds": 3600}}
            self._token = self._token or self._kubelets.plane.call("POST", f"{account}/token", request)
            return {"token": (self._token or {})["status"]["token"].encode()}
        if "persistentVolumeClaim" in source:
            return {}
        if "downwardAPI" in source:
            return {"namespace": self.namespace.encode()}
        kind, decode = ("secrets", base64.b64decode) if "secret" in source else ("configmaps", str.encode)
        named = source.get("secret") or source["configMap"]
        key = self.namespace, named.get("secretName") or named["name"]
        if named.get("optional") and key not in self._kubelets.objects[kind]:
            return {}
        data = self._kubelets.objects[kind][key]["data"]
        items = named.get("items") or [{"key": key, "path": key} for key in data]
        return {item["path"]: decode(data[item["key"]]) for item in items}


class Container:
    def __init__(self, pod, spec, python_path):
        self._pod, self._spec, self._python_path = pod, spec, python_path
        self.process, self.ready, self.starts = None, False, 0
        self._log = pod.folder / f"{spec['name']}.log"
        self._started, self._next_start = False, 0.0

    @property
    def log(self):
        return self._log.read_text() if self._log.exists() else ""

    @property
    def exit_code(self):
        return self.process and self.process.poll()

    def tend(self):
        """Start, probe or restart it. Returns whether it has started, so that the next one may."""
        if self.process is None or self.exit_code is not None:
            self.ready = self._started = False
            again = self._pod.spec["restartPolicy"] != "Never" and time.monotonic() >= self._next_start
            if self.process is None or again:
                self._start()
        elif not self._started:
            self._started = "startupProbe" not in self._spec or bool(self._probe("startupProbe"))
        else:
            verdict = self._probe("readinessProbe") if "readinessProbe" in self._spec else True
            self.ready = self.ready if verdict is None else verdict
            if "livenessProbe" in self._spec and self._probe("livenessProbe") is False:
                self.stop(time.monotonic() + self._pod.spec["terminationGracePeriodSeconds"])
        return self._started

    def stop(self, deadline):
        if self.process is None or self.exit_code is not None:
            return
        if deadline and (hook := self._spec.get("lifecycle", {}).get("preStop")):
            subprocess.run(hook["exec"]["command"], check=True)
        self.process.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.process.wait(max(deadline - time.monotonic(), 0))
        self.process.kill()
        self.process.wait()

    def _probe(self, name):
        """True after a success, False after enough failures in a row, and otherwise None."""
        probe = self._spec[name]
        due, failures = self._probes.get(name, (0.0, 0))
        if time.monotonic() < due:
            return None
        due = time.monotonic() + probe["periodSeconds"]
        port = {each["name"]: each["containerPort"] for each in self._spec["ports"]}[probe["httpGet"]["port"]]
        url = f"{probe['httpGet']['scheme']}://{self._pod.sandbox.address}:{port}{probe['httpGet']['path']}"
        failures = 0 if fetch(url, probe["timeoutSeconds"])[0] == 200 else failures + 1
        self._probes[name] = due, failures
        return not failures or (False if failures >= probe["failureThreshold"] else None)

    def _start(self):
        pod, spec = self._pod, self._spec
        self.starts, self._next_start, self._probes = self.starts + 1, time.monotonic() + 10, {}
        fields = {"metadata.name": pod.name, "status.podIP": pod.sandbox.address}
        variables = {
            each["name"]: each.get("value") or fields[each["valueFrom"]["fieldRef"]["fieldPath"]]
            for each in spec.get("env", ())
        }
        words = spec.get("command", ["ldp-aimd"]) + spec.get("args", [])
        program, *arguments = (re.sub(r"\$\((\w+)\)", lambda found: variables[found[1]], w) for w in words)
        script = [["hostname", pod.name], ["mount", "--bind", pod.hosts, "/etc/hosts"]]
        script.append(["mount", "--bind", pod.folder.parent / "resolv.conf", "/etc/resolv.conf"])
        # No container may see the folders on which others have their volumes.
        script += [["mkdir", "-p", "/etc/ldp-aimd"], ["mount", "-t", "tmpfs", "own", "/etc/ldp-aimd"]]
        for mount in spec.get("volumeMounts", ()):
            target = Path(mount["mountPath"]).resolve()
            assert any(map(target.is_relative_to, _MOUNTABLE)), target
            script.append(["mkdir", "-p", target])
            access = "--read-only" if mount.get("readOnly") else "--rw"
            script.append(["mount", "--bind", access, pod.volume(mount["name"]), target])
        script += [["mount", "--rbind", "--read-only", folder, folder] for folder in ("/tmp", "/var/tmp")]
        ids = "--reuid={runAsUser} --regid={runAsGroup} --groups={fsGroup}".format(
            **pod.spec["securityContext"]
        )
        # Anyone may read an image's files, but here the interpreter may be in a closed folder.
        user = ["setpriv", *ids.split(), "--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"]
        script.append(
            ["exec", *user, *{"ldp-aimd": COMMAND, "python3": [sys.executable]}[program], *arguments]
        )
        shell = "\n".join(shlex.join(map(str, line)) for line in script)
        enter = ["nsenter", f"--target={pod.sandbox.pid}", "--net", "unshare", "--mount", "--uts"]
        environment = {name: os.environ[name] for name in ("PATH", "PYTHONPATH") if name in os.environ}
        environment |= {"KUBERNETES_SERVICE_HOST": API_SERVICE, "KUBERNETES_SERVICE_PORT": "443"}
        environment |= {"PYTHONUNBUFFERED": "1", "OMP_NUM_THREADS": "1", **variables}
        if self._python_path:
            environment["PYTHONPATH"] = self._python_path
        with self._log.open("a") as log:
            self.process = subprocess.Popen(
                [*enter, "sh", "-ec", shell], env=environment, cwd="/", stdout=log, stderr=log
            )
