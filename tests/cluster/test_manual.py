"""The values and commands of docs/kubernetes.md, as they are written."""

import openai
import yaml

from tests.cluster.cluster import Namespace
from tests.cluster.network import GATEWAY
from tests.cluster.traffic import Callers
from tests.docs.pages import FENCE
from tests.support.llm import HELLO
from tests.support.llm_vendor import LlmVendor
from tests.support.scenarios import ROOT

PAGE = (ROOT / "docs/kubernetes.md").read_text()


def test_a_reader_installs_the_chart_and_both_teams_make_calls(cluster, tmp_path, monkeypatch):
    text = PAGE.partition("\n## Going to production")[0]
    vendor = LlmVendor()
    vendor.address = f"{GATEWAY}:7080"  # where the pods can reach it
    text = text.replace("https://api.openai.com", f"http://{vendor.address}").replace("YOUR-KEY", "dummy")
    cluster.follow(text, tmp_path)
    with (
        Namespace(cluster, "quota", create=False),
        Namespace(cluster, "search", create=False) as search,
        Namespace(cluster, "batch", create=False) as batch,
        vendor,
    ):
        with Callers(search, "ldp-aimd-search", "ldp-aimd-search", {"tokens": 100, "usd": 0.01}) as callers:
            assert not callers.failures
        (program,) = yaml.safe_load((tmp_path / "program.yaml").read_text())["spec"]["containers"]
        batch.kubectl("apply", "--dry-run=server", "--filename", tmp_path / "program.yaml")
        url, key, authority = program["env"]
        secret = key["valueFrom"]["secretKeyRef"]
        monkeypatch.setenv(url["name"], url["value"])
        monkeypatch.setenv(key["name"], batch.secret(secret["name"], secret["key"]).decode())
        file = batch.secret_file(secret["name"], authority["value"].removeprefix("/etc/gateway/"))
        monkeypatch.setenv(authority["name"], str(file))
        monkeypatch.setenv("no_proxy", "*")
        with openai.OpenAI() as client:
            assert client.chat.completions.create(model="gpt-4o", messages=HELLO).choices
        assert [call.key for call in vendor.calls] == ["dummy"]


def test_a_reader_applies_the_same_values_with_kubectl(cluster, tmp_path):
    values = next(match[0] for match in FENCE.finditer(PAGE) if match[2].startswith("# values.yaml"))
    commands = PAGE.partition("\n## With Kustomize")[2].replace("-n quota", "-n plain")
    with Namespace(cluster, "plain") as namespace:
        namespace.kubectl("create", "secret", "generic", "openai", "--from-literal=key=dummy")
        cluster.follow(f"{values}\n{commands}", tmp_path)
        namespace.rolled_out("statefulset/ldp-aimd-aggregator", "deployment/ldp-aimd-gateway")
        assert namespace.leader() and namespace.secret("ldp-aimd-tokens", "batch")
