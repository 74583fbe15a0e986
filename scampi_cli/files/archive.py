"""The NPZ archive of measurements. docs/formats.md is its specification."""

from __future__ import annotations

import json
import math
from typing import Any, BinaryIO

import numpy as np

from .. import limits
from ..errors import InputError
from ..sensing.measurements import Measurements
from ..sensing.operators.families import OPERATORS
from ..sensing.operators.stored import Stored
from .numpy_files import ZIP_MAGIC, Npz
from .sources import opened, peek

FORMAT_VERSION = 1
_LONGEST_META = 1 << 24


def write_archive(measurements: Measurements, file: BinaryIO) -> None:
    operator = measurements._operator
    arrays: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "y": measurements.y,
        "shape": operator.shape,
        **operator.arrays(),
        "noise_variance": measurements.noise_variance,
        "value_range": measurements._finite_range,
        # Version 1 has no infinite ends in its range, and passes over keys that it does not know.
        "open_range": None if measurements._finite_range else measurements.value_range,
        "pair_sums": measurements._pair_sums,
        "meta": json.dumps(dict(measurements.meta)),
    }
    np.savez(file, **{key: value for key, value in arrays.items() if value is not None})


def read_archive(name: str) -> Measurements:
    with opened(name) as stream:
        return parse_archive(stream)


def parse_archive(stream: BinaryIO) -> Measurements:
    if peek(stream, 2) != ZIP_MAGIC:
        raise InputError(
            "this is not an NPZ archive; make one with `scampi measure` or `scampi import`"
        )
    stored = Stored(Npz(stream))
    if (
        "format_version" in stored
        and (version := stored.number("format_version")) != FORMAT_VERSION
    ):
        raise InputError(
            f"it has format version {version}, and this program reads version "
            f"{FORMAT_VERSION}; upgrade Scampi"
        )
    for key in ("y", "shape"):
        if key not in stored:
            raise InputError(
                f"it has no '{key}', so it is no Scampi archive; "
                "for raw readings use `scampi import`"
            )
    kinds = [kind for kind in OPERATORS if kind.key in stored]
    if len(kinds) != 1:
        keys = " or ".join(f"'{kind.key}'" for kind in OPERATORS)
        raise InputError(f"it must hold either {keys}; see docs/formats.md")
    height, width = map(int, stored.whole("shape", 2))
    limits.check_shape(height, width)
    y_shape = stored.header("y").shape
    if len(y_shape) not in (1, 2) or 0 in y_shape:
        raise InputError(f"'y' has shape {y_shape}; it must be (M,) or (K, M), and not empty")
    planes = math.prod(y_shape[:-1])
    operator = kinds[0].load(stored, (height, width), y_shape[-1])
    limits.check_planes(planes)
    y, meta = stored.finite("y"), _meta(stored)
    if meta.get("planes") == "rgb" and planes not in (1, 3):
        raise InputError(f"'meta' says rgb, but 'y' has {planes} planes; set planes to 'frames'")
    variance = value_range = None
    if "noise_variance" in stored:
        variance = float(stored.finite("noise_variance", 1).item())
    for key in ("open_range", "value_range"):
        if key in stored:
            low, high = map(float, stored.real(key, 2).ravel())
            value_range = low, high
    sums = None
    if "pair_sums" in stored:
        sums = stored.finite("pair_sums", y.size).astype(np.float64).reshape(y.shape)
    return Measurements(y, operator, variance, value_range, meta, _pair_sums=sums)


def _is_size(value: object) -> bool:
    return type(value) is int and 0 < value <= limits.PIXELS


_META_CHECKS = {
    "planes": lambda value: value in ("rgb", "frames"),
    "bit_depth": _is_size,
    "gray": lambda value: value in (True, False),
    "stretch": lambda value: value in (True, False),
    "resize": lambda value: (
        isinstance(value, list) and len(value) == 2 and all(map(_is_size, value))
    ),
}


def _meta(stored: Stored) -> dict[str, Any]:
    if "meta" not in stored:
        return {}
    dtype, meta = stored.header("meta").dtype, None
    if stored.size("meta") == 1 and dtype.kind in "USO" and dtype.itemsize < _LONGEST_META:
        text = stored.read("meta")
        try:
            meta = json.loads(text.item(), parse_constant=lambda _: None)
        except (ValueError, RecursionError, SystemError):
            meta = None
    if not isinstance(meta, dict):
        raise InputError(
            "'meta' is not the text of a JSON object; save json.dumps({...}), or leave it out"
        )
    if isinstance(meta.get("resize"), str) and (sides := meta["resize"].split("x")):
        meta["resize"] = [
            int(side) if side.isdecimal() and len(side) < 10 else side for side in sides
        ]
    for key, is_valid in _META_CHECKS.items():
        if meta.get(key) is not None and not is_valid(meta[key]):
            raise InputError(
                f"'meta' has {key} = {str(meta[key])[:40]}; see docs/formats.md for its values"
            )
    return meta
