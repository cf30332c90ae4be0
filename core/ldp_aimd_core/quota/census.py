"""When a new root knows of all the slots that are in use.

Calls go on running while the root changes, and the new one learns of them only as their members return. Every
member is told how many the pool has. Once as many have returned as the latest such count says, all slots are
known. Otherwise they are when every earlier lease has ended, and until then only those are granted that
returning members have listed.
"""

import math
from collections import defaultdict

from ldp_aimd_core.quota.messages import Join


class Census:
    """One pool's count of the members that have returned."""

    def __init__(self, ends_at: float) -> None:
        self.ends_at = ends_at
        # By resource, the slots of the calls that they have listed.
        self.listed: defaultdict[str, float] = defaultdict(float)
        self._returned: set[str] = set()
        self._expected, self._counted_at = math.inf, -math.inf

    def is_open(self, now: float) -> bool:
        return now < self.ends_at

    def note_return(self, join: Join, now: float) -> None:
        """A member has listed all its running calls."""
        if join.census and self.is_open(now):
            self._returned.add(join.name)
            if now - join.census_age > self._counted_at:
                self._expected, self._counted_at = join.census, now - join.census_age
            if len(self._returned) >= self._expected:
                self.ends_at = now
