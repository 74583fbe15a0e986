"""Choose among the last checkpoints, by what each makes of scans of the pictures set aside.

    python scampi_cli/solvers/methods/learned/choose.py PICTURES CHECKPOINTS

The best denoiser is not always the best prior, so each is judged inside the reconstruction loop.
The winner is copied into the package, and its example into the tests.
"""

import shutil
import sys
from pathlib import Path

import numpy as np
from PIL import Image

from scampi_cli import measure, reconstruct
from scampi_cli.solvers.methods import learned

SET_ASIDE_EVERY = 25  # as in train.py
CANDIDATES = slice(-1, -8, -3)
SCANS = ((64, "scrambled", 0.25, 30), (128, "scrambled", 0.1, 40), (64, "zigzag", 0.25, 30))
EXAMPLE = Path(__file__).parents[4] / "tests/fixtures/network-example.npz"


def mean_psnr(weights: Path, pictures: list[Path]) -> float:
    learned.WEIGHTS, scores = weights, []
    for path in pictures:
        for side, patterns, rate, isnr in SCANS:
            image = np.asarray(Image.open(path).convert("L").resize((side, side)))
            scan = measure(image, patterns=patterns, rate=rate, isnr=isnr)
            error = reconstruct(scan, method="learned").image - image / 255
            scores.append(-10 * np.log10(np.mean(error**2)))
    print(f"{weights.name}: {np.mean(scores):.3f} dB", flush=True)
    return float(np.mean(scores))


if __name__ == "__main__":
    aside, shipped = sorted(Path(sys.argv[1]).rglob("*.png"))[::SET_ASIDE_EVERY], learned.WEIGHTS
    checkpoints = sorted(Path(sys.argv[2]).glob("step*.npz"))[CANDIDATES]
    winner = max(checkpoints, key=lambda weights: mean_psnr(weights, aside))
    shutil.copyfile(winner, shipped)
    shutil.copyfile(winner.with_name(winner.name.replace("step", "example")), EXAMPLE)
    print(f"{winner.name} is now {shipped}")
