"""`learned`: a small trained denoiser as the prior, blended with `nonlocal`.

    x = r − σ·net(r/σ)

A U-Net with one bias serves every σ and every scale: Mohan, Kadkhodaie, Simoncelli and
Fernandez-Granda, "Robust and interpretable blind image denoising via bias-free convolutional neural
networks", 2020. README.md says how it was trained.
"""

from __future__ import annotations

import functools
import zipfile
import zlib
from pathlib import Path

import numpy as np

from ....errors import InputError
from ....kernels.network import SHAPES, Layers, Network
from ....sensing.operators.base import Array
from ...fidelity.plane import Plane
from ...selection.blending import blend
from ...selection.cross_validation import CrossValidation, ValidationRun
from .. import along_motion, dct, nonlocal_
from ..base import Method
from ..denoising import EachPlane, PlaneDenoiser
from ..plug_and_play import Effort, configuration, starting_deviation

WEIGHTS = Path(__file__).with_name("weights.npz")
_EFFORT = Effort(max_iter=30, progress=5e-3, probe_every=3, refit_steps=3, decay=0.93)


@functools.cache
def layers(path: Path) -> Layers:
    """The network's weights, ready for the kernels."""
    try:
        with np.load(path, allow_pickle=False) as stored:
            weights = {name: stored[name] for name in SHAPES}
        if any(
            one.shape != SHAPES[name] or not np.isfinite(one).all() for name, one in weights.items()
        ):
            raise ValueError
    except (
        OSError,
        ValueError,
        KeyError,
        TypeError,
        EOFError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(
            f"the learned prior's weights, {path}, are missing or damaged; install Scampi again, "
            "or use --method nonlocal"
        ) from error
    return Layers(weights)


class NetworkDenoiser(PlaneDenoiser):
    """The trained network as a `PlaneDenoiser`."""

    def __init__(self, plane: Plane) -> None:
        self._network = Network(layers(WEIGHTS), plane.operator.plane_shape)

    def denoise(self, noisy: Array, deviation: float, out: Array) -> None:
        """Subtract the noise that the network predicts."""
        self._network.denoise(noisy, deviation, out)


def follow_motion(validation: CrossValidation, start: ValidationRun) -> ValidationRun:
    """Go on from an earlier run on frames, with the network along their optical flow."""
    return along_motion.refine(
        validation, start, functools.partial(EachPlane, make=NetworkDenoiser)
    )


def refine(validation: CrossValidation, start: ValidationRun) -> ValidationRun:
    """Go on from an earlier run, with the network as the prior."""
    if validation.lead.operator.adds_planes:
        return follow_motion(validation, start)
    denoiser = functools.partial(EachPlane, make=NetworkDenoiser)
    deviation = starting_deviation(validation, start)
    run = configuration(
        validation.lead, denoiser, _EFFORT, deviation, {}, holds_few=validation.holds_few
    )
    return validation.attempt(run, start)


def search(validation: CrossValidation) -> ValidationRun:
    """Repeated things favour patch groups, and very smooth ones the DCT, so both stay in."""
    layers(WEIGHTS)
    monitor = validation.monitor
    with monitor.stage("dct", 0.1, dct.METHOD.usual_steps):
        runs = {"dct": dct.search(validation)}
    if not validation.lead.operator.adds_planes:  # there, it costs most and adds least
        with monitor.stage("nonlocal", 0.6, nonlocal_.METHOD.usual_steps):
            runs["nonlocal"] = nonlocal_.refine(validation, runs["dct"])
    runs["learned"] = refine(validation, runs["dct"])
    return blend(runs, validation.lead.noise_unit)


METHOD = Method(
    "learned",
    search,
    bytes_per_pixel=115,
    keeps_bounds=True,
    couple=dct.couple,
    joins_planes=True,
    along_motion=follow_motion,
    is_heavy=True,
    usual_steps=15,
)
