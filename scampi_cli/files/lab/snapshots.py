"""A snapshot camera's pictures and masks, as `import --masks` takes them."""

from __future__ import annotations

import itertools
import math

import numpy as np

from ... import limits
from ...errors import InputError
from ...sensing.measurements import Measurements
from ...sensing.noise import photons
from ...sensing.noise.model import Noise
from ...sensing.operators.base import Array
from ...sensing.operators.own import densified
from ...sensing.operators.snapshot import SnapshotOperator
from ...sensing.picture import from_a_sensor
from ..notices import notice
from ..pictures.reader import is_picture, read_picture
from .base import Hints, Variable
from .import_options import ImportOptions
from .readers import Wanted
from .readings import Source, found_in
from .shown import naming
from .table import Table


def _check_size(variable: Variable) -> None:
    limits.check_memory(20 * math.prod(variable.shape), "this stack", "split it")


def read_stacks(source: Source, decimal: str | None = None) -> list[Array]:
    """The ways to see it as (K, H, W): one, or two where the axis of the planes is open.

    Whole numbers keep their values.
    """
    if isinstance(source, str) and is_picture(source):
        with from_a_sensor():
            picture = read_picture(source, True)
        for warning in picture.warnings:
            notice(f"{source}: {warning}")
        is_grey = picture.kind != "rgb" or (picture.planes == picture.planes[0]).all()
        if not is_grey:
            raise InputError(f"{source}: it is in colour; give grey pictures, or one channel")
        planes = picture.planes[:1] if picture.kind == "rgb" else picture.planes
        return [np.rint(planes * picture.white) if picture.value_range else planes]
    wanted = Wanted(lambda sides: len(sides) in (2, 3) and sorted(sides)[-2] > 1, _check_size)
    with found_in(source, Hints(decimal, has_columns=True, is_grid=True), wanted) as found:
        contents = found.contents.values if isinstance(found.contents, Table) else found.contents
        values = np.asarray(densified(contents))
        if values.dtype.kind not in "biuf" or values.ndim not in (2, 3) or not values.size:
            raise InputError(
                f"its values are {values.dtype} of shape {values.shape}; give one picture or a "
                "stack of them, in real numbers"
            )
    if values.ndim == 2:
        return [values[None]]
    last = np.moveaxis(values, -1, 0)
    is_cube = len(set(values.shape)) == 1
    return [last] if found.is_column_major and is_cube else [values, last]


def _sides(stacks: list[Array]) -> str:
    return "x".join(map(str, stacks[0].shape[len(stacks[0]) == 1 == len(stacks) :]))


def _paired(pictures: list[Array], masks: list[Array], step: int) -> tuple[Array, Array]:
    """The one way to see both in which they fit."""
    pairs = [
        (picture, own)
        for picture, own in itertools.product(pictures, masks)
        if picture.shape[1] == own.shape[1]
        and (
            len(own) == 1 and picture.shape[2] >= own.shape[2]
            if step
            else picture.shape[2] == own.shape[2]
        )
    ]
    sizes = f"the readings are {_sides(pictures)} and the masks {_sides(masks)}"
    if len(pairs) > 1:
        raise InputError(
            f"{sizes}, so planes could lie along the first axis or the last; save the stack as the "
            "pages of a TIFF"
        )
    if not pairs and step:
        raise InputError(
            f"{sizes}; --dispersion takes one mask, as high as the picture and no wider"
        )
    if not pairs:
        raise InputError(
            f"{sizes}; each mask must be of the picture's size, or else give --dispersion with one "
            "mask"
        )
    if step and (spare := pairs[0][0].shape[2] - pairs[0][1].shape[2]) % step:
        raise InputError(
            f"{sizes}, and a step of {step} does not divide the {spare} columns between their "
            "widths; check --dispersion, and how both were cropped"
        )
    return pairs[0]


def _dark_of(options: ImportOptions, shape: tuple[int, ...]) -> Array | float:
    if not isinstance(options.dark, str | np.ndarray):
        return options.dark or 0.0
    ways = read_stacks(options.dark, options.mark)
    frames = next((one for one in ways if one.shape[1:] == shape), None)
    return float(np.nanmean(ways[0])) if frames is None else frames.mean(axis=0)


def read_snapshots(source: Source, options: ImportOptions) -> tuple[Measurements, str, list[str]]:
    """The measurements, what was understood, and any warnings."""
    assert options.masks is not None
    step, ways = options.dispersion or 0, read_stacks(options.masks, options.mark)
    stacks = read_stacks(source, options.mark)
    with naming(source):
        pictures, masks = _paired(stacks, ways, step)
        is_measured = np.isfinite(pictures).all(axis=0)
        if not is_measured.any():
            raise InputError("every pixel is NaN, so nothing was measured; check the file")
        if options.counts and np.nanmin(pictures) < 0:
            raise InputError("it has negative values, which are no photon counts; drop --counts")
    depth = 1 + (pictures.shape[2] - masks.shape[2]) // step if step else len(masks)
    places = None if is_measured.all() else np.flatnonzero(is_measured).astype(np.int32)
    with naming(options.masks):
        operator = SnapshotOperator.checked(_compact(masks), depth, step, places)
    y = (pictures - _dark_of(options, is_measured.shape))[:, is_measured] * (
        1.0 - 2 * options.invert
    )
    noise = Noise(options.noise_variance)
    if options.counts:
        expected = [photons.expected_under_blur(one.astype(np.float64)) for one in pictures]
        noise = photons.pooled(np.array(expected)[:, is_measured])
    meta = {"patterns": options.family, "planes": options.planes or ("bands" if step else "frames")}
    made = Measurements(y, operator, noise.variance, None, meta, noise.weights)
    steps = [
        f"{len(y)} snapshot{'s' * (len(y) > 1)} of " + "{}x{}".format(*is_measured.shape),
        f"{np.count_nonzero(~is_measured)} pixels not measured" * (not is_measured.all()),
    ]
    return made, ", ".join(filter(None, steps)), list(filter(None, [operator.mismatch(y[0])]))


def _compact(masks: Array) -> Array:
    """Masks of 0 and 1 are often saved as doubles."""
    return masks.astype(np.uint8) if np.isin(masks, (0, 1)).all() else masks
