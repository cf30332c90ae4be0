"""Conditions on a live pool made by `pool_file`."""

from tests.support.services import until


def step(service, count):
    """Wait for so many more steps."""
    first = service.metrics()("ldp_aimd_steps_total")
    until(lambda: service.metrics()("ldp_aimd_steps_total") >= first + count, what=f"{count} steps")


def shared(journal, *names, capacity=100):
    """Wait until these agents, whose costs are alike, have had equal shares of it all for 20 steps."""

    def settled(name):
        entries = journal.entries(name)
        recent = [entry for entry in entries if entry.steps >= entries[-1].steps - 20]
        grants = [journal.grant(name), *(entry.grant for entry in recent)]
        return all(abs(grant * len(names) / capacity - 1) < 0.02 for grant in grants)

    until(lambda: all(map(settled, names)), timeout=120, what=f"{names} share {capacity}")
