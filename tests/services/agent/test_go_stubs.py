import json
import subprocess

import pytest

from tests.support.programs import need
from tests.support.scenarios import ROOT


@pytest.mark.slow
def test_go_stubs_can_be_generated_with_no_options(tmp_path):
    template = {"version": "v2", "plugins": [{"local": need("protoc-gen-go"), "out": str(tmp_path)}]}
    subprocess.run(
        [need("buf"), "generate", "--template", json.dumps(template)], cwd=ROOT / "protos", check=True
    )
    protos = {f"{file.stem}.pb.go" for file in ROOT.glob("protos/ldp_aimd/v1/*.proto")}
    assert {file.name for file in tmp_path.rglob("*.go")} == protos >= {"agent.pb.go", "queue.pb.go"}
