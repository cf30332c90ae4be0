"""Stands in for your program: asks the agent beside it for the grant, and prints it."""

import os
import signal
import sys
import time
import urllib.request
from pathlib import Path

# Process 1 of a container ignores SIGTERM unless it has a handler.
signal.signal(signal.SIGTERM, lambda *_: sys.exit())

while True:
    token = Path(os.environ["AGENT_TOKEN_FILE"]).read_text().split()[0]
    request = urllib.request.Request(
        f"http://{os.environ['AGENT_ADDRESS']}/v1/grant", headers={"Authorization": f"Bearer {token}"}
    )
    try:
        with urllib.request.urlopen(request, timeout=5) as response:
            print(response.read().decode().strip(), flush=True)
    except OSError as error:
        print(f"no grant: {error}", flush=True)
    time.sleep(2)
