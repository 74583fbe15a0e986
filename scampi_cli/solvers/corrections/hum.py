"""Hum: tones whose amplitude and phase wander slowly.

    hum[t] = Σ aₖ(t)·cos 2πfₖt + bₖ(t)·sin 2πfₖt

a and b are straight between knots, and the residual decides how many knots there are. Frequencies
are in cycles for each value in the order shown.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ...sensing.operators.base import Array

_STANDS_OUT, _HARMONIC = 25.0, 10.0  # a line's power over its surroundings': anywhere, and at k·f
_PADDING, _LINE, _AROUND = 4, 3, 30  # of the transform; bins to each side: in a line, and beside it
_LEAST_CYCLES, _MOST_TONES, _PEAKS = 3, 6, 3
_CLOSEST_KNOTS, _BEATS = 24, 1.5  # values; and beats between two tones
_COST_OF_PARAMETER = 3.0  # in χ²: between Akaike's 2 and Schwarz's log n
_RIDGE, _FAINT = 1e-4, 0.01  # a tone that the residual hardly shows is not blown up
_LIKELIER_HARMONIC, _MOST_DOUBT = 25.0, 10.0  # in χ²
_LIKELIER_FAINT = 6.0  # in χ² for each factor of e in amplitude: in doubt, the smaller correction


@dataclass(frozen=True, eq=False)
class Tones:
    """Finds them in residuals (K, rows), where row i is the sum of the values `members[i]`."""

    members: Array
    length: int
    period: int
    """Tones that differ by a multiple of 1 / period are hard to tell apart in those sums."""
    roots: Array | float = 1.0
    """The factor by which each row was scaled, to even out their noise."""
    of_noise: Array | float = 1.0
    """The `spectrum` of noise alone, where rows share some of theirs."""
    lattice: int = 0
    """Any period of the patterns' order, at whose multiples the scene has lines of its own."""

    def spectrum(self, residual: Array) -> Array:
        """The periodogram of the residual, spread back over the values."""
        spread = np.zeros((len(residual), self.length))
        spread[:, self.members] = (residual * self.roots)[..., None]
        spread -= spread.mean(axis=1, keepdims=True)
        spread *= np.sin(np.pi * (np.arange(self.length) + 0.5) / self.length)
        return np.mean(np.abs(np.fft.rfft(spread, _PADDING * self.length)) ** 2, axis=0)

    def _prominence(self, powers: Array, at: int) -> float:
        """Over the mean power beside it, on the higher side: slow noise rises toward 0."""
        steps = _PADDING * np.arange(_LINE, _LINE + _AROUND)
        sides = [side[(side >= 0) & (side < powers.size)] for side in (at - steps, at + steps)]
        levels = [np.median(powers[side]) for side in sides if side.size]
        return float(powers[at] * math.log(2) / (max(levels, default=math.inf) + 1e-300))

    def lines(self, residual: Array, known: Sequence[float] = ()) -> Iterator[float]:
        """The frequencies that stand out, strongest first, and then harmonics of known ones."""
        powers, size = self.spectrum(residual) / self.of_noise, _PADDING * self.length
        turns = np.arange(powers.size) * self.period / size
        is_free = np.abs(turns - np.rint(turns)) * self.length / self.period > _LEAST_CYCLES
        if self.lattice:
            turns *= self.lattice / self.period
            is_free &= np.abs(turns - np.rint(turns)) * self.length / self.lattice > _LINE / 2
        for frequency in known:
            is_free &= np.abs(np.arange(powers.size) - frequency * size) > _LINE * _PADDING
        block = min(_PADDING * _AROUND, powers.size)
        medians = np.median(powers[: powers.size // block * block].reshape(-1, block), axis=1)
        levels = medians[np.minimum(np.arange(powers.size) // block, medians.size - 1)]
        ratios = is_free * powers / (levels + 1e-300)
        pooled = len(residual) ** -0.5  # several planes' periodograms scatter less
        for _ in range(_PEAKS):
            at = int(np.argmax(ratios))
            if ratios[at] and self._prominence(powers, at) - 1 > _STANDS_OUT * pooled:
                yield at / size
            ratios[max(at - _LINE * _PADDING, 0) : at + _LINE * _PADDING] = 0
        for frequency in _harmonics(known):
            at = round(frequency * size)
            if is_free[at] and self._prominence(powers, at) - 1 > _HARMONIC * pooled:
                yield frequency

    def _fit(
        self, residual: Array, frequencies: Sequence[float], knots: int
    ) -> tuple[float, Array]:
        """The cost and the tones. A slow level between the same knots is fitted, and left out."""
        from scipy import sparse  # only a scan that hums needs SciPy
        from scipy.sparse.linalg import splu

        time, terms = np.arange(self.length), 1 + 2 * len(frequencies)
        left, part = np.divmod((time + 0.5) * (knots - 1) / self.length, 1)
        phases = 2 * np.pi * np.outer(time, frequencies)
        waves = np.c_[np.ones(self.length), np.cos(phases), np.sin(phases)]
        entries = np.c_[(1 - part)[:, None] * waves, part[:, None] * waves]
        places = terms * left.astype(int)[:, None] + np.arange(2 * terms)
        basis = sparse.csr_array(
            (entries.ravel(), places.ravel(), 2 * terms * np.arange(self.length + 1)),
            (self.length, terms * knots),
        )
        scales = sparse.diags_array(np.broadcast_to(self.roots, len(self.members)) * 1.0)
        design = scales @ sum(basis[places] for places in self.members.T)
        normal = design.T @ design
        sizes = normal.diagonal()
        normal = normal + sparse.diags_array(_RIDGE * (sizes + _FAINT * sizes.mean()))
        amounts = splu(normal.tocsc(), "NATURAL").solve(design.T @ residual.T)
        left_over = float(np.mean((residual.T - design @ amounts) ** 2)) + 1e-300
        cost = residual.size * math.log(left_over) + _COST_OF_PARAMETER * amounts.size
        amounts[::terms] = 0
        return cost, (basis @ amounts).T

    def follow(self, residual: Array, frequencies: Sequence[float]) -> tuple[float, Array]:
        """The (K, length) tones with as many knots as pay for themselves, and their cost in χ²."""
        best, spans = self._fit(residual, frequencies, 2), 2
        # Knots that follow the beat between two tones could trade one for the other.
        seen = sorted(_folded(one * self.period) / self.period for one in (0, *frequencies))
        beat = max(min(*np.diff(seen), 1 / self.period - 2 * seen[-1]), 1e-9)
        closest = max(_CLOSEST_KNOTS, _BEATS / beat)
        while self.length / spans >= closest:
            best = min(best, self._fit(residual, frequencies, spans + 1), key=lambda fit: fit[0])
            spans *= 2
        return best

    def find(
        self,
        residual: Array,
        doubt: Callable[[Array], float] = lambda hum: 0.0,
        known: Sequence[float] = (),
    ) -> list[float]:
        """The frequencies. `doubt` judges a hum on other evidence, in χ², against none."""
        found, rest, before = list(known), residual, 0.0
        while len(found) < _MOST_TONES:
            for line in self.lines(rest, found):
                tried = []
                for alias in {_folded(line + turn / self.period) for turn in range(self.period)}:
                    cost, hum = self.follow(residual, [*found, alias])
                    is_harmonic = any(
                        abs(alias - one) * self.length < _LINE for one in _harmonics(found)
                    )
                    against = doubt(hum)
                    cost += against - _LIKELIER_HARMONIC * is_harmonic
                    cost += _LIKELIER_FAINT * math.log(hum.std() + 1e-300)
                    tried.append((cost, alias, against, hum))
                _, alias, against, hum = min(tried, key=lambda one: one[:2])
                if against < before + _MOST_DOUBT:
                    found.append(alias)
                    rest, before = residual - self.seen(hum), against
                    break
            else:
                break
        return found

    def columns(self, frequencies: Sequence[float], knots: int) -> Array:
        """The tones' cosines and sines, each rising and falling about one knot."""
        time = np.arange(self.length)
        hats = np.maximum(1 - np.abs((time + 0.5) * (knots - 1) / self.length - np.c_[:knots]), 0)
        phases = 2 * np.pi * np.outer(frequencies, time)
        return (np.r_[np.cos(phases), np.sin(phases)][:, None] * hats).reshape(-1, self.length)

    def seen(self, hum: Array) -> Array:
        """What it adds to the residual."""
        return hum[:, self.members].sum(axis=-1) * self.roots


def _folded(frequency: float) -> float:
    return abs(frequency - round(frequency))


def _harmonics(frequencies: Sequence[float]) -> list[float]:
    return [_folded(times * frequency) for frequency in frequencies[:1] for times in (2, 3)]
