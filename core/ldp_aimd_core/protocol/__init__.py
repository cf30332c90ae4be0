"""What the members and servers of a rate pool share: its messages, leases, admission and election.

Theory of operation
-------------------
A pool runs in steps. In each step every member sends a Report of its demand for each resource. The root adds
the demands up, and answers everyone with one bit for each resource: 1 if the sum did not fit. A relay may
stand between them. It is a server to its own members, and one member to the server above it. The package
`rate` opens with the argument for why such a pool never exceeds its capacity, which rests on what follows.

A root or a relay is a `PoolServer` (server.py). It has no socket and no clock: a driver passes it events and
the time, and carries out the `Output` that comes back (events.py). Every server has a `Roster`, which joins
the lease table (leases.py), the checks of admission (admission.py) and the state that all members are told
(broadcast.py). A root also has `Terms`, which work out the pool's parameters, and a relay has an `Uplink`.
A member keeps its copy of the state in a `Follower`.

Leases. A member stays counted until it leaves or its lease ends, whatever happens to its stream. It times the
lease from when it sent a report. The server times it from when it answered, and adds a margin for the drift
of both clocks. So the member always gives up first.

Relays. A relay answers a member only with the answer to a sum that held the member's report. So the member
sent its report before the relay did, and its lease ends before the relay's.

Restarts. A root that has just started does not know what members hold, but it knows that every earlier lease
ends within one lease of its start. A standby that takes the lead starts in the same way (election.py).

Reserves. A reserve is a share that a named member may use with no lease, so the root counts it even in the
member's absence (reserves.py).
"""
