"""K-space beside SigPy, sinograms beside scikit-image, and scenes that move."""

import time
import tracemalloc
from dataclasses import replace

import numpy as np
import scanners
import scenes
from scenes import error_db
from scipy import ndimage
from skimage.transform import iradon
from support import DATA, sample

from scampi_cli import import_readings, measure, reconstruct

from .faults import in_processes
from .speed import best
from .tables import header, row

FIRST_SEED, CASES, PARTS = 61_000, 8, 64


def _brain():
    from sigpy import mri

    spectra = np.load(DATA / "cameras/brain/kspace.npz")["kspace"]
    is_outer = np.hypot(*(np.indices((230, 180)).T - [115, 90]).T) > 20
    left_out = (spectra[0] != 0) & is_outer & (np.random.RandomState(1).rand(230, 180) < 0.1)
    kept = spectra * ~left_out

    def missed(maps, image):
        errors = (scanners.centred(np.fft.fft2, maps * image) - spectra)[:, left_out]
        return 20 * np.log10(np.linalg.norm(errors) / np.linalg.norm(spectra[:, left_out]))

    def timed(work):
        started = time.perf_counter()
        return work(), time.perf_counter() - started

    header("The real brain", "Error on the samples left out, dB", "Seconds")
    for method in ("dct", "dct", "auto"):  # the first run loads the code
        made, reading = timed(lambda: import_readings(kept, kspace=True))
        result = reconstruct(made, method=method)
        row(method, missed(made._operator.coils, result.image), reading + result.seconds)
    maps, calibrating = timed(mri.app.EspiritCalib(kept, show_pbar=False).run)
    solvers = (mri.app.L1WaveletRecon(kept, maps, w, show_pbar=False) for w in (0.001, 0.003, 0.01))
    runs = [(missed(maps, image), own) for image, own in (timed(one.run) for one in solvers)]
    row("SigPy, oracle", float(min(runs)[0]), calibrating + min(own for _, own in runs))


def _neutron():
    angles, table = "0:360.786:459", DATA / "cameras/neutron/sinogram.tif"
    result = reconstruct(made := import_readings(table, angles=angles, flat=46900), method="dct")
    unit = best(iradon, made.y.reshape(459, -1).T, np.linspace(0, 360, 459), tries=2)
    header("The real sinogram with `dct`: seconds", "Times as long as `iradon`", "Corrected")
    row(result.seconds, result.seconds / unit, result.corrections)


def _sinogram(seed):
    random = np.random.RandomState(seed)
    fine = scenes.photograph(random, (256, 256), scenes.SET11) * scanners.disc(256)
    table, truth = scanners.sinogram(fine, angles := np.linspace(0, 180, 45, False), 4)
    table += random.normal(0, 0.005 * table.max(), table.shape)
    made = import_readings(table, angles=angles)
    methods = "dct", "scampi", "direct"
    return [-error_db(reconstruct(made, method=m, threads=1).image, truth) for m in methods]


def scans():
    header("Simulated sinograms, PSNR in dB: `dct`", "The default", "`direct`")
    row(*np.mean(in_processes(_sinogram, range(FIRST_SEED, FIRST_SEED + CASES)), axis=0).tolist())
    if (DATA / "cameras").is_dir():
        _brain()
        _neutron()


def _still_and_moving(fine, factor, course):
    def seen(time):
        moved = ndimage.shift(fine, factor * np.array(course(time)), order=1, mode="nearest")
        return moved.reshape(-1, factor, len(fine) // factor, factor).mean(axis=(1, 3))

    still = replace(measure(truth := seen(0.5), isnr=40), noise_variance=None, value_range=None)
    y = still.y - still.operator.matvec(truth)
    for part, places in enumerate(np.array_split(np.arange(y.size), PARTS)):
        y[places] += still.operator.matvec(seen((part + 0.5) / PARTS))[places]
    return still, replace(still, y=y), truth


def _moving(seed):
    random = np.random.RandomState(seed)
    travel = 3 * np.array([np.cos(heading := random.uniform(0, 7)), np.sin(heading)])
    share = (lambda time: time - 0.5) if seed % 2 else (lambda time: time > 0.7)
    fine = scenes.photograph(random, (192, 192), scenes.SET11)
    still, moving, truth = _still_and_moving(fine, 3, lambda time: travel * share(time))
    runs = (still, None), (moving, "none"), (moving, None)
    results = [reconstruct(one, method="dct", correct=which, threads=1) for one, which in runs]
    return [-error_db(one.image, truth) for one in results] + [results[-1].seconds]


def motion():
    header("PSNR in dB: still", "Moving, with `--correct none`", "Moving", "Seconds")
    row(*np.mean(in_processes(_moving, range(FIRST_SEED, FIRST_SEED + CASES)), axis=0).tolist())
    header("256×256 with `dct`", "PSNR in dB", "Seconds", "MB")
    picture = sample("camera", (512, 512)) / 255
    *pair, truth = _still_and_moving(picture, 2, lambda time: np.array([3, -4]) * (time - 0.5))
    for title, made in zip(("Still", "Moving by 5 pixels"), pair, strict=True):
        seconds = best(reconstruct, made, method="dct", tries=2)
        tracemalloc.start()
        image = reconstruct(made, method="dct").image
        row(title, -error_db(image, truth), seconds, tracemalloc.get_traced_memory()[1] >> 20)
        tracemalloc.stop()
