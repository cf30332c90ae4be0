"""The promise, checked from outside.

An observer learns from examples to tell two neighbouring costs apart by all of an agent's reports, and is
then scored on agents that it has not seen. Its hit and false-alarm rates, with exact confidence bounds,
show a least epsilon. The agents run side by side in one member, with live noise.
"""

import logging
import math
import threading
from itertools import islice

import numpy as np
import pytest
from dp_accounting.gaussian_mechanism import get_epsilon_gaussian
from prometheus_client import CollectorRegistry, generate_latest
from scipy import stats

from ldp_aimd import Agent, Budget, CostError
from ldp_aimd._session.noise import SecureNoise
from ldp_aimd_core.agents.spec import AgentSpec
from ldp_aimd_core.costs.formula import parse
from ldp_aimd_core.costs.weight import Weight
from ldp_aimd_core.model.params import PoolParams
from ldp_aimd_core.protocol.messages import Answer, PoolState, Welcome, pack
from ldp_aimd_core.rate.member import RateMember
from ldp_aimd_core.rate.rules.price import PriceSearch
from tests.client.ledger.observer import answers, observer, welcome
from tests.core.privacy.mechanisms import budget

# Their marginal costs differ by exactly the sensitivity, everywhere and in both resources.
NEIGHBOURS = ("5*a^2 + 5*b^2 + 22*a + 22*b", "5*a^2 + 5*b^2 + 23*a + 23*b")
EXAMPLES, TRIALS = 1000, 3000
# The chance that each of the two bounds fails, and so that a sound agent fails its audit.
RISK = 1e-6
LIFETIME = {"epsilon": 4, "releases": 3}
EVENT = {"scope": "event", "epsilon": 1, "delta": 0.01}


class HalfTheNoise(SecureNoise):
    def add(self, values, scale, mechanism):
        super().add(values, scale / 2, mechanism)


def reports(rule, privacy, noise, cost, steps, agents=EXAMPLES + TRIALS):
    """A row for each agent, of all that it reports; and what each says that it has spent."""
    member = RateMember(welcome(rule, max_share=math.inf), noise)
    member.add([AgentSpec("agent", parse(cost), privacy=privacy, count=agents)])
    (batch,) = member.batches.values()
    sent = []
    for answer in islice(answers(rule), steps):
        member.report(0.0)
        sent.append(batch.reported.copy())
        member.answer(answer, 0.0)
    return np.hstack(sent), batch.mechanism.spent().max()


def audit(rule, privacy, noise, steps, delta):
    """The least epsilon that the observer's guesses show, and the epsilon that the agents own up to."""
    (first, spent), (second, _) = (reports(rule, privacy, noise, cost, steps) for cost in NEIGHBOURS)
    # Fisher's discriminant: the best guess there is when reports are linear in Gaussian noise.
    examples = np.vstack([first[:EXAMPLES], second[:EXAMPLES]])
    centre, size = examples.mean(axis=0), examples.std(axis=0) + 1e-9
    examples = (examples - centre) / size
    labels = np.repeat([-1, 1], EXAMPLES)
    weights = np.linalg.solve(examples.T @ examples + 0.1 * np.eye(len(centre)), examples.T @ labels)
    alarms, hits = (((each[EXAMPLES:] - centre) / size @ weights > 0).sum() for each in (first, second))
    # Clopper and Pearson.
    hit_rate = stats.beta.ppf(RISK, hits, TRIALS - hits + 1)
    alarm_rate = stats.beta.isf(RISK, alarms + 1, TRIALS - alarms)
    shown = math.log((hit_rate - delta) / alarm_rate)
    # Gaussian noise promises a whole curve of such rates, which is the sharper test.
    apart = stats.norm.ppf(hit_rate) - stats.norm.ppf(alarm_rate)
    if privacy.mechanism == "gaussian" and apart > 0:
        shown = max(shown, get_epsilon_gaussian(1 / apart, delta))
    print(f"the guesses show epsilon {shown:.2f}; the agents have spent {spent:.2f}")
    return shown, spent


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["adaptive", "paper"])
def test_an_observer_learns_something_and_no_more_than_a_lifetime_budget_allows(rule):
    shown, spent = audit(rule, budget(**LIFETIME), SecureNoise(), 80, 1e-5)
    assert 0.5 < shown <= spent <= LIFETIME["epsilon"]


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["adaptive", "paper"])
def test_the_audit_catches_half_the_noise(rule):
    shown, _ = audit(rule, budget(**LIFETIME), HalfTheNoise(), 80, 1e-5)
    assert shown > LIFETIME["epsilon"]


def test_a_laplace_budget_holds_with_no_delta():
    privacy = budget(epsilon=2, delta=None, mechanism="laplace", releases=1)
    shown, spent = audit("adaptive", privacy, SecureNoise(), 40, 0)
    assert 0.2 < shown <= spent <= 2


@pytest.mark.slow
def test_the_audit_catches_event_scope_held_to_one_event_and_passes_its_running_total():
    shown, spent = audit("paper", budget(**EVENT), SecureNoise(), 40, 0.01)
    # The paper's claim for two resources is twice the epsilon.
    assert 2 * EVENT["epsilon"] < shown <= spent


def watch(rule, privacy, costs, caplog, steps=60):
    """For each cost, all that a live agent sends, exports and logs."""
    seen, done = [], threading.Event()

    def see(request):
        if request.HasField("hello"):
            request.hello.session = "random, and drawn before any cost is read"
        seen[-1].append((request, generate_latest(registry) if request.HasField("report") else None))
        if len(seen[-1]) > steps:
            done.set()
        return not done.is_set()

    with observer(rule, see) as address, caplog.at_level(logging.DEBUG, "ldp_aimd"):
        for number, cost in enumerate(costs):
            seen.append([])
            done.clear()
            caplog.clear()
            registry = CollectorRegistry()
            options = {
                "cost": cost,
                "resources": ["a", "b"],
                "privacy": privacy(number),
                "registry": registry,
            }
            with Agent(address, pool="pool", name="agent", **options):
                assert done.wait(60)
            seen[-1].append([line for line in caplog.messages if "new ledger" not in line])
    return seen


def script_noise(monkeypatch, release):
    """Every new agent's noise becomes `release(true values, the same sequence of numbers)`."""

    def add(noise, values, scale, mechanism):
        numbers = vars(noise).setdefault("numbers", np.random.default_rng(1))
        values[:] = release(values, numbers.normal(30, 5, len(values)))

    monkeypatch.setattr(SecureNoise, "add", add)


@pytest.mark.parametrize("rule", ["adaptive", "paper"])
@pytest.mark.parametrize(
    "settings", [{}, EVENT, {"sensitivity": None, "range": (0, 5), "mechanism": "laplace", "epsilon": 100}]
)
@pytest.mark.slow
def test_with_the_releases_held_fixed_costs_differ_in_no_report_metric_or_log(
    rule, settings, tmp_path, monkeypatch, caplog
):
    costs = ["a^2 + b^2", "1e6 * (a + 2*b)^4 - log(b) + 7", lambda shares: {"a": -3.0, "b": shares["a"]}]
    script_noise(monkeypatch, lambda values, numbers: numbers)
    first, *others = watch(rule, lambda n: budget(**settings, ledger=tmp_path / str(n)), costs, caplog, 30)
    assert others == [first, first]
    assert b"epsilon_spent" in first[20][1]
    assert first[-1]

    # The comparison can fail: once releases follow the cost, so do the reports.
    script_noise(monkeypatch, np.add)
    one, other = watch(rule, lambda n: budget(**settings, ledger=tmp_path / f"{n}b"), costs[:2], caplog, 30)
    assert one != other


@pytest.mark.parametrize("rule", ["adaptive", "paper"])
def test_an_audited_row_is_what_a_lone_agent_puts_on_the_wire(rule, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(SecureNoise, "add", lambda _, values, scale, __: np.add(values, scale, out=values))
    privacy = budget(**LIFETIME, ledger=tmp_path / "ledger")
    (seen,) = watch(rule, lambda _: privacy, NEIGHBOURS[:1], caplog)
    rows, _ = reports(rule, privacy, SecureNoise(), NEIGHBOURS[0], 60, agents=3)
    assert [demand for request, _ in seen[:-1] for demand in request.report.demand] == rows[1].tolist()


def test_a_cost_that_raises_stops_the_agent_and_is_quoted_nowhere(tmp_path, caplog):
    def cost(shares):
        raise ArithmeticError(f"slope {8642 // 2}.5")

    sent = []
    with observer("adaptive", lambda request: sent.append(request) or True) as address:
        privacy = budget(ledger=tmp_path / "ledger")
        agent = Agent(address, pool="pool", name="agent", cost=cost, resources=["a"], privacy=privacy)
        with pytest.raises(CostError, match="ArithmeticError") as caught, agent:
            list(agent.changes())
    assert "4321.5" not in f"{caught.value} {caplog.text} {sent}"


def weight_reports(weight, noise, agents):
    """Against a pool whose capacity, count of agents and price keep changing."""
    member, sent = RateMember(supply(6.0), noise), []
    member.add([AgentSpec("agent", Weight(weight), privacy=Budget(epsilon=2, factor=1.25), count=agents)])
    (batch,) = member.batches.values()
    for step in range(12):
        member.report(0.0)
        sent.append(np.log(batch.reported[:, :1] + 1e-9))
        member.answer(
            Answer(pack([step % 2] * 2), supply(6.0 * 3**step).state if step % 4 == 3 else None), 0.0
        )
    return np.hstack(sent[2:])


def supply(capacity):
    params = PoolParams("supply", "adaptive", ("a", "b"), (capacity, capacity), agents=6, lease=600.0)
    return Welcome(PoolState(params, PriceSearch(params).state()), max_share=math.inf)


def pure_epsilon(first, second):
    """The most that a threshold on one of the reports shows. It is chosen on a third of the agents."""
    cut = len(first) // 3

    def shown(column, threshold, rows, risk):
        alarms, hits = ((each[rows, column] > threshold).sum() for each in (first, second))
        trials = len(first[rows])
        hit_rate = stats.beta.ppf(risk, max(hits, 1), trials - hits + 1)
        return math.log(hit_rate / stats.beta.isf(risk, alarms + 1, max(trials - alarms, 1)))

    tests = [(j, at) for j in range(first.shape[1]) for at in np.quantile(second[:cut, j], [0.3, 0.5, 0.7])]
    best = max(tests, key=lambda test: shown(*test, slice(cut), 0.01))
    print(f"the guesses show epsilon {(found := shown(*best, slice(cut, None), RISK)):.2f}")
    return found


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "least", "most"), [(SecureNoise, 1, 2), (HalfTheNoise, 2, 4)])
def test_the_audit_of_a_factor_passes_epsilon_2_and_catches_half_the_noise(noise, least, most):
    assert least < pure_epsilon(*(weight_reports(weight, noise(), 9000) for weight in (1.0, 1.25))) <= most
