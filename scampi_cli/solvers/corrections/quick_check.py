"""A glance at a large scan. Over their expected sizes, sound readings are about white.

Most scans are sound, and this spares them the fit. Each limit is laxer than the fit's own.
"""

from __future__ import annotations

import numpy as np

from ...sensing.operators.base import Array
from ..fast_operator import FastOperator
from ..row_variance import row_variances
from ..spectra import dct_basis
from .dark_runs import shortest_run

_BLOCKS, _SLOW_WAVES = 64, 16
_SCANS = 20  # the largest reading is suspect if chance would give it in fewer than one of so many
_RARE, _RARE_SHARE = 4.0, 2e-4  # three times what a Gaussian has beyond so many standard deviations
_QUIET = 0.16  # of the usual step between readings
_WAVE, _TONE = 3.5, 20.0  # in standard deviations; and times the mean power
# A scene gives ordered readings heavy tails and some order, so their fit acts only on more.
_ORDERED_SPIKE, _ORDERED_WAVE, _ORDERED_RUN = 11.0, 8.0, 8
_PLAIN = 2  # edges: any reading of so plain a pattern may be the scene's
_FAINT_TONE = 0.004  # of the readings' power


def looks_sound(operator: FastOperator, y: Array) -> bool:
    """Whether no reading, slow wave, tone or quiet stretch stands out."""
    convert, is_ordered = operator.form.convert, operator.is_ordered
    is_even = operator.mixes_everything and np.ptp(operator.weights) == 0
    if not (convert.keeps_rows and (is_even or is_ordered)):
        return False
    rows = operator.centred(convert(y)) * operator.testable
    if is_ordered:
        rows /= np.sqrt(row_variances(operator, rows, operator.testable, 1e-20))
        rows[sum(operator.frequency_ranks) <= _PLAIN] = 0
    readings = convert.adjoint(rows)
    run = shortest_run(readings.size) * (_ORDERED_RUN if is_ordered else 1)
    if is_ordered:
        readings /= np.sqrt(convert.diagonal(np.ones(operator.rows))) + 1e-300
    if operator.form.squared is not None:  # an edge under a small pattern is as strong as any spike
        readings = readings.clip(-_RARE, _RARE)
    if readings.size < _BLOCKS * shortest_run(readings.size) or not (deviation := readings.std()):
        return False
    readings /= deviation
    sizes, block = np.abs(readings), readings.size // _BLOCKS
    means = readings[: block * _BLOCKS].reshape(_BLOCKS, block).sum(axis=1) / block**0.5
    wave = np.abs(dct_basis(_BLOCKS)[:_SLOW_WAVES] @ means).max()
    unrest = np.cumsum(np.diff(readings) ** 2 / 2)
    is_lively = np.min(unrest[run:] - unrest[:-run]) > run * _QUIET**2
    if operator.form.squared is not None:  # they sweep the scene, and read its rows as tones
        return bool(wave < _ORDERED_WAVE)
    tone = np.abs(np.fft.rfft(readings)).max() ** 2 / readings.size
    if is_ordered:
        is_white = wave < _ORDERED_WAVE and tone < max(_TONE, _FAINT_TONE * sizes.size)
        return bool(is_white and is_lively and sizes.max() < _ORDERED_SPIKE)
    return bool(
        sizes.max() ** 2 < 2 * np.log(_SCANS * sizes.size)
        and np.count_nonzero(sizes > _RARE) <= _RARE_SHARE * sizes.size + 3
        and wave < _WAVE
        and tone < _TONE
        and is_lively
    )
