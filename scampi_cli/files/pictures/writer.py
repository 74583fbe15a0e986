"""Writes estimates: as floats (NPY, NPZ, TIFF, MAT, CSV, CFL), or on the levels of a PNG or GIF."""

from __future__ import annotations

import functools
import io
import os
import re
from dataclasses import asdict, dataclass, replace
from typing import BinaryIO

import numpy as np

from ...errors import InputError
from ...metrics import bulk_range, real_or_size
from ...sensing.encoding import Encoding, from_light
from ...sensing.measurements import Measurements
from ...sensing.operators.base import Array
from .. import outputs
from ..sources import STREAM

FORMATS = ("png", "tif", "npy", "npz", "mat", "csv", "gif", "cfl")
_HOLD_COMPLEX = ("npy", "npz", "mat")
_DIMMEST, _BRIGHTEST = 0.1, 1.25  # the top of floats whose white is 1, with room for noise
_FRAME_MILLISECONDS, _WIDEST_GIF = 100, 65_535


def format_of(name: str, asked: str | None) -> str:
    suffix = os.path.splitext(name)[1].lower().lstrip(".").replace("tiff", "tif")
    if suffix in FORMATS:
        if asked not in (None, suffix):
            raise InputError(f"{name}: its suffix conflicts with --format {asked}; drop --format")
        return suffix
    if outputs.is_special(name) or (asked and not suffix):
        return asked or "png"
    raise InputError(
        f"{name}: unknown picture format; end it in .png, .tif, .npy, .npz, .mat, .csv, .gif or "
        ".cfl, or in / for a folder"
    )


def file_names(name: str, kind: str, measurements: Measurements) -> list[str]:
    """A PNG holds one picture, so frames get a file each."""
    if kind == "csv" and measurements._picture_planes > 1:
        raise InputError(
            f"{name}: CSV holds one plane, and there are {measurements._picture_planes}; "
            "use npy, tif or mat"
        )
    if kind == "gif" and max(measurements.shape) > _WIDEST_GIF:
        raise InputError(
            f"{name}: a GIF has at most {_WIDEST_GIF:,} pixels on a side; use png, npy or tif"
        )
    if kind == "cfl":
        if outputs.is_special(name):
            raise InputError("CFL is two files, and does not fit a stream; name a file, or use npy")
        return [name, os.path.splitext(name)[0] + ".hdr"]
    frames = 1 if measurements.is_color else measurements._picture_planes
    if kind != "png" or frames == 1 or (outputs.is_special(name) and name != STREAM):
        return [name]
    if name == STREAM:
        raise InputError(f"{frames} frames do not fit one PNG stream; use --format npy, tif or gif")
    stem, suffix = os.path.splitext(name)
    return [f"{stem}_{number}{suffix}" for number in numbering(frames)]


def earlier_frames(name: str, names: list[str]) -> list[str]:
    """Those of a longer run, which would pass for the end of this one."""
    folder, (stem, suffix) = os.path.dirname(name), os.path.splitext(os.path.basename(name))
    present = os.listdir(folder or ".") if names != [name] and os.path.isdir(folder or ".") else []
    alike = re.compile(rf"{re.escape(stem)}_\d{{4,}}{re.escape(suffix)}")
    return sorted(set(filter(alike.fullmatch, present)) - set(map(os.path.basename, names)))


def numbering(count: int) -> list[str]:
    digits = max(4, len(str(count - 1)))
    return [f"{index:0{digits}d}" for index in range(count)]


@dataclass(frozen=True)
class GreyScale:
    """Which values become a PNG's black and white. All frames share it."""

    low: float
    high: float
    bits: int
    mode: str
    encoding: Encoding | None = None
    """The curve of the picture that was imported."""
    balance: tuple[float, ...] | None = None
    """Factors on red, green and blue, which undo the colour of a kernel."""

    @classmethod
    def of(cls, image: Array, measurements: Measurements) -> GreyScale:
        bits = 16 if (measurements.meta.get("bit_depth") or 8) > 8 else 8
        encoding = measurements.meta.get("encoding")
        if ends := measurements._finite_range:
            return cls(*ends, bits, "clipped", encoding)
        gains = measurements._operator.flat_gains
        white = 0.0 if gains is None else _white_of_photograph(measurements)
        if gains is not None and gains.min() > 0 and white > 0:
            balance = tuple((gains / gains.mean()).tolist()) if gains.size > 1 else None
            return cls(0.0, white / float(gains.mean()), bits, "clipped", encoding, balance)
        low, high = bulk_range(image)
        return cls(
            0.0 if encoding or measurements._is_complex else low, high, bits, "stretched", encoding
        )

    def in_report(self) -> dict[str, object]:
        return {name: value for name, value in asdict(self).items() if value is not None}

    def levels(self, image: Array) -> Array:
        levels = image - self.low
        levels *= np.divide(self.balance or 1.0, self.high - self.low or 1.0)
        levels = from_light(np.clip(levels, 0, 1, out=levels), self.encoding or "linear")
        levels *= 2**self.bits - 1
        return np.rint(levels, out=levels).astype(np.uint16 if self.bits == 16 else np.uint8)


def _white_of_photograph(measurements: Measurements) -> float:
    """1 for a file of whole numbers, and for floats that look as if it were; else their top."""
    top = float(measurements.y.max())
    is_scaled = measurements.meta.get("bit_depth") or _DIMMEST < top < _BRIGHTEST
    return 1.0 if is_scaled and top > 0 else top


def _write_png(levels: Array, file: BinaryIO) -> None:
    """Pillow has no 16-bit colour, and takes as long to import as a small picture to solve."""
    import png

    size, bits = levels.shape[1::-1], 8 * levels.itemsize
    writer = png.Writer(*size, greyscale=levels.ndim == 2, bitdepth=bits, compression=3)
    writer.write_packed(file, (row.astype(f">u{levels.itemsize}").tobytes() for row in levels))


def _write_gif(frames: Array, scale: GreyScale, file: BinaryIO) -> None:
    import imageio.v3 as imageio

    levels = list(map(scale.levels, frames))
    file.write(
        imageio.imwrite(
            "<bytes>",
            levels,
            plugin="pillow",
            extension=".gif",
            duration=_FRAME_MILLISECONDS,
            loop=0,
        )
    )


def _write_tiff(image: Array, measurements: Measurements, file: BinaryIO) -> None:
    import tifffile

    # Viewers read float32 but rarely float64, which is kept for values that need it.
    if 1e-30 < float(np.abs(image).max()) < 1e30 or not image.any():
        image = image.astype(np.float32)
    encoded = io.BytesIO()
    if measurements.is_color:
        tifffile.imwrite(encoded, image, photometric="rgb")
    elif image.ndim == 3 and len(image) > 1 and image.dtype == np.float32:
        # With the samples' own axis, lest a width of 1, 3 or 4 be taken for it.
        axes, image = "CYXS" if measurements._plane_kind == "bands" else "TYXS", image[..., None]
        shown = dict(zip(("min", "max"), bulk_range(image[..., 0]), strict=True))
        tifffile.imwrite(encoded, image, imagej=True, metadata={"axes": axes, **shown})
    else:
        tifffile.imwrite(encoded, image, photometric="minisblack")
    file.write(encoded.getbuffer())


def write_npy_header(file: BinaryIO, shape: tuple[int, ...], dtype: np.dtype[np.generic]) -> None:
    """The data follows as plain bytes. np.save would want to seek, which a pipe cannot."""
    header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file, header)


def _write_npy(image: Array, file: BinaryIO) -> None:
    write_npy_header(file, image.shape, image.dtype)
    file.write(image.data.cast("B"))


def _write_mat(image: Array, file: BinaryIO) -> None:
    from scipy.io import savemat

    encoded = io.BytesIO()
    savemat(encoded, {"image": image})
    file.write(encoded.getbuffer())


def _write_cfl(image: Array, file: BinaryIO) -> None:
    file.write(image.astype("<c8").tobytes("F"))


def _write_cfl_header(image: Array, file: BinaryIO) -> None:
    file.write(f"# Dimensions\n{' '.join(map(str, image.shape))}\n".encode())


def _write_csv(image: Array, file: BinaryIO) -> None:
    for row in image.reshape(-1, image.shape[-1]):
        file.write((",".join(map(repr, row.tolist())) + "\n").encode())


def write_error_map(errors: Array, measurements: Measurements, name: str, kind: str) -> None:
    """On a PNG's or a GIF's levels, black is no error and white the largest."""
    meta = {**measurements.meta, "encoding": "linear"}
    scaled = replace(measurements, value_range=(0.0, float(errors.max()) or 1.0), meta=meta)
    write_estimate(errors, scaled, name, kind, make_folders=True)


def write_estimate(
    image: Array, measurements: Measurements, name: str, kind: str, make_folders: bool
) -> GreyScale | None:
    if kind == "cfl":
        writers = (functools.partial(write, image) for write in (_write_cfl, _write_cfl_header))
        names = file_names(name, kind, measurements)
        outputs.write_all(zip(names, writers, strict=True), make_folders)
        return None
    image = image if kind in _HOLD_COMPLEX else real_or_size(image)
    frames = image.reshape(-1, *image.shape[-3 if measurements.is_color else -2 :])
    if kind == "gif":
        scale = replace(GreyScale.of(image, measurements), bits=8)
        outputs.write(name, functools.partial(_write_gif, frames, scale), make_folders)
        return scale
    if kind == "png":
        scale = GreyScale.of(image, measurements)
        writers = (functools.partial(_write_png, scale.levels(frame)) for frame in frames)
        outputs.write_all(
            zip(file_names(name, kind, measurements), writers, strict=False), make_folders
        )
        return scale
    float_writers: dict[str, outputs.Writer] = {
        "npy": functools.partial(_write_npy, image),
        "mat": functools.partial(_write_mat, image),
        "csv": functools.partial(_write_csv, image),
        "npz": lambda file: np.savez(file, image=image),
        "tif": functools.partial(_write_tiff, image, measurements),
    }
    outputs.write(name, float_writers[kind], make_folders)
    return None
