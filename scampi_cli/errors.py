"""The errors that Scampi raises on purpose. Anything else is a bug."""


class ScampiError(Exception):
    """Base of Scampi's errors. The message names the cause and, where there is one, the remedy."""


class InputError(ScampiError, ValueError):
    """Bad usage, bad input, or an output that cannot be written."""


class SolverError(ScampiError, RuntimeError):
    """A solver produced no usable estimate."""
