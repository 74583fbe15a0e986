"""Outputs are checked before the work, and appear whole or not at all."""

from __future__ import annotations

import contextlib
import errno
import io
import itertools
import os
import re
import stat
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO, cast

from ..errors import InputError, is_closed_pipe
from . import staging
from .sources import STREAM, display_name, reason_of, split_variable

Writer = Callable[[BinaryIO], object]

_moving: list[tuple[str, str]] = []
"""Whole files on their way into place, and those places."""
_REPLACE_TRIES, _REPLACE_WAIT = 20, 0.05  # seconds
_UNSUPPORTED = {
    errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EPERM, errno.EACCES
}  # fmt: skip

FIGURE_FORMATS = ("png", "svg", "pdf")


def is_special(name: str) -> bool:
    """A pipe or a device, which is written in place."""
    if name == STREAM or name.startswith(("/dev/fd/", "/dev/stdout", "/dev/stderr")):
        return True
    return os.path.exists(name) and not os.path.isfile(name) and not os.path.isdir(name)


def figure_format(name: str) -> str | None:
    return next((kind for kind in FIGURE_FORMATS if name.lower().endswith(f".{kind}")), None)


def is_folder(output: str, inputs: int = 1) -> bool:
    return (
        inputs > 1 or output.endswith(("/", os.sep)) or (output != STREAM and os.path.isdir(output))
    )


def _folded(name: str) -> str:
    """Equal for names that are one file: Windows and macOS ignore their case."""
    return name.lower() if sys.platform in ("win32", "darwin") else name


def _parts(folder: Path) -> list[str]:
    """The folders on the way to this one. A drive counts as one: C:\\ becomes C."""
    return [*re.findall(r"[^\\/:?]+", folder.drive), *folder.parts[1:]]


def distinct_names(inputs: Sequence[str], keep_suffix: bool = False) -> list[str]:
    """Each input's stem; where stems clash, with the folders that tell them apart."""
    paths = [
        Path(os.path.abspath("stdin" if n == STREAM else split_variable(n)[0])) for n in inputs
    ]
    names = [path.name if keep_suffix else path.stem for path in paths]
    # Sheets or variables of one file are told apart by their own names.
    parts, files = [split_variable(name)[1] for name in inputs], Counter(paths)
    for at, part in enumerate(parts):
        if part and files[paths[at]] > 1:
            names[at] += "_" + re.sub(r"[^\w.-]+", "_", part)
    keys = list(map(_folded, names))
    for clashing in [name for name, count in Counter(keys).items() if count > 1]:
        group = [at for at, name in enumerate(keys) if name == clashing]
        folders = [_parts(paths[at].parent) for at in group]
        levels = ({*map(_folded, level)} for level in zip(*folders, strict=False))
        shared = len(list(itertools.takewhile(lambda level: len(level) == 1, levels)))
        for at, folder in zip(group, folders, strict=True):
            names[at] = "/".join([*folder[shared:], names[at]])
    first_with: dict[str, int] = {}
    for at, name in enumerate(names):
        if (first := first_with.setdefault(_folded(name), at)) != at:
            raise InputError(
                f"{inputs[first]} and {inputs[at]} would both be named {name}; rename "
                "one, or run them separately"
            )
    return names


def _identity(name: str) -> object:
    try:
        status = os.stat(name)
    except (OSError, ValueError):
        return _folded(os.path.realpath(name))
    # Some network and FUSE file systems give every file the number 0.
    return (status.st_dev, status.st_ino) if status.st_ino else _folded(os.path.realpath(name))


class Destinations:
    """Hands out each output path once, and never an input's."""

    def __init__(self, inputs: Iterable[str | None]) -> None:
        self._inputs = {_identity(split_variable(n)[0]) for n in inputs if n and n != STREAM}
        self._taken: set[object] = set()
        self._usable_folders: set[str] = set()

    def is_taken(self, name: str) -> bool:
        return _identity(name) in self._taken

    def claim(self, name: str, make_folders: bool = False, binary: bool = True) -> str:
        if name == STREAM and binary and sys.stdout is not None and sys.stdout.isatty():
            raise InputError("binary output would garble the terminal; pipe it, or name a file")
        if is_special(name) and name != STREAM:
            return name
        identity = name if name == STREAM else _identity(name)
        if identity in self._inputs:
            raise InputError(
                f"{name}: this is an input, which is never overwritten; choose another output"
            )
        if identity in self._taken:
            raise InputError(f"{name}: two outputs would go here; give each its own place")
        self._taken.add(identity)
        if name != STREAM:
            self._check_writable(name, make_folders)
        return name

    def _check_writable(self, name: str, make_folders: bool) -> None:
        if not name or os.path.isdir(name) or name.endswith(("/", os.sep)):
            raise InputError(f"{name!r} is a folder or has no name; name a file")
        folder = os.path.dirname(os.path.realpath(name))
        while make_folders and not os.path.lexists(folder):
            folder = os.path.dirname(folder)
        if not os.path.lexists(folder):
            raise InputError(f"{name}: its folder does not exist; create it first")
        with write_errors(name):
            with contextlib.suppress(FileNotFoundError):
                os.stat(name)  # a name that is too long fails here
            if os.path.exists(name) and not os.access(name, os.W_OK):
                raise PermissionError("the file is read-only")
            if folder not in self._usable_folders:
                staging.remove_abandoned(folder)
                with staging.staged(folder):
                    self._usable_folders.add(folder)


@contextlib.contextmanager
def write_errors(name: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if is_special(name) and is_closed_pipe(error):
            raise BrokenPipeError from error
        where = "standard output" if name == STREAM else display_name(name)
        full = error.errno in (errno.ENOSPC, errno.EFBIG) and not is_special(name)
        remedy = "free some space, or choose" if full else "choose"
        raise InputError(
            f"{where}: cannot be written ({reason_of(error)}); {remedy} another place"
        ) from error


@contextlib.contextmanager
def _if_supported() -> Iterator[None]:
    """FAT, shares and FUSE mounts may refuse what they do not have. A failed write still counts."""
    try:
        yield
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise


def discard_unfinished() -> None:
    """For a signal handler that is about to end the process. A set that is moving in arrives."""
    for staged, target in list(_moving):
        with contextlib.suppress(OSError):
            os.replace(staged, target)
    for path in list(staging.unfinished):
        staging.remove(path)


def write_all(
    files: Iterable[tuple[str, Writer]], make_folders: bool = False, sync: bool = True
) -> None:
    """Write every file beside its place, and only then move them in."""
    with contextlib.ExitStack() as stack:
        moves = []
        for name, writer in files:
            with write_errors(name):
                if is_special(name):
                    _write_in_place(name, writer)
                    continue
                target = os.path.realpath(name)  # through a link, not over it
                if make_folders:
                    os.makedirs(os.path.dirname(target), exist_ok=True)
                staged = stack.enter_context(staging.staged(os.path.dirname(target)))
                with open(staged, "wb") as file:
                    writer(file)
                    file.flush()
                    if sync:
                        with _if_supported():
                            os.fsync(file.fileno())
                with _if_supported(), contextlib.suppress(FileNotFoundError):
                    os.chmod(staged, stat.S_IMODE(os.stat(target).st_mode))
                moves.append((name, staged, target))
        _moving[:] = [move[1:] for move in moves]
        stack.callback(_moving.clear)
        for name, staged, target in moves:
            with write_errors(name):
                _replace(staged, target)


def _replace(staged: str, target: str) -> None:
    """Windows refuses while a viewer or a scanner has the file open, which rarely lasts."""
    for _ in range(_REPLACE_TRIES * (sys.platform == "win32")):
        with contextlib.suppress(PermissionError):
            return os.replace(staged, target)
        time.sleep(_REPLACE_WAIT)
    return os.replace(staged, target)


def write(name: str, writer: Writer, make_folders: bool = False) -> None:
    write_all([(name, writer)], make_folders)


def write_text(name: str, text: str) -> None:
    write(name, lambda file: file.write(text.encode(errors="backslashreplace")))


class _Forward(io.RawIOBase):
    """Hides `seek`. A device or a file opened to append accepts it, and then writes elsewhere."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        return self._file.write(data)


def _write_in_place(name: str, writer: Writer) -> None:
    if name != STREAM:
        with open(name, "ab") as file:
            writer(cast(BinaryIO, _Forward(file)))
    elif sys.stdout is None:
        raise OSError("it is closed")
    else:
        writer(cast(BinaryIO, _Forward(sys.stdout.buffer)))
        sys.stdout.buffer.flush()
