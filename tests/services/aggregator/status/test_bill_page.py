"""The bill on the status page, in a real browser."""

import pytest
from playwright.sync_api import expect

from ldp_aimd import Agent
from ldp_aimd._gate.permits import settle
from tests.support.bill import Billing
from tests.support.llm import budget

pytestmark = pytest.mark.slow

MARKUP = "<img src=x onerror=alert(1)>"


def test_the_page_shows_this_period_and_the_last_and_to_an_operator_the_models_as_text(page, tmp_path):
    with Billing(tmp_path, f"teams = {{ search = {{}}, ads = {{}} }}\n{budget(5000)}") as serving:
        for month, team, usd, model in (
            (0, "ads", 1234.5, "gpt-4o"),
            (1, "ads", 3, MARKUP),
            (1, "search", 12.5, "gpt-4o"),
        ):
            serving.move_clock(month * 31 * 86_400)
            with Agent(serving.address, pool="p", team=team) as agent:
                settle(agent.acquire({"usd": usd}), {}, model, estimated=model == MARKUP)
        page.goto(f"http://{serving.http}/")
        by_team, by_model = (page.locator(".bill table").nth(place) for place in (0, 1))
        cells = "ads|3 (3 estimated)|1,234.5|search|12.5|\N{EN DASH}|Total|15.5 (3 estimated)|1,234.5"
        expect(by_team.locator("tbody td")).to_have_text(cells.split("|"))
        assert "gpt-4o" not in serving.get("/status.json")[1]
        page.locator("#token").fill((tmp_path / "operator").read_text())
        page.locator("#token").press("Enter")
        expect(by_model.locator("tbody td:first-child")).to_have_text([MARKUP, "gpt-4o"])
        assert not page.errors
