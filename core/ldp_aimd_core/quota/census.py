"""When a new root knows of all the slots that are in use.

Calls go on running while the root changes, and the new one learns of them only as their members return. Every
member is told how many the pool has. Once as many have returned as the latest such count says, all slots are
known. Otherwise they are when every earlier lease has ended, and until then only those are granted that
returning members have listed.
"""

from collections import defaultdict

from ldp_aimd_core.quota.messages import Join


class Census:
    """One pool's count of the members that have returned."""

    def __init__(self, ends_at: float) -> None:
        self.ends_at = ends_at
        # By resource, the slots of the calls that they have listed.
        self.listed: defaultdict[str, float] = defaultdict(float)
        self._returned: set[str] = set()
        self.version = 0  # of this root's own count, which grows as members come and go
        self._latest = 0, 0  # the version and the count of the last root's, as far as it is known

    def is_open(self, now: float) -> bool:
        return now < self.ends_at

    def note_return(self, join: Join, now: float) -> None:
        """A member has listed all its running calls."""
        if join.census and self.is_open(now):
            self._returned.add(join.name)
            self._latest = max(self._latest, (join.census_version, join.census))
            if len(self._returned) >= self._latest[1]:
                self.ends_at = now
