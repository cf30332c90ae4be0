import argparse

from benchmarks.speed import agents, arrays, client, fleets, relays, row, service, streams
from ldp_aimd_services.cli.service import allow_many_files

PARTS = {
    "agents": agents.measure,
    "streams": streams.rates,
    "memory": streams.memory,
    "fleets": fleets.measure,
    "simulator": arrays.against_numpy,
    "million": arrays.million,
    "client": client.measure,
    "service": service.measure,
    "relays": relays.measure,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; all by default")
    parts = parser.parse_args().parts or list(PARTS)
    if unknown := set(parts) - PARTS.keys():
        parser.error(f"unknown part {unknown.pop()}")
    allow_many_files()
    row("Benchmark", "Ours", "Baseline", "Ratio", "Target")
    row(*["---"] * 5)
    for part in parts:
        PARTS[part]()
