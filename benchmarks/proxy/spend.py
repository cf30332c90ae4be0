"""A seeded storm of calls that spends a whole budget, beside the mock vendor's own bill.

Two teams call through their proxies until they are refused, with long answers, an alias, hang-ups and errors.
Meanwhile the pools file is reloaded, and the services are stopped, or killed, and started again.
"""

import contextlib
import http.client
import json
import random
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from tests.support.bill import Billing
from tests.support.llm import Proxy, budget, chat_request
from tests.support.llm_vendor import NO_CREDIT, PRICES, LlmVendor, prose
from tests.support.services import until

LIMIT, CAP = 8.0, 3.0  # of the pool, and of the team "capped"
POOL = f'lease = "4s"\n{budget(LIMIT)}\nteams.capped.max = {{ usd = {CAP} }}\nteams.free = {{}}\n'
TEAMS, CALLERS = ("capped", "free"), 12  # callers of each team
REFUSALS = 3  # after which a caller stops


@dataclass
class Outcome:
    calls: int
    billed: dict[str, float]  # by team
    counted: dict[str, float]
    kinds: dict[str, float]
    refused_though_fitting: int
    events: Counter[str]

    def __str__(self) -> str:
        billed, counted = sum(self.billed.values()), sum(self.counted.values())
        apart = {kind: round(amount, 4) for kind, amount in self.kinds.items() if kind != "metered"}
        return (
            f"{self.calls} calls billed {billed / LIMIT:.2%} of the limit and "
            f"{self.billed['capped'] / CAP:.2%} of the cap; counted {counted / billed:.4%} of that, "
            f"with {apart} apart; {self.refused_though_fitting} refused that would have fitted; "
            f"{dict(self.events)}"
        )


def storm(seed: int, kills: bool, disturbances: int = 6) -> Outcome:
    rng = random.Random(seed)
    lengths = random.Random(rng.random())
    with (
        tempfile.TemporaryDirectory() as folder,
        LlmVendor(output=lambda: int(lengths.paretovariate(1.2) * 1200), seconds=0.3) as vendor,
        Billing(folder, POOL) as serving,
        contextlib.ExitStack() as stack,
    ):
        vendor.aliases["prod"] = "gpt-4o"
        alias = 'prices.prod = "gpt-4o"'
        proxies = {
            team: stack.enter_context(Proxy(serving, vendor, name=team, top=f'team = "{team}"', more=alias))
            for team in TEAMS
        }
        refusals: list[tuple[float, str, float]] = []
        over, events = threading.Event(), Counter[str]()
        with ThreadPoolExecutor(len(TEAMS) * CALLERS) as threads:
            callers = [
                threads.submit(_call_until_refused, proxies[team], team, rng.random(), refusals, over)
                for team in TEAMS * CALLERS
            ]
            try:
                while events.total() < disturbances and not all(each.done() for each in callers):
                    time.sleep(rng.uniform(0.5, 2))
                    events[_disturb(rng, serving, proxies[rng.choice(TEAMS)], kills)] += 1
                for each in callers:
                    each.result()
            finally:
                over.set()
        for proxy in proxies.values():
            assert proxy.terminate() == 0 and "Traceback" not in proxy.log, proxy.log
        until(lambda: not vendor.running)
        assert "Traceback" not in serving.log, serving.log

        def billed(team: str, by: float = float("inf")) -> float:
            return sum(call.dollars for call in vendor.calls if call.key == team and call.arrived <= by)

        def left(team: str, by: float) -> float:
            of_pool = LIMIT - sum(billed(each, by) for each in TEAMS)
            return min(of_pool, CAP - billed(team, by)) if team == "capped" else of_pool

        return Outcome(
            len(vendor.calls),
            {team: billed(team) for team in TEAMS},
            serving.usd_by("team"),
            serving.usd_by("kind"),
            sum(worst <= left(team, at) for at, team, worst in refusals),
            events,
        )


def _call_until_refused(
    proxy: Proxy, team: str, seed: float, refusals: list[tuple[float, str, float]], over: threading.Event
) -> None:
    rng, refused = random.Random(seed), 0
    while refused < REFUSALS and not over.is_set():
        model, limit = rng.choice(["gpt-4o", "prod", "prod", "gpt-4o-mini"]), rng.choice([500, 4000, 16000])
        messages = [{"role": "user", "content": prose(rng.randint(10, 3000), rng.random())}]
        path, body = chat_request(
            model=model, messages=messages, max_tokens=limit, stream=rng.random() < 0.25
        )
        key, hangs_up = NO_CREDIT if rng.random() < 0.05 else team, rng.random() < 0.2
        try:
            with contextlib.closing(proxy.send(path, body, {"Authorization": f"Bearer {key}"})) as connection:
                if hangs_up:
                    time.sleep(rng.uniform(0, 0.3))
                    continue
                answer = connection.getresponse()
                answer.read()
        except (OSError, http.client.HTTPException):  # the proxy is away
            time.sleep(0.2)
            continue
        if answer.getheader("x-ldp-aimd-reason") != "exhausted":
            continue
        refused += 1
        # No tokenizer makes more than a token of a byte.
        for_input, for_output = PRICES["gpt-4o" if model == "prod" else model][:2]
        worst = (len(json.dumps(body)) * for_input + limit * for_output) / 1e6
        refusals.append((time.monotonic(), team, worst))


def _disturb(rng: random.Random, serving: Billing, proxy: Proxy, kills: bool) -> str:
    if rng.random() < 0.3:
        serving.write(POOL + rng.choice(["", "resources.tokens.capacity = 1e9"]))
        return "reload"
    which = rng.choice(["aggregator", "proxy", "both"])
    services = {"aggregator": [serving], "proxy": [proxy], "both": [serving, proxy]}[which]
    for each in services:
        each.process.kill() if kills else each.process.terminate()
    for each in services:
        each.process.wait(60)
    for each in services:
        each.start()
    until(lambda: proxy.get("/readyz")[0] == 200)
    return f"{'kill' if kills else 'stop'} {which}"
