"""Opens what the user names. A name is always a local file or `-`, never a URL."""

from __future__ import annotations

import contextlib
import importlib
import io
import os
import re
import sys
from collections.abc import Iterator
from typing import IO, Any, BinaryIO, cast

from .. import limits
from ..errors import InputError, ScampiError, is_out_of_memory, missing_extra

STREAM = "-"
_CHUNK, _IN_MEMORY = 1 << 22, 1 << 26  # bytes
_PACKERS = {"gzip": rb"\x1f\x8b\x08[\0-\x1f]", "bz2": rb"BZh\d1AY&SY", "lzma": rb"\xfd7zXZ\0"}


def display_name(name: str) -> str:
    return "standard input" if name == STREAM else name


def split_variable(name: str) -> tuple[str, str | None]:
    """FILE:NAME as its two parts. Both may hold colons, so FILE is the longest that exists."""
    if os.path.exists(name):
        return name, None
    first = len(os.path.splitdrive(name)[0])
    for at in reversed(range(first, len(name))):
        path = name[:at]
        if name[at] == ":" and (
            path == STREAM or (os.path.exists(path) and not os.path.isdir(path))
        ):
            return path, name[at + 1 :]
    return name, None


def _copied(stream: IO[bytes], most: int, refusal: str) -> BinaryIO:
    """Most formats need to seek. A long stream goes to a temporary file, which spares memory."""
    copy: BinaryIO = io.BytesIO()
    with contextlib.ExitStack() as unless_whole:
        while chunk := stream.read(_CHUNK):
            if copy.tell() + len(chunk) > most:
                raise InputError(refusal)
            if isinstance(copy, io.BytesIO) and copy.tell() >= _IN_MEMORY:
                import tempfile

                chunk = copy.getvalue() + chunk
                copy = cast(BinaryIO, unless_whole.enter_context(tempfile.TemporaryFile()))
            try:
                copy.write(chunk)
            except OSError as error:
                raise InputError(
                    f"its temporary copy failed ({reason_of(error)}); set TMPDIR to a place with "
                    "room"
                ) from None
        unless_whole.pop_all()
    copy.seek(0)
    return copy


def _drain(stream: BinaryIO) -> BinaryIO:
    limit = limits.UNPACKED_BYTES
    return _copied(stream, limit, f"a stream of over {limit >> 30} GiB is not read; split the data")


def _unpacked(stream: BinaryIO) -> BinaryIO:
    """The contents of a gzip, bzip2 or xz file. Any other is returned as it is."""
    head = peek(stream, 10)
    module = next((name for name, magic in _PACKERS.items() if re.match(magic, head)), None)
    if module is None:
        return stream
    limit = limits.COMPRESSED_BYTES
    refusal = f"it unpacks to over {limit >> 20} MiB; unpack it first"
    with decoding("compressed file"), importlib.import_module(module).open(stream) as contents:
        return _copied(contents, limit, refusal)


def _open(name: str) -> BinaryIO:
    if name == STREAM:
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("nothing is piped in; name a file instead of -")
        return _drain(sys.stdin.buffer)
    try:
        file = open(name, "rb")  # noqa: SIM115 - the caller closes it
    except FileNotFoundError:
        remedy = "URLs are not fetched, so download it first" if "://" in name else "check the path"
        raise InputError(f"no such file; {remedy}") from None
    except (OSError, ValueError) as error:
        if os.path.isdir(name):  # which Windows calls a lack of permission
            raise InputError("this is a folder; name the files in it") from None
        raise InputError(
            f"cannot be opened ({reason_of(error)}); check the path and its permissions"
        ) from None
    if file.seekable():
        return file
    with file:
        return _drain(file)


def reason_of(error: BaseException) -> str:
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    return str(text).strip().partition("\n")[0][:160]


@contextlib.contextmanager
def about(name: str) -> Iterator[None]:
    """Put the file's name before the message of any of our errors."""
    try:
        yield
    except ScampiError as error:
        if error.names_its_file:
            raise
        named = type(error)(f"{display_name(name)}: {error}")
        named.names_its_file = True
        raise named from error


@contextlib.contextmanager
def opened(name: str) -> Iterator[BinaryIO]:
    """A seekable stream that is not empty, nor compressed."""
    with about(name), _open(name) as stored, _unpacked(stored) as stream:
        if not peek(stream, 1):
            raise InputError("it is empty; check the step that made it")
        yield stream


def path_of(stream: BinaryIO) -> str | None:
    """For a library that wants a name. A pipe or a compressed file has none."""
    name = getattr(stream, "name", None)
    return name if isinstance(name, str) and isinstance(stream, io.BufferedReader) else None


def peek(stream: BinaryIO, count: int) -> bytes:
    stream.seek(0)
    head = stream.read(count)
    stream.seek(0)
    return head


def library(name: str, purpose: str, extra: str) -> Any:
    """Imports one that comes with an extra."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        if is_out_of_memory(error):
            raise
        raise InputError(missing_extra(purpose, extra)) from None


@contextlib.contextmanager
def decoding(kind: str) -> Iterator[None]:
    """Around a library's decoder, which may raise anything at all on a damaged file."""
    try:
        yield
    except ScampiError:
        raise
    except Exception as error:
        if is_out_of_memory(error):
            raise
        raise InputError(
            f"this {kind} is damaged or truncated ({reason_of(error)}); copy or save it again"
        ) from error
