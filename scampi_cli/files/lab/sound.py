"""A sound card's recording, through libsndfile. Each channel is a column, in converter's counts."""

from __future__ import annotations

import io
import re
import struct
from typing import Any, BinaryIO

from ... import limits
from ...errors import InputError
from ..notices import notice
from ..sources import decoding, peek
from .base import UNNAMED, Hints, Reader, Variable
from .table import Table

_MAGIC = re.compile(
    rb"(RIF[FX]|RF64)....WAVE|FORM....AIF[FC]|riff\x2e\x91\xcf\x11|fLaC[\0\x80]|caff\0\x01|\.snd\0",
    re.DOTALL,
)
_ENCODINGS = {
    "PCM_S8": (1, 2**7), "PCM_U8": (1, 2**7), "PCM_16": (2, 2**15), "PCM_24": (3, 2**23),
    "PCM_32": (4, 2**31), "FLOAT": (4, 1), "DOUBLE": (8, 1), "ULAW": (1, 2**15), "ALAW": (1, 2**15),
}  # fmt: skip
"""The bytes of a sample, and the counts of full scale. The others lose the signal's steps."""
_DECLARED = re.compile(r"^ *(?:data|data size|SSND) *: (\d+)", re.MULTILINE | re.IGNORECASE)
_OWN_BYTES = {"AIFF": 8, "CAF": 4, "W64": 24}  # that a format counts beside the samples
# A recorder that writes to a pipe cannot know the size, and declares about 2 or 4 GiB.
_UNKNOWN_SIZES = (range(0x7F000000, 0x80000100), range(0xFFFFF000, 1 << 32))
_CHUNK_NAME, _MOST_CHUNKS = re.compile(rb"[A-Za-z_][\w ]{3}"), 100


def _with_valid_header(stream: BinaryIO) -> BinaryIO:
    """Mends what libsndfile does not: a chunk that lacks its pad byte, and a size left at 0."""
    at, size, is_faulty = 12, stream.seek(0, 2), False
    if not (head := peek(stream, at)).startswith(b"RIFF"):
        return stream
    for _ in range(_MOST_CHUNKS):
        stream.seek(at)
        if len(tag := stream.read(8)) < 8:
            break
        name, length = struct.unpack("<4sI", tag)
        if name == b"data":
            if not (is_faulty or (length == 0 and not _CHUNK_NAME.match(stream.read(4)))):
                break
            limits.check_recording((size - at) // 8)
            stream.seek(at + 8)
            return io.BytesIO(
                head + name + struct.pack("<I", length or size - at - 8) + stream.read()
            )
        if name == b"fmt ":
            head += tag + stream.read(min(length, 1024))
        stream.seek(at := at + 8 + length)
        if length % 2 and _CHUNK_NAME.match(stream.read(4)):
            is_faulty = True
        else:
            at += length % 2
    stream.seek(0)
    return stream


def _check_length(sound: Any, size: int, hints: Hints) -> None:
    """libsndfile reads what is there, and notes in its log what the header declared."""
    frame = sound.channels * _ENCODINGS[sound.subtype][0]
    if (found := _DECLARED.search(sound.extra_info)) is None or sound.format == "FLAC":
        return
    declared = (int(found[1]) - _OWN_BYTES.get(sound.format, 0)) // frame
    is_known = not any(int(found[1]) in sizes for sizes in _UNKNOWN_SIZES)
    if is_known and declared > sound.frames and "should be" in sound.extra_info:
        hints.cut_short(f"it declares {declared} samples and holds {sound.frames}")
    stray = re.search(r"(?:chunk marker \(\w+\)|0 marker) at position (\d+)", sound.extra_info)
    if stray and (left := (size - int(stray[1])) // frame) > 1:
        notice(
            f"about {left} more samples lie past the length in its header, and were not read; if "
            "the recorder crashed, repair the file with sox --ignore-length"
        )


def _table(sound: Any, hints: Hints) -> Table:
    values = sound.read(dtype="float64", always_2d=True)
    if len(values) < sound.frames:
        hints.cut_short(f"it declares {sound.frames} samples and holds {len(values)}")
    values *= _ENCODINGS[sound.subtype][1]
    return Table(values, ("left", "right") if sound.channels == 2 else (), has_axes=False)


def _variables(stream: BinaryIO, hints: Hints) -> dict[str, Variable]:
    try:
        import soundfile
    except OSError:  # on a platform for which its wheel has no copy
        raise InputError("a sound file needs the library libsndfile; install it") from None
    stream = _with_valid_header(stream)
    size, _ = stream.seek(0, 2), stream.seek(0)
    with decoding("sound file"):
        try:
            sound = hints.closing.enter_context(soundfile.SoundFile(stream))
        except soundfile.LibsndfileError as error:
            raise ValueError(error.error_string.rstrip(".")) from None
    if sound.subtype not in _ENCODINGS:
        raise InputError(
            f"its sound is compressed as {sound.subtype_info}, which does not keep the samples; "
            "record it as PCM"
        )
    limits.check_recording(sound.frames * sound.channels)
    _check_length(sound, size, hints)
    if not sound.frames:
        raise InputError("it holds no samples; record it again")
    return {UNNAMED: Variable((sound.frames, sound.channels), lambda: _table(sound, hints))}


READER = Reader(lambda stream, _: bool(_MAGIC.match(peek(stream, 12))), _variables)
