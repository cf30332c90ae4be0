"""Quota pools: every call waits in one fair queue at the aggregator, and the paper's rule sets the weights.

Theory of operation
-------------------
A member asks for each call, the root grants or refuses it, and the member settles it (messages.py). One
stream carries the calls of a whole process, which has a seat in each of its pools.

Which call goes next. Each resource (resources.py) has a line, which is a start-time fair queue: first among
teams, if the pool has them, and then among agents (shares.py). A call has a rank for every resource
that it needs, in all its pools, and is granted in all of them at one instant. It stands in the line of one
that it lacks, and moves to another line when only that one holds it up. It may pass a call that is ahead of
it only if it leaves that call's amounts in the bucket (rivals.py). So it holds nothing while it waits.

Who is due how much. With teams, the pools file says. Without them, the members whose calls wait take part in
an ordinary supply pool, on its one broadcast bit, and an agent's demand there is its weight in the lines
(supply.py). That supply grants nothing, so it needs no leases. Floors and caps belong to the lines.

Why it is safe
--------------
The guarantee is that in any window of time, the root grants at most rate x window + burst of a resource.

A grant is taken from one token bucket at the moment when it is made. Two things are taken before they are
used: a block that a member spends on many small calls, and what is kept for a caller that cannot wait. Until
they are used or given back, the bucket is shallower by as much. A call that is larger than the burst passes
on a full bucket and leaves a debt, so a window can hold the excess of one such call besides, unless the limit
is stated for any window (window.py). A member hands
back a grant that has been long on its way (member/calls.py).

Slots are counted until their call ends, or until its member has been silent for a lease. A budget is charged
at the grant, and that grant is sent only once the store covers it (journal.py).

Restarts. A new root starts with empty buckets, apart from those that it finds in the store. Its members ask
again for the calls that wait, under new ids, so that none is granted twice. They list the calls that run, and
until all have done so, the root grants only the slots that it has heard of (census.py). They also repeat each
settlement until it is safely counted. The store has the number of each member's last settlement, so none
counts twice.
"""
