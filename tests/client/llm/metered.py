"""Drives calls through a meter whose one pool grants everything, and writes down what it is told."""

import json
from concurrent.futures import Future

from ldp_aimd._gate.permits import Granted, Permit
from ldp_aimd._llm.charges import Counting
from ldp_aimd._llm.meter import Meter
from ldp_aimd._llm.prices import read_prices
from ldp_aimd._llm.routes import Routes
from ldp_aimd_core.model.limit import Limit

BUDGET = dict.fromkeys(["usd", "tokens", "input_tokens", "output_tokens"], 0.0)
RATE = {"tokens": 1000.0, "requests": 10.0}
EVENTS = {"content-type": "text/event-stream"}


def events(*each):
    return "".join(f"data: {json.dumps(event)}\n\n" for event in each)


class Metered(Granted):
    name, knows_limits, shadow = "p", True, False

    def __init__(self, resources=BUDGET, vendor="usage", prices=None):
        self.meter = Meter(Routes({"*": [self]}), Counting(vendor, prices=read_prices(prices or {})))
        self.reserved, self.used, self.pauses = None, None, []
        self.limits = {
            name: Limit(name, rate, 1.0, rate) if rate else Limit(name, 1e9, resets="month")
            for name, rate in resources.items()
        }

    def joins(self, other):
        return False

    def ask(self, needs, options):
        [(_, self.reserved)], self.used = needs, None
        (future := Future()).set_result([Permit(self.reserved, self)])
        return future

    def settle(self, reserved, used, label, estimated):
        self.used = used

    def stated(self, model, per_minute):
        pass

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
