"""The services as real processes on loopback, and waiting for what they do."""

import contextlib
import fcntl
import os
import secrets
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

COMMAND = [sys.executable, "-m", "ldp_aimd_services"]
_opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
_handed_out = set()


def until(condition, timeout=60.0, what=None, pause=0.01):
    """The condition's first true value. The time limit is only there to end a failed test."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"never happened: {what or condition}"
        time.sleep(pause)
    return value


def free_address():
    """Below the ports that the kernel gives to clients, so that none takes it while a service restarts.

    For the same reason, each of pytest's workers draws from ports of its own.
    """
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    workers = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1"))
    while True:
        port = secrets.choice(range(10_000 + worker, 30_000, workers))
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        if port not in _handed_out:
            _handed_out.add(port)
            return f"127.0.0.1:{port}"


def cli(*arguments, **options):
    """Run a command to its end."""
    command = [*COMMAND, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=500, **options)


def get(url, timeout=30, token=None, data=None):
    """The status and body, or (None, "") when nothing listens."""
    request = urllib.request.Request(url, data, {"Authorization": f"Bearer {token}"} if token else {})
    try:
        with _opener.open(request, timeout=timeout) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        with error:
            return error.code, error.read().decode()
    except OSError:
        return None, ""


class Metrics:
    """One scrape. Calling it sums the samples of a name that have the given labels."""

    def __init__(self, text):
        self.samples = [
            sample for family in text_string_to_metric_families(text) for sample in family.samples
        ]

    def __call__(self, name, **labels):
        found = [s.value for s in self.samples if s.name == name and labels.items() <= s.labels.items()]
        return sum(found) if found else None


class Service:
    """`ldp-aimd serve` or `ldp-aimd agent` on free ports, which stay the same over restarts."""

    def __init__(self, command, file, *flags, env=None, program=None):
        self.command, self.file, self._env, self._program = command, Path(file), env, program or COMMAND
        self.address, self.http = free_address(), free_address()
        self._log = self.file.with_suffix(f".{self.address.rpartition(':')[2]}.log")
        self.start(*flags)

    def start(self, *flags):
        arguments = [self.command, self.file, *self._addresses(), *flags]
        arguments += ["--insecure"] * (self.command == "serve")  # so that teams with caps need no tokens
        with self._log.open("a") as log:
            self.process = subprocess.Popen(
                [*self._program, *map(str, arguments)], stdout=log, stderr=log, env=self._env
            )
        try:
            until(lambda: self._listening() or self.process.poll() is not None, what="the service listens")
            assert self.process.poll() is None, self.log
        except BaseException:
            self.kill()
            raise

    def kill(self):
        self.process.kill()
        self.process.wait()

    def terminate(self):
        self.process.terminate()
        return self.process.wait(60)

    def get(self, path, token=None):
        return get(f"http://{self.http}{path}", token=token)

    def metrics(self, token=None):
        return Metrics(self.get("/metrics", token)[1])

    @property
    def log(self):
        return self._log.read_text()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()

    def _addresses(self):
        return ["--listen", self.address, "--http", self.http]

    def _listening(self):
        host, _, port = self.address.rpartition(":")
        with socket.socket() as probe:
            return probe.connect_ex((host, int(port))) == 0 and self.get("/healthz")[0] == 200


def pool_file(folder, capacity=100, *, kind="supply", lease="20s", step_interval="5ms", extra=""):
    """A pool `p` with one resource `x`."""
    file = Path(folder) / "pools.toml"
    burst = f", burst = {str(capacity).partition(',')[0]}" if kind == "quota" else ""
    file.write_text(
        f'[pools.p]\nkind = "{kind}"\nlease = "{lease}"\nstep_interval = "{step_interval}"\n'
        f"resources.x = {{ capacity = {capacity}{burst} }}\n{extra}"
    )
    return file


@contextlib.contextmanager
def default_ports():
    """Sole use of the services' default ports, among tests that run side by side."""
    with open(__file__) as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        for port in range(7070, 7074):
            try:
                socket.create_server(("127.0.0.1", port)).close()
            except OSError:
                (pytest.fail if os.environ.get("CI") else pytest.skip)(f"another program has port {port}")
        yield
