"""A glance at a large scan of random patterns, whose sound readings are white and Gaussian.

Most scans are sound, and this spares them the fit. Each limit is laxer than the fit's own.
"""

from __future__ import annotations

import numpy as np

from ...sensing.operators.base import Array
from ..fast_operator import FastOperator
from ..spectra import dct_basis

_BLOCKS, _SLOW_WAVES = 64, 16
_SPIKE, _WAVE = 5.3, 3.5  # in deviations
_RARE, _RARE_SHARE = 4.0, 2e-4  # three times what a Gaussian has beyond so many deviations
_RUN, _QUIET = 8, 0.17  # readings, and their steps' size against the usual


def looks_sound(operator: FastOperator, y: Array) -> bool:
    convert = operator.form.convert
    if not (operator.mixes_everything and convert.keeps_rows and np.ptp(operator.weights) == 0):
        return False
    readings = convert.adjoint(operator.centred(convert(y)) * operator.testable)
    if readings.size < _BLOCKS * _RUN or not (deviation := readings.std()):
        return False
    readings /= deviation
    sizes, block = np.abs(readings), readings.size // _BLOCKS
    means = readings[: block * _BLOCKS].reshape(_BLOCKS, block).sum(axis=1) / block**0.5
    unrest = np.cumsum(np.diff(readings) ** 2 / 2)
    return bool(
        sizes.max() < _SPIKE
        and np.count_nonzero(sizes > _RARE) <= _RARE_SHARE * sizes.size + 3
        and np.abs(dct_basis(_BLOCKS)[:_SLOW_WAVES] @ means).max() < _WAVE
        and np.min(unrest[_RUN:] - unrest[:-_RUN]) > _RUN * _QUIET**2 / 2
    )
