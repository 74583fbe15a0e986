"""How well a set-up predicts readings that it has not seen, in nats saved.

The baseline knows no picture: it predicts each value's level and size from its neighbours in time.
A manner of showing saves nats if its sums and differences are easier to predict so. Patterns save
more if a picture that was made without a reading predicts it.
"""

from __future__ import annotations

import numpy as np

from ..sensing.measurements import Measurements
from ..sensing.operators.base import Array
from ..sensing.showing import Showing
from ..solvers.fidelity.operator import FastOperator
from ..solvers.fidelity.plausibility import local_level, varying_rows
from ..solvers.fidelity.row_power import row_variances
from ..solvers.methods.pilot import Pilot
from ..solvers.monitor import Monitor
from ..solvers.robust import running_median

_WINDOW, _REACH = 31, 12  # values in a running median; and to each side, for a typical size
_PREDICTED_ROWS, _MOST_FOLDS = 6000, 6
_EXPLAINED = 0.1  # nats for each value
_TRUST = (0.0, 0.4, 0.7, 1.0)  # factors on a prediction
_QUANTUM = 0.05  # of the mean size: exact zeros, from a coarse converter, are not infinitely sharp


def _nats(residual: Array, scales: Array) -> Array:
    """Under Student's law with three degrees of freedom, at the best common factor."""
    squares, factor = (residual / scales) ** 2, 1.0
    for _ in range(6):
        factor = max(float(np.mean(4 * squares / (3 + squares / factor))), _QUANTUM)
    return 2 * np.log1p(squares / factor / 3) + np.log(scales * factor**0.5)


def _local_sizes(values: Array, floor: float) -> Array:
    """From the neighbours in time, without the value itself."""
    window = np.ones(2 * _REACH + 1)
    window[_REACH] = 0
    roots = np.pad(np.sqrt(np.abs(values)), _REACH, "reflect")
    return (np.convolve(roots, window, "valid") / (2 * _REACH)) ** 2 + floor


def _floor(values: Array) -> float:
    return _QUANTUM * float(np.mean(np.sqrt(np.abs(values)))) ** 2 + 1e-12


def _in_time(values: Array, least: float = 0.0) -> float:
    """The baseline's mean nats."""
    rest = values - running_median(values, _WINDOW)
    return float(np.mean(_nats(rest, _local_sizes(rest, _floor(rest) + least))))


def of_manner(values: Array, sums: Array, signed: Array) -> float:
    """For each value. The sums and the signed readings are an orthonormal transform of them."""
    if sums.size < 2 * _REACH:
        return 0.0
    parts, least = np.array([sums.size, signed.size]), _floor(np.diff(values))
    return _in_time(values) - float(parts @ [_in_time(sums, least), _in_time(signed)]) / parts.sum()


def of_showing(made: Measurements, pairing: str) -> float:
    """`of_manner` for the first plane of a whole set-up, whose patterns may explain the sums."""
    if made._pair_sums is None:
        return 0.0
    showing, unit = Showing.of(made._operator_of(0), pairing), np.abs(made.y).max() or 1.0
    y, sums = (np.atleast_2d(one)[:1] / unit for one in (made.y, made._pair_sums))
    values, size = showing.values(y, sums), showing.members.shape[1]
    length = float(np.linalg.norm(showing.signs[0]))
    sums = showing.imbalance(values)[0] * size**0.5 / 2
    if showing.operator.expected_sums is not None:
        # Hum or a slow detector makes any neighbours alike, so these must explain the sums too.
        plain, own = (
            of_manner(values[0], one, y[0] / length)
            for one in (showing.sums(values)[0] / length, sums)
        )
        return own if own > plain + _EXPLAINED else min(own, 0.0)
    # Real sums fall with a pattern's edges, so the right patterns predict some of their scatter.
    down, across = showing.operator.roughness()[:, showing.distinct]
    terms = np.array([down, across, down**0.5, across**0.5, down * across])
    quick = np.diff([*terms, sums])
    edges = np.linalg.lstsq(quick[:-1].T, quick[-1], rcond=1e-6)[0] @ terms
    return max(of_manner(values[0], one, y[0] / length) for one in (sums, sums - edges))


def of_patterns(operator: FastOperator, readings: Array) -> Array:
    """For each row that was left out."""
    rows, convert = varying_rows(operator, operator.convert(readings)), operator.convert
    if np.count_nonzero(operator.testable) < 2 * _REACH or not rows.any():
        return np.zeros(1)
    pilot = Pilot(operator, Monitor(), min(-(-_PREDICTED_ROWS // operator.rows), _MOST_FOLDS))
    held, predicted = pilot.held[operator.testable[pilot.held]], rows - pilot.residual(rows)
    lengths = convert(np.ones(readings.size)) if convert.keeps_rows else np.ones(operator.rows)

    def in_time(values: Array) -> Array:
        if not convert.keeps_rows:
            return np.full(operator.rows, _floor(values) / _QUANTUM)
        return convert(_local_sizes(convert.adjoint(values / lengths**2), _floor(rows / lengths)))

    level = local_level(operator, rows)
    baseline, tried = _nats((rows - level)[held], in_time(rows - level)[held]), []
    by_frequency = np.sqrt(row_variances(operator, rows, operator.testable, _floor(rows) ** 2))
    is_held = np.bincount(held, minlength=operator.rows) > 0
    for trust in _TRUST:
        residual = rows - trust * predicted * is_held
        sizes = in_time(residual)[held]
        tried += [
            _nats(residual[held], one)
            for one in (sizes, np.sqrt(sizes * by_frequency[held]), by_frequency[held])
        ]
    return baseline - min(tried, key=np.sum)
