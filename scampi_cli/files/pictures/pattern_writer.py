"""Writes the patterns to show on a mirror array, one at a time."""

from __future__ import annotations

import functools
import os
import re
from collections.abc import Callable, Iterator
from typing import BinaryIO

import numpy as np

from ...errors import InputError
from ...sensing.operators.base import Array, Operator
from .. import outputs
from .writer import numbering, write_npy_header, write_png


def _is_made_of(operator: Operator, *sets: tuple[int, ...]) -> bool:
    levels = operator.levels()
    return levels is not None and any(levels <= set(values) for values in sets)


def _shown(operator: Operator, pairs: bool, advance: Callable[[], object]) -> Iterator[Array]:
    for index in range(operator.count):
        pattern = operator.pattern(index)
        if pairs:
            signed = pattern.astype(np.result_type(pattern, np.int8))
            yield from (np.maximum(signed, 0), np.maximum(-signed, 0))
        else:
            yield pattern
        advance()


def write_stack(operator: Operator, pairs: bool, name: str, advance: Callable[[], object]) -> None:
    """int8, unless a matrix has other values than -1, 0 and 1."""
    dtype = np.dtype(np.int8 if _is_made_of(operator, (-1, 0, 1)) else np.float32)

    def write(file: BinaryIO) -> None:
        write_npy_header(file, (operator.count * (1 + pairs), *operator.shape), dtype)
        for pattern in _shown(operator, pairs, advance):
            file.write(pattern.astype(dtype).tobytes())

    outputs.write(name, write)


def picture_names(operator: Operator, pairs: bool, folder: str) -> list[str]:
    if not _is_made_of(operator, *([(-1, 0, 1)] if pairs else [(-1, 1), (0, 1)])):
        raise InputError(
            "these patterns are not two-level, so black and white cannot show them; write FILE.npy"
        )
    names = [f"pattern_{number}.png" for number in numbering(operator.count * (1 + pairs))]
    present = os.listdir(folder) if os.path.isdir(folder) else []
    if {name for name in present if re.fullmatch(r"pattern_\d+\.png", name)} - set(names):
        raise InputError(
            f"{folder}: it holds a longer set of patterns, whose end would be shown too; "
            "choose an empty folder"
        )
    return [os.path.join(folder, name) for name in names]


def write_pictures(
    operator: Operator, pairs: bool, names: list[str], advance: Callable[[], object]
) -> None:
    """They appear together, so that two sets are never mixed."""
    levels = (np.uint8(255) * (pattern > 0) for pattern in _shown(operator, pairs, advance))
    writers = (functools.partial(write_png, picture) for picture in levels)
    outputs.write_all(zip(names, writers, strict=True), make_folders=True, sync=False)
