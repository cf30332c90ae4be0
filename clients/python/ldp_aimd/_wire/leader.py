"""Makes a single call to whichever of the aggregators leads."""

import random
import time
from collections.abc import Callable
from typing import TypeVar

import grpc

from ldp_aimd._wire.connection import REFUSALS, STANDBY, channel_options, explain_failure
from ldp_aimd._wire.credentials import Tls, open_channel
from ldp_aimd._wire.redial import Outcome, Redial
from ldp_aimd_core.model.errors import InputError, RefusedError, printable

T = TypeVar("T")


def call_leader(aggregator: str, tls: Tls | None, attempt: Callable[[grpc.Channel], T], patience: float) -> T:
    """Try each address until one answers, so the call must be safe to repeat. Raises TimeoutError at last."""
    redial, deadline = Redial(aggregator, random.SystemRandom()), time.monotonic() + patience
    while True:
        options = dict(channel_options(redial.begin(time.monotonic())))
        options["grpc.max_receive_message_length"] = -1  # a year's bill is large
        try:
            with open_channel(redial.address, tls, list(options.items())) as channel:
                return attempt(channel)
        except grpc.RpcError as error:
            code, details = error.code(), printable(error.details() or "")
        if code == grpc.StatusCode.INVALID_ARGUMENT:
            raise InputError(details)
        reason = explain_failure(redial.address, tls, code, details)
        if code in REFUSALS:
            raise RefusedError(reason)
        outcome: Outcome = "standby" if details == STANDBY else "lost"
        pause = redial.ended(
            "silent" if code == grpc.StatusCode.DEADLINE_EXCEEDED else outcome, time.monotonic()
        )
        if time.monotonic() + pause > deadline and not redial.mid_round:
            raise TimeoutError(reason)
        time.sleep(pause)
