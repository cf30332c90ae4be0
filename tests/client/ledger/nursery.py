"""Starts a live agent for each line of input and kills it a moment later.

Agents are forked from this process, which has imported everything and opened no channel, so each starts
in milliseconds. A tap on their noise notes the precision of every release before it is made.
"""

import json
import os
import signal
import sys
import time

import numpy as np

from ldp_aimd import Agent, Budget
from ldp_aimd._session.noise import SecureNoise
from ldp_aimd_core.privacy.mechanism import NoisyGradient


def live(address, tap, settings):
    add, notes = SecureNoise.add, os.open(tap, os.O_WRONLY | os.O_APPEND)
    noisy, points = NoisyGradient._noisy, [1]

    def tapped(noise, values, scale, mechanism):
        power = 2.0 if mechanism == "gaussian" else 1.0
        os.write(notes, np.broadcast_to(scale**-power / points[-1], values.shape).tobytes())
        add(noise, values, scale, mechanism)

    def at_points(mechanism, values, *rest):
        """The two halves of a pair together have the sensitivity of one value."""
        points.append(len(values))
        try:
            return noisy(mechanism, values, *rest)
        finally:
            points.pop()

    SecureNoise.add, NoisyGradient._noisy = tapped, at_points
    with Agent(address, pool="pool", name="agent", cost="a^2 + b^2", privacy=Budget(**settings)) as agent:
        for number, _ in enumerate(agent.changes()):
            # A new cost is worth new releases.
            agent.update(cost=f"a^2 + b^2 + {number % 2} * a")


def main():
    SecureNoise().add(np.zeros(1), 1.0, "gaussian")
    for line in sys.stdin:
        seconds, *arguments = json.loads(line)
        if not (child := os.fork()):
            live(*arguments)
            os._exit(1)
        time.sleep(seconds)
        os.kill(child, signal.SIGKILL)
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)


if __name__ == "__main__":
    main()
