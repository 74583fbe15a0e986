"""Snapshot cameras: the usual benchmark, beside GAP-TV in NumPy; and a cube of a real size."""

import tracemalloc

import numpy as np
from scipy import io, ndimage
from support import DATA, sample

from scampi_cli import import_readings, measure, reconstruct

from .speed import best
from .tables import header, row

VIDEOS = {"traffic": 6, "runner8": 1, "drop8": 1}  # and how many snapshots have a truth


def _gap_tv(y, masks, weight=0.1):
    """100 steps of Yuan's accelerated GAP, each with five of Chambolle's projection."""
    energies, aim = np.maximum(np.sum(masks**2, axis=0), 1e-6), y.copy()
    x, dual = masks * (y / energies), np.zeros((2, *masks.shape), masks.dtype)
    for _ in range(100):
        aim += y - (seen := np.sum(masks * x, axis=0))
        noisy = x + masks * ((aim - seen) / energies)
        for _ in range(5):
            x = noisy + weight * sum(
                p - np.roll(p, 1, a) for p, a in zip(dual, (1, 2), strict=True)
            )
            dual += np.array([np.diff(x, axis=a, append=x.take([-1], a)) for a in (1, 2)]) / (
                4 * weight
            )
            dual /= np.maximum(np.hypot(*dual), 1)
    return x


def _psnr(frames, truth):
    return np.mean(-10 * np.log10(np.mean((frames - truth) ** 2, axis=(1, 2))))


def snapshots():
    if not (DATA / "cameras").is_dir():
        return
    header("PSNR in dB", "`dct`", "`auto`", "GAP-TV", "Times as long as GAP-TV: `dct`", "`auto`")
    for name, count in VIDEOS.items():
        stored = io.loadmat(DATA / f"cameras/snapshots/{name}_cacti.mat")
        y, masks, truth = (np.moveaxis(stored[key], -1, 0) for key in ("meas", "mask", "orig"))
        y, truth, narrow = y[:count] / 255, truth / 255, masks.astype(np.float32)
        ours = [reconstruct(import_readings(y, masks=masks), method=m) for m in ("dct", "auto")]
        plain = np.concatenate([_gap_tv(np.float32(one), narrow) for one in y])
        unit = count * best(_gap_tv, np.float32(y[0]), narrow, tries=1)
        scores = (f"{_psnr(one, truth):.1f}" for one in (*(one.image for one in ours), plain))
        row(name, *scores, *(f"{one.seconds / unit:.1f}" for one in ours))


def cube():
    colour, random = sample("astronaut", (660, 660), "RGB") / 255, np.random.RandomState(0)
    truth = np.moveaxis(colour @ np.exp(-2 * (np.linspace(0, 2, 28) - np.c_[:3]) ** 2), -1, 0)
    mask = ndimage.gaussian_filter(1.0 * (random.rand(660, 660) < 0.5), 0.5)
    y = measure(truth, masks=mask, dispersion=2, isnr=35).y.reshape(660, -1)
    made = import_readings(y, masks=mask, dispersion=2)
    tracemalloc.start()
    result = reconstruct(made, method="dct")
    header("660×660×28 with `dct`: seconds", "MB", "PSNR in dB")
    row(result.seconds, tracemalloc.get_traced_memory()[1] >> 20, _psnr(result.image, truth))


def long_video():
    masks, scene = np.random.RandomState(0).rand(8, 64, 64) < 0.5, sample("camera", (64, 64)) / 255
    header("Frames of 64×64", "Working memory beside the result, MB")
    for count in (1, 4, 24):  # the first loads the code
        y = np.array([np.sum(masks * np.roll(scene, at, 0), axis=0) for at in range(count)])
        made = import_readings(y, masks=masks)
        tracemalloc.start()
        frames = reconstruct(made, method="dct").image
        row(len(frames), (tracemalloc.get_traced_memory()[1] - frames.nbytes) / 1e6)
        tracemalloc.stop()
