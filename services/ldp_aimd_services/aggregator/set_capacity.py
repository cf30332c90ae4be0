"""Validates and applies a SetCapacity call. The caller has already been authorized."""

import grpc

from ldp_aimd.v1.aggregator_pb2 import SetCapacityRequest, SetCapacityResponse
from ldp_aimd_core.agents.checks import check_headroom, check_known
from ldp_aimd_core.model import limits
from ldp_aimd_core.model.error_text import at
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_services.aggregator.served_pool import ServedPool, ServedRoot
from ldp_aimd_services.aggregator.stream import Ending


def set_capacity(driver: ServedPool, request: SetCapacityRequest) -> SetCapacityResponse:
    if not isinstance(driver, ServedRoot):
        raise Ending(grpc.StatusCode.FAILED_PRECONDITION, "this is a relay; call the aggregator at the top")
    capacity = {}
    check_known("capacity", request.capacity, driver.spec.params.resources)
    for resource, amount in request.capacity.items():
        with at(f"capacity.{resource}"):
            capacity[resource] = check_headroom(amount)
    if not (request.capacity and 0 < request.seconds <= limits.DURATION):
        raise InputError(f"give some capacity, for a time above 0 and up to {limits.DURATION // 86400} days")
    unsafe = sorted(capacity.keys() - driver.spec.fallback.keys())
    if unsafe and driver.spec.params.kind == "supply":
        raise Ending(
            grpc.StatusCode.FAILED_PRECONDITION,
            f"{unsafe[0]} would go back to its whole capacity if this program stopped; in the pools file, "
            f"give it the amount that is safe with no reading, as in resources.{unsafe[0]}.fallback = 0",
        )
    return SetCapacityResponse(capacity=driver.set_capacity(capacity, request.seconds))
