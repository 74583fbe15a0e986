"""Hidden files beside an output, which hold it until it is whole, and locks on an output."""

from __future__ import annotations

import contextlib
import functools
import os
import re
import shutil
import socket
import time
import zlib
from collections.abc import Iterator

from ..errors import InputError

_STAGED = re.compile(r"\.scampi-(?:([0-9a-f]{8})-(\d{1,9})-)?[0-9a-f]{12}\.tmp")
_ABANDONED = 24 * 3600  # seconds, for a file whose writer ran on another machine
unfinished: set[str] = set()
"""What a signal handler must remove."""


@functools.cache
def _machine() -> str:
    """Equal for processes that can see each other. A container has its own numbers for them."""
    space = ""
    with contextlib.suppress(OSError):
        space = os.readlink("/proc/self/ns/pid")
    return f"{zlib.crc32(os.fsencode(socket.gethostname() + space)):08x}"


def remove(path: str) -> None:
    if os.path.isdir(path):
        shutil.rmtree(path, ignore_errors=True)
    with contextlib.suppress(OSError):
        os.unlink(path)


@contextlib.contextmanager
def _removed_after(path: str) -> Iterator[None]:
    unfinished.add(path)
    try:
        yield
    finally:
        remove(path)
        unfinished.discard(path)


@contextlib.contextmanager
def scratch_folder() -> Iterator[str]:
    """A temporary folder, which an interruption removes too."""
    import tempfile

    path = tempfile.mkdtemp(prefix="scampi-")
    with _removed_after(path):
        yield path


@contextlib.contextmanager
def staged(folder: str) -> Iterator[str]:
    """A new empty file, which is removed unless it has been renamed. Its name says who wrote it."""
    path = os.path.join(folder, f".scampi-{_machine()}-{os.getpid()}-{os.urandom(6).hex()}.tmp")
    with _removed_after(path):
        open(path, "xb").close()
        yield path


def _is_running(process: int) -> bool:
    import psutil

    try:
        return bool(psutil.Process(process).status() != psutil.STATUS_ZOMBIE)
    except psutil.Error as error:
        return not isinstance(error, psutil.NoSuchProcess)


def remove_abandoned(folder: str) -> None:
    """The staged files of runs that were killed."""
    with contextlib.suppress(OSError):
        for found in filter(None, map(_STAGED.fullmatch, os.listdir(folder))):
            path = os.path.join(folder, found[0])
            with contextlib.suppress(OSError):
                is_old = time.time() - os.path.getmtime(path) > _ABANDONED
                if not _is_running(int(found[2])) if found[1] == _machine() else is_old:
                    os.unlink(path)


@contextlib.contextmanager
def locked(path: str, refusal: str) -> Iterator[None]:
    """While no other process holds the lock file at this path."""
    import filelock

    lock = filelock.FileLock(path)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(f"{refusal}. If none is running, delete {path}") from None
    except (OSError, NotImplementedError):
        pass  # some network file systems have no locks
    try:
        with _removed_after(path):
            yield
    finally:
        lock.release()
