"""The faults that touch every reading. Each is a function that may find itself in a residual."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...sensing.operators.base import Array
from .hum import Tones
from .residual import Residual
from .trend import at_each, fit_drift, fit_leak

_KNOTS = 5  # between which the joint fit may change a tone's amplitude and phase
_FAINTEST_TONE = 12.0  # times the mean power of the periodogram: below it, no search is made
_REPEATED = 0.1  # of a column: what must be left of it beside the earlier ones


@dataclass(frozen=True, eq=False)
class Spread:
    """An estimate of such a fault."""

    readings: Array
    """What it adds to each."""
    columns: Array
    """(columns, readings): the changes that the joint fit may make to that."""
    has_prior: bool = True
    """Whether those changes must suit the readings too. One column needs no such bound."""
    frequencies: Sequence[float] = ()

    def plus(self, more: Spread) -> Spread:
        """With a further estimate, from the residual that this one left."""
        columns = np.r_[self.columns, more.columns]
        columns /= np.linalg.norm(columns, axis=1, keepdims=True)
        powers, mixtures = np.linalg.eigh(columns @ columns.T)
        columns = mixtures.T[powers > _REPEATED**2] @ columns
        return Spread(self.readings + more.readings, columns, self.has_prior, more.frequencies)


Finder = Callable[[Residual, float, Spread | None], Spread | None]
"""Takes the residual, the χ² that it must show, and the estimate that it is already without."""


def find_offset(residual: Residual, needed: float, known: Spread | None) -> Spread | None:
    """A constant, by generalised least squares with the picture's mean left free."""
    ones = np.ones((1, residual.scores.size))
    column = residual.operator.centred(residual.operator.convert(ones[0]))
    score, information = column @ residual.weighted, column**2 @ residual.precisions + 1e-300
    if not score**2 > needed * information:
        return None
    return Spread(score / information * ones[0], ones, has_prior=False)


def find_drift(residual: Residual, needed: float, known: Spread | None) -> Spread | None:
    """With a mean of 0. Its columns are the shapes that the readings have settled."""
    drift = fit_drift(residual.scores, residual.information, is_rest=known is not None)
    count = residual.scores.size
    if not (2 * drift.evidence > needed and len(drift.shapes)):
        return None
    leak = fit_leak(residual.scores, residual.information, residual.readings)
    drift = max(drift, leak, key=lambda one: one.evidence)
    shapes = np.array([at_each(count, shape) for shape in drift.shapes])
    return Spread(at_each(count, drift.course), shapes)


def find_hum(residual: Residual, needed: float, known: Spread | None) -> Spread | None:
    """Tones that stand out of the spectrum, away from the scene's own lines.

    `needed` is not used: any frequency may be a tone's, so `Tones` sets a higher bar itself.
    """
    roots, count = np.sqrt(residual.information), residual.scores.size
    white = (residual.scores / np.where(roots, roots, np.inf))[None]
    powers = np.abs(np.fft.rfft(white[0])) ** 2
    if not powers.max() > max(_FAINTEST_TONE, np.log(count) + 4) * powers.mean() and not known:
        return None
    tones = Tones(np.arange(count)[:, None], count, 1, roots, lattice=residual.operator.period)
    before = known.frequencies if known else ()
    if len(frequencies := tones.find(white, known=before)) == len(before):
        return None
    hum = tones.follow(white, frequencies)[1][0]
    return Spread(hum, tones.columns(frequencies[len(before) :], _KNOTS), True, frequencies)


FINDERS: Mapping[str, Finder] = {"offset": find_offset, "drift": find_drift, "hum": find_hum}
