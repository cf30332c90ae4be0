"""The Python library: what it costs the program that embeds it."""

import contextlib
import itertools
import queue
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from functools import partial
from statistics import median

import grpc
import httpx
import limits
import numpy as np

from benchmarks import family
from benchmarks.speed import plain, pool
from benchmarks.speed.bare import ECHO, bare
from benchmarks.speed.rows import Row, Usage, apart, benchmark, in_turns, peak, python, repeated, used
from ldp_aimd import Agent, Budget, Fleet
from ldp_aimd._wire.codec import METHOD, SERVICE, encode_request
from ldp_aimd.httpx import QuotaTransport
from ldp_aimd_core.protocol.messages import Hello, Profile, Report
from ldp_aimd_core.simulation.simulator import Simulation
from ldp_aimd_services.config.scenario import read_scenario
from tests.support.programs import need
from tests.support.services import free_address, get, until

UNLIMITED = limits.RateLimitItemPerSecond(10**9)
SETTLING_STEPS = 200
TURN_SECONDS = 0.3
EDITS_A_SECOND = 20


@benchmark("import", 1)
def python_import(_):
    first = "import ldp_aimd; ldp_aimd.Agent('localhost:1', pool='p', name='a', weight=1, privacy='none')"
    sides = (partial(python, "-c", program) for program in (first, "import grpc, numpy"))
    yield Row("`import ldp_aimd` and the first `Agent`", "`import grpc, numpy`", *in_turns(*sides, rounds=5))


@benchmark("calls", 2000, 20_000, 200_000)
def python_limiter(calls):
    theirs = limits.strategies.FixedWindowRateLimiter(limits.storage.MemoryStorage())
    with (
        pool.aggregator(10**9, interval=0.1) as service,
        Agent(service.address, pool="p", name="a", cost="r1^2", min={"r1": 8e8}, privacy="none") as agent,
    ):
        limiter = agent.limiter("r1", per="1s")
        limiter.acquire(timeout=60)
        assert limiter.try_acquire() and theirs.hit(UNLIMITED, "key")
        sides = (
            repeated(call, calls, 0) for call in (limiter.try_acquire, partial(theirs.hit, UNLIMITED, "key"))
        )
        yield Row("a `try_acquire` from a supply", "`limits` in memory", *in_turns(*sides))


@benchmark("calls", 30, 300, 3000)
def python_quota(calls):
    """One caller's calls in a row. A small one is served from a block, and the others are round trips."""
    with contextlib.ExitStack() as stack:
        redis, theirs = stack.enter_context(_limits_on_redis())
        hit = repeated(partial(theirs.hit, UNLIMITED, "key"), calls, 0, redis)

        def member(teams=0, more="", **settings):
            service = stack.enter_context(pool.quota(teams, more))
            return stack.enter_context(Agent(service.address, pool="p", **settings)), service.process.pid

        alone = {"name": "a", "weight": 1, "privacy": "none"}
        agent, pid = member(**alone)
        small = repeated(partial(agent.acquire, {"tokens": 1}), 10 * calls, 0, pid)
        yield Row("a small `acquire`", "`limits` on Redis", *in_turns(small, hit))

        agent, pid = member(8, team="t0")
        spend = repeated(
            lambda: agent.acquire({"tokens": 400, "usd": 0.01}).settle({"usd": 0.005}), calls, 0, pid
        )
        yield Row("a team's `acquire` and `settle` of a budget", "`limits` on Redis", *in_turns(spend, hit))

        agent, pid = member(more="resources.calls = { capacity = 9, in_flight = true }\n", **alone)
        server = stack.enter_context(bare())
        echo = stack.enter_context(grpc.insecure_channel(server.address)).unary_unary(ECHO)
        waits = [
            (_wait(partial(agent.acquire, {"calls": 1})), _wait(partial(echo, b""))) for _ in range(calls)
        ]
        ours, base = map(median, zip(*waits, strict=True))
        work = "the wait for a slot in an idle pool, by the clock"
        yield Row(work, "a bare unary call", Usage(ours, peak(pid)), Usage(base, peak(server.pid)))


def _wait(call):
    time.sleep(0.001)
    began, outcome = time.perf_counter(), call()
    waited = time.perf_counter() - began
    getattr(outcome, "release", tuple)()
    return waited


@contextlib.contextmanager
def _limits_on_redis():
    host, _, port = free_address().partition(":")

    def listens():
        with socket.socket() as probe:
            return probe.connect_ex((host, int(port))) == 0

    command = [need("redis-server"), "--bind", host, "--port", port, "--save", ""]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as redis:
        try:
            until(listens)
            storage = limits.storage.RedisStorage(f"redis://{host}:{port}")
            yield redis.pid, limits.strategies.FixedWindowRateLimiter(storage)
        finally:
            redis.kill()


@benchmark("kB", 4, 40, 400)
def python_transport(kilobytes):
    body = {"model": "gpt-4o", "messages": [{"role": "user", "content": "word " * 200}] * kilobytes}
    with contextlib.ExitStack() as stack:
        address = free_address()
        vendor = stack.enter_context(
            subprocess.Popen([sys.executable, "-m", "benchmarks.proxy.servers", address])
        )
        stack.callback(vendor.kill)
        until(lambda: get(f"http://{address}/")[0])
        service = stack.enter_context(pool.quota())
        agent = stack.enter_context(Agent(service.address, pool="p", name="a", weight=1, privacy="none"))

        def side(transport, *pids):
            client = stack.enter_context(httpx.Client(transport=transport, base_url=f"http://{address}"))
            return repeated(
                lambda: client.post("/v1/chat/completions", json=body).raise_for_status(), 100, *pids
            )

        ours = side(QuotaTransport(agent, httpx.HTTPTransport(), vendor="openai"), 0, service.process.pid)
        yield Row(
            "a call through `QuotaTransport`", "httpx alone", *in_turns(ours, side(httpx.HTTPTransport(), 0))
        )


@benchmark("agents", 1, 6, 60)
def python_agents(agents):
    """Each kind has an aggregator of its own, which is paused between that kind's short turns."""

    def steps(service):
        return service.metrics()("ldp_aimd_steps_total") or 0.0

    def turn(service, added):
        service.process.send_signal(signal.SIGCONT)
        first, began = steps(service), time.perf_counter()
        time.sleep(TURN_SECONDS)
        made = until(lambda: steps(service) - first)
        service.process.send_signal(signal.SIGSTOP)
        return Usage((time.perf_counter() - began) / made, added)

    with contextlib.ExitStack() as stack:
        folder, sides = stack.enter_context(tempfile.TemporaryDirectory()), []
        for kind in "bare", "plain", "private":
            service, before = stack.enter_context(pool.aggregator(agents)), peak(0)
            for number, cost in enumerate(pool.costs(agents)):
                name = f"a{number}"
                budget = Budget(
                    epsilon=3, delta=1e-5, sensitivity=family.SENSITIVITY, ledger=f"{folder}/{name}"
                )
                privacy = budget if kind == "private" else "none"
                stack.enter_context(
                    _bare_stream(service.address, name, agents)
                    if kind == "bare"
                    else Agent(service.address, pool="p", name=name, cost=cost, privacy=privacy)
                )
            settled = steps(service) + min(SETTLING_STEPS, 3000 // agents)
            until(lambda: steps(service) > settled, timeout=300, pause=0.3)  # noqa: B023
            service.process.send_signal(signal.SIGSTOP)
            stack.callback(service.process.send_signal, signal.SIGCONT)
            sides.append(partial(turn, service, peak(0) - before))
        base, public, private = in_turns(*sides, rounds=15 if agents == 6 else 5)
        yield Row("a step of agents in one process, by the clock", "bare streams", public, base)
        yield Row("the same with privacy budgets", "bare streams", private, base)


@contextlib.contextmanager
def _bare_stream(address, name, agents):
    """A blocking stream that sends ready-made reports."""
    outbox = queue.SimpleQueue()
    fair = np.divide(pool.capacity(agents), agents)
    reports = [encode_request(Report((fair * scale).tolist())) for scale in (0.99, 1.01)]
    outbox.put(encode_request(Hello("p", name, "session", Profile(changed=1))))

    def answer():
        with contextlib.suppress(grpc.RpcError):
            for step, _ in enumerate(call):
                outbox.put(reports[step % 2])

    with grpc.insecure_channel(address, [("grpc.use_local_subchannel_pool", 1)]) as channel:
        call = channel.stream_stream(f"/{SERVICE}/{METHOD}")(iter(outbox.get, None))
        threading.Thread(target=answer, daemon=True).start()
        yield
        outbox.put(None)


@benchmark("agents", 10_000, 100_000, 1_000_000)
def python_fleet(agents):
    """The agents have up to a thousand different costs."""
    costs, numbers = pool.costs(agents), itertools.count()
    base = apart(lambda: used(partial(_plain_fleet, agents, costs), 0))
    plain_step = apart(lambda: _plain_step(agents))

    def add():
        number = next(numbers)
        fleet.add(f"a{number}", cost=costs[number % len(costs)], privacy="none")
        return number

    def start():
        for _ in range(agents):
            add()
        stack.enter_context(fleet).wait_for_grant(300)

    def turn(edits):
        def wait():
            for _ in range(EDITS_A_SECOND * (3 if agents > 100_000 else 1)):
                time.sleep(1 / EDITS_A_SECOND)
                if edits:  # a prime stride takes those that leave from all over the fleet
                    fleet.remove(f"a{(add() - agents) * 7919 % agents}")

        first = next(fleet.steps())
        seconds = used(wait, 0, service.process.pid).seconds
        return Usage(seconds / (next(fleet.steps()) - first), peak(0) - before)

    with contextlib.ExitStack() as stack:
        service, before = stack.enter_context(pool.aggregator(agents)), peak(0)
        fleet = Fleet(service.address, pool="p", name="fleet")
        yield Row(
            "from a fleet's first `add` to its first grant", "a dict and an array", used(start, 0), base
        )
        next(step for step in fleet.steps() if step > 60)
        # In this order, since a newcomer takes many steps to settle.
        still, edited = (in_turns(partial(turn, edits), rounds=2)[0] for edits in (False, True))
        yield Row("its step", "the paper's rule in NumPy", still, plain_step)
        yield Row(
            f"its step while {EDITS_A_SECOND} agents join and leave a second", "with none", edited, still
        )


def _plain_fleet(agents, costs):
    kinds = {cost: number for number, cost in enumerate(costs)}
    settings = {f"a{number}": {"cost": costs[number % len(costs)]} for number in range(agents)}
    np.array([kinds[each["cost"]] for each in settings.values()])
    next(plain.paper_steps(agents))


def _plain_step(agents):
    steps = plain.paper_steps(agents)
    return in_turns(repeated(partial(next, steps), max(1_000_000 // agents, 3), 0))[0]


@benchmark("agents", 1000, 10_000, 100_000)
def python_simulator(agents):
    """The first round's steps last until capacity events have begun."""
    with pool.written(pool.scenario_text(agents, "paper", pool.PAPER_NOISE)) as file:
        run, steps = Simulation(read_scenario(file)), plain.paper_steps(agents)
    sides = repeated(partial(run.run, 1), 200, 0), repeated(partial(next, steps), 200, 0)
    yield Row("a step of the paper's rule with noise", "plain NumPy", *in_turns(*sides))
