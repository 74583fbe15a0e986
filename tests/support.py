"""What the tests and the benchmarks share."""

import contextlib
import io
import os
import subprocess
import sys
from pathlib import Path

import imageio.v3 as imageio
import numpy as np
import pytest
from PIL import Image

from scampi_cli.cli.console import console
from scampi_cli.cli.main import run_command

ROOT = Path(__file__).parent.parent
SAMPLES, GOLDEN, FIXTURES = ROOT / "sample_images", ROOT / "tests/golden", ROOT / "tests/fixtures"
DATA = (ROOT / os.environ.get("SCAMPI_DATA", "../shared")).resolve()
COMMAND = [sys.executable, "-m", "scampi_cli"]
WINDOWS = sys.platform == "win32"
posix_only = pytest.mark.skipif(WINDOWS, reason="Windows has no such thing")
# An emulator keeps these for itself, and is many times slower.
EMULATED = bool(os.environ.get("SCAMPI_EMULATED"))
needs_limits = pytest.mark.skipif(WINDOWS or EMULATED, reason="it needs resource limits")
PATIENCE = 3000 if EMULATED else 300
TUNED = ["scampi", "grampa", "tv", "dct", "nonlocal", "learned", "auto"]


def needs_data(folder):
    skip = pytest.mark.skipif(not (DATA / folder).is_dir(), reason=f"SCAMPI_DATA has no {folder}/")
    return lambda test: pytest.mark.shared_data(skip(test))


def scampi(*arguments, expect=0, **options):
    """Run the real command, which must exit as expected and show no traceback."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "timeout": PATIENCE, **options}
    done = subprocess.run([*COMMAND, *map(str, arguments)], check=False, **options)
    done.stderr = done.stderr.decode(errors="replace").replace("\r\n", "\n")
    assert done.returncode == expect, done.stderr
    assert "Traceback" not in done.stderr
    return done


def in_process(*arguments, expect=0):
    """The same command without a process of its own, for tests that run many."""
    console.exit_code, console.quiet, console.debug = 0, False, False
    stdout, stderr = io.TextIOWrapper(io.BytesIO(), "utf-8"), io.StringIO()
    with contextlib.redirect_stdout(stdout), contextlib.redirect_stderr(stderr):
        code = run_command(list(map(str, arguments)))
    assert code == expect, stderr.getvalue()
    stdout.flush()
    return subprocess.CompletedProcess(arguments, code, stdout.buffer.getvalue(), stderr.getvalue())


def refused(*arguments, saying, **options):
    message = scampi(*arguments, expect=2, **options).stderr
    assert saying in message
    assert len(message.splitlines()) <= 2
    return message


def environment(**changes):
    kept = {key: value for key, value in os.environ.items() if not key.endswith("CACHE_DIR")}
    return {**kept, **{key: str(value) for key, value in changes.items()}}


def sample(name, shape=None, mode="L", folder=SAMPLES):
    image = Image.open(folder / f"{name}.png").convert(mode)
    return np.asarray(image.resize(shape[::-1], Image.Resampling.LANCZOS) if shape else image)


def paper_image(name):
    image = imageio.imread(DATA / "images/paper" / f"{name}.png").astype(float)
    return (image - image.min()) / np.ptp(image)


def nsnr(estimate, truth):
    truth = truth / 255 if truth.dtype == np.uint8 else truth
    return 10 * np.log10(np.sum((estimate - truth) ** 2) / np.sum(truth**2) + 1e-30)


def psnr(estimate, truth):
    return -10 * np.log10(np.mean((estimate - truth / 255) ** 2))
