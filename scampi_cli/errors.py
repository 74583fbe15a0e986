"""The errors that Scampi raises on purpose. Anything else is a bug."""


class ScampiError(Exception):
    """Base of Scampi's errors. The message names the cause and, where there is one, the remedy."""


class InputError(ScampiError, ValueError):
    """Bad usage, bad input, or an output that cannot be written."""


class SolverError(ScampiError, RuntimeError):
    """A solver produced no usable estimate."""


def describe(error: BaseException, subject: str | None = None) -> str:
    """One line for the user, about any exception."""
    if isinstance(error, ScampiError):
        return str(error)
    prefix = f"{subject}: " if subject else ""
    if isinstance(error, MemoryError):
        return f"{prefix}ran out of memory; use a smaller picture, fewer jobs or a larger machine"
    return (
        f"{prefix}a bug in Scampi ({type(error).__name__}: {str(error)[:200]}); please report it "
        "with the output of --debug"
    )


def missing_extra(purpose: str, extra: str) -> str:
    return (
        f"{purpose} needs the '{extra}' extra; in Scampi's folder, run: pip install \".[{extra}]\""
    )
