"""What ImageJ's description of a TIFF says of its pages and its values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import InputError
from ...sensing.picture import Picture

THREE_CHANNELS = (
    "its three channels are not marked as red, green and blue, and are read as grey planes; if "
    "they are colours, save it as RGB"
)
_STRAIGHT_LINE = 0  # among its calibration functions


def _calibrated(picture: Picture, description: Mapping[str, Any]) -> Picture:
    """It stores signed 16-bit values as unsigned ones, with a calibration that undoes that."""
    if "cf" not in description or picture.value_range is None:
        return picture
    if description["cf"] != _STRAIGHT_LINE:
        return picture.warn("its curved calibration was not applied; in ImageJ, make it 32-bit")
    stored = picture.planes * (2**picture.bit_depth - 1)
    values = float(description.get("c0", 0)) + float(description.get("c1", 1)) * stored
    if (description.get("c0"), description.get("c1")) == (-32768, 1):
        lowest = min(float(values.min()) / 32767, -1.0) if values.min() < 0 else 0.0
        return replace(picture, planes=values / 32767, bit_depth=15, value_range=(lowest, 1.0))
    return replace(picture, planes=values, value_range=None)


def _in_colour(picture: Picture, description: Mapping[str, Any]) -> Picture:
    """Three channels, each with the table of colours in which it is shown."""
    tables = description.get("LUTs", np.eye(3)[:, :, None])
    shown = np.array([np.asarray(table)[:, -1] > 0 for table in tables])
    is_rgb = shown.shape == (3, 3) and (shown.sum(axis=0) == 1).all() and shown.sum(axis=1).all()
    if is_rgb and description.get("mode") in ("composite", "color"):
        return replace(picture, planes=picture.planes[shown.argmax(axis=0)], kind="rgb")
    return picture.warn(THREE_CHANNELS)


def as_described(picture: Picture, description: Mapping[str, Any]) -> Picture:
    picture = _calibrated(picture, description)
    if picture.kind != "frames":
        return picture
    sides = {name: description.get(name, 1) for name in ("frames", "slices", "channels")}
    if len(axes := [f"{side} {name}" for name, side in sides.items() if side != 1]) > 1:
        raise InputError(
            f"it is a hyperstack of {' by '.join(axes)}; in ImageJ, split it into plain stacks"
        )
    return _in_colour(picture, description) if sides["channels"] == 3 else picture
