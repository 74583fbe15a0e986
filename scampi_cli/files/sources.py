"""Opens what the user names. A name is always a local file or `-`, never a URL."""

from __future__ import annotations

import contextlib
import io
import os
import sys
from collections.abc import Iterator
from typing import BinaryIO

from .. import limits
from ..errors import InputError, ScampiError, is_out_of_memory

STREAM = "-"


def display_name(name: str) -> str:
    return "standard input" if name == STREAM else name


def split_variable(name: str) -> tuple[str, str | None]:
    """FILE:NAME as its two parts, unless a file has that whole name."""
    path, colon, variable = name.rpartition(":")
    is_drive = os.path.splitdrive(name)[0] == path + colon
    if (
        colon
        and not is_drive
        and not os.path.exists(name)
        and (os.path.exists(path) or path == STREAM)
    ):
        return path, variable
    return name, None


def _drain(stream: BinaryIO) -> BinaryIO:
    """Most formats need to seek, so a pipe is read whole."""
    copy = io.BytesIO()
    while chunk := stream.read(1 << 24):
        copy.write(chunk)
        if copy.tell() > limits.UNPACKED_BYTES:
            raise InputError("the stream is over the size limit; see docs/limits.md")
    copy.seek(0)
    return copy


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
    """A seekable stream that is not empty."""
    with about(name), _open(name) as stream:
        if not peek(stream, 1):
            raise InputError("it is empty; check the step that made it")
        yield stream


def peek(stream: BinaryIO, count: int) -> bytes:
    stream.seek(0)
    head = stream.read(count)
    stream.seek(0)
    return head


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
