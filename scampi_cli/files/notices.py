"""What a file or its library has to say while it is read, on its way to the user's warnings."""

from __future__ import annotations

import contextlib
import contextvars
import logging
import sys
import warnings
from collections.abc import Iterator

from ..errors import InputError

_MOST = 8  # for one reading: a damaged file can make a library complain of every record
_collected = contextvars.ContextVar[list[str] | None]("notices", default=None)


def notice(text: str) -> None:
    """Say something of the file that is being read. With nobody collecting, it is logged."""
    if (said := _collected.get()) is None:
        logging.getLogger(__name__).warning(text)
    elif text not in said and len(said) < _MOST:
        said.append(text)


@contextlib.contextmanager
def collecting() -> Iterator[list[str]]:
    """Gives the list that the notices go to. A refusal ends with them, as they may explain it."""
    token = _collected.set(said := list[str]())
    try:
        yield said
    except InputError as error:
        if said:
            error.args = (f"{error} (also: {said[0]})",)
        raise
    finally:
        _collected.reset(token)


def _relay(library: str, message: object) -> None:
    if _collected.get() is not None:
        notice(
            f"{library} says: {' '.join(str(message).split())[:200].rstrip('.')}; check the file"
        )


class _Relay(logging.Filter):
    def filter(self, record: logging.LogRecord) -> bool:
        if _collected.get() is None or record.levelno < logging.WARNING:
            return True
        _relay(record.name.partition(".")[0], record.getMessage())
        return False


_RELAY = _Relay()


def relay_log_of(library: str) -> None:
    """Its logged warnings become notices, where any are collected. Call it after the import."""
    for name in [library, *logging.root.manager.loggerDict]:
        if name.partition(".")[0] == library:
            logging.getLogger(name).addFilter(_RELAY)


def relay_warnings() -> None:
    """For a process of our own: libraries' warnings about a file become notices, and others go."""
    if sys.warnoptions:
        return
    warnings.simplefilter("ignore")
    warnings.simplefilter("always", UserWarning)
    # Those of openpyxl are about styles and extensions, which hold no values.
    warnings.filterwarnings("ignore", module="openpyxl")
    warnings.showwarning = lambda message, *_, **__: _relay("the reader's library", message)
