"""A restart whose length does not depend on how long a busy machine takes to start Python."""

import contextlib
import subprocess
import sys

from tests.support.services import until

_PROGRAM = """
import ldp_aimd_services.aggregator.server, ldp_aimd_services.cli
print(flush=True)
input()
ldp_aimd_services.cli.main()
"""


@contextlib.contextmanager
def standby(service):
    """Gives a function that starts the service's successor, which has done its imports beforehand."""
    arguments = ["serve", service.file, "--listen", service.address, "--http", service.http]
    command = [sys.executable, "-c", _PROGRAM, *arguments]

    def take_over():
        service.process = process
        print(file=process.stdin, flush=True)
        until(lambda: service.get("/readyz")[0] == 200)

    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        try:
            process.stdout.readline()
            yield take_over
        finally:
            process.kill()
