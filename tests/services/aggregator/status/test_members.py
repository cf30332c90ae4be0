"""The list of members, which takes an operator's token."""

import json
import os
import re

import pytest
from playwright.sync_api import expect

from ldp_aimd import Agent
from tests.support.services import Service, cli, pool_file, until

pytestmark = pytest.mark.slow

SCRIPT = "<script>document.title='x'</script>[bold]"


@pytest.fixture
def service(tmp_path):
    (tmp_path / "operator").write_text("right\n")
    (tmp_path / "wrong").write_text("wrong\n")
    file = pool_file(
        tmp_path, extra='[pools.q]\nkind = "quota"\nresources.x = { capacity = 1000, burst = 1000 }\n'
    )
    file.write_text('operator_token_file = "operator"\n' + file.read_text())
    with Service("serve", file, "--fresh") as service:
        yield service


def member(service, name, weight, pool="p"):
    return Agent(service.address, pool=pool, name=name, weight=weight, privacy="none")


def test_the_page_lists_members_only_with_the_token_and_keeps_names_text(service, page):
    with member(service, SCRIPT, 3), member(service, "secret", 1) as second:
        page.goto(f"http://{service.http}/")
        expect(page.locator(".agents").first).to_have_text("2")
        expect(page.locator(".meaning").first).to_contain_text("The price is what")
        assert "secret" not in page.content()
        page.locator("#token").fill("wrong")
        page.keyboard.press("Enter")
        expect(page.locator("#denied")).to_be_visible()
        assert "secret" not in page.content()
        page.locator("#token").fill("right")
        page.keyboard.press("Enter")
        rows = page.locator(".member-list tbody tr")
        expect(rows).to_have_text(
            [re.compile(re.escape(SCRIPT) + r"on time.*\(75%"), re.compile(r"secret.*\(25%")]
        )
        second.update(weight=9)
        expect(rows.first).to_have_text(re.compile(r"secret.*\(75%"))
        assert page.title() == "ldp-aimd status"
        page.locator("#token").fill("")
        page.keyboard.press("Enter")
        expect(rows).to_have_count(0)


def test_the_command_lists_members_only_with_the_token(service, tmp_path):
    def status(*flags):
        return cli("status", "--http", service.http, *flags, env=os.environ | {"COLUMNS": "200"})

    with member(service, SCRIPT, 1), member(service, "caller", 1, "q") as caller:
        caller.acquire({"x": 500}, timeout=30)
        until(lambda: service.metrics()("ldp_aimd_demand", pool="p") > 99)
        assert "caller" not in status().stdout + status("--json").stdout
        assert SCRIPT in status("--token-file", tmp_path / "operator").stdout
        pools = json.loads(status("--token-file", tmp_path / "operator", "--json").stdout)["pools"]
        assert (
            pools["p"]["member_list"][0]["gets"]["x"] > 90 and pools["q"]["member_list"][0]["gets"]["x"] > 0
        )
        refused = status("--token-file", tmp_path / "wrong")
        assert refused.returncode == 2 and "does not take the token" in refused.stderr
