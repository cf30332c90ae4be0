"""The errors, grouped by who can fix them. Each message names the place, the cause and the fix."""


class Error(Exception):
    """Base of every error that ldp-aimd raises on purpose."""


class InputError(Error, ValueError):
    """A setting, formula or file is wrong."""

    def at(self, place: str) -> "InputError":
        """Return the same error with `place` in front of its message."""
        return InputError(printable(f"{place}: {self}" if place else str(self)))


class TermError(InputError):
    """An agent's bounds do not suit a term of its formula. The message quotes the term, which is private."""

    def __init__(self, cause: str, fix: str, place: str = "cost") -> None:
        super().__init__(cause, fix, place)

    def __str__(self) -> str:
        cause, fix, place = self.args
        return f"{place}: {cause}; {fix}"

    def at(self, place: str) -> "TermError":
        cause, fix, inner = self.args
        return TermError(cause, fix, printable(f"{place}: {inner}" if place else inner))

    def unquoted(self) -> InputError:
        """Return the same error without the term, for a reader who may not see the cost."""
        _, fix, place = self.args
        return InputError(f"{place}: a term is not convex, or not finite, somewhere from min to max; {fix}")


class CostError(Error):
    """A cost function raised, or gave NaN or infinity. Nothing was released."""


class LedgerError(Error):
    """The privacy ledger is damaged, unwritable, in use, or from a newer release."""


class LedgerInUseError(LedgerError):
    """Another process has the ledger."""


class RefusedError(Error):
    """The aggregator turned the agent away, and trying again would not help."""


class NoPermitError(TimeoutError):
    """A call got no permit in its time. Another try is worth it in `retry_after` seconds."""

    def __init__(
        self,
        message: str,
        retry_after: float = 0.0,
        reason: str = "pool_full",
        cause: str = "",
        pool: str = "",
        resource: str = "",
    ) -> None:
        super().__init__(message)
        self.retry_after, self.reason, self.cause = retry_after, reason, cause  # the last is that in words
        self.pool, self.resource = pool, resource  # of the limit that it met, if that is known


class ExhaustedError(Error, NoPermitError):
    """A limit by day, week or month has too little left for the call. It resets in `retry_after` seconds."""


def printable(text: str) -> str:
    """Escape control characters, so that text from a user or a peer stays on one line."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
