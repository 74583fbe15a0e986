"""The public functions, which `scampi_cli` exports and the commands use."""

from __future__ import annotations

import functools
import os
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .errors import InputError
from .files import archive, outputs
from .sensing.angles import angles_in
from .sensing.measurements import Measurements
from .sensing.operators.own import as_matrix
from .sensing.picture import Picture, as_complex_scene
from .sensing.psf import as_psf
from .sensing.simulate import Setup
from .solvers.monitor import Monitor
from .solvers.options import DenoisingFunction, Options
from .solvers.result import Reconstruction
from .version import __version__

__all__ = [
    "Measurements",
    "Reconstruction",
    "import_readings",
    "load",
    "measure",
    "reconstruct",
    "save",
]


def measure(
    image: ArrayLike | Picture,
    *,
    rate: float | None = None,
    measurements: int | Literal["all"] | None = None,
    isnr: float | None = None,
    noise_variance: float | None = None,
    seed: int = 0,
    patterns: str | None = None,
    matrix: Any = None,
    block: int | None = None,
    gray: bool = False,
    resize: tuple[int, int] | None = None,
    stretch: bool = False,
    photons: float | None = None,
    steps: int | None = None,
    planes: Literal["frames", "bands"] | None = None,
    fresh_patterns: bool = False,
    psf: ArrayLike | None = None,
    bayer: str | None = None,
    masks: ArrayLike | None = None,
    dispersion: int | None = None,
    kspace: ArrayLike | None = None,
    angles: ArrayLike | str | None = None,
) -> Measurements:
    """Simulate a compressive camera on an (H, W), (H, W, 3) or (frames, H, W) array.

    Unsigned integers are scaled to [0, 1]; floats are taken as they are. The keywords are the
    options of `scampi measure`: by default scrambled patterns at rate 0.25, with no noise.
    `matrix` is an array, a SciPy sparse matrix, or any object with `shape`, `matvec` and `rmatvec`.
    With `kspace`, the picture may be complex.
    """
    table = None if matrix is None else as_matrix(matrix)
    setup = Setup(
        rate,
        measurements,
        isnr,
        noise_variance,
        seed,
        patterns,
        table,
        block,
        photons,
        steps,
        fresh_patterns,
        None if psf is None else as_psf(psf),
        bayer,
        None if masks is None else np.asarray(masks),
        dispersion,
        None if kspace is None else np.asarray(kspace),
        None
        if angles is None
        else np.asarray(angles_in(angles) if isinstance(angles, str) else angles),
    )
    if masks is not None:
        planes = planes or ("bands" if dispersion else "frames")
    with as_complex_scene(kspace is not None):
        picture = (
            image
            if isinstance(image, Picture)
            else Picture.from_array(np.asarray(image), bool(planes))
        )
    picture = picture.prepared(gray, resize, stretch)
    if planes not in (None, "frames", "bands") or (planes and picture.kind == "rgb"):
        raise InputError(
            "--planes is frames or bands, and takes a (K, H, W) array or a TIFF of grey pages; "
            "check it"
        )
    if fresh_patterns and picture.kind != "frames":
        raise InputError(
            "--fresh-patterns is for a stack of frames or bands; drop it, or give --planes"
        )
    if bayer and picture.kind != "rgb":
        raise InputError("--bayer takes a colour picture; give one, and drop --gray")
    if kspace is not None and picture.kind != "gray":
        raise InputError("--kspace takes one grey or complex picture; give --gray, and no --planes")
    made = setup.measure(picture.planes if kspace is None else picture.parts)
    meta = {
        "planes": "rgb" if picture.kind == "rgb" else planes or "frames",
        "bit_depth": picture.bit_depth,
        "patterns": setup.family,
        "seed": int(seed),
        "gray": bool(gray),
        "resize": None if resize is None else [int(side) for side in resize],
        "stretch": bool(stretch),
        "version": __version__,
    }
    if picture.kind == "frames" and made.y.ndim == 1:
        weights = None if made._weights is None else made._weights[None]
        made = replace(made, y=made.y[None], _weights=weights)
    if kspace is not None:
        return replace(made, meta=meta | {"planes": "complex"})
    return replace(made, value_range=picture.value_range, meta=meta)


def reconstruct(
    measurements: Measurements,
    *,
    method: str = "scampi",
    paper: bool = False,
    omega: float | None = None,
    temperature: float | None = None,
    weight: float | None = None,
    tv: Literal["iso", "aniso"] | None = None,
    noise_variance: float | Literal["auto"] | None = None,
    learn_noise: bool = True,
    damping: float | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    planes: Literal["joint", "separate"] | None = None,
    correct: str | Iterable[str] | None = None,
    denoiser: DenoisingFunction | None = None,
    threads: int | None = None,
    history: bool = False,
    on_step: Callable[[], object] | None = None,
    error_map: bool = False,
) -> Reconstruction:
    """Recover the picture. The keywords are the options of `scampi reconstruct`.

    A parameter that is given is used, and one that is None is chosen from the data. `on_step` is
    called after every iteration. Raises InputError for bad options, and SolverError on failure.

    `denoiser(noisy, sigma)` is a prior of your own, in place of `method`. It gets a float32 plane
    scaled to about [0, 1] and its noise's standard deviation, and returns a plane.
    """
    if not isinstance(measurements, Measurements):
        raise InputError("reconstruct takes Measurements; get them from measure() or load()")
    if not (correct is None or isinstance(correct, str)):
        correct = ",".join(map(str, correct)) or "none"
    options = Options(
        method=method, paper=paper, omega=omega, temperature=temperature, weight=weight, tv=tv,
        noise_variance=noise_variance, learn_noise=learn_noise, damping=damping, max_iter=max_iter,
        tol=tol, planes=planes, correct=correct, denoiser=denoiser,
    )  # fmt: skip
    return solve(
        measurements,
        options,
        threads,
        Monitor(on_step, keep_history=history, keep_error_map=error_map),
    )


def solve(
    measurements: Measurements, options: Options, threads: int | None, monitor: Monitor
) -> Reconstruction:
    """`reconstruct` for the commands, whose monitor shows progress. Only this loads the solvers."""
    from .sensing.scan import Scan
    from .solvers import pipeline

    return pipeline.solve(Scan(measurements), options, threads, monitor)


def import_readings(readings: ArrayLike | str | os.PathLike[str], **options: Any) -> Measurements:
    """Join a detector's readings, an array or a file, with the patterns that were shown.

    The keywords are the options of `scampi import`, such as `shape=(64, 64)`, `patterns="zigzag"`
    and `pairs=True`. Where the command takes a file, this also takes an array. What the command
    would warn of is a `UserWarning`.
    """
    from .files.lab.import_options import ImportOptions, as_source
    from .files.lab.importer import Importer

    scan = Importer(ImportOptions.from_keywords(options)).read(as_source(readings))
    for warning in scan.warnings:
        warnings.warn(warning, stacklevel=2)
    return scan.measurements


def load(path: str | os.PathLike[str]) -> Measurements:
    """Read an NPZ archive. Raises InputError, naming the cause, if it is not a valid one."""
    return archive.read_archive(os.fspath(path))


def save(measurements: Measurements, path: str | os.PathLike[str]) -> None:
    """Write an NPZ archive atomically, under exactly this name."""
    if not isinstance(measurements, Measurements):
        raise InputError("save takes the Measurements first, and then the path")
    measurements._operator.arrays()  # which refuses before any file is touched
    outputs.write(os.fspath(path), functools.partial(archive.write_archive, measurements))
