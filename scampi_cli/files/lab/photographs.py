"""Reads the pictures that one sensor took, and brings them into one frame of reference."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...errors import InputError
from ...sensing.encoding import Encoding, to_light
from ...sensing.operators.base import Shape
from ...sensing.operators.own import densified
from ...sensing.picture import Picture, check_size, from_a_sensor, oriented, split_axes
from ..notices import collecting
from ..pictures.reader import is_picture, read_picture
from ..variables import is_table_or_stack
from .base import Hints, Variable
from .readers import Wanted
from .readings import Source, found_in
from .shown import naming
from .table import Table


def _check_size(variable: Variable) -> None:
    if is_table_or_stack(variable.shape):
        check_size(*split_axes(variable.shape))


def read_planes(
    source: Source, decimal: str | None = None, check: Callable[[Shape], None] | None = None
) -> Picture:
    """From a picture or a table, with NaN where nothing was measured."""
    with from_a_sensor(check):
        if isinstance(source, str) and is_picture(source):
            picture = read_picture(source, takes_mosaic=True)
        else:
            hints = Hints(decimal, has_columns=True, is_grid=True)
            wanted = Wanted(is_table_or_stack, _check_size)
            with collecting() as said, found_in(source, hints, wanted) as found:
                contents = found.contents
                values = contents.values if isinstance(contents, Table) else contents
                picture = Picture.from_array(np.asarray(densified(values)))
            picture = replace(picture, warnings=(*picture.warnings, *said))
    if picture.kind == "frames":
        with naming(source):
            cause = f" ({picture.warnings[0]})" if picture.warnings else ""
            raise InputError(f"it holds several pictures{cause}; give one, grey or RGB")
    return picture


def mosaic_of(picture: Picture, given: str | None) -> str | None:
    """The filters of the upright picture. Those that are given or declared are as it was stored."""
    if (name := given or picture.mosaic) is None or (picture.orientation or 1) == 1:
        return name
    sides = picture.shape[::-1] if (picture.orientation or 1) > 4 else picture.shape
    # Turning it brings another corner first, whose filters depend only on whether a side is odd.
    rows, columns = np.indices([2 + side % 2 for side in sides]) % 2
    corner = oriented((2 * rows + columns)[None], picture.orientation)[0, :2, :2]
    return "".join(name[at] for at in corner.ravel())


def like_photograph(
    picture: Picture, source: Source, photograph: Picture | None, encoding: Encoding
) -> Picture:
    """A point or a dark frame. One sensor took both, however the camera thought it was held.

    An array is taken to be light already, and to lie as the upright photograph does.
    """
    if photograph is None:
        return picture
    wanted, is_array = (
        photograph.orientation or 1,
        not (isinstance(source, str) and is_picture(source)),
    )
    if wanted != (picture.orientation or 1):
        if picture.orientation is None:
            did = "was left as it is" if is_array else "was turned alike"
            picture = picture.warn(
                f"the photograph was turned by its EXIF orientation; the point or dark frame has "
                f"none, and {did}; if that is wrong, save both upright and with no tag"
            )
        if not is_array:
            stored = oriented(picture.planes, picture.orientation, back=True)
            picture = replace(picture, planes=stored).turned(wanted)
    return picture if is_array else replace(picture, planes=to_light(picture.planes, encoding))


def in_colour(point: Picture) -> Picture:
    """A mosaic's three planes, each filled in between its own pixels."""
    if (name := mosaic_of(point, None)) is None:
        return point
    from scipy.ndimage import convolve

    rows, columns = np.indices(point.shape) % 2
    filters, tent = np.array(list(name))[2 * rows + columns], np.outer([1, 2, 1], [1, 2, 1])
    planes = []
    for is_own in (filters == colour for colour in "RGB"):
        sums, weights = (convolve(one * is_own, tent) for one in (point.planes[0], 1.0))
        planes.append(np.where(is_own, point.planes[0], sums / np.maximum(weights, 1)))
    return replace(point, planes=np.array(planes), kind="rgb", mosaic=None)
