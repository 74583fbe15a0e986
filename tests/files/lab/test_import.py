"""From a lab's files to a picture."""

import io
import json
from pathlib import Path

import imageio.v3 as imageio
import numpy as np
import pytest
import twins
from support import DATA, in_process, needs_data, nsnr, refused, sample, scampi

import scampi_cli
from scampi_cli.files.lab.readings import Choice, parse_readings
from scampi_cli.sensing.operators.families import NAMES

VALUES = [812.5, -3.25, 0.125, 14.0, -7.75, 2.5, -0.5, 1.375]
SCENE = sample("camera", (6, 12)).astype(float)
CAMERAS = DATA / "cameras"


def lines(form, values=VALUES):
    return "".join(
        form.format(v=v, i=i, c=str(v).replace(".", ",")) + "\n" for i, v in enumerate(values)
    )


def read(text, encoding="utf-8", **choice):
    return parse_readings(io.BytesIO(text.encode(encoding)), None, Choice(**choice)).values.tolist()


def direct(archive):
    return scampi_cli.reconstruct(scampi_cli.load(archive), method="direct").image


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        lines("{v}"),
        lines("{v:.6E}\r"),
        lines("{c}"),
        lines('"{v}",'),
        lines('"{i}","{v}"'),
        "time,signal\n" + lines("{i},{v}").replace("0,", "start 0,"),
        lines("np.float64({v})\n"),
        str(VALUES),
        str(np.array(VALUES)).replace(" -7", "\n -7"),
        ",".join(map(str, VALUES)) + ",",
        "Scan 3\nsignal\t" + "\t".join(map(str, VALUES)),
        "Scan of 2026-01-05, 64x64\nGain,10\n\ntime,signal (µV)\n" + lines("{i}e-3,{v}"),
        "sep=;\nZeit;Wert;\n" + lines("0,{i};{c};") + ";;\n",
        "# by hand\n% index signal\n" + lines("  {i}   {v}  # fine"),
        ",0\n" + lines("{i},{v}"),
        "when,volts\n" + lines("2026-01-05 10:00:0{i},{v}"),
        lines("{v}\t{i}\t"),
        ",".join(map(str, range(8))) + "\n" + ",".join(map(str, VALUES)),
    ],
)
def test_text_as_people_save_it(text, encoding):
    assert read(text, encoding) == [VALUES]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (lines("{v}").replace("14.0", "oops"), "line 4: 'oops'"),
        (lines("{v}").replace("812.5", "NaN"), "line 1: 'NaN'"),
        (lines("{v}").replace("812.5", "#N/A"), "line 1: '#N/A'"),
        (lines("{v}").replace("812.5", "81.2.5"), "line 1: '81.2.5'"),
        (lines("{v}").replace("14.0", '""'), "line 4: a value is missing"),
        (lines("{i},{v}").replace("14.0", ""), "line 4, column 2: a value is missing"),
        (lines("{i},{v}").replace("812.5", ""), "line 1, column 2: a value is missing"),
        ("time,signal\n" + lines("{i},"), "only times"),
        ("1.5,,2.5,3.5,1.5", "column 2: a value is missing"),
        ("a,b\n" + lines("{v},{v}"), r"1 \(a\), 2 \(b\); choose with --column"),
        ("12,5\n7,25\n9,75\n3,5\n", "--decimal"),
        ('"1,234"\n"5,678"\n', "--decimal"),
        ("0\n" + lines("{v}"), "header or a reading"),
    ],
)
def test_gaps_and_doubts_are_named(text, cause):
    with pytest.raises(scampi_cli.InputError, match=cause):
        read(text)


def test_choices_settle_doubts():
    table = "t,a,b\n" + lines("{i},{v},1.5")
    assert read(table, column="A") == read(table, column="2") == [VALUES]
    assert read(table, frames="columns") == [VALUES, [1.5] * 8]
    assert read("12,5\n7,25\n", decimal=",") == [[12.5, 7.25]]


@pytest.mark.parametrize("name", NAMES)
def test_the_loop_closes_for_each_order(name):
    common = ["--shape", "6x12", "--seed", 5, *["--pairs"] * (name != "fourier")]
    in_process("patterns", name, "--measurements", "all", *common, "-o", "shown.npy")
    np.savetxt("readings.csv", np.tensordot(np.load("shown.npy"), SCENE))
    in_process("import", "readings.csv", "--patterns", name, *common, "-o", "scan.npz")
    np.testing.assert_allclose(direct("scan.npz"), SCENE, atol=1e-3)


@pytest.mark.parametrize("options", ["haar --pairs", "zigzag", "raster", "fourier --steps 3"])
def test_the_loop_closes_through_a_folder_of_masks(options):
    name, *rest = options.split()
    in_process("patterns", name, *rest, *"--shape 6x12 --measurements all -o masks".split())
    shown = np.array([imageio.imread(path) / 255 for path in sorted(Path("masks").iterdir())])
    np.save("readings.npy", np.tensordot(2 * shown - 1 if name == "zigzag" else shown, SCENE))
    in_process(
        "import", "readings.npy", "--matrix", "masks", *rest[: name == "haar"], "-o", "a.npz"
    )
    np.testing.assert_allclose(direct("a.npz"), SCENE, atol=1e-3)


def test_a_canvas_holds_each_pattern_enlarged_and_centred():
    command = "patterns zigzag --shape 4x4 --measurements 5 --pairs -o".split()
    in_process(*command, "small.npy")
    in_process(*command, "large.npy", "--canvas", "14x20")
    expected = np.pad(np.load("small.npy").repeat(3, 1).repeat(3, 2), ((0, 0), (1, 1), (4, 4)))
    np.testing.assert_array_equal(np.load("large.npy"), expected)


def test_binary_pictures_like_an_archive_and_frames():
    scampi_cli.save(scampi_cli.measure(SCENE, measurements="all"), "like.npz")
    scampi("patterns", "like.npz", "-o", "mirrors")
    shown = np.array([imageio.imread(path) / 255 for path in sorted(Path("mirrors").iterdir())])
    np.save("readings.npy", [np.tensordot(shown, scene) for scene in (SCENE, SCENE / 2)])
    scampi(
        *"import readings.npy --like like.npz --binary --frames rows".split(),
        *"--noise-variance 32 -o scan.npz".split(),
    )
    assert scampi_cli.load("scan.npz").noise_variance == 4 * 32 / 128
    np.testing.assert_allclose(direct("scan.npz"), [SCENE, SCENE / 2], atol=1e-6)
    scampi("reconstruct", "scan.npz", "--method", "direct", "-o", "out.png")
    assert imageio.imread("out_0000.png").max() == 255
    assert imageio.imread("out_0001.png").max() < 128


def test_matlab_habits():
    scipy_io, h5py = pytest.importorskip("scipy.io"), pytest.importorskip("h5py")
    scene = SCENE[:4, :8]
    matrix = twins.hadamard_matrix(range(32), np.arange(32)) * np.sqrt(32)
    order = np.r_[np.random.RandomState(0).permutation(32), 3]
    readings = (matrix @ scene.ravel(order="F")).round()[order]
    cells = np.empty((1, 2), object)
    cells[0] = [readings.astype(np.int16)[:, None], -readings[:, None]]
    scipy_io.savemat("old.mat", {"scan": {"frames": cells, "order": order + 1}})
    with h5py.File("new.mat", "w", userblock_size=512) as file:
        file["phi"] = matrix[order].T
    with open("new.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    common = ("--shape", "4x8", "--layout", "column", "-o", "scan.npz")
    refused(
        "import", "old.mat", "--matrix", "new.mat", *common, saying="scan/frames (2x33), scan/order"
    )
    refused(
        "import",
        "old.mat:scan/frames",
        "--indices",
        "old.mat:scan/order",
        *common,
        saying="--one-based",
    )
    for patterns in (["--matrix", "new.mat"], ["--indices", "old.mat:scan/order", "--one-based"]):
        scampi("import", "old.mat:scan/frames", *patterns, *common)
        np.testing.assert_allclose(direct("scan.npz"), [scene, -scene], atol=1e-6)


def test_a_count_that_does_not_fit():
    np.savetxt("readings.txt", np.cos(np.arange(32)))
    message = refused(
        *"import readings.txt --shape 4x4 --patterns walsh -o scan.npz".split(),
        saying="--pairs",
    )
    assert "32 readings" in message
    assert "16" in message


def tablet(number, *options):
    name = CAMERAS / f"tablet/touch-hand32x32_22cm_20fps_{number}.mat"
    scampi("import", name, "--shape", "32x32", "--layout", "column", *options, "-o", "scan.npz")
    return name


@needs_data("cameras")
def test_the_tablet():
    frames = (
        pytest.importorskip("scipy.io")
        .loadmat(tablet(2007, "--patterns", "sequency"))["measall"]
        .ravel()
    )
    hadamard = twins.hadamard_matrix(range(32), np.arange(32)) * np.sqrt(32)
    walsh = hadamard[np.argsort(np.count_nonzero(np.diff(hadamard), axis=1))]
    full = np.array([walsh @ y.reshape(32, 32, order="F") @ walsh / 1024 for y in frames])
    np.testing.assert_allclose(direct("scan.npz"), full, atol=1e-9)

    indices = CAMERAS / "tablet/indices496.txt"
    np.save("part.npy", [y.ravel()[np.loadtxt(indices, int) - 1] for y in frames])
    scampi(
        "import",
        "part.npy",
        "--indices",
        indices,
        *"--frames rows --shape 32x32 --layout column --basis sequency".split(),
        *"--one-based -o part.npz".split(),
    )
    references = (full.sum(axis=0) - full) / 32
    plain = np.mean(list(map(nsnr, direct("part.npz"), references)))
    for method, gain in (("scampi", 1), ("dct", 2)):
        result = scampi_cli.reconstruct(scampi_cli.load("part.npz"), method=method)
        assert plain - np.mean(list(map(nsnr, result.image, references))) > gain
        assert not result.warnings


@needs_data("cameras")
def test_the_tablet_video():
    indices = f"{next(CAMERAS.glob('tablet/peppers32*.mat'))}:csdata/sensind"
    tablet(1925, "--indices", indices, "--basis", "sequency", "--one-based")
    scampi("reconstruct", "scan.npz", "-o", "video/")
    assert len(list(Path("video").glob("scan_00*.png"))) == 37


@needs_data("cameras")
@pytest.mark.parametrize(("matrix", "is_wrong"), [("phi_0_10_1089", False), ("wrong_matrix", True)])
def test_the_block_camera(matrix, is_wrong):
    options = ["--shape", "264x264", "--block", 33, "--layout", "column", "-o", "scan.npz"]
    scampi(
        "import",
        CAMERAS / "block/cameraman_tiles.csv",
        "--matrix",
        CAMERAS / f"block/{matrix}.mat",
        *options,
    )
    report = json.loads(scampi("reconstruct", "scan.npz", "-o", "out.npy", "--report", "-").stdout)
    assert any("do not match" in warning for warning in report["warnings"]) == is_wrong
    if not is_wrong:
        for image in (np.load("out.npy"), np.load("out.npy").T):
            steps = np.abs(np.diff(image, axis=0)).mean(axis=1)
            assert steps[32::33].mean() < 1.3 * steps.mean()


@needs_data("cameras")
def test_the_car():
    scampi(
        "import",
        CAMERAS / "car/readings.txt",
        "--shape",
        "32x32",
        "--patterns",
        "natural",
        "-o",
        "scan.npz",
    )
    expected = twins.fwht(np.loadtxt(CAMERAS / "car/readings.txt")) / 1024
    np.testing.assert_allclose(direct("scan.npz").ravel(), expected, atol=1e-9)
