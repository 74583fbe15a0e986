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
_BINARY = 0.04  # of the characters: random bytes have twice as many that are controls
_FOREIGN = re.compile("[\udc80-\udcff\ufeff\u200b\u200e\u200f]")  # no UTF-8, or invisible
# Digits are alike in every code page, so this guess can only misspell a name.
_AS_WINDOWS = {
    chr(0xDC00 + byte): bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)
}


def encoding_of(data: bytes | bytearray) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096].rstrip(b"\0")
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if 4 * abs(even - odd) > len(head):  # UTF-16 with no mark: every other byte of ASCII is 0
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def head_of(stream: BinaryIO) -> str:
    """Enough of the text to tell its kind."""
    head = peek(stream, 4096)
    return head.decode(encoding_of(head), "replace").lstrip("\ufeff").replace("\r\n", "\n")


def is_text(stream: BinaryIO) -> bool:
    """Whether it starts as printed numbers, perhaps under a few words."""
    head = head_of(stream)
    return bool(re.search(r"[0-9]", head)) and not re.search(r"[\x00-\x08\x0e-\x19]", head)


def check_text_size(size: int) -> None:
    if size > limits.TEXT_BYTES:
        raise InputError(
            f"text over {limits.TEXT_BYTES >> 30} GiB is not read; save the numbers as NPY"
        )
    limits.check_memory(6 * size, "this much text", "save the numbers as NPY")


def read_text(stream: BinaryIO) -> str:
    """The text, with \\n for every kind of line end."""
    if is_binary(head_of(stream)):
        raise InputError(_NOT_TEXT)
    check_text_size(stream.seek(0, 2))
    stream.seek(0)
    data = stream.read()
    if encoding_of(data) == "utf-8" and is_binary(data[-4096:].decode(errors="replace")):
        raise InputError(_NOT_TEXT)
    return decoded(data)


def decoded(data: bytes | bytearray, is_whole: bool = True) -> str:
    """Unless it `is_whole`, it may stop within a character."""
    encoding = encoding_of(data)
    errors = "surrogateescape" if encoding == "utf-8" else "strict" if is_whole else "replace"
    try:
        text = codecs.getincrementaldecoder(encoding)(errors).decode(data, final=is_whole)
    except UnicodeDecodeError:
        raise InputError(f"its {encoding.upper()} is damaged or truncated; save it again") from None
    text = text.rstrip("\0\x1a")
    if not text.isascii():
        text = _FOREIGN.sub(lambda found: _AS_WINDOWS.get(found[0], ""), text)
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return _without_nul(text) if "\0" in text else text


def is_binary(head: str) -> bool:
    """A few control characters may be padding, a terminal's colours, or a glitch on a line."""
    odd = len(re.findall(r"[\x01-\x08\x0e-\x19]", head))
    words = re.sub(r"\0+", "\0", head.rstrip("\0"))
    return "\0" in head and odd + len(re.findall(r"[^\n]\0[^\n]", words)) > _BINARY * len(words) + 4


def _without_nul(text: str) -> str:
    """It pads a header or ends a line. Among the numbers it stands where something was lost."""
    first = re.search(r"(?m)^\0*(?=[-+.]?\d)", text)
    head, body = text[: first.end() if first else 0], text[first.end() if first else 0 :]
    head = re.sub(r"\0+", " ", re.sub(r"(?m)^\0+", "", head))
    return head + re.sub(r"\0+", "\ufffd", re.sub(r"\0?\n\0?(?!\0)", "\n", body))


def declared_separator(line: str) -> str | None:
    """Excel's `sep=;` line."""
    found = re.fullmatch(r'"?sep=([^"\w])"?[,; ]*', line.strip(" "), re.IGNORECASE)
    return found[1] if found else None
