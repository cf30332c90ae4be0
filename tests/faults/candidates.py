"""Aggregators in an election, as real processes, and what can befall their leader."""

import contextlib
import signal

from tests.support.proxy import Proxy
from tests.support.services import Service, until


class Candidates(contextlib.ExitStack):
    """Each reaches the store through a proxy of its own."""

    def start(self, store, file, count=2):
        self.services, self._proxies, self._elections = [], {}, {}
        for _ in range(count):
            proxy = self.enter_context(Proxy(store.address))
            election, environment = store.via(proxy.address)
            service = self.enter_context(
                Service("serve", file, "--fresh", "--election", election, env=environment)
            )
            self.services.append(service)
            self._proxies[service], self._elections[service] = proxy, election
        self.addresses = ",".join(service.address for service in self.services)
        self.leader()
        return self

    def leader(self, besides=None):
        def leaders():
            running = [each for each in self.services if each is not besides and each.process.poll() is None]
            return [each for each in running if each.metrics()("ldp_aimd_leader")]

        return until(leaders, what="an aggregator leads", pause=0.1)[0]

    @contextlib.contextmanager
    def killed(self, service):
        service.kill()
        yield
        service.start("--election", self._elections[service])

    @contextlib.contextmanager
    def frozen(self, service):
        service.process.send_signal(signal.SIGSTOP)
        yield
        service.process.send_signal(signal.SIGCONT)

    @contextlib.contextmanager
    def cut_off_from_the_store(self, service):
        proxy = self._proxies[service]
        proxy.swallow_up = proxy.swallow_down = True
        yield
        proxy.swallow_up = proxy.swallow_down = False

    def restart_in_turn(self):
        """The leader first, so that the lead changes hands each time."""
        leader = self.leader()
        for service in sorted(self.services, key=lambda each: each is not leader):
            assert service.terminate() == 0
            service.start("--election", self._elections[service])
            until(lambda service=service: service.get("/readyz")[0] == 200)
