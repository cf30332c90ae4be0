"""Aggregators that break the bound on communication, each by one change to the real one."""

import sys

# An unknown field of one byte, which members skip.
PADS = "driver.encode_response = lambda message, real=driver.encode_response: real(message) + b'\\x78\\x00'"
RESTATES = """
def answers(self, records, stepped, real=broadcast.Broadcast.answers):
    return [(record, Answer(each.bits, self.state())) for record, each in real(self, records, stepped)]
broadcast.Broadcast.answers = answers
"""
# Every tenth answer tells of a step that never was.
INVENTS = """
def answers(self, records, stepped, real=broadcast.Broadcast.answers):
    copies = 1 + (self.steps % 10 == 0)
    return [(record, Answer(each.bits * copies, each.state)) for record, each in real(self, records, stepped)]
broadcast.Broadcast.answers = answers
"""


def changed_command(change):
    program = f"""
from ldp_aimd_core.protocol import broadcast
from ldp_aimd_core.protocol.messages import Answer
from ldp_aimd_services.aggregator import driver
from ldp_aimd_services.cli import main
{change}
main()
"""
    return [sys.executable, "-c", program]
