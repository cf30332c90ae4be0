"""Stands in for a cluster's network plugin, kube-proxy and DNS, inside the suite's own network namespace.

Each pod has a namespace of its own on one bridge. A Service is a TCP proxy at its cluster IP, which picks at
random among the ready endpoints that the real controllers publish. Network policies are not enforced.
"""

import asyncio
import contextlib
import itertools
import os
import random
import ssl
import subprocess
import threading
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from urllib.parse import urlsplit

from tests.cluster.control_plane import API_SERVICE, PORT, SERVICES
from tests.support.services import until

GATEWAY = "10.244.0.1"
CALLERS = [f"10.244.0.{number}" for number in range(2, 10)]  # addresses for tests to call from
_ANY_SERVER = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
_ANY_SERVER.check_hostname, _ANY_SERVER.verify_mode = False, ssl.CERT_NONE


def fetch(url, timeout, token=None):
    """The status and body, or (None, "") after any failure. Like a kubelet, it checks no certificate."""
    scheme, place, path, *_ = urlsplit(url)
    kind, options = (HTTPSConnection, {"context": _ANY_SERVER}) if scheme == "https" else (HTTPConnection, {})
    try:
        with contextlib.closing(kind(place, timeout=timeout, **options)) as connection:
            connection.request("GET", path, headers={"Authorization": f"Bearer {token}"} if token else {})
            return (answer := connection.getresponse()).status, answer.read().decode()
    except (OSError, HTTPException):
        return None, ""


def ip(commands, pid=None):
    enter = ["nsenter", f"--target={pid}", "--net"] if pid else []
    subprocess.run([*enter, "ip", "-batch", "-"], input="\n".join(commands), text=True, check=True)


def set_up():
    with open("/proc/net/route") as routes:
        assert len(routes.readlines()) <= 1, "run this suite by tests/cluster/run"
    addresses = [f"address add {each}/16 dev pods" for each in (GATEWAY, *CALLERS)]
    bridge = ["link add pods address 02:00:00:00:00:01 type bridge", *addresses, "link set pods up"]
    ip(["link set lo up", *bridge, f"route add local {SERVICES} dev lo"])


class Sandbox:
    """A pod's network namespace."""

    _numbers = itertools.count(256)

    def __init__(self):
        number = next(self._numbers)
        self.address, self._link = f"10.244.{number // 256}.{number % 256}", f"pod{number}"
        self._holder = subprocess.Popen(["unshare", "--net", "sleep", "infinity"])
        self.pid = self._holder.pid
        until(lambda: os.readlink(f"/proc/{self.pid}/ns/net") != os.readlink("/proc/self/ns/net"))
        pair = f"link add {self._link} type veth peer name eth0 netns {self.pid}"
        ip([pair, f"link set {self._link} master pods up"])
        inside = [f"address add {self.address}/16 dev eth0", "link set eth0 up", "link set lo up"]
        ip([*inside, f"route add {SERVICES} via {GATEWAY}"], self.pid)

    def unplug(self):
        ip([f"link set {self._link} nomaster"])

    def close(self):
        self._holder.kill()
        self._holder.wait()


class Services:
    def __init__(self, plane, folder):
        self.api_delay = 0.0  # how long the API server's answers take to reach a pod
        self._folder, self._listeners = folder, {}
        self._host_lines = {}  # in the order in which they were first written
        self._ports, self._affinity = {}, {}  # by cluster IP and port; and by those and the client
        self._services = plane.mirror("/api/v1/services")
        self._slices = plane.mirror("/apis/discovery.k8s.io/v1/endpointslices")
        threading.Thread(target=asyncio.run, args=(self._follow(),), daemon=True).start()

    def address(self, namespace, name):
        return until(lambda: self._services.get((namespace, name)))["spec"]["clusterIP"]

    def endpoints(self, namespace, name, port_name):
        return [
            (endpoint["addresses"][0], port["port"])
            for (where, _), each in list(self._slices.items())
            if (where, each["metadata"]["labels"]["kubernetes.io/service-name"]) == (namespace, name)
            for port in each["ports"] or ()
            for endpoint in each["endpoints"] or ()
            if port["name"] == port_name and endpoint["conditions"]["ready"]
        ]

    def hosts_file(self, namespace):
        """The names that pods of this namespace can look up.

        It is mounted, so it is rewritten in place. Each line keeps its bytes, and no reader can miss it.
        """
        lines = {"localhost": "127.0.0.1 localhost"}
        for (where, name), service in self._services.copy().items():
            own, short = service["spec"]["clusterIP"], name if where == namespace else ""
            for address, _ in self.endpoints(where, name, "http") if own == "None" else [(own, None)]:
                lines[where, name, address] = f"{address} {name}.{where}.svc {name}.{where} {short}"
        self._host_lines.update(dict.fromkeys(lines))
        text = "".join(f"{lines.get(key, ''):255}\n" for key in list(self._host_lines))
        if not (file := self._folder / f"{namespace}.hosts").exists():
            file.touch()
        if file.read_text() != text:
            with file.open("r+") as opened:
                opened.write(text)
        return file

    async def _follow(self):
        while True:
            for (namespace, name), service in list(self._services.items()):
                spec = service["spec"]
                for port in spec["ports"] if spec["clusterIP"] != "None" else ():
                    if (place := (spec["clusterIP"], port["port"])) not in self._listeners:
                        self._listeners[place] = await asyncio.start_server(self._forward, *place)
                    self._ports[place] = namespace, name, port["name"], spec["sessionAffinity"] != "None"
            for file in self._folder.glob("*.hosts"):
                self.hosts_file(file.stem)
            await asyncio.sleep(0.2)

    def _choose(self, place, client):
        if place[0] == API_SERVICE:
            return "127.0.0.1", PORT
        *port, sticky = self._ports[place]
        if not (endpoints := self.endpoints(*port)):
            raise ConnectionRefusedError
        if not sticky or self._affinity.get((place, client)) not in endpoints:
            self._affinity[place, client] = random.choice(endpoints)
        return self._affinity[place, client]

    async def _forward(self, reader, writer):
        place, client = writer.get_extra_info("sockname"), writer.get_extra_info("peername")[0]
        with contextlib.suppress(OSError), contextlib.closing(writer):
            far_reader, far_writer = await asyncio.open_connection(*self._choose(place, client))
            await asyncio.gather(
                self._pump(reader, far_writer, False), self._pump(far_reader, writer, place[0] == API_SERVICE)
            )

    async def _pump(self, reader, writer, from_api):
        with contextlib.suppress(OSError), contextlib.closing(writer):
            while data := await reader.read(2**16):
                if from_api and self.api_delay:
                    await asyncio.sleep(self.api_delay)
                writer.write(data)
