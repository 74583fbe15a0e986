"""What a file says about itself is honoured or named."""

import bz2
import datetime
import gzip
import lzma
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import soundfile
import tifffile
from PIL import Image
from scipy import ndimage, sparse
from scipy.io import mmread, savemat
from scipy.linalg import hadamard
from support import FIXTURES, in_process, sample, scampi

from scampi_cli import InputError, import_readings, load, reconstruct
from scampi_cli.files.lab.import_options import ImportOptions
from scampi_cli.files.lab.importer import Importer
from scampi_cli.files.pictures.reader import read_picture
from scampi_cli.sensing.picture import oriented

h5py = pytest.importorskip("h5py")
FOLDER = FIXTURES / "cases/files"
TRUE, ZIGZAG = np.loadtxt(FOLDER / "readings.txt"), "--shape 16x16 --patterns zigzag"


@pytest.fixture(autouse=True)
def _among_the_files():
    shutil.copytree(FOLDER, ".", dirs_exist_ok=True)


def imported(words):
    said = in_process("import", *shlex.split(words), "-o", "x.npz").stderr
    return load("x.npz"), "\n".join(re.findall("warning.*", said))


def readings(source, **options):
    options = ImportOptions(shape=(16, 16), patterns="zigzag", **options)
    scan = Importer(options).read(source)
    return 16 * scan.measurements.y, " ".join(scan.warnings)


@pytest.mark.parametrize(
    "words",
    """packed.h5 external_link.h5:readings soft_link.h5:latest soft_link.h5:/latest
    compound.h5:signal named_type.h5 two_datasets.h5:first two_variables_v73.mat:first
    info_title.wav sox_pipe.wav size_7fffffff.wav size_zero.wav odd_chunk_no_pad.wav
    whole_rf64.wav readings.aiff readings.fits
    colon.tdms:PD:1 colon.tdms:scan/PD:1 slash.tdms:scan/Dev1/ai0 title_3-2i.csv""".split(),
)
def test_the_readings_come_back(words):
    made, said = imported(f"{words} {ZIGZAG}")
    np.testing.assert_allclose(16 * made.y, TRUE, atol=1e-6 * TRUE.max())
    assert not said


@pytest.mark.parametrize(
    ("words", "count", "warning"),
    [
        ("never_closed.tdms", 128, "never closed"),
        ("unknown_scale.tdms", 128, "scale.*MapRanges"),
        ("short_rf64.wav --partial", 88, "truncated"),
        ("short_segment.tdms --partial", 96, "truncated"),
    ],
)
def test_what_is_there_comes_back_with_a_warning(words, count, warning):
    made, said = imported(f"{words} {ZIGZAG}")
    np.testing.assert_allclose(16 * made.y, TRUE[:count])
    assert re.search(warning, said)


@pytest.mark.parametrize(
    ("words", "twin"),
    [
        ("thumbnail_first.dng --psf psf.npy", "sensor.tif --psf psf.npy"),
        ("compact_doubles.mat --psf psf.npy", "full_doubles.mat --psf psf.npy"),
        ("bayer.tif", "bayer.tif --bayer RGGB"),
        ("photo_tag3.png --psf point_tag1.png", "photo_turned.png --psf point_turned.png"),
        ("fill_value.h5 --spectrum --basis raster", "gaps.npy --spectrum --basis raster"),
        (f"mu_law.wav {ZIGZAG}", f"mu_law.txt {ZIGZAG}"),
        *(
            (
                f"matrix_readings.txt --shape 4x4 --matrix {name}",
                "matrix_readings.txt --shape 4x4 --matrix matrix.mtx",
            )
            for name in ("d_exponent.mtx", "decimal_comma.mtx", "matrix.mtx.gz")
        ),
    ],
)
def test_a_file_gives_what_its_plain_twin_gives(words, twin):
    found, wanted = imported(words)[0], imported(twin)[0]
    probe = np.random.RandomState(0).rand(*wanted._operator.scene_shape)
    np.testing.assert_allclose(found.y, wanted.y)
    np.testing.assert_allclose(*(one._operator.forward(probe) for one in (found, wanted)))


def test_an_encoded_picture_is_named_or_decoded_and_encoded_again():
    assert "sRGB" in imported("photo_srgb.png --psf psf.npy")[1]
    wanted, (found, said) = (
        imported("sensor.tif --psf psf.npy")[0],
        imported("photo_srgb.png --psf psf.npy --encoding srgb"),
    )
    assert not said
    np.testing.assert_allclose(found.y, wanted.y, atol=0.01)
    np.save("point.npy", np.ones((1, 1)).repeat(2, 0).repeat(2, 1) * [[0, 0], [0, 1]])
    imported("photo_srgb.png --psf point.npy --encoding srgb --value-range 0,1")
    in_process(*"reconstruct x.npz --method direct -o again.png".split())
    again, first = (np.asarray(Image.open(one), int) for one in ("again.png", "photo_srgb.png"))
    assert np.abs(again - first).max() <= 1


@pytest.mark.parametrize("tag", range(1, 9))
@pytest.mark.parametrize("shape", [(24, 26), (25, 26), (25, 27)])
def test_a_raw_files_mosaic_black_level_and_orientation(tag, shape):
    pytest.importorskip("rawpy")
    colour = np.array([3000, 2000, 1000])
    filters = np.array([[1, 0], [2, 1]])[tuple(np.indices(shape) % 2)]
    tags = [
        (50706, 1, 4, b"\1\4\0\0"), (33421, 3, 2, (2, 2)), (33422, 1, 4, b"\1\0\2\1"),
        (50714, 3, 1, 64), (50717, 3, 1, 4095), (274, 3, 1, tag),
        (271, 2, 0, "Test"), (272, 2, 0, "One"),
    ]  # fmt: skip
    tifffile.imwrite(
        "a.dng", (colour[filters] + 64).astype(np.uint16), photometric=32803, extratags=tags
    )
    made, said = imported("a.dng")
    assert (made.shape, said) == (shape[:: -1 if tag > 4 else 1], "")
    image = reconstruct(made, method="direct").image
    np.testing.assert_allclose(image, np.broadcast_to(colour / 4095, image.shape), rtol=1e-4)


@pytest.mark.parametrize("tag", range(1, 9))
def test_turning_agrees_with_pillow_and_can_be_undone(tag):
    from PIL import ImageOps

    stored = np.arange(6, dtype=np.uint8).reshape(2, 3)
    image = Image.fromarray(stored)
    image.getexif()[274] = tag
    upright = oriented(stored[None], tag)
    np.testing.assert_array_equal(upright[0], ImageOps.exif_transpose(image))
    np.testing.assert_array_equal(oriented(upright, tag, back=True)[0], stored)


def test_imagejs_channels_and_calibration():
    planes = np.random.RandomState(0).randint(0, 256, (3, 6, 7)).astype(np.uint8)
    tables = [np.outer(one, np.arange(256)).astype(np.uint8) for one in np.eye(3)[::-1]]
    for more, order in ({}, 1), ({"LUTs": tables}, -1):
        tifffile.imwrite(
            "a.tif", planes, imagej=True, metadata={"axes": "CYX", "mode": "composite", **more}
        )
        picture = read_picture("a.tif")
        assert picture.kind == "rgb"
        np.testing.assert_allclose(255 * picture.planes, planes[::order])
    tifffile.imwrite("a.tif", planes, imagej=True, metadata={"axes": "CYX", "mode": "grayscale"})
    assert "three channels" in read_picture("a.tif").warnings[0]
    signed = np.array([[-300, 0], [5, 32767]])
    tifffile.imwrite(
        "a.tif",
        (signed + 32768).astype(np.uint16),
        imagej=True,
        metadata={"cf": 0, "c0": -32768, "c1": 1},
    )
    np.testing.assert_allclose(32767 * read_picture("a.tif").planes[0], signed, atol=1e-9)


def test_a_tiff_stack_that_was_cut_is_named():
    with tifffile.TiffWriter("a.tif") as file:
        for _ in range(6):
            file.write(np.ones((20, 20), np.uint8), metadata=None, contiguous=False)
    with tifffile.TiffFile("a.tif") as file:
        Path("cut.tif").write_bytes(Path("a.tif").read_bytes()[: file.pages[4].offset])
    assert "tifffile says" in read_picture("cut.tif").warnings[0]


@pytest.mark.parametrize(
    ("kind", "subtype", "scale"),
    [("WAV", "PCM_24", 256), ("WAVEX", "PCM_32", 65536), ("WAV", "FLOAT", 2**-15),
     ("W64", "PCM_16", 1), ("FLAC", "PCM_16", 1), ("CAF", "PCM_16", 1), ("AU", "PCM_16", 1),
     ("AIFF", "PCM_24", 256)],
)  # fmt: skip
def test_sound_is_in_counts_and_a_cut_is_noticed(kind, subtype, scale):
    soundfile.write(
        "a.snd",
        TRUE / 2**15 if subtype == "FLOAT" else TRUE.astype(np.int16),
        8000,
        subtype,
        format=kind,
    )
    found, said = readings("a.snd")
    np.testing.assert_allclose(found, scale * TRUE)
    assert not said
    Path("cut.snd").write_bytes(Path("a.snd").read_bytes()[:-24])
    with pytest.raises(InputError, match="truncated"):
        readings("cut.snd")


def test_sound_past_a_stale_length_is_named():
    soundfile.write("a.wav", TRUE.astype(np.int16), 8000)
    data = Path("a.wav").read_bytes()
    Path("a.wav").write_bytes(
        data[:4]
        + (36 + 128).to_bytes(4, "little")
        + data[8:40]
        + (128).to_bytes(4, "little")
        + data[44:]
    )
    assert "more samples lie past" in readings("a.wav")[1]


@pytest.mark.parametrize("packer", [gzip, bz2, lzma])
@pytest.mark.parametrize("name", ["readings.txt", "packed.h5", "readings.fits", "info_title.wav"])
def test_a_compressed_file(packer, name):
    Path("a.z").write_bytes(packer.compress(Path(name).read_bytes()))
    np.testing.assert_allclose(readings("a.z")[0], TRUE, atol=1e-6 * TRUE.max())


def test_hdf5_says_what_was_not_measured():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("filled", (256,), "i2", fillvalue=-32768)[:128] = TRUE
        file.create_dataset("unwritten", (256,), "f8", chunks=(64,))[:128] = TRUE
        file["ranged"] = np.r_[TRUE, 1e9]
        file["ranged"].attrs["valid_max"] = 1e6
        file["unsigned"] = (TRUE + 30000).astype(np.uint16).view(np.int16)
        file["unsigned"].attrs.update(_Unsigned="true", add_offset=-30000)
    for name in ("filled", "ranged", "unsigned"):
        found, said = readings(f"a.h5:{name}")
        np.testing.assert_allclose(found, TRUE)
        assert ("not measured" in said) == (name != "unsigned")
    assert "2 of the 4 chunks" in readings("a.h5:unwritten")[1]


def test_hdf5_links_axes_and_records():
    Path("set").mkdir()
    with h5py.File("set/part.h5", "w") as file:
        file["y"] = TRUE
    layout = h5py.VirtualLayout((128,), "f8")
    layout[:] = h5py.VirtualSource("part.h5", "y", (128,))
    with h5py.File("set/a.h5", "w") as file:
        file.create_virtual_dataset("y", layout)
        file["time"] = np.arange(128.0)
        file["time"].make_scale()
        file["again"], file["circle"] = h5py.SoftLink("/y"), h5py.SoftLink("/")
    np.testing.assert_allclose(readings("set/a.h5")[0], TRUE)
    Path("set/part.h5").rename("part.h5")
    with pytest.raises(InputError, match=r"another file, part\.h5"):
        readings("set/a.h5:y")
    with h5py.File("set/b.h5", "w") as file:
        file["up"], file["loop"] = h5py.ExternalLink("../part.h5", "y"), h5py.SoftLink("/loop")
    for name, words in ("up", "not in this one's folder"), ("loop", "leads nowhere"):
        with pytest.raises(InputError, match=words):
            readings(f"set/b.h5:{name}")
    records = np.rec.fromarrays([np.arange(128), ["a"] * 128, TRUE], names="time,tag,light")
    np.save("a.npy", records)
    np.testing.assert_allclose(readings("a.npy")[0], TRUE)


def test_a_fits_table_with_a_scale_and_a_blank():
    fits = pytest.importorskip("astropy.io.fits")
    stored = np.r_[TRUE, -32768].astype(np.int16)
    table = fits.BinTableHDU.from_columns([fits.Column("light", "I", array=stored, null=-32768)])
    table.header["TSCAL1"] = 2
    table.writeto("a.fits")
    np.testing.assert_allclose(readings("a.fits")[0], 2 * TRUE)


@pytest.mark.parametrize("group", ["run 12:30", "Ann's", "a/b", 'the "best"'])
def test_a_tdms_group_of_any_name(group):
    nptdms = pytest.importorskip("nptdms")
    with nptdms.TdmsWriter("a:b.tdms" if Path("/").is_absolute() else "a.tdms") as file:
        own = (group, "v", TRUE), (group, "w/1", -TRUE), ("other", "v", 2 * TRUE)
        file.write_segment([nptdms.ChannelObject(*one) for one in own])
    name = next(Path().glob("a*.tdms"))
    np.testing.assert_allclose(readings(f"{name}:{group}/v")[0], TRUE)
    np.testing.assert_allclose(readings(f"{name}:{group}", column="v")[0], TRUE)
    np.testing.assert_allclose(readings(f"{name}:w/1")[0], -TRUE)


def test_matlabs_classes():
    picture = np.random.RandomState(0).randint(0, 2, (8, 8))
    savemat(
        "a.mat", {"s": {"bytes": picture.astype(np.uint8), "mask": picture > 0, "z": 1j * picture}}
    )
    for name, white in ("bytes", 255), ("mask", 1):
        np.testing.assert_allclose(
            imported(f"a.mat:s/{name} --psf psf.npy")[0].y, picture.ravel() / white
        )


@pytest.mark.parametrize(
    ("kind", "body", "right"),
    [
        ("coordinate integer general", "2 2 1\n1 1 2.5", [[2.5, 0], [0, 0]]),
        ("coordinate real symmetric", "2 2 1\n2 1 +1.5d+1", [[0, 15], [15, 0]]),
        ("array real general", "2 2\n1,5\n2\n3\n4", [[1.5, 3], [2, 4]]),
        ("coordinate real general", "2 2 1\n1 1 1.0+100", "line 3"),
        ("coordinate real general", "2 2 1\n1 1 1.0 2.0", "line 3"),
        ("coordinate real general", "2 2 2\n1 1 1.5\n2 2 1,234.5", "line 4"),
        ("coordinate real symmetric", "2 2 2\n2 1 1\n1 2 1", "both sides"),
    ],
)
def test_matrix_market_numbers(kind, body, right):
    Path("a.mtx").write_text(f"%%MatrixMarket matrix {kind}\n{body}")
    if isinstance(right, str):
        with pytest.raises(InputError, match=right):
            import_readings([1, 2], matrix="a.mtx", shape=(1, 2))
    else:
        made = import_readings([1, -2], matrix="a.mtx", shape=(1, 2))
        np.testing.assert_allclose(
            made._operator.forward(np.array([[1.0, 7]])), np.dot(right, [1, 7])
        )


def test_a_sparse_matrix_takes_binary_as_a_dense_one_does():
    scene, signs = np.random.RandomState(0).rand(8, 8), hadamard(64)
    made = import_readings(
        (signs > 0) @ scene.ravel(), matrix=sparse.csr_array(signs), shape=(8, 8), binary=True
    )
    np.testing.assert_allclose(made.y, signs @ scene.ravel(), atol=1e-9)
    with pytest.warns(UserWarning, match="--binary was not used"):
        import_readings(np.ones(12), matrix=abs(mmread("matrix.mtx")), shape=(4, 4), binary=True)


@pytest.mark.filterwarnings("ignore:the all-ones pattern")
def test_an_operators_readings_may_have_any_shape():
    gradient, scene = (
        pytest.importorskip("pylops").Gradient((8, 8)),
        np.random.RandomState(0).rand(8, 8),
    )
    made = import_readings(gradient @ scene, matrix=gradient, shape=(8, 8))
    np.testing.assert_allclose(made.y, (gradient @ scene).ravel())


@pytest.mark.parametrize(
    "head", [[], [["signal"]], [["Date", datetime.date(2025, 3, 1)], ["signal"]]]
)
@pytest.mark.parametrize("row", [0, 50])
def test_a_reading_with_a_dates_format(head, row):
    book = openpyxl.Workbook()
    for cells in head + TRUE[:, None].tolist():
        book.active.append(cells)
    cell = book.active.cell(len(head) + row + 1, 1)
    cell.number_format = "yyyy-mm-dd"
    book.save("a.xlsx")
    np.testing.assert_array_equal(readings("a.xlsx")[0], TRUE)
    cell.value = datetime.date(2025, 5, 1)
    book.save("a.xlsx")
    with pytest.raises(InputError, match=f"{cell.coordinate}.*is a date"):
        readings("a.xlsx")


def test_a_column_of_dates_is_a_label():
    book, start = openpyxl.Workbook(), datetime.datetime(2025, 3, 1)
    for at, value in enumerate(TRUE):
        book.active.append(
            [start + datetime.timedelta(seconds=at), value, datetime.time(0, at // 60, at % 60)]
        )
    book.save("a.xlsx")
    np.testing.assert_array_equal(readings("a.xlsx")[0], TRUE)


@pytest.mark.parametrize("head", [b"Run\0\0\0\0 2\0\0\nsignal\n", b"Scope\n".ljust(512, b"\0")])
def test_an_odd_header(head):
    Path("a.txt").write_bytes(head + Path("readings.txt").read_bytes())
    np.testing.assert_array_equal(readings("a.txt")[0], TRUE)


def test_zeros_in_place_of_readings_are_no_padding():
    data = Path("readings.txt").read_bytes()
    Path("a.txt").write_bytes(data[:200] + bytes(64) + data[264:])
    with pytest.raises(InputError, match=f"line {data[:200].count(10) + 1}"):
        readings("a.txt")


def test_a_garbled_first_line_is_no_title():
    Path("a.txt").write_bytes(b"-1#?7\n" + Path("readings.txt").read_bytes())
    with pytest.raises(InputError, match="line 1"):
        readings("a.txt")


def test_every_command_passes_on_what_a_file_says():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("y", (256,), "f8", fillvalue=-9999)[:128] = TRUE
        file.create_dataset("rows", (20, 256), "f8", chunks=(10, 256))[:10] = np.eye(10, 256)
    assert (
        "never written"
        in scampi(*"measure scene.png --resize 16x16 --matrix a.h5:rows -o a.npz".split()).stderr
    )
    assert "not measured" in scampi("identify", "a.h5:y", "--shape", "16x16").stderr


def test_a_raw_photograph_is_deblurred_by_a_raw_star():
    pytest.importorskip("rawpy")
    tags = [
        (50706, 1, 4, b"\1\4\0\0"), (33421, 3, 2, (2, 2)), (33422, 1, 4, b"\0\1\1\2"),
        (50714, 3, 1, 64), (50717, 3, 1, 4095), (271, 2, 0, "Test"), (272, 2, 0, "One"),
    ]  # fmt: skip

    def save(name, light):
        rows, columns = np.indices(light.shape[:2])
        mosaic = 64 + 4031 * light[rows, columns, rows % 2 + columns % 2]
        tifffile.imwrite(name, np.uint16(mosaic.round()), photometric=32803, extratags=tags)

    scene = 0.9 * sample("astronaut", (96, 96), "RGB") / 255
    star = ndimage.gaussian_filter(
        np.pad(np.ones((1, 1, 3)), ((16, 15), (16, 15), (0, 0))), (2, 2, 0)
    )
    blurred = ndimage.gaussian_filter(scene, (2, 2, 0))
    save("photo.dng", blurred + np.random.RandomState(0).normal(0, 0.002, scene.shape))
    save("star.dng", 0.8 * star / star.max())
    scampi("import", "photo.dng", "--psf", "star.dng", "-o", "photo.npz")
    scampi("reconstruct", "photo.npz", "-o", "sharp.png", "--method", "dct")
    sharp = read_picture("sharp.png").planes.transpose(1, 2, 0)
    assert np.mean((sharp - scene) ** 2) < 0.6 * np.mean((blurred - scene) ** 2)
