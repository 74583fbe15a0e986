"""The NPZ archive of measurements. docs/formats.md is its specification."""

from __future__ import annotations

import json
import math
from typing import Any, BinaryIO

import numpy as np

from .. import limits
from ..errors import InputError
from ..sensing.encoding import is_encoding
from ..sensing.measurements import PLANE_KINDS, Measurements
from ..sensing.noise.model import Noise
from ..sensing.operators.base import Array, Operator
from ..sensing.operators.complex_scene import OfComplexScene
from ..sensing.operators.families import OPERATORS
from ..sensing.operators.stored import Stored
from ..sensing.showing import PAIRINGS
from .numpy_files import ZIP_MAGIC, Npz
from .sources import opened, peek

NEWEST_VERSION = 4
_LARGEST_WEIGHT = 1e12  # float32 must still hold its square
_LONGEST_META = 1 << 24


def _bare_weights(measurements: Measurements) -> Array | None:
    """Where the readings' variances are known only in proportion to each other."""
    return None if measurements.noise_variance else measurements._weights


def format_version(measurements: Measurements) -> int:
    """The oldest that can hold them."""
    if measurements._is_complex or _bare_weights(measurements) is not None:
        return 4
    is_plain = measurements._weights is None and measurements._shown is None
    return max(measurements._operator.format_version, 1 if is_plain else 2)


def write_archive(measurements: Measurements, file: BinaryIO) -> None:
    operator, version = measurements._operator, format_version(measurements)
    variance: Array | float | None = measurements.noise_variance
    if measurements._weights is not None and variance:
        with np.errstate(divide="ignore", invalid="ignore"):
            variance = np.where(measurements._weights > 0, variance / measurements._weights, np.inf)
    arrays: dict[str, Any] = {
        "format_version": version,
        "operator": operator.kind if version > 1 else None,
        "y": measurements.y,
        "shape": operator.shape,
        **operator.arrays(),
        "noise_variance": variance,
        "weights": _bare_weights(measurements),
        "value_range": measurements._finite_range,
        # Version 1 has no infinite ends in its range, and passes over keys that it does not know.
        "open_range": None if measurements._finite_range else measurements.value_range,
        "pair_sums": measurements._pair_sums,
        "shown": measurements._shown,
        "meta": json.dumps(_stored_meta(measurements)),
    }
    np.savez(file, **{key: value for key, value in arrays.items() if value is not None})


def _stored_meta(measurements: Measurements) -> dict[str, Any]:
    """Version 1 knows only frames and colours, so bands are frames with a note."""
    meta = dict(measurements.meta)
    return meta | {"planes": "frames", "bands": True} if meta.get("planes") == "bands" else meta


def read_archive(name: str) -> Measurements:
    with opened(name) as stream:
        return parse_archive(stream)


def parse_archive(stream: BinaryIO) -> Measurements:
    if peek(stream, 2) != ZIP_MAGIC:
        raise InputError(
            "this is not an NPZ archive; make one with `scampi measure` or `scampi import`"
        )
    stored = Stored(Npz(stream))
    version = stored.number("format_version") if "format_version" in stored else 1
    if not 1 <= version <= NEWEST_VERSION:
        raise InputError(
            f"it has format version {version}, and this program reads up to version "
            f"{NEWEST_VERSION}; upgrade Scampi"
        )
    for key in ("y", "shape"):
        if key not in stored:
            raise InputError(
                f"it has no '{key}', so it is no Scampi archive; "
                "for raw readings use `scampi import`"
            )
    kind = _kind_of(stored, version)
    height, width = map(int, stored.whole("shape", 2))
    limits.check_shape(height, width)
    y_shape = stored.header("y").shape
    if len(y_shape) not in (1, 2) or 0 in y_shape:
        raise InputError(f"'y' has shape {y_shape}; it must be (M,) or (K, M), and not empty")
    planes = math.prod(y_shape[:-1])
    shown = _shown(stored, y_shape) if version > 1 and "shown" in stored else None
    operator = kind.load(
        stored, (height, width), y_shape[-1] if shown is None else int(shown.max()) + 1
    )
    limits.check_planes(planes)
    y, meta = stored.finite("y"), _meta(stored)
    if meta.get("planes") == "rgb" and planes * operator.planes not in (1, 3):
        raise InputError(f"'meta' says rgb, but 'y' has {planes} planes; set planes to 'frames'")
    if meta.get("planes") == "complex" and planes * operator.planes == 1 and y.size % 2 == 0:
        operator = OfComplexScene(operator)
    if (
        meta.get("planes") == "complex" or operator.has_complex_scene
    ) and planes * operator.planes != 2:
        raise InputError(f"'y' has shape {y_shape}, and is no complex scene's; see docs/formats.md")
    noise, value_range = _noise(stored, version, y), None
    for key in ("open_range", "value_range"):
        if key in stored:
            low, high = map(float, stored.real(key, 2).ravel())
            value_range = low, high
    sums = None
    if "pair_sums" in stored:
        sums = stored.finite("pair_sums", y.size).astype(np.float64).reshape(y.shape)
    return Measurements(y, operator, noise.variance, value_range, meta, noise.weights, sums, shown)


def _shown(stored: Stored, y_shape: tuple[int, ...]) -> Array:
    if len(y_shape) != 2 or stored.header("shown").shape != y_shape:
        raise InputError("'shown' must have the shape of 'y', with a row for each frame")
    shown = stored.whole("shown").reshape(y_shape)
    if (
        shown.min() < 0
        or shown.max() >= limits.TRANSFORM_LENGTH
        or (np.diff(np.sort(shown)) == 0).any()
    ):
        raise InputError("'shown' must count the patterns from 0, and name none twice in a frame")
    return shown.astype(np.int32)


def _kind_of(stored: Stored, version: int) -> type[Operator]:
    if version == 1:
        kinds = [kind for kind in OPERATORS if kind.key and kind.key in stored]
        if len(kinds) != 1:
            raise InputError("it must hold either 'rows' or 'matrix'; see docs/formats.md")
        return kinds[0]
    by_name, name = {name: kind for kind in OPERATORS for name in kind.names}, None
    if (
        "operator" in stored
        and stored.size("operator") == 1
        and stored.header("operator").dtype.kind in "US"
    ):
        name = stored.read("operator").astype(str).item()
    if name not in by_name:
        raise InputError(
            f"format version {version} needs 'operator', one of {', '.join(by_name)}; see "
            "docs/formats.md"
        )
    return by_name[name]


def _noise(stored: Stored, version: int, y: Array) -> Noise:
    """Its weights are shaped as `y`."""
    weights = None
    if version > 3 and "weights" in stored:
        weights = stored.finite("weights", y.size).astype(np.float64).reshape(y.shape)
        if weights.min() < 0 or weights.max() > _LARGEST_WEIGHT or not weights.any(axis=-1).all():
            raise InputError("'weights' must be 0 or more, and about 1 for a usual reading")
    if "noise_variance" not in stored:
        return Noise(None, weights)
    if version == 1 or stored.size("noise_variance") == 1:
        return Noise(float(stored.finite("noise_variance", 1).item()), weights)
    if stored.header("noise_variance").shape not in (y.shape, y.shape[-1:]):
        raise InputError("'noise_variance' must be one number, or have the shape of 'y'")
    variances = np.broadcast_to(stored.real("noise_variance").astype(np.float64), y.shape)
    if not (variances > 0).all() or not np.isfinite(variances).any(axis=-1).all():
        raise InputError("each of 'noise_variance' must be above 0; infinity leaves a reading out")
    typical = float(np.median(variances[np.isfinite(variances)]))
    return Noise(typical, np.minimum(typical / variances, _LARGEST_WEIGHT))


def _is_size(value: object) -> bool:
    return type(value) is int and 0 < value <= limits.PIXELS


_META_CHECKS = {
    "planes": lambda value: value in (*PLANE_KINDS, "complex"),
    "pairing": lambda value: value in PAIRINGS,
    "bit_depth": _is_size,
    "encoding": is_encoding,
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
    if meta.get("bands") is True:
        del meta["bands"]
        meta["planes"] = "bands"
    return meta
