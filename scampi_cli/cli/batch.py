"""Where each input of a command goes."""

from __future__ import annotations

import os
from collections.abc import Sequence

from ..errors import InputError
from ..files import outputs
from ..files.sources import STREAM

_OTHER_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".npy", ".csv", ".mat", ".gif")


def output_names(inputs: Sequence[str], output: str, suffix: str) -> list[str]:
    if not outputs.is_folder(output, len(inputs)):
        return [output]
    if output == STREAM or not output:
        raise InputError("several inputs need a folder, not standard output; give -o FOLDER")
    if os.path.exists(output.rstrip("/") or "/") and not os.path.isdir(output):
        raise InputError(f"{output}: this is a file, and a folder is needed; choose another -o")
    return [os.path.join(output, f"{name}.{suffix}") for name in outputs.distinct_names(inputs)]


def check_archive_name(name: str) -> None:
    if os.path.splitext(name)[1].lower() in _OTHER_SUFFIXES:
        raise InputError(f"{name}: the output is an NPZ archive; end its name in .npz")
