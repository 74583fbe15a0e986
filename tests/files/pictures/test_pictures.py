"""Pictures as people save them."""

import shutil
from pathlib import Path

import numpy as np
import png
import pytest
import tifffile
from PIL import Image, ImageOps
from support import posix_only, sample, scampi

from scampi_cli.files.pictures.reader import read_picture

DEEP = np.random.RandomState(0).randint(0, 65536, (7, 9, 4)).astype(np.uint16)
COLOUR = sample("coffee", (24, 32), "RGB")


def pixels(name):
    return np.moveaxis(read_picture(name).planes, 0, -1).squeeze()


def write_png(array, **options):
    with open("in.png", "wb") as file:
        png.Writer(9, 7, **options).write(file, array.reshape(7, -1).tolist())


@pytest.mark.parametrize("bits", [1, 2, 4, 8, 16])
def test_grey_png_of_any_depth(bits):
    levels = DEEP[..., 0] >> (16 - bits)
    write_png(levels, greyscale=True, bitdepth=bits)
    np.testing.assert_allclose(pixels("in.png"), levels / (2**bits - 1))
    write_png(levels, greyscale=True, bitdepth=bits, transparent=int(levels[0, 0]))
    np.testing.assert_allclose(
        pixels("in.png"), np.where(levels == levels[0, 0], 1, levels / (2**bits - 1))
    )


@pytest.mark.parametrize("channels", [2, 4])
def test_deep_alpha_is_laid_over_white(channels):
    write_png(
        DEEP[..., :channels], greyscale=channels == 2, alpha=True, bitdepth=16, interlace=True
    )
    colour, alpha = DEEP[..., : channels - 1] / 65535, DEEP[..., channels - 1 : channels] / 65535
    np.testing.assert_allclose(pixels("in.png"), (colour * alpha + 1 - alpha).squeeze())
    assert "white" in read_picture("in.png").warnings[0]


def test_deep_colour_keeps_every_bit_there_and_back():
    write_png(DEEP[..., :3], greyscale=False, bitdepth=16)
    scampi("measure", "in.png", "--measurements", "all", "-o", "all.npz")
    scampi("reconstruct", "all.npz", "--method", "direct", "-o", "out.png")
    rows = png.Reader(bytes=Path("out.png").read_bytes()).read()[2]
    np.testing.assert_array_equal(list(rows), DEEP[..., :3].reshape(7, -1))


def test_palettes():
    indices = DEEP[..., 0] % 2
    write_png(indices, palette=[(51, 51, 51), (204, 204, 204)], bitdepth=1)
    np.testing.assert_allclose(pixels("in.png"), 0.2 + 0.6 * indices)
    write_png(indices, palette=[(9, 9, 9, 0), (255, 0, 0, 255)], bitdepth=1)
    np.testing.assert_allclose(pixels("in.png"), np.array([[1, 1, 1], [1, 0, 0]])[indices])


@pytest.mark.parametrize(
    ("name", "mode", "options", "error"),
    [
        ("a.bmp", "RGB", {}, 0),
        ("a.ppm", "RGB", {}, 0),
        ("a.webp", "RGB", {"lossless": True}, 0),
        ("a.tif", "RGB", {"compression": "tiff_lzw"}, 0),
        ("a.tif", "RGBA", {"compression": "packbits"}, 0),
        ("a.tif", "CMYK", {}, 0),
        ("a.jpg", "RGB", {"quality": 100, "subsampling": 0}, 4),
        ("a.jpg", "CMYK", {"quality": 100}, 4),
    ],
)
def test_formats_are_known_by_content(name, mode, options, error):
    Image.fromarray(COLOUR).convert(mode).save(name, **options)
    shutil.move(name, "wrong.PNG")
    np.testing.assert_allclose(255 * pixels("wrong.PNG"), COLOUR, atol=error + 1e-9)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize(
    ("name", "options"), [("a.png", {}), ("a.tif", {}), ("a.tif", {"compression": "tiff_lzw"})]
)
def test_exif_orientation(orientation, name, options):
    image = Image.fromarray(COLOUR)
    image.getexif()[274] = orientation
    image.save(name, exif=image.getexif(), **options)
    np.testing.assert_allclose(255 * pixels(name), np.asarray(ImageOps.exif_transpose(image)))


def test_tiffs_and_deep_netpbm():
    grey = DEEP[..., 0]
    tifffile.imwrite("a.tif", grey, photometric="miniswhite", compression="zlib")
    np.testing.assert_allclose(pixels("a.tif"), 1 - grey / 65535)
    tifffile.imwrite(
        "a.tif", np.moveaxis(DEEP[..., :3], -1, 0), photometric="rgb", planarconfig="separate"
    )
    np.testing.assert_allclose(pixels("a.tif"), DEEP[..., :3] / 65535)
    for array, scale in ((grey, 65535), (grey.astype(np.float32) - 9, 1)):
        Image.fromarray(array).save("a.tif", compression="tiff_lzw")
        np.testing.assert_allclose(pixels("a.tif"), array / scale)
    tifffile.imwrite("a.tif", np.stack([grey, grey // 2]))
    np.testing.assert_allclose(read_picture("a.tif").planes * 65535, [grey, grey // 2])
    Path("a.pgm").write_bytes(b"P5\n# ten bits\n9 7\n1023\n" + (grey >> 6).astype(">u2").tobytes())
    np.testing.assert_allclose(pixels("a.pgm"), (grey >> 6) / 1023)


@posix_only
def test_awkward_names():
    Image.fromarray(COLOUR).save("-é b\x1b[31m.png")
    done = scampi("measure", "-o", "out/", "--", "-é b\x1b[31m.png")
    assert Path("out/-é b\x1b[31m.npz").exists()
    assert "\x1b" not in done.stderr


def test_our_size_limit_applies_and_not_pillows(monkeypatch):
    Image.fromarray(COLOUR).save("a.tif", compression="tiff_lzw")
    Image.fromarray(COLOUR).convert("P").save("b.tif", compression="tiff_lzw")
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 4)
    assert read_picture("a.tif").shape == read_picture("b.tif").shape == COLOUR.shape[:2]
    assert Image.MAX_IMAGE_PIXELS == 4
