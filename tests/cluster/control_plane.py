"""A real Kubernetes control plane with no nodes: etcd, the API server, the controllers and the scheduler."""

import contextlib
import http.client
import json
import os
import secrets
import signal
import ssl
import subprocess
import threading
import time

import trustme
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from tests.support.programs import need
from tests.support.services import until

PORT, API_SERVICE, SERVICES = 6443, "10.96.0.1", "10.96.0.0/24"
# A silent node counts as lost after this time. Kubernetes' default, 50 s, would only make the suite longer.
NODE_GRACE_SECONDS = 12


class ControlPlane:
    def __init__(self, folder):
        self.folder, self._processes, self._token = folder, {}, secrets.token_hex()
        self._write_credentials()
        self._context = ssl.create_default_context(cafile=folder / "ca.crt")
        self._environment = {"PATH": os.environ["PATH"], "HOME": str(folder), "KUBECONFIG": f"{folder}/admin"}
        self._start("etcd", "--data-dir=etcd")
        self.start_api_server()
        shared = ["--kubeconfig=admin", "--leader-elect=false", "--secure-port=0"]
        self._start(
            "kube-controller-manager",
            *shared,
            "--root-ca-file=ca.crt",
            "--service-account-private-key-file=accounts.key",
            f"--flex-volume-plugin-dir={folder}/plugins",
            f"--node-monitor-grace-period={NODE_GRACE_SECONDS}s",
            "--node-monitor-period=1s",
        )
        self._start("kube-scheduler", *shared)
        until(lambda: self.call("GET", "/api/v1/namespaces/default/serviceaccounts/default"), 120, pause=0.2)

    def start_api_server(self):
        self._start(
            "kube-apiserver",
            "--etcd-servers=http://127.0.0.1:2379",
            f"--secure-port={PORT}",
            "--bind-address=127.0.0.1",
            "--advertise-address=10.244.0.1",
            "--endpoint-reconciler-type=none",
            "--tls-cert-file=api.pem",
            "--tls-private-key-file=api.pem",
            "--token-auth-file=tokens.csv",
            "--authorization-mode=RBAC",
            f"--service-cluster-ip-range={SERVICES}",
            "--service-account-issuer=https://kubernetes.default.svc",
            "--service-account-key-file=accounts.key",
            "--service-account-signing-key-file=accounts.key",
        )
        until(self._is_healthy, 120, "the API server is healthy", 0.2)

    def kill_api_server(self):
        self._processes["kube-apiserver"].kill()
        self._processes["kube-apiserver"].wait()

    @contextlib.contextmanager
    def api_server_frozen(self):
        self._processes["kube-apiserver"].send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self._processes["kube-apiserver"].send_signal(signal.SIGCONT)

    def run(self, program, *arguments, check=True, stdin=None):
        """Run kubectl or helm as the administrator."""
        command = [need(program), *map(str, arguments)]
        result = subprocess.run(
            command, env=self._environment, input=stdin, capture_output=True, text=True, timeout=300
        )
        assert result.returncode == 0 or not check, result.stdout + result.stderr
        return result

    def call(self, method, path, body=None):
        """The answer, or None after any failure."""
        with (
            contextlib.suppress(OSError, http.client.HTTPException),
            self._open(method, path, body) as answer,
        ):
            return json.load(answer) if answer.status < 300 else None
        return None

    def create(self, path, body):
        with self._open("POST", path, body, timeout=60) as answer:
            assert answer.status == 201, answer.read()

    def mirror(self, path):
        """A dictionary of these objects by namespace and name, which a watch keeps up to date."""
        objects = {}
        threading.Thread(target=self._watch, args=(path, objects), daemon=True).start()
        return objects

    def stop(self):
        while self._processes:
            _, process = self._processes.popitem()
            process.kill()
            process.wait()

    def _is_healthy(self):
        """The controllers exit if they start more than 10 s before this."""
        with contextlib.suppress(OSError, http.client.HTTPException), self._open("GET", "/healthz") as answer:
            return answer.status == 200
        return False

    def _watch(self, path, objects):
        def key(item):
            return item["metadata"].get("namespace"), item["metadata"]["name"]

        while self._processes:
            if listed := self.call("GET", path):
                objects.update(found := {key(item): item for item in listed["items"]})
                for gone in objects.keys() - found.keys():
                    del objects[gone]
                watch = f"{path}?watch=1&resourceVersion={listed['metadata']['resourceVersion']}"
                with contextlib.suppress(OSError, http.client.HTTPException, ValueError, KeyError):
                    for event in map(json.loads, self._open("GET", watch, timeout=None)):
                        objects[key(event["object"])] = event["object"]
                        if event["type"] == "DELETED":
                            del objects[key(event["object"])]
            time.sleep(0.2)

    def _open(self, method, path, body=None, timeout=5):
        connection = http.client.HTTPSConnection("127.0.0.1", PORT, context=self._context, timeout=timeout)
        kind = "application/strategic-merge-patch+json" if method == "PATCH" else "application/json"
        headers = {"Authorization": f"Bearer {self._token}", "Content-Type": kind, "Connection": "close"}
        connection.request(method, path, body and json.dumps(body), headers)
        return connection.getresponse()

    def _start(self, program, *flags):
        with (self.folder / f"{program}.log").open("a") as log:
            self._processes[program] = subprocess.Popen(
                [need(program), *flags], cwd=self.folder, env=self._environment, stdout=log, stderr=log
            )

    def _write_credentials(self):
        authority = trustme.CA()
        authority.cert_pem.write_to_path(self.folder / "ca.crt")
        server = authority.issue_cert("127.0.0.1", API_SERVICE)
        server.private_key_and_cert_chain_pem.write_to_path(self.folder / "api.pem")
        form = serialization.PrivateFormat.TraditionalOpenSSL
        key = ec.generate_private_key(ec.SECP256R1())
        (self.folder / "accounts.key").write_bytes(
            key.private_bytes(serialization.Encoding.PEM, form, serialization.NoEncryption())
        )
        (self.folder / "tokens.csv").write_text(f"{self._token},admin,admin,system:masters\n")
        cluster = {"server": f"https://127.0.0.1:{PORT}", "certificate-authority": "ca.crt"}
        config = {
            "clusters": [{"name": "test", "cluster": cluster}],
            "users": [{"name": "test", "user": {"token": self._token}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
            "current-context": "test",
        }
        (self.folder / "admin").write_text(json.dumps({"apiVersion": "v1", "kind": "Config", **config}))
        (self.folder / "admin").chmod(0o600)
