"""Stands in for your program: takes a permit from the team's agent before each call."""

import os
import signal
import sys
import time

from ldp_aimd import AgentClient

# Process 1 of a container ignores SIGTERM unless it has a handler.
signal.signal(signal.SIGTERM, lambda *_: sys.exit())

with AgentClient(os.environ["AGENT_ADDRESS"], token_file=os.environ["AGENT_TOKEN_FILE"]) as agent:
    while True:
        try:
            permit = agent.acquire({"tokens": 4096, "requests": 1}, timeout=30)
        except TimeoutError as error:
            print(error, flush=True)
            continue
        time.sleep(1)  # your call to the vendor
        permit.settle({"tokens": 250})
        print("made a call", flush=True)
