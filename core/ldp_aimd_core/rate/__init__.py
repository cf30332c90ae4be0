"""Rate pools: supplies and loads, in which a grant is a rate that holds until it is changed.

The bits move the members' next demands (`rules`), so that the grants settle where the total cost is least.

Why the grants fit the capacity
-------------------------------
1. A grant falls to the demand before that demand is reported (`RateMember.report`).
2. A grant rises only to a demand that was counted, and answered with a 0 (`RateMember.answer`).
3. A member is counted until it leaves or its lease ends: at its last demand, or while it is silent at the
   most that it can hold (counts.py).

By 1 and 3, every grant is at most what its member is counted at. By 2, no grant has risen since the last 0,
and then the counts fitted the capacity. So the grants fit too.

Restarts. For one lease after its start, the grace period, a root only renews leases: its answers carry no
bits, and no grant rises. By the end of it, every earlier grant is either counted or over.

Cuts. When the capacity falls, each member scales its grant by the new capacity over the last one that it
heard of, and the root counts it likewise. So the fractions of the capacity that members hold never add up
past 1, and the grants fit again as soon as everyone has heard, or their lease has ended. Where all members
understand it, the part of a grant up to its minimum is spared (cuts.py).

Devices. What is drawn follows the grants late (handover.py), or not at all once their controller is gone
(site.py).
"""
