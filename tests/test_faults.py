"""What goes wrong when nobody is watching, through the real command."""

import os
import platform
import resource
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from support import COMMAND, ROOT, SAMPLES, refused, scampi

SOLVE = "reconstruct photo.npz --paper --max-iter 3 -o".split()
SLOW_WRITE = "patterns zigzag --shape 256x256 --rate 1 -o kept.npy".split()


def environment(**changes):
    kept = {key: value for key, value in os.environ.items() if not key.endswith("CACHE_DIR")}
    return {**kept, **{key: str(value) for key, value in changes.items()}}


def capped(limit, size):
    return {"preexec_fn": lambda: resource.setrlimit(limit, (size, size))}


def start_until(arguments, ready):
    process = subprocess.Popen(
        [*COMMAND, *map(str, arguments)], stderr=subprocess.PIPE, start_new_session=True
    )
    deadline = time.monotonic() + 120
    while not ready():
        assert process.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return process


@pytest.mark.parametrize(
    ("number", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)]
)
def test_a_signal_during_a_write_leaves_the_old_output(number, code):
    Path("kept.npy").write_text("precious")
    process = start_until(
        SLOW_WRITE,
        lambda: any(path.stat().st_size for path in Path().glob(".*tmp") if path.exists()),
    )
    process.send_signal(number)
    assert b"Traceback" not in process.communicate(timeout=20)[1]
    assert process.returncode == code
    assert Path("kept.npy").read_text() == "precious"
    assert number == signal.SIGKILL or os.listdir() == ["kept.npy"]


@pytest.mark.parametrize(
    ("send", "number"), [(os.killpg, signal.SIGINT), (os.kill, signal.SIGTERM)]
)
def test_a_signal_stops_a_sweep_and_its_workers(send, number):
    grid = "--paper --tol 0 --max-iter 1000000".split()
    sweep = [
        "sweep",
        SAMPLES / "camera.png",
        *grid,
        "--method",
        "direct,scampi",
        "--seed",
        "1,2",
        "--jobs",
        2,
        "-o",
        "out",
    ]
    log = Path("out/runs.jsonl")
    process = start_until(sweep, lambda: log.exists() and log.stat().st_size)
    send(process.pid, number)
    assert process.communicate(timeout=20)[1].endswith(b"interrupted\n")  # workers hold this pipe
    assert process.returncode == 128 + number


def test_a_full_disk_leaves_the_old_output(photo):
    before = Path("photo.npz").read_bytes()
    refused(
        "measure",
        "photo.png",
        "-o",
        "photo.npz",
        saying="cannot be written",
        **capped(resource.RLIMIT_FSIZE, 2000),
    )
    assert Path("photo.npz").read_bytes() == before
    assert sorted(os.listdir()) == ["photo.npz", "photo.png"]


@pytest.mark.parametrize("arguments", ["info photo.npz", "measure photo.png -o -", "--help"])
def test_a_closed_pipe_is_quiet(photo, arguments):
    reader, writer = os.pipe()
    os.close(reader)
    assert scampi(*arguments.split(), stdout=writer, expect=141).stderr == ""
    os.close(writer)


def test_work_that_cannot_fit_is_refused_from_its_header():
    np.savez("claim.npz", y=[1.0], shape=[16384, 16384], rows=[0])
    refused(
        "reconstruct",
        "claim.npz",
        "-o",
        "out.png",
        saying="GiB of memory",
        **capped(resource.RLIMIT_AS, 4 << 30),
    )
    with open("claim.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10**5, 10**5)}
        )
    refused("measure", "claim.npy", "-o", "out.npz", saying="limit")


def test_running_out_of_memory_later_is_a_clear_error(photo):
    tight = {"env": environment(OPENBLAS_NUM_THREADS=1), **capped(resource.RLIMIT_AS, 600 << 20)}
    refused(
        *"measure photo.png --resize 4096x4096 -o out.npz".split(),
        saying="ran out of memory",
        **tight,
    )


def test_first_runs_share_the_cache_and_survive_its_damage(photo):
    cached = environment(SCAMPI_CACHE_DIR="cache", XDG_CACHE_HOME=Path.cwd())
    runs = [
        subprocess.Popen([*COMMAND, *SOLVE, f"{n}.npy"], env=cached, stderr=subprocess.PIPE)
        for n in range(8)
    ]
    assert b"compiling" in b"".join(run.communicate()[1] for run in runs)
    assert "compiling" not in scampi(*SOLVE, "8.npy", env=cached).stderr
    cut, flipped = sorted(Path("cache").iterdir())[:2]
    cut.write_bytes(cut.read_bytes()[:500])
    flipped.write_bytes(flipped.read_bytes().replace(b"\xc3", b"\x90"))
    assert "compiling" in scampi(*SOLVE, "9.npy", env=cached).stderr
    assert len({Path(f"{n}.npy").read_bytes() for n in range(10)}) == 1


def test_an_upgrade_runs_new_kernels_even_with_nowhere_to_cache(photo):
    scampi(*SOLVE, "old.npy")
    shutil.copytree(ROOT / "scampi_cli", "scampi_cli")  # with its cache; `-m` prefers this copy
    callee = Path("scampi_cli/kernels/runtime/lowering.py")
    callee.write_text(callee.read_text().replace("_constant(-60)", "_constant(5)"))
    scampi(*SOLVE, "new.npy", env=environment())
    assert np.abs(np.load("new.npy") - np.load("old.npy")).max() > 1e-3
    # A file in a folder's place stops even root from writing.
    shutil.rmtree("scampi_cli/kernels/__pycache__")
    Path("scampi_cli/kernels/__pycache__").touch()
    homeless = environment(HOME=callee.absolute(), XDG_CACHE_HOME="")
    assert "compiling" in scampi(*SOLVE, "again.npy", env=homeless).stderr
    assert Path("again.npy").read_bytes() == Path("new.npy").read_bytes()


@pytest.mark.parametrize(("name", "features"), [("generic", ""), ("haswell", "+avx2,+fma")])
def test_the_kernels_are_right_without_avx512(name, features):
    if features and platform.machine() != "x86_64":
        pytest.skip("AVX2 is for x86-64")
    target = environment(
        NUMBA_CPU_NAME=name, NUMBA_CPU_FEATURES=features, SCAMPI_CACHE_DIR=Path.cwd()
    )
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "tests/test_kernels.py"],
        cwd=ROOT,
        env=target,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stdout
    assert list(Path().glob("*.nbc"))
