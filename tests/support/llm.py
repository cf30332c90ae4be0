"""An aggregator and teams' proxies in front of a mock vendor, and the SDKs that call them."""

import contextlib
import http.client
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.programs import need
from tests.support.services import Service, until


def buckets(**rates):
    """Resources that gain so much a second, and hold as much."""
    return "".join(f"resources.{name} = {{ capacity = {n}, burst = {n} }}\n" for name, n in rates.items())


ROOMY = buckets(tokens=1e9, requests=1e6, usd=1e6)
HELLO = [{"role": "user", "content": "Why is the sky blue?"}]
# What to install beside today's SDKs, to get each of the others.
SDKS = {
    "current": [],
    "a year old": ["openai==2.14.0", "anthropic==0.75.0"],
    "langchain": ["langchain-openai", "langchain-anthropic"],
}


def budget(dollars):
    return f'resources.usd = {{ capacity = {dollars}, resets = "month" }}'


def aggregator(folder, *flags, **pools):
    """Start one with a quota pool for each keyword, whose value is the rest of the pool's table."""
    tables = [f'[pools.{name}]\nkind = "quota"\n{table}\n' for name, table in pools.items()]
    (file := Path(folder) / "pools.toml").write_text("".join(tables))
    return Service("serve", file, "--fresh", *flags)


class Proxy(Service):
    """An agent service with one upstream, `v`. `top` and `more` are further keys of the file and of that."""

    def __init__(
        self, serving, vendor, rule="usage", models='{ "*" = ["p"] }', *, name="a", top="", more="", env=None
    ):
        member = "" if "team =" in top else f'name = "{name}"\nweight = 1\nprivacy = "none"'
        url = vendor if isinstance(vendor, str) else f"http://{vendor.address}"
        (file := serving.file.with_name(f"{name}.toml")).write_text(
            f'aggregator = "{serving.address}"\n{member}\n{top}\n'
            f'[upstreams.v]\nurl = "{url}"\nvendor = "{rule}"\nmodels = {models}\n{more}\n'
        )
        super().__init__("agent", file, env=env)
        self.url = f"http://{self.http}/proxy/v"
        until(lambda: "listening on" in self.log)

    def used(self, resource, pool="p"):
        metrics = self.metrics()
        taken, refunded = (
            metrics(f"ldp_aimd_agent_{name}_total", resource=resource, pool=pool)
            for name in ("taken", "refunded")
        )
        return taken - refunded

    def send(self, path, body=None, headers=None, method=None):
        """Send a request, and return its connection."""
        connection = http.client.HTTPConnection(self.http, timeout=120)
        data = json.dumps(body) if isinstance(body, dict) else body
        usual = {"Content-Type": "application/json", "Authorization": "Bearer key"}
        headers = {key: value for key, value in (usual | (headers or {})).items() if value is not None}
        connection.request(method or ("GET" if body is None else "POST"), path, data, headers)
        return connection

    def ask(self, path, body=None, headers=None, method=None):
        """Return the answer, with its whole body as `data`."""
        with contextlib.closing(self.send(path, body, headers, method)) as connection:
            answer = connection.getresponse()
            answer.data = answer.read()
        return answer

    def chat(self, headers=None, **fields):
        return self.ask(*chat_request(**fields), headers)


def chat_request(**fields):
    return "/proxy/v/v1/chat/completions", {"model": "gpt-4o", "messages": HELLO} | fields


def sdk_environment(name, folder):
    """Return an environment in which this Python imports those SDKs, or that says where Node's is."""
    if name == "node":
        install = ["install", "--prefix", folder, "--ignore-scripts", "--no-audit", "--no-fund", "openai@6"]
        subprocess.run([need("npm"), *install], check=True, stdout=subprocess.DEVNULL)  # 7 needs Node 22
        return os.environ | {"OPENAI_PACKAGE": f"{folder}/node_modules/openai"}
    if not SDKS[name]:
        return dict(os.environ)
    install = ["pip", "install", "--quiet", "--python", sys.executable, "--target", folder, *SDKS[name]]
    subprocess.run([sys.executable, "-m", "uv", *install], check=True)
    return os.environ | {"PYTHONPATH": str(folder)}


@pytest.fixture(scope="session")
def sdks(tmp_path_factory):
    """A function from a key of SDKS to its environment."""
    known = {}

    def environment(name):
        if name not in known:
            known[name] = sdk_environment(name, tmp_path_factory.mktemp("sdks"))
        return known[name]

    return environment


def run_python(source, environment, *arguments):
    result = subprocess.run(
        [sys.executable, "-c", source, *arguments], env=environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    return result.stdout
