"""What the tests and the benchmarks share."""

import os
import subprocess
import sys
from pathlib import Path

import imageio.v3 as imageio
import numpy as np
import pytest
from PIL import Image

ROOT = Path(__file__).parent.parent
SAMPLES, GOLDEN, FIXTURES = ROOT / "sample_images", ROOT / "tests/golden", ROOT / "tests/fixtures"
DATA = (ROOT / os.environ.get("SCAMPI_DATA", "../shared")).resolve()
COMMAND = [sys.executable, "-m", "scampi_cli"]
TUNED = ["scampi", "grampa", "tv", "dct", "nonlocal", "auto"]


def needs_data(folder):
    return pytest.mark.skipif(not (DATA / folder).is_dir(), reason=f"SCAMPI_DATA has no {folder}/")


def scampi(*arguments, expect=0, **options):
    """Run the real command, which must exit as expected and show no traceback."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "timeout": 300, **options}
    done = subprocess.run([*COMMAND, *map(str, arguments)], check=False, **options)
    done.stderr = done.stderr.decode()
    assert done.returncode == expect, done.stderr
    assert "Traceback" not in done.stderr
    return done


def refused(*arguments, saying, **options):
    message = scampi(*arguments, expect=2, **options).stderr
    assert saying in message
    assert len(message.splitlines()) <= 2
    return message


def sample(name, shape=None, mode="L"):
    image = Image.open(SAMPLES / f"{name}.png").convert(mode)
    return np.asarray(image.resize(shape[::-1], Image.Resampling.LANCZOS) if shape else image)


def paper_image(name):
    image = imageio.imread(DATA / "images/paper" / f"{name}.png").astype(float)
    return (image - image.min()) / np.ptp(image)


def nsnr(estimate, truth):
    truth = truth / 255 if truth.dtype == np.uint8 else truth
    return 10 * np.log10(np.sum((estimate - truth) ** 2) / np.sum(truth**2) + 1e-30)


def psnr(estimate, truth):
    return -10 * np.log10(np.mean((estimate - truth / 255) ** 2))
