"""Reads pictures by their content, whatever their suffix, and keeps every bit."""

from __future__ import annotations

import logging
import re
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from ..errors import InputError
from ..sensing.operator import Array
from ..sensing.picture import Picture, check_size, split_axes
from .numpy_files import NPY_MAGIC, ZIP_MAGIC, Npz, read_array, read_header
from .sources import decoding, opened, peek, split_variable
from .variables import choose_name

_TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# Others, such as EPS, would start outside programs or lose bits in silence.
_PILLOW_FORMATS = ("PNG", "JPEG", "BMP", "PPM", "WEBP", "GIF", "TIFF")
_ORIENTATION = 274
_GAP = rb"(?:\s|#[^\r\n]*[\r\n])+"
_NETPBM = re.compile(rb"P([2356])" + (_GAP + rb"(\d{1,9})") * 3 + rb"\s")
_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB = 0, 1, 2  # TIFF's photometric interpretations


def read_picture(name: str) -> Picture:
    path, variable = split_variable(name)
    with opened(path) as stream:
        return parse_picture(stream, variable)


def parse_picture(stream: BinaryIO, variable: str | None = None) -> Picture:
    head = peek(stream, 4096)
    if head.startswith(ZIP_MAGIC):
        npz = Npz(stream)
        if variable is None and {"y", "shape"} <= set(npz.names):
            raise InputError(
                "this is an archive of measurements, not a picture; `scampi reconstruct` reads it"
            )
        shapes = {name: npz.header(name).shape for name in npz.names}
        chosen = choose_name(shapes, variable, lambda shape: len(shape) in (2, 3))
        check_size(*split_axes(shapes[chosen]))
        return Picture.from_array(npz.read(chosen))
    if variable is not None:
        raise InputError(f"only an NPZ file has variables; drop ':{variable}'")
    if head.startswith(NPY_MAGIC):
        check_size(*split_axes(read_header(stream).shape))
        return Picture.from_array(read_array(stream))
    with decoding("picture"):
        if header := _NETPBM.match(head):
            return _read_netpbm(stream, header)
        return _read_tiff(stream) if head.startswith(_TIFF_MAGIC) else _read_with_pillow(stream)


def _read_netpbm(stream: BinaryIO, header: re.Match[bytes]) -> Picture:
    """Pillow would round these to 8 or 16 bits."""
    kind, width, height, white = map(int, header.groups())
    channels = 3 if kind in (3, 6) else 1
    check_size(channels, height, width)
    stream.seek(header.end())
    if kind in (2, 3):
        samples = np.array(re.sub(rb"#.*", b"", stream.read()).split(), np.uint16)
    else:
        dtype = np.dtype(">u2" if white > 255 else "u1")
        samples = np.frombuffer(stream.read(height * width * channels * dtype.itemsize), dtype)
    if samples.size != height * width * channels or not 0 < white < 65536 or samples.max() > white:
        raise ValueError("its pixels do not fit its header")
    return Picture.from_samples(samples.reshape(height, width, channels), white)


def _upright(picture: Picture, orientation: object) -> Picture:
    """Apply an EXIF orientation."""
    planes = picture.planes.swapaxes(1, 2) if orientation in (5, 6, 7, 8) else picture.planes
    planes = planes[:, ::-1] if orientation in (3, 4, 7, 8) else planes
    planes = planes[:, :, ::-1] if orientation in (2, 3, 6, 7) else planes
    return replace(picture, planes=np.ascontiguousarray(planes))


def _first_of(picture: Picture, pages: int) -> Picture:
    return picture.warn(f"only the first of its {pages} pages was read") if pages > 1 else picture


def _read_tiff(stream: BinaryIO) -> Picture:
    import tifffile

    logging.getLogger("tifffile").setLevel(logging.CRITICAL)
    with tifffile.TiffFile(stream, name="picture") as tiff:
        page = tiff.pages.first
        pages = [one.aspage() for one in tiff.pages if not one.aspage().is_reduced] or [page]
        page = pages[0]
        check_size(page.samplesperpixel, page.imagelength, page.imagewidth)
        colours = 3 if page.photometric == _RGB else 1
        if page.photometric not in (_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB):
            return _read_with_pillow(stream)
        alike = all((one.shape, one.dtype) == (page.shape, page.dtype) for one in pages)
        frames = len(pages) > 1 and alike and page.ndim == 2
        if frames:
            check_size(len(pages), page.imagelength, page.imagewidth)
        try:
            samples = np.stack([one.asarray() for one in pages]) if frames else page.asarray()
        except Exception as error:
            if "imagecodecs" not in str(error):
                raise
            return _read_compressed_tiff(stream, page, frames)
        if page.axes == "SYX":
            samples = np.moveaxis(samples, 0, -1)
        has_alpha = tuple(page.extrasamples) in ((1,), (2,))
        if not frames and samples.ndim == 3 and samples.shape[2] != colours + has_alpha:
            if samples.shape[2] not in (3, 4):
                raise InputError(f"it has {samples.shape[2]} channels; save it as grey or RGB")
            samples = samples[..., :3]
        white = 2**page.bitspersample - 1 if samples.dtype.kind == "u" else None
        picture = Picture.from_samples(samples, white, frames, tuple(page.extrasamples) == (1,))
        if page.photometric == _WHITE_IS_ZERO:
            picture = replace(picture, planes=1 - picture.planes)
        picture = _upright(picture, page.tags.valueof(_ORIENTATION))
        return picture if frames else _first_of(picture, len(pages))


def _read_compressed_tiff(stream: BinaryIO, page: Any, frames: bool) -> Picture:
    """tifffile leaves LZW, JPEG and fax to a large optional package. Pillow reads most such."""
    bits, unsigned, grey = page.bitspersample, page.sampleformat == 1, page.samplesperpixel == 1
    plain = unsigned and (bits <= 8 or (bits == 16 and page.planarconfig == 1))
    if not (plain or (grey and bits == 32 and page.sampleformat == 3)):
        raise InputError(
            "this TIFF's compression needs `pip install imagecodecs`; or save it with Deflate"
        )
    count = len(page.parent.pages) if frames else 1
    pictures = [_read_with_pillow(stream, index if frames else None) for index in range(count)]
    planes = np.concatenate([picture.planes for picture in pictures])
    if page.photometric == _WHITE_IS_ZERO and bits > 8:  # Pillow inverts only the shallow ones
        planes = 1 - planes
    return replace(pictures[0], planes=planes, kind="frames" if frames else pictures[0].kind)


def _open_with_pillow(stream: BinaryIO) -> Any:
    from PIL import Image, UnidentifiedImageError

    stream.seek(0)
    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None  # ours applies instead
    try:
        image = Image.open(stream, formats=_PILLOW_FORMATS)
    except UnidentifiedImageError:
        raise InputError(
            "this is not a picture that can be read; save it as PNG, JPEG, TIFF, BMP, PGM, "
            "WebP or NPY"
        ) from None
    finally:
        Image.MAX_IMAGE_PIXELS = limit
    check_size(len(image.getbands()), image.height, image.width)
    return image


def _raw_mode(image: Any) -> str:
    arguments = image.tile[0][3] if image.tile else ""
    return str(arguments[0] if isinstance(arguments, tuple) else arguments)


def _deep_samples(stream: BinaryIO, raw_mode: str) -> Array:
    """16-bit colour. Pillow keeps one byte of each sample, so it is asked for each byte in turn."""

    def decoded(mode: str) -> Array:
        image = _open_with_pillow(stream)
        image.tile = [
            tile._replace(args=(mode, *tile.args[1:]) if isinstance(tile.args, tuple) else mode)
            for tile in image.tile
        ]
        return np.asarray(image).astype(np.uint16)

    if raw_mode == "LA;16B":
        raw = decoded("RGBA")
        return raw[..., 0::2] << 8 | raw[..., 1::2]
    other_byte = raw_mode[:-1] + ("L" if raw_mode.endswith("B") else "B")
    return decoded(raw_mode) << 8 | decoded(other_byte)


def _read_with_pillow(stream: BinaryIO, page: int | None = None) -> Picture:
    image = _open_with_pillow(stream)
    pages = 1 if page is not None or image.format == "MPO" else getattr(image, "n_frames", 1)
    image.seek(page or 0)
    raw_mode, key = _raw_mode(image), image.info.get("transparency")
    if re.fullmatch(r"(RGB[AX]?|LA);16[BLN]", raw_mode):
        samples = _deep_samples(stream, raw_mode)
    elif image.mode in ("P", "PA"):
        samples, key = np.asarray(image.convert("RGBA")), None
        if (samples[..., :1] == samples[..., 1:3]).all():
            samples = samples[..., 2:]
    elif image.mode in ("1", "L", "LA", "RGB", "RGBA", "F") or image.mode.startswith("I"):
        samples = np.asarray(image)
        samples = samples.astype(np.uint16) if image.mode == "I" else samples
    else:
        samples = np.asarray(image.convert("RGB"))
    if key is not None:  # one colour is the transparent one
        samples = np.atleast_3d(
            samples.astype(np.uint8) * 255 if samples.dtype == bool else samples
        )
        key = np.multiply(key, {"L;2": 85, "L;4": 17}.get(raw_mode, 1))
        opaque = (samples != key).any(axis=2) * np.iinfo(samples.dtype).max
        samples = np.dstack([samples, opaque.astype(samples.dtype)])
    # Pillow turns a TIFF upright as it loads it.
    orientation = None if image.format == "TIFF" else image.getexif().get(_ORIENTATION)
    return _first_of(_upright(Picture.from_samples(samples), orientation), pages)
