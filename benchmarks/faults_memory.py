"""A real aggregator's memory while members come and go, each on a connection of its own."""

import argparse
import contextlib
import tempfile

import grpc

from tests.services.aggregator.raw import LEAVE, Raw, hello, report
from tests.support.services import Service, pool_file

# Of every four members two leave, one vanishes until its lease ends, and one is thrown out.
_ENDINGS = (LEAVE, None, LEAVE, report(-1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--joins", type=int, default=10_000)
    joins = parser.parse_args().joins

    with (
        tempfile.TemporaryDirectory() as folder,
        Service("serve", pool_file(folder, lease="2s", step_interval="0s"), "--fresh") as aggregator,
    ):
        print(" joins  reports  resident MB  open files  log lines")
        for number in range(1, joins + 1):
            _visit(aggregator.address, f"member-{number}", _ENDINGS[number % len(_ENDINGS)])
            if number % max(joins // 10, 1) == 0:
                metric = aggregator.metrics()
                print(
                    f"{number:6}  {metric('ldp_aimd_reports_total'):7.0f}  "
                    f"{metric('process_resident_memory_bytes') / 1e6:11.1f}  "
                    f"{metric('process_open_fds'):10.0f}  {len(aggregator.log.splitlines()):9}",
                    flush=True,
                )


def _visit(address: str, name: str, ending: bytes | None) -> None:
    # On a busy machine the short lease may end first.
    with Raw(address, hello(name), report(0.01)) as member, contextlib.suppress(grpc.RpcError):
        member.receive()
        member.receive()
        if ending is not None:
            member.send(ending)
            member.ending()


if __name__ == "__main__":
    main()
