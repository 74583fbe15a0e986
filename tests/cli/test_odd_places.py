"""What goes wrong when nobody is watching, through the real command."""

import os
import platform
import shutil
import signal
import subprocess
import sys
import time
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
from support import (
    COMMAND,
    EMULATED,
    PATIENCE,
    ROOT,
    SAMPLES,
    WINDOWS,
    environment,
    needs_limits,
    posix_only,
    refused,
    scampi,
)

from scampi_cli.files.outputs import distinct_names
from scampi_cli.kernels.runtime.processor import processor

SOLVE = "reconstruct photo.npz --paper --max-iter 3 -o".split()
SLOW_WRITE = "patterns zigzag --shape 256x256 --rate 1 -o kept.npy".split()


def capped(limit, size):
    import resource

    return {"preexec_fn": lambda: resource.setrlimit(getattr(resource, limit), (size, size))}


def start_until(arguments, ready):
    process = subprocess.Popen(
        [*COMMAND, *map(str, arguments)], stderr=subprocess.PIPE, start_new_session=True
    )
    deadline = time.monotonic() + PATIENCE
    while not ready():
        assert process.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return process


@posix_only
@pytest.mark.parametrize(("name", "code"), [("SIGINT", 130), ("SIGTERM", 143), ("SIGKILL", -9)])
def test_a_signal_during_a_write_leaves_the_old_output(name, code):
    number = getattr(signal, name)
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


@posix_only
@pytest.mark.parametrize(("send", "number"), [("killpg", signal.SIGINT), ("kill", signal.SIGTERM)])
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
    getattr(os, send)(process.pid, number)
    assert process.communicate(timeout=20)[1].endswith(b"interrupted\n")  # workers hold this pipe
    assert process.returncode == 128 + number


@posix_only
def test_a_full_disk_leaves_the_old_output(photo):
    before = Path("photo.npz").read_bytes()
    refused(
        "measure",
        "photo.png",
        "-o",
        "photo.npz",
        saying="cannot be written",
        **capped("RLIMIT_FSIZE", 2000),
    )
    assert Path("photo.npz").read_bytes() == before
    assert sorted(os.listdir()) == ["photo.npz", "photo.png"]


@pytest.mark.parametrize("arguments", ["info photo.npz", "measure photo.png -o -", "--help"])
def test_a_closed_pipe_is_quiet(photo, arguments):
    reader, writer = os.pipe()
    os.close(reader)
    assert scampi(*arguments.split(), stdout=writer, expect=141).stderr == ""
    os.close(writer)


@needs_limits
def test_work_that_cannot_fit_is_refused_from_its_header():
    np.savez("claim.npz", y=[1.0], shape=[16384, 16384], rows=[0])
    refused(
        "reconstruct",
        "claim.npz",
        "-o",
        "out.png",
        saying="GiB of memory",
        **capped("RLIMIT_AS", 4 << 30),
    )
    with open("claim.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10**5, 10**5)}
        )
    refused("measure", "claim.npy", "-o", "out.npz", saying="limit")


@needs_limits
def test_running_out_of_memory_later_is_a_clear_error(photo):
    tight = {"env": environment(OPENBLAS_NUM_THREADS=1), **capped("RLIMIT_AS", 800 << 20)}
    refused(
        *"measure photo.png --resize 4096x4096 -o out.npz".split(),
        saying="ran out of memory",
        **tight,
    )


def test_first_runs_share_the_cache_and_survive_its_damage(photo):
    cached = environment(
        SCAMPI_CACHE_DIR="cache",
        XDG_CACHE_HOME=Path.cwd(),
        WIN_PD_OVERRIDE_LOCAL_APPDATA=Path.cwd(),
    )
    runs = [
        subprocess.Popen([*COMMAND, *SOLVE, f"{n}.npy"], env=cached, stderr=subprocess.PIPE)
        for n in range(4)
    ]
    assert b"compiling" in b"".join(run.communicate()[1] for run in runs)
    assert "compiling" not in scampi(*SOLVE, "4.npy", env=cached).stderr
    cut, flipped = sorted(Path("cache").iterdir())[:2]
    cut.write_bytes(cut.read_bytes()[:500])
    flipped.write_bytes(flipped.read_bytes().replace(b"\0\0", b"\0\1"))
    assert "compiling" in scampi(*SOLVE, "5.npy", env=cached).stderr
    assert len({Path(f"{n}.npy").read_bytes() for n in range(6)}) == 1


def test_an_upgrade_runs_new_kernels_even_with_nowhere_to_cache(photo):
    scampi(*SOLVE, "old.npy")
    shutil.copytree(ROOT / "scampi_cli", "scampi_cli")  # with its cache; `-m` prefers this copy
    callee = Path("scampi_cli/kernels/runtime/lowering.py")
    callee.write_text(callee.read_text("utf-8").replace("_constant(-60)", "_constant(5)"), "utf-8")
    scampi(*SOLVE, "new.npy", env=environment())
    assert np.abs(np.load("new.npy") - np.load("old.npy")).max() > 1e-3
    # A file in a folder's place stops even root from writing.
    shutil.rmtree("scampi_cli/kernels/__pycache__")
    Path("scampi_cli/kernels/__pycache__").touch()
    homeless = environment(
        HOME=callee.absolute(), XDG_CACHE_HOME="", WIN_PD_OVERRIDE_LOCAL_APPDATA=callee.absolute()
    )
    assert "compiling" in scampi(*SOLVE, "again.npy", env=homeless).stderr
    assert Path("again.npy").read_bytes() == Path("new.npy").read_bytes()


@posix_only
@pytest.mark.parametrize("mode", ["wb", "ab"])
@pytest.mark.parametrize("output", ["-", "/dev/stdout"])
def test_standard_output_may_be_a_file(photo, output, mode):
    with open("out.npz", mode) as file:
        scampi(*"measure photo.png --rate 0.4 --isnr 30 -o".split(), output, stdout=file)
    np.testing.assert_array_equal(np.load("out.npz")["y"], np.load("photo.npz")["y"])


@posix_only
def test_a_device_as_the_output(photo):
    scampi("measure", "photo.png", "-o", os.devnull)
    for kind in ("npz", "npy", "tif", "png"):
        scampi(*"reconstruct photo.npz --method direct --format".split(), kind, "-o", os.devnull)
    if os.path.exists("/dev/full"):
        assert "free" not in refused("measure", "photo.png", "-o", "/dev/full", saying="written")


@needs_limits
@pytest.mark.parametrize("megabytes", [100, 180, 250, 330, 420])
def test_a_tight_memory_limit_gives_the_picture_or_a_remedy(photo, megabytes):
    limit = capped("RLIMIT_AS", megabytes << 20)
    done = subprocess.run([*COMMAND, *SOLVE, "out.png"], capture_output=True, check=False, **limit)
    assert done.returncode == (0 if Path("out.png").exists() else 2), done.stderr
    assert done.returncode == 0 or b"limit" in done.stderr


def test_numbas_switch_for_debugging_changes_nothing(photo):
    scampi(*SOLVE, "usual.npy")
    places = dict.fromkeys(
        ["SCAMPI_CACHE_DIR", "XDG_CACHE_HOME", "WIN_PD_OVERRIDE_LOCAL_APPDATA"], Path.cwd()
    )
    assert (
        "compiling"
        in scampi(*SOLVE, "out.npy", env=environment(NUMBA_DISABLE_JIT=1, **places)).stderr
    )
    assert Path("out.npy").read_bytes() == Path("usual.npy").read_bytes()


@pytest.mark.skipif(platform.machine() != "x86_64", reason="only there does LLVM abort")
def test_an_unknown_processor_is_named(photo):
    refused(*SOLVE, "out.npy", saying="NUMBA_CPU_NAME=z80", env=environment(NUMBA_CPU_NAME="z80"))


@pytest.mark.parametrize(
    ("old", "new"), [("llvm.sqrt", "llvm.fabs"), ("import cgutils", "import gone as cgutils")]
)
def test_a_numba_that_builds_wrongly_or_not_at_all_is_named(photo, old, new):
    shutil.copytree(ROOT / "scampi_cli", "scampi_cli")
    lowering = Path("scampi_cli/kernels/runtime/lowering.py")
    lowering.write_text(lowering.read_text("utf-8").replace(old, new), "utf-8")
    refused(*SOLVE, "out.npy", saying=f"Numba {version('numba')} cannot build")
    assert not Path("out.npy").exists()


@pytest.mark.skipif(not WINDOWS, reason="elsewhere the shell expands wildcards, and case counts")
def test_windows_names(photo):
    scampi("measure", "pho*.png", "-o", "found.npz")
    before = Path("photo.npz").read_bytes()
    refused("measure", "photo.png", "-o", "pho*.npz", saying="cannot be written")
    assert Path("photo.npz").read_bytes() == before
    refused(*SOLVE, "out.npy", "--report", "OUT.npy", saying="two outputs")
    assert distinct_names([r"C:\a\x.png", r"D:\a\X.png"]) == ["C/a/x", "D/a/X"]


@pytest.mark.skipif(EMULATED or WINDOWS, reason="once is enough")
@pytest.mark.parametrize(("name", "features"), [("generic", ""), ("haswell", "+avx2,+fma")])
def test_the_kernels_are_right_on_plainer_processors(name, features):
    if features and "+avx512f" not in processor()[1]:
        pytest.skip("this processor is no wider")
    target = environment(
        NUMBA_CPU_NAME=name, NUMBA_CPU_FEATURES=features, SCAMPI_CACHE_DIR=Path.cwd()
    )
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "tests/kernels/test_kernels.py"],
        cwd=ROOT,
        env=target,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stdout
    assert list(Path().glob("*.nbc"))
