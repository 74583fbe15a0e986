"""Writes the patterns to show on a mirror array, one at a time."""

from __future__ import annotations

import functools
import os
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO

import imageio.v3 as imageio
import numpy as np

from ... import limits
from ...errors import InputError
from ...sensing.acquisition import Modulation
from ...sensing.operators.base import Array, Operator, Shape
from .. import outputs
from .writer import numbering, write_npy_header

SIGNED_MARK = b"tEXtblack\0-1"
"""The chunk by which a PNG says that its black stands for −1."""


@dataclass(frozen=True, eq=False)
class Display:
    operator: Operator
    pairs: bool = False
    canvas: Shape | None = None
    gamma: float | None = None
    dither: bool = False

    def __post_init__(self) -> None:
        if self.gamma is not None and not 0.1 <= self.gamma <= 10:
            raise InputError(f"--projector-gamma is {self.gamma:g}; give 0.1 to 10, such as 2.2")
        if self.dither and (self.canvas is None or self.gamma is not None):
            raise InputError(
                "--dither is for mirrors, which are linear; give --canvas HxW, and no "
                "--projector-gamma"
            )
        if (self.gamma or self.dither) and not (self.operator.steps or self.is_made_of((-1, 0, 1))):
            is_light = self.pairs or self.operator.is_nonnegative
            if not is_light or self.operator.brightest > 1:
                raise InputError(
                    "--projector-gamma and --dither need patterns from 0 to 1; give --pairs, or "
                    "rescale the matrix"
                )
        limits.check_shape(*self.shape)
        if not self.enlargement:
            raise InputError(
                "a canvas of {}x{} cannot hold patterns of {}x{}; check --canvas".format(
                    *self.shape, *self.operator.shape
                )
            )

    @property
    def count(self) -> int:
        return Modulation(pairs=self.pairs).shown(self.operator)

    @property
    def shape(self) -> Shape:
        return self.canvas or self.operator.shape

    @property
    def enlargement(self) -> int:
        return min(side // own for side, own in zip(self.shape, self.operator.shape, strict=True))

    def is_made_of(self, *sets: tuple[int, ...]) -> bool:
        levels = self.operator.levels()
        return levels is not None and any(levels <= set(values) for values in sets)

    def _patterns(self) -> Iterator[Array]:
        if steps := self.operator.steps:
            yield from map(steps.pattern, range(steps.count))
            return
        for pattern in map(self.operator.pattern, range(self.operator.count)):
            signed = pattern.astype(np.result_type(pattern, np.int8))
            yield from (np.maximum(signed, 0), np.maximum(-signed, 0)) if self.pairs else [pattern]

    def pictures(self, advance: Callable[[], object]) -> Iterator[Array]:
        is_grey = not self.is_made_of((-1, 0, 1))
        for pattern in self._patterns():
            if self.gamma and is_grey:
                pattern = np.clip(pattern, 0, 1) ** (1 / self.gamma)
            if self.canvas:
                pattern = pattern.repeat(self.enlargement, 0).repeat(self.enlargement, 1)
                pattern = _dithered(pattern) if self.dither and is_grey else pattern
                spare = np.subtract(self.canvas, pattern.shape)
                pattern = np.pad(pattern, np.c_[spare // 2, spare - spare // 2])
            yield pattern
            advance()


def _dithered(pattern: Array) -> Array:
    """By Floyd and Steinberg's error diffusion."""
    from PIL import Image

    grey = Image.fromarray(np.rint(255 * np.clip(pattern, 0, 1)).astype(np.uint8))
    return (np.asarray(grey.convert("1", dither=Image.Dither.FLOYDSTEINBERG)) > 0).astype(np.int8)


def write_stack(display: Display, name: str, advance: Callable[[], object]) -> None:
    """int8, unless the patterns have other values than -1, 0 and 1."""
    dtype = np.dtype(np.int8 if display.dither or display.is_made_of((-1, 0, 1)) else np.float32)

    def write(file: BinaryIO) -> None:
        write_npy_header(file, (display.count, *display.shape), dtype)
        for pattern in display.pictures(advance):
            file.write(pattern.astype(dtype).tobytes())

    outputs.write(name, write)


def picture_names(display: Display, folder: str) -> list[str]:
    if not (
        display.operator.steps
        or display.dither
        or display.gamma
        or display.is_made_of(*([(-1, 0, 1)] if display.pairs else [(-1, 1), (0, 1)]))
    ):
        remedy = "give --pairs, or write" if display.is_made_of((-1, 0, 1)) else "write"
        raise InputError(
            f"these patterns are not two-level, so black and white cannot show them; {remedy} "
            "FILE.npy"
        )
    names = [f"pattern_{number}.png" for number in numbering(display.count)]
    present = os.listdir(folder) if os.path.isdir(folder) else []
    if {name for name in present if re.fullmatch(r"pattern_\d+\.png", name)} - set(names):
        raise InputError(
            f"{folder}: it holds a longer set of patterns, whose end would be shown too; "
            "choose an empty folder"
        )
    return [os.path.join(folder, name) for name in names]


def write_pictures(display: Display, names: list[str], advance: Callable[[], object]) -> None:
    """They appear together, so that two sets are never mixed."""
    from PIL.PngImagePlugin import PngInfo

    notes = PngInfo()
    if not (display.pairs or display.canvas) and -1 in (display.operator.levels() or ()):
        notes.add(SIGNED_MARK[:4], SIGNED_MARK[4:])

    def write_png(levels: Array, file: BinaryIO) -> None:
        settings: dict[str, Any] = {"extension": ".png", "compress_level": 3, "pnginfo": notes}
        file.write(imageio.imwrite("<bytes>", levels, plugin="pillow", **settings))

    levels = (
        np.rint(255.0 * np.clip(pattern, 0, 1)).astype(np.uint8)
        for pattern in display.pictures(advance)
    )
    writers = (functools.partial(write_png, picture) for picture in levels)
    outputs.write_all(zip(names, writers, strict=True), make_folders=True, sync=False)
