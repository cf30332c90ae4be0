"""A counter that is written to the store before it is used, as a database does with a sequence.

The root stores a value that is one block ahead of what it has granted, and sends a grant only once the store
has confirmed a value that covers it. Its successor starts from the stored value. So a crash forfeits the
unused part of a block, and nothing is ever granted twice.
"""

# The largest block, as a fraction of the limit. A crash forfeits at most this much, and granting the whole
# limit takes about 2 / BLOCK writes, because the next block is written when half of one is left.
BLOCK = 0.0025


class WriteAhead:
    """Counts what has been used, and says how much more the last confirmed write covers."""

    def __init__(self, used: float = 0.0) -> None:
        self.used = used
        # Invariant: at most any value that a successor may find in the store, less the refunds it is sent.
        self._covered = self._proposed = used
        self._granted = 0.0  # since the start, or since the counter was last stored with nothing ahead

    @property
    def room(self) -> float:
        """How much may be granted without another write. It is negative while a grant waits for one."""
        return self._covered - self.used

    def add(self, amount: float) -> None:
        """Count a grant, or a refund if the amount is negative."""
        self.used += amount
        self._granted += max(amount, 0.0)

    def expect_repeat(self, refund: float) -> None:
        """A refund that no write has is repeated to a successor, so it must not make room here too."""
        self._covered -= refund
        self._proposed -= refund

    def runs_low(self, limit: float) -> bool:
        """Return whether a write is needed. Blocks are sized by `limit`, and never reach past it."""
        return self.room < self._block(limit) / 2 and self._covered < self._target(limit)

    def propose(self, limit: float) -> float:
        """Return the value to store."""
        self._proposed = self._target(limit)
        self._covered = min(self._covered, self._proposed)
        return self._proposed

    def propose_exact(self) -> float:
        """Return the value to store with nothing ahead, after which a grant needs another write."""
        self._proposed, self._covered = self.used, min(self._covered, self.used)
        self._granted = 0.0
        return self.used

    def confirm(self) -> None:
        """The store has the value that was last proposed."""
        self._covered = self._proposed

    def _block(self, limit: float) -> float:
        # Blocks grow with use, so an idle root writes nothing and a crash loop forfeits no more than it uses.
        return min(BLOCK * limit, self._granted)

    def _target(self, limit: float) -> float:
        return max(self.used, min(self.used + self._block(limit), limit))
