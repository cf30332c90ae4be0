"""What a session takes from the world around it. The fault simulation brings its own."""

import os
import threading
from collections.abc import Callable
from typing import NamedTuple

from ldp_aimd._session.alarms import set_alarm
from ldp_aimd._session.grants import clock
from ldp_aimd._session.noise import SecureNoise
from ldp_aimd._wire.connection import Connection, Link, Peer
from ldp_aimd._wire.credentials import FilePath, Tls
from ldp_aimd_core.privacy.noise import Noise


class Host(NamedTuple):
    """A clock with its timers, noise, random names and a way to connect."""

    clock: Callable[[], float] = clock
    noise: Callable[[], Noise] = SecureNoise
    new_id: Callable[[], str] = lambda: os.urandom(16).hex()
    connect: Callable[[str, FilePath | None, Tls | None, Peer, str, bool], Link] = Connection
    set_alarm: Callable[[float, Callable[[], None]], None] = set_alarm
    wait: Callable[[threading.Event, float], object] = threading.Event.wait


THIS_PROCESS = Host()
