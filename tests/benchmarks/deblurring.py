"""The time and memory of `--psf`, beside Richardson-Lucy and FISTA; and its quality."""

import tracemalloc

import blurs
import numpy as np
import scenes
from scenes import error_db
from scipy import fft
from skimage import restoration
from support import DATA

from scampi_cli import import_readings, reconstruct

from .cameras import oracle
from .faults import in_processes
from .speed import PICTURES, best, photograph
from .tables import header, row

METHODS = "auto", "dct", "scampi"
FIRST_SEED, CASES = 52_000, 8


def _blurred(name, shape, mode):
    random = np.random.RandomState(len(name))
    world = photograph(name, tuple(np.add(shape, 2 * blurs.REACH)), mode) / 255
    return blurs.photograph(random, world, "noise", "shake")[:2]


def _richardson_lucy(y, psf):
    for plane in np.moveaxis(np.atleast_3d(y), -1, 0):
        restoration.richardson_lucy(plane.clip(0), psf, 30)


def _fista(y, psf):
    """100 steps on a scene at or above 0, in float64."""
    torus = [fft.next_fast_len(2 * side - 1, True) for side in y.shape]
    gains, (height, width) = fft.rfft2(psf, torus), y.shape
    sensor = np.s_[height // 2 : height // 2 + height, width // 2 : width // 2 + width]
    x, ahead, missed = np.zeros(y.shape), np.zeros(y.shape), np.zeros(torus)
    for step in range(100):
        missed[sensor] = fft.irfft2(fft.rfft2(ahead, torus) * gains, torus)[sensor] - y
        slope = fft.irfft2(fft.rfft2(missed) * gains.conj(), torus)[:height, :width]
        x, last = np.maximum(ahead - slope / psf.sum() ** 2, 0), x
        ahead = x + step / (step + 3) * (x - last)


def _worst(shape, mode, method, names):
    pairs = []
    for name in names:
        y, psf = _blurred(name, shape, mode)
        ours = best(reconstruct, import_readings(y, psf=psf), method=method, tries=2)
        pairs.append((ours, best(_richardson_lucy, y, psf, tries=2 if mode == "L" else 1)))
    return max(pairs, key=lambda pair: pair[0] / pair[1])


def speed():
    header("Work", "Seconds", "Times as long", "As")
    for title, *case in (
        ("512×512, `dct`", (512, 512), "L", "dct", PICTURES),
        ("512×512, the default", (512, 512), "L", "scampi", PICTURES),
        ("Colour at 1500×1000, `dct`", (1000, 1500), "RGB", "dct", ("chelsea", "ihc")),
    ):
        ours, unit = _worst(*case)
        row(title, ours, f"{ours / unit:.2f}", "30 iterations of Richardson-Lucy")
    if (folder := DATA / "cameras/lensless").is_dir():
        made = import_readings(folder / "hand.tif", psf=folder / "psf.tif")
        ours = best(reconstruct, made, method="dct", tries=2)
        unit = best(_fista, made.y.reshape(made.shape), made._operator.psf, tries=2)
        row("The real lensless hand, `dct`", ours, f"{ours / unit:.2f}", "100 steps of FISTA")
    y, psf = _blurred("chelsea", (1000, 1500), "RGB")
    made = import_readings(y, psf=psf)
    tracemalloc.start()
    reconstruct(made, method="dct")
    print(f"\nBytes for each value, in colour: {tracemalloc.get_traced_memory()[1] / y.size:.0f}")


def _gains(case):
    seed, effect = case
    random = np.random.RandomState(seed)
    world = scenes.photograph(random, (192 + 2 * blurs.REACH,) * 2, scenes.SET11)
    y, psf, truth = blurs.photograph(random, world, effect)
    made, padded, frame = import_readings(y, psf=psf), np.pad(y, 40, "edge"), np.s_[40:-40, 40:-40]
    taper = np.outer(*[np.interp(range(272), [0, 28, 243, 271], [0, 1, 1, 0])] * 2)
    tapered = y.mean() + (padded - y.mean()) * taper

    def lucy(steps):
        return restoration.richardson_lucy(padded.clip(0), psf, min(int(steps) + 1, 200))[frame]

    errors = [error_db(reconstruct(made, method=m, threads=1).image, truth) for m in METHODS]
    errors += [
        oracle(lambda w: restoration.wiener(tapered, psf, w, clip=False)[frame], 0.01, truth)[0],
        oracle(lucy, 10, truth, 2.0)[0],
    ]
    return error_db(y, truth) - np.array(errors)


def quality():
    effects = list(dict.fromkeys(blurs.EFFECTS))
    cases = [(FIRST_SEED + number, effect) for effect in effects for number in range(CASES)]
    gains = np.reshape(in_processes(_gains, cases), (len(effects), CASES, -1)).mean(axis=1)
    header("Gain in dB", "`auto`", "`dct`", "The default", "Wiener", "Richardson-Lucy")
    for effect, own in zip(effects, gains, strict=True):
        row(effect, *(f"{gain:.1f}" for gain in own))
