"""Callers that keep a quota pool saturated, and an outside view of which aggregators grant."""

import contextlib
import functools
import http.client
import itertools
import json
import ssl
import threading
import time
from dataclasses import dataclass

from ldp_aimd import AgentClient, Tls
from tests.cluster.cluster import metric
from tests.cluster.network import CALLERS
from tests.support.services import until

LONGEST_RUN_SECONDS = 2400
# A call is timed when its caller hears of it, which on a busy machine is up to this long after its grant.
_LAG_SECONDS = 0.5
# We aim at 5 s, and each stall is printed. The assertion leaves room for a busy machine, and still fails if
# calls wait for Kubernetes to replace a lost node's pods, which takes 42 s here.
_MOST_STALL_SECONDS = 25
_ANSWER_SECONDS = 12  # after which a caller takes its agent for dead


class Loops(contextlib.AbstractContextManager):
    """Threads that each repeat a function until the block ends."""

    def __init__(self):
        self._stop, self._threads = threading.Event(), []

    def repeat(self, work, pause=0.0):
        def run():
            deadline = time.monotonic() + LONGEST_RUN_SECONDS
            while not self._stop.wait(pause) and time.monotonic() < deadline:
                work()

        self._threads.append(threading.Thread(target=run, daemon=True))
        self._threads[-1].start()

    def __exit__(self, *_):
        self._stop.set()
        for thread in self._threads:
            thread.join(1)


class Callers(Loops):
    """A team's programs. Three use HTTPS with no retry, and one uses the Python client over gRPC."""

    def __init__(self, namespace, service, secret, amounts, tls=True):
        super().__init__()
        self.calls, self.failures = [], []  # when each was granted; when each failed one began, and why
        self.last_call = {}  # by caller
        self._address, self._amounts = namespace.host(service), amounts
        file = namespace.secret_file(secret, "token")
        self.token, self._connect, trust = file.read_text(), http.client.HTTPConnection, None
        if tls:
            trust = Tls(ca=(authority := namespace.secret_file(f"{service}-service-tls", "ca.crt")))
            context = ssl.create_default_context(cafile=authority)
            self._connect = functools.partial(http.client.HTTPSConnection, context=context)
        self._client = AgentClient(f"{self._address}:7072", token_file=file, tls=trust)
        self.repeat(lambda: self._call(lambda: self._client.acquire(amounts, timeout=90)))
        for source in CALLERS[:3]:
            self.repeat(lambda source=source: self._call(lambda: self._post(source)))
        until(lambda: len(self.calls) > 20, 120, "calls are granted")

    def go_on(self, count=20):
        """Wait for so many more calls."""
        goal = len(self.calls) + count
        until(lambda: len(self.calls) >= goal, 120, "calls go on", pause=0.05)

    def ask(self, amounts, source=CALLERS[0]):
        """Returns "granted", or the reason for a refusal."""
        body = json.dumps({"amounts": amounts, "timeout_seconds": 2})
        headers = {"Authorization": f"Bearer {self.token}", "Content-Type": "application/json"}
        connection = self._connect(self._address, 7073, timeout=_ANSWER_SECONDS, source_address=(source, 0))
        with contextlib.closing(connection):
            connection.request("POST", "/v1/acquire", body, headers)
            answer = connection.getresponse()
            if answer.status not in (200, 429):
                raise OSError(f"status {answer.status}: {answer.read()}")
            return json.load(answer).get("reason", "granted")

    def is_spent(self, amounts):
        """A new leader holds such a call for up to a lease, while earlier calls may yet be refunded."""
        verdicts = ("granted", "exhausted")
        return until(lambda: (answer := self.ask(amounts)) in verdicts and answer, pause=0.2) == "exhausted"

    def rate(self, began, ended):
        return sum(began <= at < ended for at in self.calls) / (ended - began)

    def __exit__(self, *_):
        super().__exit__()
        self._client.close()

    def _call(self, acquire):
        began = time.monotonic()
        try:
            acquire()
        except Exception as error:
            self.failures.append((began, repr(error)))
            time.sleep(0.1)
        else:
            self.calls.append(time.monotonic())
            self.last_call[threading.get_ident()] = self.calls[-1]

    def _post(self, source):
        """A refusal after a wait of 2 s is no failure."""
        while (answer := self.ask(self._amounts, source)) != "granted":
            if self._stop.is_set():
                raise OSError(answer)


class Granting(Loops):
    """Scrapes every aggregator, and notes each span of time in which one's total of grants rose."""

    def __init__(self, namespace):
        super().__init__()
        self.spans, self._watched = [], set()
        self.repeat(lambda: self._watch(namespace.pods("ldp-aimd-aggregator")), pause=0.5)

    def overlap(self, since):
        """The longest time in which two aggregators surely both granted.

        One that granted in several spans in a row granted from the first one's end to the last one's start.
        """
        runs, spans = [], sorted(span for span in self.spans if span[1] >= since)
        for pod, own in itertools.groupby(spans, key=lambda span: span[0]):
            for _, began, ended in own:
                if runs and runs[-1][0] == pod and runs[-1][3] == began:
                    runs[-1][2:] = began, ended
                else:
                    runs.append([pod, ended, began, ended])
        pairs = itertools.combinations(runs, 2)
        return max([0.0, *(min(a[2], b[2]) - max(a[1], b[1]) for a, b in pairs if a[0] != b[0])])

    def _watch(self, pods):
        for pod in set(pods) - self._watched:
            self._watched.add(pod)
            self.repeat(self._scraper(pod), pause=0.25)

    def _scraper(self, pod):
        last = [None, 0.0]

        def scrape():
            if pod.running:
                paid, now = metric(pod, "ldp_aimd_paid_total"), time.monotonic()
                if paid and last[0] and paid > last[0]:
                    self.spans.append((pod.folder.name, last[1], now))
                last[:] = paid, now

        return scrape


@dataclass
class Quota:
    """What a test holds the traffic to."""

    rate: float
    burst: float
    granting: Granting
    teams: list[Callers]
    record: object = None

    @contextlib.contextmanager
    def through(self, event, may_fail=False, may_stall=False):
        """Check the block, and the time until calls flow again. The stall is the first team's."""
        self.teams[0].go_on()
        began, earlier = time.monotonic(), [len(team.failures) for team in self.teams]
        yield
        self.teams[0].go_on(round(self.rate))
        ended = time.monotonic()
        own = [began, *(at for at in self.teams[0].calls if began < at < ended), ended]
        longest = max(after - before for before, after in itertools.pairwise(own))
        failures = [each for team, n in zip(self.teams, earlier, strict=True) for each in team.failures[n:]]
        peak = self.peak(began)
        self.record("cost", f"{event}: stall {longest:.1f} s, peak {peak:.2f} bursts, {len(failures)} failed")
        assert any(began < span[1] for span in self.granting.spans) and not self.granting.overlap(began)
        assert peak <= 1 + self.rate * _LAG_SECONDS / self.burst
        assert may_stall or longest <= _MOST_STALL_SECONDS
        assert may_fail or not failures, failures[:3]

    def peak(self, since):
        """The most that was granted beyond the rate in any span of time, in bursts."""
        calls = sorted(at for team in self.teams for at in team.calls if at >= since)
        level = most = 0.0
        for before, after in itertools.pairwise([since, *calls]):
            level = max(level - (after - before) * self.rate, 0.0) + 1
            most = max(most, level)
        return most / self.burst
