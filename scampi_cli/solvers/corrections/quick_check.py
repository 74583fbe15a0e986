"""A glance at a large scan of random patterns, whose sound readings are white and Gaussian.

Most scans are sound, and this spares them the fit. Each limit is laxer than the fit's own.
"""

from __future__ import annotations

import numpy as np

from ...sensing.operators.base import Array
from ..fast_operator import FastOperator
from ..spectra import dct_basis
from .dark_runs import shortest_run

_BLOCKS, _SLOW_WAVES = 64, 16
_WAVE = 3.5  # in deviations
_SCANS = 20  # the largest reading is suspect if chance would give it in fewer than one of so many
_RARE, _RARE_SHARE = 4.0, 2e-4  # three times what a Gaussian has beyond so many deviations
_TONE = 20.0  # times the mean power
_QUIET = 0.16  # of the usual step between readings


def looks_sound(operator: FastOperator, y: Array) -> bool:
    """Whether no reading, slow wave, tone or quiet stretch stands out."""
    convert = operator.form.convert
    if not (operator.mixes_everything and convert.keeps_rows and np.ptp(operator.weights) == 0):
        return False
    readings = convert.adjoint(operator.centred(convert(y)) * operator.testable)
    run = shortest_run(readings.size)
    if readings.size < _BLOCKS * run or not (deviation := readings.std()):
        return False
    readings /= deviation
    sizes, block = np.abs(readings), readings.size // _BLOCKS
    means = readings[: block * _BLOCKS].reshape(_BLOCKS, block).sum(axis=1) / block**0.5
    unrest = np.cumsum(np.diff(readings) ** 2 / 2)
    return bool(
        sizes.max() ** 2 < 2 * np.log(_SCANS * sizes.size)
        and np.count_nonzero(sizes > _RARE) <= _RARE_SHARE * sizes.size + 3
        and np.abs(dct_basis(_BLOCKS)[:_SLOW_WAVES] @ means).max() < _WAVE
        and np.abs(np.fft.rfft(readings)).max() ** 2 < _TONE * readings.size
        and np.min(unrest[run:] - unrest[:-run]) > run * _QUIET**2
    )
