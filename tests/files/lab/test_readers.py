"""No value inside the data is misread in silence."""

import re
import shlex
import shutil
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import tifffile
from scipy.io import savemat, wavfile
from support import FIXTURES, in_process

from scampi_cli import InputError, import_readings, load, reconstruct
from scampi_cli.files.lab.readings import Choice, read_readings

FOLDER = FIXTURES / "cases/readers"
TRUE = np.loadtxt(FOLDER / "expected.txt")
RASTER, ZIGZAG = "--shape 8x8 --patterns raster", "--shape 16x16 --patterns zigzag"


@pytest.fixture(autouse=True)
def _among_the_files():
    shutil.copytree(FOLDER, ".", dirs_exist_ok=True)


def run(words, expect=0):
    return in_process(*shlex.split(words), "-o", "x.npz", expect=expect).stderr


def direct():
    return reconstruct(load("x.npz"), method="direct").image


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("spaced_thousands.txt", 1000 * TRUE + 9000),
        ("raw16.bin --dtype '<u2' --dark dark_level.txt", np.round(1000 * TRUE)),
        ("rigol_settings.csv --column 2", TRUE),
        ("rigol2.csv --column CH1", TRUE),
        ("sidenote.xlsx --column signal", TRUE),
        ("two_line_note.csv --column signal", TRUE),
        ("emoji.mat", TRUE),
        ("userblock.h5", TRUE),
        ("x_filter.xlsx", TRUE),
        ("o_complex.txt:t", None),
    ],
)
def test_ordinary_files_are_read(words, expected):
    assert "warning" not in run(f"import {words} {RASTER}")
    assert load("x.npz").y.size == 64
    if expected is not None:
        np.testing.assert_allclose(load("x.npz").y, expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("named_rows.csv", "line 2"),
        ("formula_one.xlsx", "A22.*formula with no stored value"),
        ("formula_col.xlsx", "could be the signal.*corrected"),
        ("formula_col.xlsx --column corrected", "corrected.*no stored value"),
        ("hidden.xlsx", "no stored value"),
        ("table_v73.mat", "MATLAB table.*plain array"),
        ("o_complex.txt", r"z \(.*t \("),
        ("o_complex.txt:z", "complex.*--matrix"),
    ],
)
def test_what_cannot_be_read_is_named_and_nothing_is_read_in_its_place(name, words):
    assert re.search(words, run(f"import {name} {RASTER}", expect=2))
    assert not Path("x.npz").exists()


def test_each_colour_loses_its_own_dark_level():
    run("import rgb.csv --shape 2x2 --patterns raster --column R,G,B --planes rgb --dark dark.csv")
    np.testing.assert_allclose(load("x.npz").y, [[0.5, 0.25, 0.75, 0.125]] * 3)
    assert load("x.npz").noise_variance is None


def test_wavelengths_are_no_reading():
    run(f"import ocean_a.txt --frames columns --planes bands {ZIGZAG}")
    np.testing.assert_allclose(16 * load("x.npz").y, np.outer(range(1, 9), TRUE), atol=0.006)
    run(f"import ocean_a.txt --column 5 {ZIGZAG}")
    np.testing.assert_allclose(16 * load("x.npz").y, 4 * TRUE, atol=0.006)


def test_decibels_in_a_title_are_warned_of():
    assert "decibels" in run(f"import dbm_header.csv {RASTER}")


@pytest.mark.parametrize(
    ("words", "name", "twin"),
    [
        ("o_r.txt", "o_masks_h5.mat", "o_masks_v7.mat"),
        ("expected.txt --shape 8x8", "sparse_v73.mat", "sparse_v7.mat"),
        ("expected.txt --count 40 --shape 8x8", "scipy_sparse.npz", "scipy_dense.npy"),
    ],
)
def test_a_matrix_reads_alike_in_each_format(words, name, twin):
    pictures = []
    for one in (name, twin):
        run(f"import {words} --matrix {one}")
        pictures.append(direct())
    np.testing.assert_allclose(*pictures, atol=1e-5 * np.abs(pictures[1]).max())


def test_imagej_keeps_its_values_and_its_axes():
    run("measure ij_invlut_f.tif --patterns raster --rate 1")
    np.testing.assert_allclose(direct()[0], 100 * np.arange(16))
    assert "3 frames by 2 channels" in run("measure ij_hyper.tif", expect=2)


def _written(random, values, damaged):
    """In a random ordinary way, with one reading's cell replaced. Returns the name and its line."""
    lead = [[], ["index"], ["time"], ["name"], ["clock"]][random.randint(5)]
    labels = {
        "index": lambda at: at, "time": lambda at: round(0.25 * at, 2),
        "name": lambda at: f"p{at:02d}.png", "clock": lambda at: f"10:00:{at:02d}",
    }  # fmt: skip
    rows = [[*(labels[one](at) for one in lead), value] for at, value in enumerate(values.tolist())]
    head = [["Run of Tuesday"]] * random.randint(2) + [[*lead, "signal"]]
    if damaged is not None:
        rows[damaged][-1] = random.choice(["", "NaN", "#DIV/0!", "OVLD", "1.2.3", "--"])
    if random.randint(3) == 0:
        book = openpyxl.Workbook()
        for row in head + rows:
            book.active.append(row)
        book.save("a.xlsx")
        return "a.xlsx", len(head) + 1
    separator, mark = [(",", "."), (";", ","), ("\t", "."), ("\t", ",")][random.randint(4)]
    mark = mark if lead else "."
    lines = [
        separator.join(str(c).replace(".", mark) if isinstance(c, float) else str(c) for c in row)
        for row in head + rows
    ]
    end, encoding = random.choice(["\n", "\r\n"]), random.choice(["utf-8", "utf-8-sig", "utf-16"])
    Path("a.csv").write_bytes((end.join(lines) + end).encode(encoding))
    return "a.csv", len(head) + 1


@pytest.mark.parametrize("seed", range(4))
def test_readings_come_back_or_their_damage_is_located(seed):
    random = np.random.RandomState(seed)
    for _ in range(100):
        values = random.uniform(-3, 9, 40).round(4)
        # A lone column cannot show that its first or last cell was emptied.
        damaged = [None, 1, 38, random.randint(1, 39)][random.randint(4)]
        name, first = _written(random, values, damaged)
        try:
            found = read_readings(name, Choice())
            said = " ".join(found.warnings)
        except InputError as error:
            said = str(error)
        if damaged is None:
            assert not said
            np.testing.assert_array_equal(found.values[0], values)
        else:
            assert re.search(rf"(line|row) {first + damaged}\b", said), Path(name).read_bytes()[
                :200
            ]


@pytest.mark.parametrize("last", ["p39.png,", "p39.png"])
def test_a_last_row_with_no_reading_is_no_footer(last):
    Path("a.csv").write_text("".join(f"p{at}.png,{at % 7}.5\n" for at in range(39)) + last)
    with pytest.raises(InputError, match="line 40"):
        read_readings("a.csv", Choice())


def test_a_declared_count_is_checked():
    lines = Path("rigol_settings.csv").read_text().strip().splitlines()
    Path("short.csv").write_text("\n".join(lines[:-2]))
    assert "declares 64" in run(f"import short.csv --column 2 {RASTER}", expect=2)


def test_a_struct_array_and_a_cell_with_a_gap_stay_candidates():
    cells = np.array([*np.ones((5, 4)), "lost"], object)
    savemat("a.mat", {"t": np.arange(64.0), "frames": cells})
    assert "frames" in run(f"import a.mat {RASTER}", expect=2)
    savemat("b.mat", {"s": np.array([(value,) for value in TRUE], [("light", object)])})
    run(f"import b.mat {RASTER}")
    np.testing.assert_allclose(load("x.npz").y, TRUE)


@pytest.mark.parametrize("kind", ["wav", "tdms"])
@pytest.mark.parametrize("way", ["--trigger 2", "--samples auto"])
def test_a_recorders_own_files(kind, way):
    table = np.loadtxt(FIXTURES / "cases/detectors/trace.csv", delimiter=",", skiprows=1)[:, 1:]
    table = np.rint(5000 * table).astype(np.int16)
    if kind == "wav":
        wavfile.write("a.wav", 12_000, table)
    else:
        nptdms = pytest.importorskip("nptdms")
        with nptdms.TdmsWriter("a.tdms") as writer:
            for part in np.array_split(table, 3):
                writer.write_segment(
                    [
                        nptdms.ChannelObject("scan", name, np.array(one))
                        for name, one in zip(("diode", "sync"), part.T, strict=True)
                    ]
                )
    np.save("a.npy", table)
    found = []
    for name in (f"a.{kind}", "a.npy"):
        run(f"import {name} --column 1 {way} --shape 32x32 --patterns zigzag --pairs")
        found.append(load("x.npz").y)
    np.testing.assert_array_equal(*found)
    Path(f"cut.{kind}").write_bytes(Path(f"a.{kind}").read_bytes()[:-100])
    assert "copy it again" in run(f"import cut.{kind} --column 1 {RASTER}", expect=2)


def test_formats_that_are_not_read_are_named():
    with zipfile.ZipFile("a.ods", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
    Path("a.xls").write_bytes(b"\xd0\xcf\x11\xe0" + bytes(600))
    Path("a.wfm").write_bytes(b"\x0f\x0f:WFM#003" + bytes(600))
    for name, words in (("a.ods", "ODS"), ("a.xls", "XLS"), ("a.wfm", "oscilloscope")):
        assert re.search(f"{words}.*CSV", run(f"import {name} {RASTER}", expect=2))


def test_json_with_a_comment():
    Path("a.json").write_text('// Tuesday\n{"y": ' + str(TRUE.tolist()) + "}")
    run(f"import a.json {RASTER}")
    np.testing.assert_allclose(load("x.npz").y, TRUE)


@pytest.mark.parametrize(
    ("count", "words"),
    [
        (20 * 33 + 7, "--shape 8x8 --patterns zigzag --pairs --samples 20"),
        (4 * 9 + 2, "--shape 8x8 --patterns fourier"),
        (7 * 4 * 9 + 11, "--shape 8x8 --patterns fourier --samples 7"),
        (100, "--shape 8x8 --patterns zigzag --pairs --per-frame 16"),
        (128, "--shape 8x8 --patterns zigzag"),
        (64 * 5, "--shape 8x8 --patterns raster"),
        (38, "--shape 8x8 --matrix scipy_dense.npy"),
    ],
)
def test_a_remedy_works_when_it_is_typed(count, words):
    np.save("y.npy", np.random.RandomState(0).rand(count))
    said = run(f"import y.npy {words}", expect=2)
    remedy = re.search(r"give (--\w+( \d+)?)", said)
    run(f"import y.npy {words} {remedy[1]}")


def test_messages_speak_of_what_was_given():
    np.save("y.npy", np.random.RandomState(0).rand(500, 3))
    assert "tiles" not in run(f"import y.npy {RASTER}", expect=2)
    with pytest.raises(InputError, match="at 4x16"):
        import_readings(np.ones(99), shape=(4, 16), patterns="zigzag", layout="column")


def test_two_sheets_of_one_workbook_get_a_name_each():
    book = openpyxl.Workbook()
    for name in ("run1", "run2"):
        sheet = book.create_sheet(name)
        for value in TRUE:
            sheet.append([value])
    book.save("book.xlsx")
    in_process(*f"import book.xlsx:run1 book.xlsx:run2 {RASTER} -o out/".split())
    assert sorted(one.name for one in Path("out").iterdir()) == ["book_run1.npz", "book_run2.npz"]


def test_pictures_that_a_format_hardly_holds():
    np.save("thin.npy", np.random.RandomState(0).rand(5, 6, 1))
    run("measure thin.npy --planes frames --patterns raster --rate 1")
    in_process(*"reconstruct x.npz --method direct -o thin.tif".split())
    with tifffile.TiffFile("thin.tif") as file:
        assert (len(file.pages), file.imagej_metadata["frames"]) == (5, 5)
    np.save("wide.npy", np.ones((1, 70_000)))
    run("measure wide.npy --patterns raster --rate 1")
    assert (
        "GIF" in in_process(*"reconstruct x.npz --method direct -o a.gif".split(), expect=2).stderr
    )


@pytest.mark.parametrize("empty", ["", '""'])
def test_an_empty_line_under_the_header_may_be_the_first_reading(empty):
    Path("a.csv").write_text(f"signal\n{empty}\n" + "".join(f"{at % 7}.5\n" for at in range(63)))
    said = in_process(*"import a.csv --shape 8x8 --patterns raster -o a.npz".split()).stderr
    assert "line 2 is empty" in said
