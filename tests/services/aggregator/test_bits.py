"""O(mK): the aggregator's own count of bits, and the bytes on the wire as a proxy sees them."""

import contextlib
import queue

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc

from ldp_aimd.v1 import aggregator_pb2 as pb
from ldp_aimd.v1.aggregator_pb2_grpc import AggregatorServiceStub
from tests.support.proxy import Proxy
from tests.support.services import Service, until

WIDTHS = (1, 2, 9, 64)
SIZES = (1, 6, 100)
# A client's probes of the bandwidth are answered too, and their number depends on how fast the machine is.
UNPROBED = [("grpc.http2.bdp_probe", 0)]


@pytest.fixture(scope="module")
def aggregator(tmp_path_factory):
    pools = {f"n{n}m{m}": m for n in SIZES for m in WIDTHS} | {f"bytes{n}": 2 for n in SIZES}
    file = tmp_path_factory.mktemp("bits") / "pools.toml"
    file.write_text(
        "".join(
            f'[pools.{name}]\nkind = "load"\nstep_interval = 0\nstep_deadline = "5m"\n'
            + "".join(f"resources.r{j} = {{ capacity = 10 }}\n" for j in range(m))
            for name, m in pools.items()
        )
    )
    with Service("serve", file, "--fresh") as service:
        yield service


class Member:
    """A client written from the proto alone."""

    def __init__(self, channel, pool, name):
        self._requests = queue.SimpleQueue()
        self._requests.put(pb.ParticipateRequest(hello=pb.Hello(pool=pool, name=name, session=name)))
        self._responses = AggregatorServiceStub(channel).Participate(iter(self._requests.get, None))
        self.width = len(next(self._responses).welcome.state.resources)

    def report(self, demand):
        self._requests.put(pb.ParticipateRequest(report=pb.Report(demand=demand)))

    def answer(self):
        return next(self._responses)


@contextlib.contextmanager
def in_step(aggregator, pool, addresses):
    """Members that have each been answered once, so that every later step waits for them all."""
    with contextlib.ExitStack() as stack:
        channels = {
            address: stack.enter_context(grpc.insecure_channel(address, UNPROBED))
            for address in set(addresses)
        }
        first, *others = members = [Member(channels[each], pool, f"a{i}") for i, each in enumerate(addresses)]
        first.report([0] * first.width)
        first.answer()
        for member in others:
            member.report([0] * first.width)
        until(lambda: aggregator.metrics()("ldp_aimd_reports_total", pool=pool) == len(members))
        first.report([0] * first.width)
        for member in members:
            member.answer()
        yield members


def step(members, demand):
    for member in members:
        member.report(demand)
    return [member.answer() for member in members]


@pytest.mark.parametrize("m", WIDTHS)
@pytest.mark.parametrize("n", SIZES)
def test_scraped_broadcast_bits_are_m_times_k(aggregator, n, m):
    pool, rounds = f"n{n}m{m}", 12
    with in_step(aggregator, pool, [aggregator.address] * n) as members:
        for k in range(rounds):
            over = [(j + k) % 3 == 0 for j in range(m)]
            bits = sum(bit << j for j, bit in enumerate(over)).to_bytes((m + 7) // 8, "little")
            plain = pb.ParticipateResponse(answer=pb.Answer(bits=bits))
            assert step(members, [(11 if bit else 9) / n for bit in over]) == [plain] * n
        metrics, steps = aggregator.metrics(), rounds + 2
    assert metrics("ldp_aimd_steps_total", pool=pool) == steps
    assert metrics("ldp_aimd_broadcast_bits_total", pool=pool) == m * steps
    assert metrics("ldp_aimd_capacity_events_total", pool=pool) == m * rounds / 3
    assert n * m * rounds < metrics("ldp_aimd_delivered_bits_total", pool=pool) <= n * m * steps
    assert metrics("ldp_aimd_message_bytes_total", pool=pool, kind="answer") >= n * rounds * plain.ByteSize()
    assert metrics("ldp_aimd_agents", pool=pool) == n


@pytest.mark.slow
def test_the_bytes_sent_to_a_member_grow_with_k_and_not_with_n(aggregator):
    rounds, per_step = 60, []
    for n in SIZES:
        with Proxy(aggregator.address) as proxy:
            addresses = [proxy.address] + [aggregator.address] * (n - 1)
            with in_step(aggregator, f"bytes{n}", addresses) as members:
                for _ in range(3):
                    before = proxy.down
                    for _ in range(rounds):
                        step(members, [1, 1])
                    per_step.append((proxy.down - before) / rounds)
    # An answer is 5 bytes, gRPC's prefix 5 and the HTTP/2 frame header 9. Flow control adds 13 for the stream
    # and 13 for the connection, and a keepalive ping is rare.
    assert all(19 <= size <= 19 + 2 * 13 + 4 for size in per_step), per_step
    assert max(per_step[-3:]) < 2 * min(per_step[:3])


def test_health_and_reflection_are_served(aggregator):
    name = "ldp_aimd.v1.AggregatorService"
    with grpc.insecure_channel(aggregator.address) as channel:
        health = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(service=name))
        requests = [
            reflection_pb2.ServerReflectionRequest(list_services=""),
            reflection_pb2.ServerReflectionRequest(file_containing_symbol=name),
        ]
        listed, described = reflection_pb2_grpc.ServerReflectionStub(channel).ServerReflectionInfo(
            iter(requests)
        )
    assert health.status == health_pb2.HealthCheckResponse.SERVING
    assert name in [service.name for service in listed.list_services_response.service]
    assert b"Participate" in described.file_descriptor_response.file_descriptor_proto[0]
    assert aggregator.get("/readyz") == aggregator.get("/healthz") == (200, "ok\n")
