"""python -m benchmarks.proxy rules|credit|speed|streams|bodies|shares|flood|llama|spend"""

import argparse
import os
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor

from benchmarks.proxy import bodies, gateway, llama, rules, speed, spend
from tests.support.llm import SDKS, sdk_environment

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "part", choices=["rules", "credit", "speed", "streams", "bodies", "shares", "flood", "llama", "spend"]
)
parser.add_argument("--case", action="append", choices=rules.CASES, help="by default, all")
parser.add_argument("--burst", type=float, default=10, help="the vendor's bucket, in seconds of its rate")
parser.add_argument("--sdk", choices=[*SDKS, "node"], default="current")
parser.add_argument("--jobs", type=int, default=1, help="how many cases to run at once")
parser.add_argument("--portkey", metavar="FOLDER", help="where npm has installed @portkey-ai/gateway")
parser.add_argument("--work", action="append", choices=speed.WORK, help="by default, all")
parser.add_argument("--flood", action="append", choices=gateway.FLOODS, help="by default, all")
parser.add_argument("--rounds", type=int, default=speed.ROUNDS)
parser.add_argument("--folder", default="build/llama", help="where to keep llama.cpp and its model")
parser.add_argument("--seed", type=int, action="append", help="of a storm of spending; by default, 1 to 3")
arguments = parser.parse_args()

if arguments.part == "rules":
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(arguments.jobs) as threads:
        environment = sdk_environment(arguments.sdk, folder)

        def run(name: str) -> str:
            result = rules.run(rules.CASES[name], arguments.burst, sdk=arguments.sdk, environment=environment)
            return f"{name:22} {result.served:6.1%} served, {result.refused} of {result.sent} refused"

        for line in threads.map(run, arguments.case or rules.CASES):
            print(line, flush=True)
elif arguments.part == "credit":
    alone, beside = (rules.beside_a_team_without_credit(present) for present in (False, True))
    print(f"a team is served {alone} calls alone, and {beside} beside a team without credit")
elif arguments.part == "speed" and arguments.portkey and not speed.is_cut_off():
    # Portkey listens on every address, so all of it runs again in a network that has only loopback.
    script = 'ip link set lo up && exec "$@"'
    os.execvp("unshare", ["unshare", "-rn", "sh", "-c", script, "sh", sys.executable, *sys.orig_argv[1:]])
elif arguments.part == "speed":
    speed.compare(arguments.portkey, arguments.work or speed.WORK, arguments.rounds)
elif arguments.part == "bodies":
    bodies.compare()
elif arguments.part == "spend":
    for seed in arguments.seed or (1, 2, 3):
        for kills in False, True:
            print(f"seed {seed}, {'with' if kills else 'no'} kills: {spend.storm(seed, kills)}", flush=True)
elif arguments.part == "shares":
    gateway.compare_shares()
elif arguments.part == "flood":
    gateway.compare_floods(arguments.flood or gateway.FLOODS)
elif arguments.part == "llama":
    raise SystemExit(not llama.compare(arguments.folder))
else:
    speed.open_streams(1000)
