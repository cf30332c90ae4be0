"""Errors, by who can mend them. Each message names the place, the cause and the mend."""


class Error(Exception):
    """Base of every error that ldp-aimd raises on purpose."""


class InputError(Error, ValueError):
    """A setting, formula or file is wrong."""


class CostError(Error):
    """A cost function raised, or gave NaN or infinity. Nothing was released."""


class LedgerError(Error):
    """The privacy ledger is damaged, unwritable, in use, or from a newer release."""


class RefusedError(Error):
    """The aggregator turned the agent away, and trying again would not help."""
