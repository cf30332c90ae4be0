"""Drives calls through a meter whose one pool grants everything, and writes down what it is told."""

import json

from ldp_aimd._gate.permits import Permit
from ldp_aimd._llm.charges import Counting
from ldp_aimd._llm.meter import Meter
from ldp_aimd._llm.prices import read_prices
from ldp_aimd._llm.routes import Routes

BUDGET = dict.fromkeys(["usd", "tokens", "input_tokens", "output_tokens"], 0.0)
RATE = {"tokens": 1000.0, "requests": 10.0}
EVENTS = {"content-type": "text/event-stream"}


def events(*each):
    return "".join(f"data: {json.dumps(event)}\n\n" for event in each)


class Metered:
    name = "p"

    def __init__(self, resources=BUDGET, vendor="usage", prices=None):
        self.meter = Meter(Routes({"*": [self]}), Counting(vendor, prices=read_prices(prices or {})))
        self.reserved, self.used, self.pauses = None, None, []
        self._resources = resources

    def rates(self):
        return self._resources

    def acquire(self, amounts, *_):
        self.reserved, self.used = amounts, None
        return Permit(amounts, lambda _, used: setattr(self, "used", used))

    def throttled(self, retry_after):
        self.pauses.append(retry_after)

    def admit(self, path, request, method="POST"):
        call, _ = self.meter.open(method, "http://vendor.invalid", path, {}, json.dumps(request).encode())
        call.admit(None, 0)
        return call

    def call(self, path, request, answer, headers=None, status=200, method="POST"):
        call = self.admit(path, request, method)
        call.answered(status, headers or {})
        call.feed((answer if isinstance(answer, str) else json.dumps(answer)).encode())
        call.finish()
        call.close()
        return call
