"""The protocol: how a pool's grants stay within its capacity.

Theory of operation
-------------------
A pool runs in steps. Each member (member.py) sends a Report of its demand for each resource. The root
(root.py) adds the demands up, and answers everyone with one bit for each resource: 1 if the sum did not fit
the capacity. The bits move the next demands (`rules`). A relay (relay.py) stands between them, as a
coordinator (coordinator.py) to its members and as one member to the coordinator above.

These are state machines. None has a socket or a clock: its driver passes `now` in, and delivers the messages
(messages.py) that come out.

Why it is safe
--------------
1. A grant falls to the demand before that demand is reported (`Member.report`).
2. A grant rises only to a demand that was counted, and answered with a 0 (`Member.answer`).
3. A member is counted until it leaves or its lease ends, whatever happens to its stream: at its last demand,
   or while it is silent at the most that it can hold (`Membership`).

By 1 and 3, every grant is at most what its member is counted at. By 2, no grant has risen since the last 0,
and then the counts fitted the capacity. So the grants do.

Leases. A member times its lease from when it sent a report, and a coordinator from when it answered, with a
margin for the drift of both clocks. So the member gives up first.

Relays. A relay answers a member only with the answer to a sum that held the member's report. So the member
sent before the relay did, and its lease ends before the relay's.

Restarts. The root stores nothing, so for one lease after its start it only renews: answers carry no bits, and
no grant rises. By then every earlier grant is either counted or over. A standby that takes the lead starts in
the same way (election.py).

Cuts. When the capacity falls, each member scales its grant by the new capacity over the last one that it
heard of, and the coordinator counts it likewise. So the fractions of the capacity that members hold never add
up past 1, and the grants fit again as soon as everyone has heard, or their lease has ended. Where all members
understand it, the part of a grant up to its minimum is spared (cuts.py).

Reserves. A member may fall back to its reserve at any time, so that is counted even in its absence
(reserves.py).

Quota pools pay amounts in place of rates, and have an argument of their own (quota/).
"""
