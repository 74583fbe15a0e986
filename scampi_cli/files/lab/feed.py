"""The lines of a pipe, or of a file that is still growing."""

from __future__ import annotations

import codecs
import os
import queue
import stat
import sys
import threading
import time

from ... import limits
from ...errors import InputError
from ..sources import STREAM, reason_of
from .text import encoding_of

_CHUNK, _POLL, _TAIL = 1 << 20, 0.01, 64  # bytes; seconds; bytes that must stay as they were read


class Feed:
    """A thread takes in all that comes, so the program that writes never waits for a solve."""

    def __init__(self, name: str, idle: float) -> None:
        if name == STREAM and (sys.stdin is None or sys.stdin.isatty()):
            raise InputError("nothing is piped in; name a file instead of -")
        self._name, self._idle, self.has_ended = name, idle, False
        self._arrivals = queue.SimpleQueue[bytes | Exception]()
        self._decoder: codecs.IncrementalDecoder | None = None
        self._undecoded, self._rest = b"", ""
        threading.Thread(target=self._take_in, daemon=True).start()

    def _take_in(self) -> None:
        try:
            if self._name == STREAM:
                self._drain(sys.stdin.fileno())
            elif os.path.exists(self._name) and stat.S_ISFIFO(os.stat(self._name).st_mode):
                self._drain(os.open(self._name, os.O_RDONLY))
            else:
                self._follow()
            self._arrivals.put(b"")
        except OSError as error:
            self._arrivals.put(InputError(f"cannot be read ({reason_of(error)}); check the path"))
        except Exception as error:
            self._arrivals.put(error)

    def _drain(self, pipe: int) -> None:
        size = 0
        while chunk := os.read(pipe, _CHUNK):
            self._put(chunk, size := size + len(chunk))

    def _put(self, chunk: bytes, size: int) -> None:
        if size > limits.TEXT_BYTES:
            raise InputError(f"text over {limits.TEXT_BYTES >> 30} GiB is not read; start anew")
        self._arrivals.put(chunk)

    def _follow(self) -> None:
        """It is opened for each look, since on Windows an open file would hinder its writer."""
        size, tail, identity, grown = 0, b"", None, time.monotonic()
        while True:
            is_last = time.monotonic() - grown > self._idle
            if identity is None and not is_last and not os.path.exists(self._name):
                time.sleep(_POLL)  # its writer may start a little later
                continue
            with open(self._name, "rb") as file:
                status = os.fstat(file.fileno())
                file.seek(size - len(tail))
                kept, chunk = file.read(len(tail)), file.read(_CHUNK)
            if status.st_size < size:
                raise InputError("it has shrunk, so a new scan seems to have begun; start again")
            if (identity := identity or status.st_ino or -1) != (
                status.st_ino or -1
            ) or kept != tail:
                raise InputError("it was replaced by another file; start again")
            if chunk:
                size, tail, grown = size + len(chunk), (tail + chunk)[-_TAIL:], time.monotonic()
                self._put(chunk, size)
            elif is_last:
                return
            else:
                time.sleep(_POLL)

    def lines(self) -> list[str]:
        """All the whole lines that have come since the last call. It waits until something has."""
        arrived = list[bytes]()
        while not self.has_ended and (not arrived or not self._arrivals.empty()):
            try:
                one = self._arrivals.get(timeout=1)  # Windows delivers Ctrl-C only between waits
            except queue.Empty:
                continue
            if isinstance(one, Exception):
                raise one
            arrived.append(one)
            self.has_ended = not one
        self._undecoded += b"".join(arrived)
        if self._decoder is None and (len(self._undecoded) >= 4 or self.has_ended):
            self._decoder = codecs.getincrementaldecoder(encoding_of(self._undecoded))("replace")
        if self._decoder is None:
            return []
        text, self._undecoded = self._rest + self._decoder.decode(self._undecoded), b""
        # A last \r may be the first half of a line's end.
        whole = len(text) if self.has_ended else max(text.rfind("\n"), text.rfind("\r", 0, -2)) + 1
        self._rest = text[whole:]
        return text[:whole].replace("\r\r\n", "\n").splitlines()
