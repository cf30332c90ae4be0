"""Stores for an election: a real etcd, and a small server that answers as the Kubernetes API does.

The small server is for tests that run without a control plane. tests/cluster holds it to the real one.
"""

import json
import os
import re
import ssl
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import trustme

from tests.support.programs import need
from tests.support.services import Metrics, free_address, get, until


class Etcd:
    def __init__(self, folder):
        self.address, peer = free_address(), f"http://{free_address()}"
        flags = {
            "data-dir": folder / "etcd",
            "listen-client-urls": f"http://{self.address}",
            "advertise-client-urls": f"http://{self.address}",
            "listen-peer-urls": peer,
            "initial-advertise-peer-urls": peer,
            "initial-cluster": f"default={peer}",
        }
        command = [need("etcd"), *(f"--{name}={value}" for name, value in flags.items())]
        self._process = subprocess.Popen(command, stderr=subprocess.DEVNULL)

    def via(self, address):
        """The value of --election and the environment, for a client that reaches the store there."""
        return f"etcd://{address}/ldp-aimd", dict(os.environ)

    def call(self, method, **body):
        return json.loads(get(f"http://{self.address}/v3/{method}", data=json.dumps(body).encode())[1])

    def revision(self):
        return int(self.call("kv/range", key="AA==")["header"]["revision"])

    def renewals(self):
        return Metrics(get(f"http://{self.address}/metrics")[1])("etcd_debugging_lease_renewed_total")

    def __enter__(self):
        try:
            until(lambda: "true" in get(f"http://{self.address}/health")[1], what="etcd is healthy")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.wait()


class Kubernetes:
    """Leases and ConfigMaps in one namespace."""

    def __init__(self, folder, namespace="ldp-aimd"):
        self.leases, self.configmaps, self.failing = {}, {}, None
        self.account, self._namespace = folder / "account", namespace
        self._version, self._lock = 0, threading.Lock()
        authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        authority.issue_cert("127.0.0.1").configure_cert(context)
        self.account.mkdir()
        authority.cert_pem.write_to_path(self.account / "ca.crt")
        (self.account / "namespace").write_text(namespace)
        self.rotate_token()
        store = self

        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"
            wbufsize = -1

            def do_GET(self):
                body = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "null")
                with store._lock:
                    code, answer = store._answer(self.command, self.path, self.headers["Authorization"], body)
                data = json.dumps(
                    answer if code < 300 else {"kind": "Status", "message": answer, "code": code}
                )
                self.send_response(code)
                self.send_header("Content-Length", len(data))
                if code == 429:
                    self.send_header("Retry-After", "5")
                self.end_headers()
                self.wfile.write(data.encode())

            do_PUT = do_POST = do_PATCH = do_GET

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self._server.handle_error = lambda *_: None  # clients are killed
        self._server.socket = context.wrap_socket(
            self._server.socket, server_side=True, do_handshake_on_connect=False
        )
        self.address = f"127.0.0.1:{self._server.server_port}"

    def via(self, address):
        host, port = address.split(":")
        environment = os.environ | {"KUBERNETES_SERVICE_HOST": host, "KUBERNETES_SERVICE_PORT": port}
        return f"kubernetes://ldp-aimd?account={self.account}", environment

    def rotate_token(self):
        """The old one stops working at once, which is harsher than a cluster."""
        with self._lock:
            self._token = os.urandom(8).hex()
            (self.account / "next").write_text(self._token)
            (self.account / "next").replace(self.account / "token")

    def put(self, item):
        self._version += 1
        item["metadata"] = {
            "uid": os.urandom(8).hex(),
            **item["metadata"],
            "resourceVersion": str(self._version),
        }
        (self.configmaps if item.get("kind") == "ConfigMap" else self.leases)[item["metadata"]["name"]] = item
        return item

    def _answer(self, method, path, authorization, body):
        if authorization != f"Bearer {self._token}":
            return 401, "Unauthorized"
        if self.failing:
            return self.failing
        place = re.search(rf"/v1/namespaces/{self._namespace}/(leases|configmaps)/([^?]+)", path)
        if not place:
            return 403, "forbidden"
        old = getattr(self, place[1]).get(place[2])
        if old is None:
            if method == "GET" or (method, place[1]) == ("PUT", "configmaps"):
                return 404, "not found"
            return (409, "precondition failed") if "uid" in body["metadata"] else (201, self.put(body))
        if method != "PUT":
            return 200, old
        if "resourceVersion" not in body["metadata"]:
            return 422, "metadata.resourceVersion must be specified for an update"
        if any(
            body["metadata"].get(key, old["metadata"][key]) != old["metadata"][key]
            for key in ("resourceVersion", "uid")
        ):
            return 409, "the object has been modified"
        return 200, old if body == old else self.put(body)

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()
