"""Draws each camera's picture in docs/images, from the example on its page."""

import tempfile
from pathlib import Path

import imageio.v3 as imageio
import numpy as np
from manual import run_examples
from matplotlib.figure import Figure
from support import ROOT

from scampi_cli import load, reconstruct

READINGS = ROOT / "sample_readings"
# The page, its archive and picture, what was recorded, and the title of any plain solve.
FIGURES = {
    "single-pixel": ("cameras/single-pixel", "scan.npz", "scan.png", None, "The plain inverse"),
    "video": ("cameras/video", "video.npz", "video.gif", None, "The plain inverse"),
    "lensless": ("cameras/lensless", None, "lensless.png", "sensor.npy", None),
    "blur": ("cameras/blur", None, "sharp.png", "shaken.png", None),
    "mosaic": ("cameras/mosaic", "mosaic.npz", "colour.png", "mosaic.png", "Bilinear"),
    "snapshot": ("cameras/snapshot", None, "snapshot.gif", "cacti.npz", None),
    "spectrum": ("cameras/spectrum", None, "cube.tif", "cassi.npz", None),
    "kspace": ("cameras/kspace", "slice.npz", "slice.png", "kspace.npz", "Zero-filled"),
    "sinogram": ("cameras/sinogram", "section.npz", "section.png", "sinogram.npy", "Uncorrected"),
    "matrix": ("cameras/matrix", None, "rays.png", "ray_sums.npy", None),
    "motion": ("faults", "moving.npz", "steady.png", None, "Uncorrected"),
}


def _recorded(name):
    if name.endswith(".png"):
        return imageio.imread(READINGS / name)
    values = np.load(READINGS / name)
    values = values[values.files[0]] if name.endswith(".npz") else values
    return np.abs(values[0]) ** 0.2 if np.iscomplexobj(values) else values


def _one_plane(image):
    image = np.abs(image) if np.iscomplexobj(image) else image
    if image.ndim == 4 or (image.ndim == 3 and image.shape[-1] > 4):
        return image[len(image) // 2]
    return np.clip(image / image.max(), 0, 1)


def gallery():
    for name, (page, archive, picture, recorded, plain) in FIGURES.items():
        with tempfile.TemporaryDirectory() as folder:
            print(run_examples(ROOT / f"docs/{page}.md", folder), end="")
            shown = {"Recorded": _recorded(recorded)} if recorded else {}
            if plain:
                made, method = load(Path(folder, archive)), "dct" if name == "motion" else "direct"
                shown[plain] = _one_plane(reconstruct(made, method=method, correct="none").image)
            shown["Scampi"] = _one_plane(imageio.imread(Path(folder, picture)))
        figure = Figure(figsize=(2.2 * len(shown), 2.45), layout="constrained")
        for panel, (title, image) in zip(
            figure.subplots(1, len(shown)), shown.items(), strict=True
        ):
            panel.imshow(image, cmap="gray", aspect="auto", interpolation="nearest")
            panel.set_title(title)
            panel.set_axis_off()
        figure.savefig(ROOT / f"docs/images/{name}.png", dpi=85)
