"""The bytes of a pipe, of a serial port, or of a file that is still growing."""

from __future__ import annotations

import contextlib
import os
import queue
import re
import stat
import sys
import threading
import time
from typing import Any

from ...errors import InputError
from ..sources import STREAM, library, reason_of
from .text import check_text_size

_CHUNK, _POLL, _TAIL = 1 << 20, 0.01, 64  # bytes; seconds; bytes that must stay as they were read


def _is_port(name: str) -> bool:
    if sys.platform == "win32":
        return bool(re.fullmatch(r"(\\\\\.\\)?COM\d+", name, re.IGNORECASE))
    with contextlib.suppress(OSError, ValueError):
        status = os.stat(name)
        return stat.S_ISCHR(status.st_mode) and not os.path.samestat(status, os.stat(os.devnull))
    return False


def _opened_port(name: str, baud: int | None) -> Any:
    if baud is None:
        raise InputError(
            "this is a serial port or another device; give its speed, as --baud 115200"
        )
    serial = library("serial", "a serial port", "serial")
    try:
        return serial.Serial(name, baud, timeout=10 * _POLL, exclusive=True)
    except (OSError, ValueError, OverflowError) as error:
        raise InputError(
            f"cannot be opened as a serial port ({reason_of(error)}); check --baud, your access to "
            "it, and that no other program has it open"
        ) from None


class Feed:
    """A thread takes in all that comes, so the program that writes never waits for a solve."""

    def __init__(self, name: str, idle: float, baud: int | None = None) -> None:
        if name == STREAM and (sys.stdin is None or sys.stdin.isatty()):
            raise InputError("nothing is piped in; name a file instead of -")
        self._port = _opened_port(name, baud) if _is_port(name) else None
        if baud is not None and self._port is None:
            raise InputError("this is no serial port; check its name, or drop --baud")
        self._name, self._idle, self.has_ended = name, idle, False
        self.has_stalled = self._port is not None
        """Whether its writer was seen at work, so that the end is only a silence."""
        self.warnings = list[str]()
        self._arrivals, self._is_closed = queue.SimpleQueue[bytes | Exception](), False
        threading.Thread(target=self._take_in, daemon=True).start()

    def close(self) -> None:
        """A port or a file is let go at the next look."""
        self._is_closed = True

    def _take_in(self) -> None:
        try:
            if self._port is not None:
                with self._port:
                    self._listen(self._port)
            elif self._name == STREAM:
                self._drain(sys.stdin.fileno())
            elif os.path.exists(self._name) and stat.S_ISFIFO(os.stat(self._name).st_mode):
                with open(self._name, "rb", buffering=0) as pipe:
                    self._drain(pipe.fileno())
            else:
                self._follow()
            self._arrivals.put(b"")
        except OSError as error:
            self._arrivals.put(InputError(f"cannot be read ({reason_of(error)}); check the path"))
        except Exception as error:
            self._arrivals.put(error)

    def _drain(self, pipe: int) -> None:
        if stat.S_ISREG((status := os.fstat(pipe)).st_mode):
            check_text_size(status.st_size)
        size = 0
        while not self._is_closed and (chunk := os.read(pipe, _CHUNK)):
            check_text_size(size := size + len(chunk))
            self._arrivals.put(chunk)

    def _listen(self, port: Any) -> None:
        size, heard = 0, time.monotonic()
        while not self._is_closed and time.monotonic() - heard <= max(self._idle, _POLL):
            try:
                chunk = port.read(max(port.in_waiting, 1))
            except OSError:  # what has come so far is a scan all the same
                self.warnings.append("the port was disconnected; check that the scan had ended")
                return
            if chunk:
                check_text_size(size := size + len(chunk))
                self._arrivals.put(chunk)
                heard = time.monotonic()

    def _follow(self) -> None:
        """It is opened for each look, since on Windows an open file would hinder its writer."""
        size, tail, identity, grown = 0, b"", None, time.monotonic()
        first_size = None if os.path.exists(self._name) else 0
        while not self._is_closed:
            is_last = time.monotonic() - grown > self._idle
            if identity is None and not is_last and not os.path.exists(self._name):
                time.sleep(_POLL)  # its writer may start a little later
                continue
            with open(self._name, "rb") as file:
                status = os.fstat(file.fileno())
                check_text_size(status.st_size)
                file.seek(size - len(tail))
                kept, chunk = file.read(len(tail)), file.read(_CHUNK)
            if status.st_size < size:
                raise InputError("it has shrunk, so a new scan seems to have begun; start again")
            if (identity := identity or status.st_ino or -1) != (
                status.st_ino or -1
            ) or kept != tail:
                raise InputError("it was replaced by another file; start again")
            first_size = status.st_size if first_size is None else first_size
            self.has_stalled = status.st_size > first_size
            if chunk:
                size, tail, grown = size + len(chunk), (tail + chunk)[-_TAIL:], time.monotonic()
                self._arrivals.put(chunk)
            elif is_last:
                return
            else:
                time.sleep(_POLL)

    def arrived(self) -> bytes:
        """All that has come since the last call. It waits until something has."""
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
        return b"".join(arrived)
