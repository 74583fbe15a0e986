"""The errors that Scampi raises on purpose. Anything else is a bug."""

import errno
import sys
import warnings


class ScampiError(Exception):
    """Base of Scampi's errors. The message names the cause and, where there is one, the remedy."""

    names_its_file = False


class InputError(ScampiError, ValueError):
    """Bad usage, bad input, or an output that cannot be written."""


class SolverError(ScampiError, RuntimeError):
    """A solver produced no usable estimate."""


# How C libraries say it: the dynamic loader on Linux and on Windows, zlib, and threads.
_NO_MEMORY = ("failed to map segment", "allocate memory", "paging file", "start new thread")


def is_out_of_memory(error: BaseException | None) -> bool:
    """Whether lack of memory lies behind this error, which a library may have called otherwise."""
    while error is not None:
        if isinstance(error, MemoryError) or any(sign in str(error) for sign in _NO_MEMORY):
            return True
        error = error.__cause__ or error.__context__
    return False


def is_closed_pipe(error: BaseException) -> bool:
    """Windows calls a write to a pipe that has no reader an invalid argument."""
    if sys.platform == "win32" and isinstance(error, OSError) and error.errno == errno.EINVAL:
        return error.filename is None
    return isinstance(error, BrokenPipeError)


def is_bad_input(error: BaseException) -> bool:
    """Whether the user can fix it: exit code 2."""
    return isinstance(error, InputError) or is_out_of_memory(error)


def describe(error: BaseException, subject: str | None = None) -> str:
    """One line for the user, about any exception."""
    if isinstance(error, ScampiError):
        return str(error)
    prefix = f"{subject}: " if subject else ""
    if is_out_of_memory(error):
        return f"{prefix}ran out of memory; raise any limit on it, or use a smaller picture"
    return (
        f"{prefix}a bug in Scampi ({type(error).__name__}: {str(error)[:200]}); please report it "
        "with the output of --debug"
    )


def missing_extra(purpose: str, extra: str) -> str:
    return (
        f"{purpose} needs the '{extra}' extra; in Scampi's folder, run: pip install \".[{extra}]\""
    )


def silence_libraries() -> None:
    """For a worker of our own. `catch_warnings` around each call would not be safe in threads."""
    if not sys.warnoptions:
        warnings.simplefilter("ignore")
