"""Faulty streams against a real aggregator. Each ends alone, while a bystander carries on."""

import itertools
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ldp_aimd import Agent
from ldp_aimd._wire.codec import MAX_MESSAGE_BYTES, decode_response
from ldp_aimd.v1 import aggregator_pb2 as pb
from tests.services.aggregator.raw import LEAVE, Raw, hello, report
from tests.support.services import Service, pool_file, until

OTHER_POOLS = """
[pools.slow]
kind = "supply"
step_interval = "1h"
resources.x = { capacity = 100 }
[pools.site]
kind = "supply"
handover = "1s"
resources.x = { capacity = 100 }
[pools.small]
kind = "supply"
max_members = 2
lease = "1h"
resources.x = { capacity = 100 }
"""
names = (f"m{number}" for number in itertools.count())


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    file = pool_file(tmp_path_factory.mktemp("streams"), lease="1h", step_interval="20ms", extra=OTHER_POOLS)
    with (
        Service("serve", file, "--fresh") as aggregator,
        Agent(aggregator.address, pool="p", name="bystander", cost="-x", privacy="none") as bystander,
    ):
        yield aggregator, bystander._session


@pytest.fixture
def address(served):
    aggregator, bystander = served
    yield aggregator.address
    steps = bystander.steps
    until(lambda: bystander.steps > steps + 2)
    assert bystander.reconnects == 0
    assert "Traceback" not in aggregator.log


def minimum(value):
    return pb.Profile(agents=1, minimum={"x": value})


@pytest.mark.parametrize(
    ("messages", "code", "cause"),
    [
        ([report(math.nan)], "INVALID_ARGUMENT", "NaN"),
        ([report(math.inf)], "INVALID_ARGUMENT", "infinite"),
        ([report(-1e-300)], "INVALID_ARGUMENT", "negative"),
        ([report(1, profile=minimum(math.nan))], "INVALID_ARGUMENT", "minimum"),
        ([report(201)], "PERMISSION_DENIED", "above this member's limit of 200"),
        ([report()], "INVALID_ARGUMENT", "0 demands for 1 resources"),
        ([report(1, 2)], "INVALID_ARGUMENT", "2 demands for 1 resources"),
        ([report(1), report(1)], "FAILED_PRECONDITION", "before the last one was answered"),
        ([hello("again")], "FAILED_PRECONDITION", "only reports and a leave"),
        ([b"\xff\xff"], "INVALID_ARGUMENT", "not a ParticipateRequest"),
        ([report(*[0] * (MAX_MESSAGE_BYTES // 8))], "RESOURCE_EXHAUSTED", "larger than max"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_report_ends_its_stream_with_a_fitting_code(address, messages, code, cause):
    with Raw(address, hello(next(names), "slow")) as member:
        assert member.receive().HasField("welcome")
        member.send(*messages)
        ended, details = member.ending()
    assert (ended, cause in details) == (code, True), details


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "code", "cause"),
    [
        ([], "DEADLINE_EXCEEDED", "no hello within 5 s"),
        ([None], "INVALID_ARGUMENT", "before its hello"),
        ([report(1)], "FAILED_PRECONDITION", "must start with a hello"),
        ([hello("")], "INVALID_ARGUMENT", "name is empty"),
        ([hello("two\nlines")], "INVALID_ARGUMENT", "printable"),
        ([hello("x" * 129)], "INVALID_ARGUMENT", "limit is 128"),
        ([hello("a", session="")], "INVALID_ARGUMENT", "session"),
        ([hello("a", "slw")], "NOT_FOUND", 'did you mean "slow"'),
        ([hello("a", profile=minimum(101))], "FAILED_PRECONDITION", "past its capacity"),
        (
            [hello("a", "site")],
            "FAILED_PRECONDITION",
            "FEATURE_HANDOVER, for",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_start_is_refused_with_a_fitting_code(address, first, code, cause):
    with Raw(address, *first) as member:
        ended, details = member.ending()
    assert (ended, cause in details) == (code, True), details


def test_a_member_does_not_follow_an_aggregator_that_would_ignore_its_devices(address):
    with Raw(address, hello(next(names), "slow")) as member:
        response = member.receive()
    assert decode_response(response.SerializeToString()).state.params.resources == ("x",)
    response.welcome.state.offers.remove(pb.FEATURE_PINNED)
    with pytest.raises(ValueError, match=r"older than 0\.2\.0; upgrade"):
        decode_response(response.SerializeToString())


def test_a_full_pool_refuses_newcomers_and_takes_its_members_back(address):
    with Raw(address, hello("a", "small")) as a, Raw(address, hello("b", "small")) as b:
        a.receive(), b.receive()
        with Raw(address, hello("c", "small")) as c:
            assert c.ending() == ("RESOURCE_EXHAUSTED", "the pool is at its max_members, 2")
        with Raw(address, hello("a", "small")) as again:
            assert again.receive().welcome.state.agents == 2
            assert a.ending()[0] == "ABORTED"


def test_a_flood_of_refusals_is_counted_in_full_and_logged_in_part(served, address):
    aggregator, _ = served
    before = aggregator.metrics()("ldp_aimd_refused_streams_total", code="NOT_FOUND") or 0
    for _ in range(30):
        with Raw(address, hello("pest", "none")) as member:
            member.ending()
    assert aggregator.metrics()("ldp_aimd_refused_streams_total", code="NOT_FOUND") == before + 30
    assert 3 <= aggregator.log.count("refused 'pest' in pool none") <= 6


numbers = st.one_of(st.floats(0, 1), st.floats())
counts = st.integers(0, 2**32 - 1)
profiles = st.none() | st.builds(
    pb.Profile, agents=counts, changed=counts, minimum=st.dictionaries(st.sampled_from("xy"), numbers)
)
states = st.none() | st.builds(
    pb.PoolState,
    kind=st.integers(0, 3),
    rule=st.integers(0, 3),
    resources=st.just(["x"]) | st.lists(st.text()),
    capacity=st.lists(numbers, max_size=2),
    lease_seconds=numbers,
    signal=st.lists(numbers, max_size=8),
)
reports = st.builds(lambda d, p: report(*d, profile=p), st.lists(numbers, min_size=1, max_size=2), profiles)
anything = st.one_of(reports, st.just(LEAVE), st.binary(), st.builds(hello, st.text(), st.text(), st.text()))
ENDINGS = {"OK", "INVALID_ARGUMENT", "FAILED_PRECONDITION", "PERMISSION_DENIED", "NOT_FOUND"}


@pytest.mark.slow
def test_any_stream_of_messages_comes_to_an_orderly_end(address):
    seen = set()

    @settings(max_examples=200)
    @given(st.integers(0, 4), profiles, states, st.lists(anything, max_size=4))
    def converse(greets, profile, memory, messages):
        first = [hello(next(names), profile=profile, memory=memory)] if greets else []
        with Raw(address, *first, *messages, None) as member:
            seen.add(member.ending()[0])
        assert seen <= ENDINGS

    converse()
    assert seen >= {"OK", "INVALID_ARGUMENT", "FAILED_PRECONDITION"}
