"""The status page in headless Chromium."""

import re

import pytest
from playwright.sync_api import Error, expect

from tests.services.aggregator.status.pools import agent, doomed_agent, many_pools, status
from tests.support.services import Service, cli, free_address, pool_file
from tests.support.traffic import Traffic, teams_file

pytestmark = pytest.mark.slow

A_LINE = re.compile(r"(L[^L]+){3}")
NOT_ZERO = re.compile(r"^[1-9]")


@pytest.fixture
def service(tmp_path):
    with Service("serve", pool_file(tmp_path, lease="1h"), "--fresh") as service:
        yield service


def fits_its_window(page):
    wide = "html, .team-list, .member-list, .bill"
    return page.locator(wide).evaluate_all("all => all.every(each => each.scrollWidth <= each.clientWidth)")


def test_the_page_follows_a_live_pool_with_no_error_and_no_outside_asset(service, page):
    page.goto(f"http://{service.http}/")
    expect(page.locator(".state")).to_have_text("empty")
    with agent(service, "secret-one"):
        expect(page.locator(".demand b")).to_have_text("not shown")
        with agent(service, "secret-two"):
            expect(page.locator(".agents")).to_have_text("2")
            expect(page.locator(".demand b")).to_have_text(NOT_ZERO)
            expect(page.locator(".steps")).not_to_have_text(page.locator(".steps").inner_text())
            expect(page.locator(".price b")).to_have_text(re.compile(r"^(59|60)\b"))
            expect(page.locator(".events b")).to_have_text(re.compile(r"^\d\d%$"))
            for line in ".demand .line", ".demand .limit", ".events .line", ".price .line":
                expect(page.locator(line)).to_have_attribute("d", A_LINE)
            assert re.search(r"([\d,]+)\nm × K = 1 × \1 = \1$", page.locator(".wide").inner_text())  # noqa: RUF001
            assert "secret" not in page.content()
    assert page.errors == []
    assert all(url.startswith(f"http://{service.http}/") for url in page.requests)


def test_the_page_shows_a_late_member_and_a_failed_reload(service, page):
    page.goto(f"http://{service.http}/")
    with doomed_agent(service) as doomed:
        expect(page.locator(".steps")).to_have_text(NOT_ZERO)
        doomed.kill()
    expect(page.locator(".late")).to_have_text("1")
    expect(page.locator("#summary")).to_contain_text("1 member late")
    good = service.file.read_text()
    service.file.write_text("[pools.p")
    expect(page.locator("#reload")).to_be_visible()
    service.file.write_text(good.replace("pools.p", "pools.renamed"))
    expect(page.locator("#reload")).to_be_hidden()
    expect(page.locator("h2")).to_have_text(["renamed"])
    assert page.errors == []


def test_the_page_outlives_a_restart_of_the_aggregator(service, page):
    page.goto(f"http://{service.http}/")
    with agent(service, "a"):
        expect(page.locator(".events .line")).to_have_attribute("d", A_LINE)
        service.kill()
        expect(page.locator("#away")).to_be_visible()
        expect(page.locator(".steps")).to_have_text(NOT_ZERO)
        service.start()
        expect(page.locator(".state")).to_have_text("waiting")
        expect(page.locator("#away")).to_be_hidden()
        expect(page.locator(".note:visible")).to_contain_text("No new grants for")
        # The counters went back to 0, which is no rate.
        expect(page.locator(".events b")).not_to_contain_text("%")
    # The browser itself logs each request that got no answer.
    assert all("Failed to load resource" in error for error in page.errors)


def test_the_page_shows_a_relay_that_has_no_upstream(tmp_path, page):
    with Service("serve", pool_file(tmp_path), "--upstream", free_address()) as relay:
        page.goto(f"http://{relay.http}/")
        expect(page.locator(".terms")).to_have_text("relayed")
        expect(page.locator(".state")).to_have_text("waiting")
        assert page.errors == []


def test_any_of_many_pools_and_resources_can_be_found_on_a_narrow_screen(tmp_path, page):
    with Service("serve", many_pools(tmp_path), "--fresh") as service:
        page.set_viewport_size({"width": 320, "height": 640})
        page.goto(f"http://{service.http}/")
        expect(page.locator("#more")).to_contain_text("10 of 41 pools")
        page.get_by_role("button", name="6 of 1,024 resources").click()
        expect(page.locator(".pool").first.locator(".resource")).to_have_count(12)
        page.locator("#more").click()
        expect(page.locator(".pool")).to_have_count(20)
        assert fits_its_window(page)
        page.get_by_label("Filter").fill("R1023")
        expect(page.locator("h2, h3")).to_have_text(["wide", "r1023"])
        page.get_by_label("Filter").fill("no such thing")
        expect(page.locator("#nothing")).to_be_visible()
        assert page.errors == []


def test_the_page_is_light_or_dark_as_the_reader_prefers(service, page):
    page.goto(f"http://{service.http}/")
    for scheme, light in ("light", True), ("dark", False):
        page.emulate_media(color_scheme=scheme)
        style = page.evaluate(
            "(({color, backgroundColor}) => [color, backgroundColor])(getComputedStyle(document.body))"
        )
        text, background = (sum(map(int, re.findall(r"\d+", color))) for color in style)
        assert (background - text if light else text - background) > 500


def test_a_pool_named_like_markup_is_refused(tmp_path):
    file = pool_file(tmp_path)
    file.write_text(file.read_text().replace("pools.p", 'pools."<script>"'))
    result = cli("serve", file, "--listen", free_address(), "--http", free_address())
    assert result.returncode == 2
    assert "<script>" in result.stderr


def test_markup_in_a_name_would_stay_text(service, page):
    name = "<script>document.title = 'ran'</script><img src=x>"
    answer = status(service)
    shown = answer["pools"]["p"]
    answer["pools"] = {
        name: shown | {"note": name, "kind": name, "resources": {name: shown["resources"]["x"]}}
    }
    page.route("**/status.json", lambda route: route.fulfill(json=answer))
    page.goto(f"http://{service.http}/")
    expect(page.locator("h2, .note:visible, h3")).to_have_text([name] * 3)
    assert page.locator("main script, main img").count() == 0
    assert page.errors == []
    with pytest.raises(Error, match="TrustedHTML"):
        page.evaluate("name => { document.body.innerHTML = name }", name)


def test_the_page_and_the_command_show_what_each_team_uses_and_has_left(tmp_path, page):
    resources = {
        "tokens": 'capacity = 120000, per = "1m", burst = 2000',
        "calls": "capacity = 32, in_flight = true",
        "usd": 'capacity = 5000, resets = "month"',
    }
    teams = (
        "search = { weight = 3, max = { usd = 2000 } }\nbatch = {}\ntrial = { max = { usd = 3 } }\nidle = {}"
    )
    file, call = teams_file(tmp_path, resources, teams), {"tokens": 100, "calls": 1, "usd": 0.5}
    with Service("serve", file, "--fresh", "--store", tmp_path / "state.db") as pool, Traffic() as traffic:
        page.goto(f"http://{pool.http}/")
        for team in "search", "search", "batch", "trial":
            traffic.replica(pool.address, team, call, seconds=0.5)
        rows = page.locator(".team-list tbody tr")
        expect(rows.filter(has_text="trial")).to_contain_text("3 (0 left)")
        expect(rows.filter(has_text="trial").locator("td").nth(6)).to_have_text("6")
        expect(rows.filter(has_text="idle")).to_contain_text("0 (0%)")
        expect(page.locator(".demand .aside").last).to_contain_text("left until")
        expect(page.locator(".demand .line").first).to_have_attribute("d", A_LINE)
        for width in 1200, 375:
            page.set_viewport_size({"width": width, "height": 800})
            assert fits_its_window(page)
        page.locator("#filter").fill("batch")
        expect(rows).to_have_count(1)
        printed = cli("status", "--http", pool.http).stdout
        assert re.search(r"trial +usd +3 +- +3 +0 ", printed) and re.search(r"search +3 +2 ", printed)
    assert page.errors == []
