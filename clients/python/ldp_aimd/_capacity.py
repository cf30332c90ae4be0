"""Setting a pool's capacity from a program, such as one that reads a meter."""

from collections.abc import Mapping

import grpc

from ldp_aimd._wire.credentials import FilePath, Tls, bearer
from ldp_aimd_core.agents.checks import check_headroom, check_name
from ldp_aimd_core.model.durations import seconds
from ldp_aimd_core.model.error_text import at
from ldp_aimd_core.model.errors import InputError

# A reading grows stale, so its setter had better hear of a failure and take a new one.
_PATIENCE, _ATTEMPT_SECONDS = 2.0, 1.0


def set_capacity(
    aggregator: str,
    *,
    pool: str,
    capacity: Mapping[str, float],
    valid_for: float | str,
    token_file: FilePath | None = None,
    tls: Tls | None = None,
) -> dict[str, float]:
    """Set some capacities for a time, after which each is its `fallback`. Returns all that are in force.

    Args:
        aggregator: Its address, HOST:PORT, or several with commas between.
        pool: The pool.
        capacity: By resource. One above that in the pools file gives the file's, and one below 0 gives 0.
        valid_for: In seconds, or as in "10s". Call again well before it is over.
        token_file: A file with the token of an identity that has `may_set_capacity`.
        tls: Connect with TLS.

    Raises:
        InputError: An argument is wrong.
        RefusedError: The aggregator has no such pool, or does not allow it.
        TimeoutError: No aggregator took it within two seconds.
    """
    # These bring protobuf, which `import ldp_aimd` does without.
    from ldp_aimd._wire.leader import call_leader
    from ldp_aimd.v1.aggregator_pb2 import SetCapacityRequest
    from ldp_aimd.v1.aggregator_pb2_grpc import AggregatorServiceStub

    check_name("pool", pool)
    if not (isinstance(capacity, Mapping) and capacity):
        raise InputError('capacity: must give a number for some resource, as in {"amps": 20}')
    with at("valid_for"):
        request = SetCapacityRequest(pool=pool, seconds=seconds(valid_for))
    for resource, amount in capacity.items():
        check_name("resource", resource)
        with at(f"capacity.{resource}"):
            request.capacity[resource] = check_headroom(amount)

    def attempt(channel: grpc.Channel) -> dict[str, float]:
        method = AggregatorServiceStub(channel).SetCapacity
        return dict(method(request, timeout=_ATTEMPT_SECONDS, metadata=bearer(token_file)).capacity)

    try:
        return call_leader(aggregator, tls, attempt, _PATIENCE)
    except TimeoutError as error:
        raise TimeoutError(f"the capacity has not been set: {error}") from None
