"""measure, reconstruct and info, through the real command."""

import io
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import imageio.v3 as imageio
import numpy as np
import pytest
import tifffile
from support import FIXTURES, nsnr, refused, sample, scampi

import scampi_cli


def test_the_main_job():
    image = sample("camera")
    imageio.imwrite("photo.png", image)
    measured = scampi("measure", "photo.png", "--rate", 0.25, "--isnr", 30, "-o", "photo.npz")
    done = scampi(
        *"reconstruct photo.npz -o out.png --truth photo.png".split(),
        *"--report run.json --min-psnr 28 --history".split(),
    )
    assert measured.stdout == done.stdout == b""
    assert "predicted PSNR" in done.stderr
    report = json.loads(Path("run.json").read_text())
    assert report["metrics"]["nsnr_db"] == pytest.approx(
        nsnr(imageio.imread("out.png") / 255, image), abs=0.05
    )
    assert (report["status"], report["stop_reason"], report["peak"]) == ("ok", "validated", 1)
    assert 0.95 < report["validation"]["explained"] < 1
    assert len(report["history"]) == report["iterations"]


@pytest.mark.parametrize("gate", [("--min-psnr", 60), ("--max-nsnr", -60)])
def test_a_failed_gate_exits_1_and_still_writes(photo, gate):
    done = scampi(
        "reconstruct",
        "photo.npz",
        "-o",
        "out.png",
        "--truth",
        "photo.png",
        "--report",
        "-",
        *gate,
        expect=1,
    )
    report = json.loads(done.stdout)
    assert (report["status"], report["gates"][0]["verdict"]) == ("gate_failed", "failed")
    assert Path("out.png").exists()


def test_pipes_and_the_truth_leave_the_estimate_as_it_is(photo):
    archive = scampi(
        "measure", "-", "--rate", 0.4, "--isnr", 30, "-o", "-", input=Path("photo.png").read_bytes()
    ).stdout
    imageio.imwrite("lie.png", 255 - photo)
    done = scampi(
        "reconstruct", "-", "-o", "-", "--format", "npy", "--truth", "lie.png", "-q", input=archive
    )
    assert done.stderr == ""
    np.testing.assert_array_equal(
        np.load(io.BytesIO(done.stdout)), scampi_cli.reconstruct(scampi_cli.load("photo.npz")).image
    )


def test_a_batch_goes_on_past_a_bad_input_and_keeps_clashing_stems_apart(photo):
    for folder in ("a", "b"):
        os.mkdir(folder)
        shutil.copy("photo.npz", folder)
    done = scampi(
        "reconstruct",
        "a/photo.npz",
        "gone.npz",
        "b/photo.npz",
        "-o",
        "out",
        "--truth",
        ".",
        "--report",
        "-",
        expect=2,
    )
    assert [json.loads(line)["status"] for line in done.stdout.splitlines()] == [
        "ok",
        "bad_input",
        "ok",
    ]
    assert sorted(map(Path.as_posix, Path("out").rglob("*.png"))) == [
        "out/a/photo.png",
        "out/b/photo.png",
    ]


def test_every_output_format_and_the_recorded_preparation():
    imageio.imwrite("photo.png", sample("coffee", (50, 70), "RGB"))
    scampi(
        *"measure photo.png --gray --resize 20x30 --stretch --measurements all -o all.npz".split()
    )
    for name in ("out.npy", "out.npz", "out.TIF", "out.png"):
        done = scampi(
            "reconstruct",
            "all.npz",
            "--method",
            "direct",
            "-o",
            name,
            "--truth",
            "photo.png",
            "--report",
            "-",
        )
        assert json.loads(done.stdout)["metrics"]["nsnr_db"] < -150
    image = np.load("out.npy")
    assert image.shape == (20, 30)
    np.testing.assert_array_equal(np.load("out.npz")["image"], image)
    np.testing.assert_allclose(tifffile.imread("out.TIF"), image, atol=1e-7)
    np.testing.assert_allclose(imageio.imread("out.png") / 255, image, atol=0.502 / 255)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("measure gone.png -o kept.npz", "gone.png: no such file"),
        ("measure http://localhost/a.png -o kept.npz", "not fetched"),
        ("measure photo.npz -o kept.npz", "archive of measurements"),
        ("measure cut.png -o kept.npz", "truncated"),
        ("measure photo.png --rate 1.5 -o kept.npz", "(0, 1]"),
        ("measure photo.png --rate nan -o kept.npz", "--rate"),
        ("measure photo.png --rate .5 --matrix m.npy -o kept.npz", "conflicts"),
        ("measure photo.png --matrix m.npy -o kept.npz", "9 columns"),
        ("measure photo.png --isnr 9 --noise-variance 1 -o kept.npz", "conflicts"),
        ("measure photo.png ./photo.png -o out", "both be named"),
        ("measure photo.png --resize 512x512 --patterns gaussian --rate 1 -o kept.npz", "limit"),
        ("reconstruct photo.png -o kept.png", "not an NPZ"),
        ("reconstruct cut.npz -o kept.png", "truncated"),
        ("reconstruct photo.npz -o kept.png --truth m.npy", "the truth is 3x9"),
        ("reconstruct photo.npz -o kept.png --min-psnr 20", "--truth"),
        ("reconstruct photo.npz -o kept.png --weight 1", "does not apply"),
        ("reconstruct photo.npz -o kept.png --method tv --paper", "does not apply"),
        ("reconstruct photo.npz -o kept.png --damping 1", "below 1"),
        (
            "reconstruct photo.npz -o kept.png --method grampa --paper --noise-variance auto",
            "needs a noise",
        ),
        ("reconstruct photo.npz -o photo.npz", "never overwritten"),
        ("reconstruct photo.npz -o photo.png --truth photo.png", "never overwritten"),
        ("reconstruct photo.npz -o nowhere/out.png", "does not exist"),
        ("reconstruct photo.npz -o kept.png --report photo.png/run.json", "cannot be written"),
        ("reconstruct photo.npz -o - --report -", "two outputs"),
        ("reconstruct photo.npz -o out.jpg", "unknown picture format"),
    ],
)
def test_bad_input_is_refused_and_touches_nothing(photo, arguments, cause):
    np.save("m.npy", np.ones((3, 9)))
    for kind in ("png", "npz"):
        Path(f"kept.{kind}").write_text("precious")
        Path(f"cut.{kind}").write_bytes(Path(f"photo.{kind}").read_bytes()[:900])
    before = {path: path.read_bytes() for path in Path().iterdir()}
    refused(*arguments.split(), saying=cause)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"y": [1.0, np.nan]}, "NaN"),
        ({"y": [1.0, 2.0, 3.0]}, "3 readings"),
        ({"y": ["a", "b"]}, "real numbers"),
        ({"y": np.array([{}, {}])}, "pickled"),
        ({"rows": [1, 1]}, "repeats"),
        ({"rows": [0, 16]}, "0..15"),
        ({"permutation": np.arange(12)}, "power of two"),
        ({"shape": [10**6, 10**6]}, "limit"),
        ({"matrix": np.ones((2, 16))}, "either"),
        ({"format_version": 2}, "version 2"),
        ({"noise_variance": -1}, "0 or more"),
        ({"meta": "{"}, "JSON"),
    ],
)
def test_a_bad_archive_names_its_fault(change, cause):
    np.savez("bad.npz", **{"y": [1.0, 2.0], "shape": [4, 4], "rows": [0, 3], **change})
    with pytest.raises(scampi_cli.InputError, match=f"bad.npz: .*{cause}"):
        scampi_cli.load("bad.npz")


def test_a_solver_that_fails_exits_3():
    np.savez("huge.npz", y=[1e200, 1e200], shape=[4, 4], rows=[0, 3])
    assert (
        "diverged" in scampi("reconstruct", "huge.npz", "--paper", "-o", "out.png", expect=3).stderr
    )
    assert not Path("out.png").exists()


def test_an_archive_of_format_1_still_opens():
    facts = json.loads(scampi("info", FIXTURES / "archive-v1.npz", "--json").stdout)
    assert (facts["shape"], facts["planes"], facts["measurements"], facts["value_range"]) == (
        [6, 10],
        3,
        64,
        [0, 1],
    )
    image = scampi_cli.reconstruct(
        scampi_cli.load(FIXTURES / "archive-v1.npz"), method="direct"
    ).image
    np.testing.assert_allclose(image * 255, np.arange(180).reshape(6, 10, 3), atol=1e-8)


@pytest.mark.parametrize(
    "arguments", ["--help", "sweep --help", "info photo.npz", "reconstruct photo.png -o out.png"]
)
def test_quick_answers_never_import_numba(photo, arguments):
    command = [sys.executable, "-X", "importtime", "-m", "scampi_cli", *arguments.split()]
    imports = subprocess.run(command, capture_output=True, text=True, check=False).stderr
    assert "click" in imports
    assert "numba" not in imports
    assert "llvmlite" not in imports


@pytest.mark.parametrize(
    "command", ["measure", "reconstruct", "import", "patterns", "sweep", "info"]
)
def test_help_ends_with_examples(command):
    assert (
        f"scampi {command}" in scampi(command, "--help").stdout.decode().partition("Examples:")[2]
    )


def test_progress_shows_on_a_terminal(photo):
    termios, fcntl = map(pytest.importorskip, ("termios", "fcntl"))
    ours, theirs = os.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, np.uint16([24, 80, 0, 0]).tobytes())
    subprocess.run(
        [sys.executable, "-m", "scampi_cli", "reconstruct", "photo.npz", "-o", "out.png"],
        stderr=theirs,
        check=True,
    )
    shown = os.read(ours, 1 << 16)
    assert b"left" in shown
    assert b"iterations" in shown
