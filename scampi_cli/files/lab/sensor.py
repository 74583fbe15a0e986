"""A sensor's picture, and that of one point of light, as `import --psf` and `--bayer` take them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ... import limits
from ...errors import InputError
from ...sensing import psf as psfs
from ...sensing.clipping import clipping_level
from ...sensing.encoding import Encoding, checked_encoding, to_light
from ...sensing.measurements import Measurements
from ...sensing.noise import photons
from ...sensing.noise.model import Noise
from ...sensing.operators.base import Array, Operator, Shape
from ...sensing.operators.bayer import BayerOperator
from ...sensing.operators.convolution import ConvolutionOperator, check_passes_light
from ...sensing.picture import Picture
from ..notices import notice
from .import_options import ImportOptions
from .photographs import in_colour, like_photograph, mosaic_of, read_planes
from .readings import Source
from .shown import naming

_LOWEST = 0.01  # the quantile of the readings that must not lie below a dark level
_BY_NOISE = 0.85  # of that level


def _as_counts(picture: Picture) -> Picture:
    """Whole numbers keep their values."""
    if np.nanmin(picture.planes) < 0:
        raise InputError("it has negative values, which are no photon counts; drop --counts")
    return replace(picture, planes=picture.planes * picture.white, value_range=None)


@dataclass(frozen=True, eq=False)
class Psf:
    planes: Array
    """Less `dark`."""
    dark: Array
    """For each plane, in the file's own values."""
    warnings: list[str]

    @property
    def array(self) -> Array:
        return self.planes[0] if len(self.planes) == 1 else self.planes

    def in_words(self) -> str:
        return ", ".join(f"{level:.4g}" for level in self.dark)


def read_psf(
    source: Source,
    decimal: str | None = None,
    photograph: Picture | None = None,
    encoding: Encoding = "linear",
) -> Psf:
    """The point is turned and decoded as its `photograph` is."""
    picture = read_planes(source, decimal, lambda sides: limits.check_psf(sides, (1, 1)))
    picture = in_colour(like_photograph(picture, source, photograph, encoding))
    planes = picture.planes[:1] if (picture.planes == picture.planes[0]).all() else picture.planes
    with naming(source):
        check_passes_light(planes[0] if len(planes) == 1 else planes)
    levels, warnings = np.array(list(map(psfs.dark_level, planes))), list(picture.warnings)
    if any(map(psfs.is_saturated, planes)):
        warnings.append(
            "the point-spread function seems saturated, which blurs the picture; measure it again "
            "with less light"
        )
    return Psf(
        psfs.without_empty_ground(planes - levels[:, None, None]),
        levels * picture.white,
        warnings,
    )


def _reduction(sensor: Shape, shape: Shape | None) -> int:
    factor = sensor[0] // shape[0] if shape and min(shape) > 0 else 1
    if shape and (factor * shape[0], factor * shape[1]) != sensor:
        raise InputError(
            "it is {}x{}, which is no whole multiple of {}x{}; check --shape, or drop it".format(
                *sensor, *shape
            )
        )
    return factor


def _block_means(planes: Array, factor: int) -> Array:
    """A picture that the blocks do not fill is first padded about its centre."""
    if factor == 1:
        return planes
    widths = []
    for side in planes.shape[1:]:
        spare = -side % factor
        centre = (side + spare) // factor // 2 * factor + factor // 2
        before = min(max(centre - side // 2, 0), spare)
        widths.append((before, spare - before))
    planes = np.pad(planes, [(0, 0), *widths])
    return planes.reshape(len(planes), planes.shape[1] // factor, factor, -1, factor).mean((2, 4))


def _dark_of(options: ImportOptions, picture: Picture, psf: Psf | None) -> Array:
    """In the picture's units. The function's own level holds if no reading lies below it."""
    white, dark = picture.white, options.dark
    if isinstance(dark, str | np.ndarray):
        frame = read_planes(dark, options.mark)
        frame = like_photograph(frame, dark, picture, options.encoding or "linear")
        for warning in frame.warnings:
            notice(f"the dark frame: {warning}")
        levels = frame.planes * frame.white / white
        return (
            levels
            if levels.shape == picture.planes.shape
            else np.nanmean(levels, (1, 2), keepdims=True)[: len(picture.planes)]
        )
    if dark is not None or psf is None:
        return to_light(np.full((1, 1, 1), (dark or 0.0) / white), options.encoding or "linear")
    levels, lowest = psf.dark / white, np.nanquantile(picture.planes, _LOWEST, axis=(1, 2))
    levels = levels if len(levels) <= len(lowest) else levels.mean(keepdims=True)
    return (levels * (lowest > _BY_NOISE * levels).all())[:, None, None]


def _less_dark(planes: Array, dark: Array) -> Array:
    """Clipped pixels stay at one top value, by which the solver knows them."""
    if not dark.any():
        return planes
    light = planes - dark
    light[planes >= clipping_level(planes[~np.isnan(planes)])] = np.nanmax(light)
    return light


def _as_mosaic(picture: Picture) -> Picture:
    """Some programs save a grey picture as three equal planes."""
    if not all(np.array_equal(one, picture.planes[0], equal_nan=True) for one in picture.planes):
        raise InputError("it is RGB, and a mosaic is grey; give the raw picture, or drop --bayer")
    return replace(picture, planes=picture.planes[:1], kind="gray")


def read_sensor(source: Source, options: ImportOptions) -> tuple[Measurements, str, list[str]]:
    """The measurements, what was understood, and any warnings."""
    picture, encoding = (
        read_planes(source, options.mark),
        checked_encoding(options.encoding or "linear"),
    )
    options = replace(options, bayer=mosaic_of(picture, options.bayer))
    options.check_complete()
    psf = None if options.psf is None else read_psf(options.psf, options.mark, picture, encoding)
    if picture.encoding and options.encoding is None:
        picture = picture.warn(
            f"its file declares {picture.encoding}, but its values were taken as linear; give "
            "--encoding srgb or its gamma, or --encoding linear if they are"
        )
    picture = replace(picture, planes=to_light(picture.planes, encoding))
    with naming(source):
        if options.bayer:
            picture = _as_mosaic(picture)
        if options.counts:
            picture = _as_counts(picture)
        if np.isnan(picture.planes).any(axis=0).all():
            raise InputError("every pixel is NaN, so nothing was measured; check the file")
        if psf and not options.bayer and len(psf.planes) > len(picture.planes):
            raise InputError(
                "it is grey, and the point-spread function is RGB; make both grey or both RGB"
            )
        factor, dark = _reduction(picture.shape, options.shape), _dark_of(options, picture, psf)
        planes = _less_dark(picture.planes, dark)
        planes = _block_means(-planes if options.invert else planes, factor)
        is_measured = ~np.isnan(planes).any(axis=0)
        if not is_measured.any():
            raise InputError("every block has a NaN pixel; give a larger --shape")
        shape = planes.shape[1], planes.shape[2]
        blur = replace(psf, planes=_block_means(psf.planes, factor)).array if psf else None
        places = None if is_measured.all() else np.flatnonzero(is_measured).astype(np.int32)
        operator: Operator
        if options.bayer:
            operator = BayerOperator.checked(shape, options.bayer, blur, places)
        else:
            assert blur is not None
            operator = ConvolutionOperator.checked(shape, blur, places)
        y, unit = planes[:, is_measured], picture.white * factor
        noise = Noise(options.noise_variance and options.noise_variance / unit**2)
        if options.counts:
            counts = _block_means(picture.planes, factor) * factor**2
            expected = np.array(list(map(photons.expected_under_blur, counts)))
            noise = photons.pooled(expected[:, is_measured] / factor**4)
        weights = None if noise.weights is None else noise.weights.squeeze()
        meta: dict[str, object] = {"patterns": options.family}
        meta |= {} if encoding == "linear" else {"encoding": encoding}
        meta |= {"bit_depth": picture.bit_depth} if picture.value_range else {}
        made = Measurements(
            y[0] if len(y) == 1 else y, operator, noise.variance, None, meta, weights
        )
    steps = [
        "a {}x{} sensor".format(*picture.shape),
        "turned upright" * ((picture.orientation or 1) > 1),
        f"decoded from {'sRGB' if encoding == 'srgb' else f'a gamma of {encoding}'}"
        * (encoding != "linear"),
        f"reduced {factor} times" * (factor > 1),
        f"{np.count_nonzero(~is_measured)} pixels not measured" * (not is_measured.all()),
        f"less a dark level of {dark.mean() * picture.white:.4g}" * bool(dark.any()),
    ]
    if psf and psf.dark.any():
        steps.append(f"a dark level of {psf.in_words()} removed from the function")
    return made, ", ".join(filter(None, steps)), [*picture.warnings, *(psf.warnings if psf else ())]
