"""Turns a text file into lines, however it was encoded."""

from __future__ import annotations

import codecs
import re
from typing import BinaryIO

from ... import limits
from ...errors import InputError
from ..sources import peek

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = "this is neither text nor a known kind of data file; export it as CSV, or give --dtype"


def encoding_of(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096].rstrip(b"\0")
    if 4 * head.count(0) > len(head):  # UTF-16 with no mark: every other byte of ASCII is 0
        return "utf-16-le" if head[1::2].count(0) > head[0::2].count(0) else "utf-16-be"
    return "utf-8"


def head_of(stream: BinaryIO) -> str:
    """Enough of the text to tell its kind."""
    head = peek(stream, 4096)
    return head.decode(encoding_of(head), "replace").lstrip("\ufeff").replace("\r\n", "\n")


def is_text(stream: BinaryIO) -> bool:
    """Whether it starts as printed numbers, perhaps under a few words."""
    head = head_of(stream)
    return bool(re.search(r"[0-9]", head)) and not re.search(r"[\x00-\x08\x0e-\x19]", head)


def read_text(stream: BinaryIO) -> str:
    """The text, with \\n for every kind of line end."""
    size = stream.seek(0, 2)
    if size > limits.TEXT_BYTES:
        raise InputError(
            f"text over {limits.TEXT_BYTES >> 30} GiB is not read; save the numbers as NPY"
        )
    limits.check_memory(6 * size, "this much text", "save the numbers as NPY")
    stream.seek(0)
    data = stream.read()
    encoding = encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(
                f"its {encoding.upper()} is damaged or truncated; save it again"
            ) from None
        # Digits are alike in every code page, so the guess can only misspell a name.
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    text = text.rstrip("\0\x1a")
    if not text.isascii():
        text = re.sub("[\ufeff\u200b\u200e\u200f]", "", text)
    if "\0" in text:
        raise InputError(_NOT_TEXT)
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def declared_separator(line: str) -> str | None:
    """Excel's `sep=;` line."""
    found = re.fullmatch(r'"?sep=([^"\w])"?[,; ]*', line.strip(" "), re.IGNORECASE)
    return found[1] if found else None
