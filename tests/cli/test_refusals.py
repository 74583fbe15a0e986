"""Each refusal, from a real process: exit code 2, the file and the cause, and nothing written."""

import gzip
import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import threading
import time
import zipfile
from pathlib import Path

import numpy as np
import png
import pytest
from support import COMMAND, FIXTURES, PATIENCE, in_process, needs_limits, posix_only, scampi

from scampi_cli import InputError, measure, save
from scampi_cli.files import outputs
from scampi_cli.files.journal import Journal

Z, MATRIX = "--shape 16x16 --patterns zigzag", "matrix_readings.txt --shape 4x4 --matrix"


def hollow_npy(name, shape):
    """Its header is whole, and its values take no room on the disk."""
    with open(name, "wb") as file:
        header = {"descr": "|u1", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        file.truncate(file.tell() + int(np.prod(shape)))


def hollow_png(name, side):
    with open(name, "wb") as file:
        header = side.to_bytes(4, "big") * 2 + bytes([8, 0, 0, 0, 0])
        png.write_chunks(file, [(b"IHDR", header), (b"IDAT", b"x"), (b"IEND", b"")])


def hollow_text(name):
    Path(name).write_text("1\n2\n" * 2000)
    os.truncate(name, 2**30 + 1)


MADE = {
    "deep.json": lambda name: Path(name).write_text('{"a":' * 32 + "[1,2]" + "}" * 32),
    "wide.npy": lambda name: hollow_npy(name, (17_000, 40_000)),
    "point.npy": lambda name: hollow_npy(name, (9000, 9000)),
    "point.png": lambda name: hollow_png(name, 9000),
    "long.txt": hollow_text,
    "bomb.gz": lambda name: Path(name).write_bytes(gzip.compress(b"1\n" * 2**22) * 40),
    "packed.zip": lambda name: zipfile.ZipFile(name, "w").close(),
}


@pytest.fixture(autouse=True)
def _among_the_files():
    shutil.copytree(FIXTURES / "cases/files", ".", dirs_exist_ok=True)


def capped(size):
    import resource

    return lambda: resource.setrlimit(resource.RLIMIT_AS, (size, size))


@needs_limits
@pytest.mark.parametrize(
    ("words", "cause", "remedy"),
    [
        (f"import two_datasets.h5 {Z}", "first.*second", None),
        (f"import two_variables_v73.mat {Z}", "first.*second", None),
        (f"import external_link.h5 {Z}", "dark.*readings", None),
        (f"import soft_link.h5:none {Z}", "no numeric variable", None),
        (f"import short_rf64.wav {Z}", "truncated", "--partial"),
        (f"import short_segment.tdms {Z}", "truncated", "--partial"),
        (f"import glitch.txt {Z}", "line 90", None),
        (f"import readings.txt {Z} --samples 1e12", "too few for --samples", None),
        (f"import scene.png {Z}", "is a picture", None),
        (f"import truth.npy {Z}", "as the picture is.*--spectrum", None),
        ("import truth.npy --shape 32x32 --patterns zigzag", "like a picture", None),
        (f"import deep.json {Z}", "nested over 32", None),
        (f"import bomb.gz {Z}", "unpack it first", None),
        (f"import packed.zip {Z}", "unpack it", None),
        (f"import long.txt {Z}", "over 1 GiB", None),
        ("import readings.txt --shape 200x200 --matrix wide.npy", "over the limit", None),
        ("import sensor.tif --psf point.npy", "over the limit", None),
        ("import sensor.tif --psf point.png", "over the limit", None),
        ("import sensor.tif --psf psf.npy --encoding 0", "--encoding", None),
        ("import sensor.tif", "say which patterns", "--psf psf.npy"),
        (f"watch long.txt {Z}", "over 1 GiB", None),
        (f"watch sox_pipe.wav {Z}", "not text.*scampi import", None),
        (f"watch readings.txt {Z} --baud 9600", "no serial port", None),
        ("score scene_nan.csv --truth scene.png", "NaN", None),
    ],
)
def test_a_refusal(words, cause, remedy):
    words = shlex.split(words) + ["-o", "out.npz"] * (not words.startswith("score"))
    for name in MADE.keys() & words:
        MADE[name](name)
    before = set(os.listdir())
    said = scampi(*words, expect=2, preexec_fn=capped(700 << 20)).stderr
    assert re.fullmatch(f"error: .*{cause}.*\n", said)
    assert set(os.listdir()) == before
    if remedy:
        in_process(*words, *remedy.split())


@needs_limits
def test_a_solve_that_cannot_fit_is_refused_before_it_starts():
    np.savez("big.npz", y=np.ones(100), shape=[8000, 8000], rows=np.arange(100))
    said = scampi(*"reconstruct big.npz -o a.png".split(), expect=2, preexec_fn=capped(6 << 30))
    assert "needs at least" in said.stderr


def test_a_picture_in_other_units_is_named_and_passes_no_gate():
    assert "255 times" in in_process(*"score scene_0_255.npy --truth scene.png".split()).stderr
    assert not in_process(*"score blurred.png --truth scene.png".split()).stderr
    in_process(*f"import readings.txt {Z} -o a.npz".split())
    solve = "reconstruct a.npz -o a.npy --min-predicted-psnr 60 --truth truth_x1000.npy"
    assert "truth's scale" in in_process(*solve.split(), expect=1).stderr


@pytest.mark.parametrize("spoil", ["another method", "empty"])
def test_resume_checks_the_bytes_of_what_was_written(photo, spoil):
    words = "reconstruct photo.npz -o a.png --report r.jsonl --resume".split()
    in_process(*words)
    written = Path("a.png").read_bytes()
    assert "done already" in in_process(*words).stderr
    in_process(*words[:4], "--method", "direct")
    if spoil == "empty":
        os.truncate("a.png", 0)
    assert "done already" not in in_process(*words).stderr
    assert Path("a.png").read_bytes() == written


def test_a_report_has_one_writer_at_a_time(photo):
    words = "reconstruct photo.npz -o a.png --method direct --report r.jsonl".split()
    with Journal("r.jsonl"):
        assert "another run" in scampi(*words, expect=2).stderr
    scampi(*words)
    assert not list(Path().glob(".*"))


@posix_only
def test_a_report_goes_whole_through_a_named_pipe():
    os.mkfifo("pipe")
    got = []
    reader = threading.Thread(target=lambda: got.append(Path("pipe").read_text()), daemon=True)
    reader.start()
    scampi(
        *"score blurred.png photo_srgb.png photo_turned.png --truth scene.png --report pipe".split()
    )
    reader.join(PATIENCE)
    assert [json.loads(line)["status"] for line in got[0].splitlines()] == ["ok"] * 3


@posix_only
def test_a_later_run_removes_what_a_killed_one_left():
    save(measure(np.random.RandomState(0).rand(2000, 8, 8), rate=1, planes="frames"), "a.npz")
    words = "reconstruct a.npz --method direct -o out/".split()
    with subprocess.Popen([*COMMAND, *words]) as process:
        while len(list(Path().glob("out/.*"))) < 5:
            assert process.poll() is None
            time.sleep(0.001)
        process.send_signal(signal.SIGSTOP)
        outputs.Destinations([]).claim("out/other.png")
        assert len(list(Path().glob("out/.*"))) >= 5  # its writer is alive
        process.kill()
    scampi(*words)
    assert not list(Path().glob("out/.*"))


def test_a_file_system_with_no_inodes_sync_or_modes(monkeypatch):
    def refuse(*_):
        raise OSError(22, "Invalid argument")

    def without_inode(*arguments, **options):
        fields = list(real(*arguments, **options))
        return os.stat_result([fields[0], 0, *fields[2:]])

    real = os.stat
    for name, stand_in in ("fsync", refuse), ("chmod", refuse), ("stat", without_inode):
        monkeypatch.setattr(os, name, stand_in)
    destinations = outputs.Destinations(["readings.txt"])
    outputs.write_text(destinations.claim("pairs.txt"), "new")
    assert Path("pairs.txt").read_text() == "new"
    with pytest.raises(InputError, match="is an input"):
        destinations.claim("./readings.txt")
