"""Adds the tokens and certificates that the release's Secrets lack. It never changes one that is there.

They are made in the cluster, so the rendered chart holds none of them and is the same every time.
"""

import base64
import http.client
import json
import os
import secrets
import ssl
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

ACCOUNT = Path("/var/run/secrets/kubernetes.io/serviceaccount")
# Helm would otherwise delete a Secret that an earlier version of the chart rendered.
KEEP = {"helm.sh/resource-policy": "keep"}


def certificate(hosts: list[str]) -> dict[str, str]:
    """Each server has an authority of its own, whose key is thrown away, so it can sign nothing else."""
    new = "openssl req -x509 -days 3650 -noenc -newkey ec -pkeyopt ec_paramgen_curve:P-256"
    authority = f"{new} -subj /CN=ldp-aimd-authority -keyout ca.key -out ca.crt -addext keyUsage=keyCertSign"
    server = (
        f"{new} -subj /CN=ldp-aimd -keyout tls.key -out tls.crt -CAkey ca.key -CA ca.crt"
        " -addext basicConstraints=CA:FALSE -addext extendedKeyUsage=serverAuth"
        f" -addext subjectAltName=DNS:{',DNS:'.join(hosts)}"
    )
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:  # the root is read-only
        for command in authority, server:
            subprocess.run(command.split(), cwd=folder, check=True)
        return {name: Path(folder, name).read_text() for name in ("ca.crt", "tls.crt", "tls.key")}


def lacking(wanted: dict[str, list[str]], present: dict[str, str]) -> dict[str, str]:
    """Make what a Secret lacks. It is `wanted` either for `tokens`, or for a certificate of `hosts`."""
    if "hosts" in wanted:
        return {} if "tls.crt" in present else certificate(wanted["hosts"])
    return {key: secrets.token_hex(24) for key in wanted["tokens"] if key not in present}


def call(method: str, name: str, body: dict[str, Any] | None = None) -> Any:
    """Return the Secret, or an empty dictionary if a GET finds none."""
    connection = http.client.HTTPSConnection(
        os.environ["KUBERNETES_SERVICE_HOST"],
        int(os.environ["KUBERNETES_SERVICE_PORT"]),
        timeout=60,
        context=ssl.create_default_context(cafile=ACCOUNT / "ca.crt"),
    )
    # The API server refuses to let a new field manager change a value, so two Jobs can't undo each other.
    query = f"?fieldManager=ldp-aimd-{secrets.token_hex(4)}" if body else ""
    path = f"/api/v1/namespaces/{(ACCOUNT / 'namespace').read_text()}/secrets/{name}{query}"
    token = (ACCOUNT / "token").read_text()
    headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/apply-patch+yaml"}
    connection.request(method, path, json.dumps(body) if body else None, headers)
    answer = connection.getresponse()
    if answer.status == 404 and method == "GET":
        return {}
    if answer.status >= 300:
        sys.exit(f"the API server answered {answer.status} for the Secret {name}: {answer.read().decode()}")
    return json.load(answer)


def complete(name: str, wanted: dict[str, list[str]], labels: dict[str, str]) -> None:
    found = call("GET", name)
    added = lacking(wanted, found.get("data", {}))
    if not added and KEEP.items() <= found["metadata"].get("annotations", {}).items():
        return
    secret = {
        "apiVersion": "v1",
        "kind": "Secret",
        "metadata": {"name": name, "annotations": KEEP, "labels": {} if found else labels},
        "type": found.get("type", "kubernetes.io/tls" if "hosts" in wanted else "Opaque"),
        "data": {key: base64.b64encode(text.encode()).decode() for key, text in added.items()},
    }
    call("PATCH", name, secret)
    print(f"{name}: added {', '.join(added) or 'nothing'}")


if __name__ == "__main__":
    for name, wanted in json.loads(sys.argv[1]).items():
        complete(name, wanted, labels=json.loads(sys.argv[2]))
