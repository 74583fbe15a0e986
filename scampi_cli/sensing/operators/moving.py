"""A scan of a scene that slides while it is read.

    y(t) = a(t)·S(t)·x = Σᵣ uᵣ(t)·a(t)·(kᵣ ∗ x)

The shifts S(t) are small kernels, and all of them together have a low rank. So a product takes a
few of the still scan's fast ones. Beyond its border the scene is taken to go on as it ends. What
that does to its total light is only a guess, which masks of 0 and 1 would amplify, so the total is
held steady.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .base import Array, FastForm, Operator, PlainTransform, Reordering, Shape

_STEPS_IN_PIXEL = 32  # shifts that are nearer than this share a kernel
_LEFT_OUT = 3e-3  # of the kernels' energy: less than interpolation itself misses
_TAPS = np.arange(-1, 3)


def _cubic(fractions: Array) -> Array:
    """Keys's weights on the four nearest pixels."""
    apart = np.abs(fractions[:, None] - _TAPS)
    near, far = (1.5 * apart - 2.5) * apart**2 + 1, ((2.5 - 0.5 * apart) * apart - 4) * apart + 2
    return np.where(apart < 1, near, far)


def _kernels(path: Array, torus: Sequence[int]) -> tuple[Array, Array]:
    """The kernels k on this torus, and each reading's shares u of them."""
    _, firsts, of_reading = np.unique(path @ [1, 1j], return_index=True, return_inverse=True)
    whole, fractions = np.divmod(path[firsts], 1)
    down, across = ((whole[:, [at]].astype(int) + _TAPS) % torus[at] for at in (0, 1))
    touched, columns = np.unique(down[:, :, None] * torus[1] + across[:, None], return_inverse=True)
    weights = _cubic(fractions[:, 0])[:, :, None] * _cubic(fractions[:, 1])[:, None]
    table = np.zeros((firsts.size, touched.size))
    table[np.arange(firsts.size)[:, None, None], columns.reshape(weights.shape)] = weights
    # The first kernel has all of the light, so that a flat scene reads exactly as it should.
    table -= (mean := table.mean(axis=0))
    powers, axes = np.linalg.eigh(table.T @ table / len(table))
    axes = axes[:, np.cumsum(powers) > _LEFT_OUT].T
    kernels = np.zeros((1 + len(axes), torus[0] * torus[1]), np.float32)
    kernels[:, touched] = np.vstack([mean, axes])
    shares = np.vstack([np.ones(len(table)), axes @ table.T])[:, of_reading]
    return kernels.reshape(-1, *torus), shares


class _Shifts:
    """Applies the kernels by FFT, and takes the scene's mean under each of the patterns' pixels.

    A finer scene is split into lattices of the patterns' size, so that only what is read is formed.
    """

    def __init__(self, shape: Shape, path: Array, fineness: int) -> None:
        from scipy import fft

        self._shape, self._fineness = shape, fineness
        self._margins = np.abs(path).max(axis=0).astype(int) + _TAPS.size
        self._torus = [fft.next_fast_len(int(side), True) for side in shape + 2 * self._margins]
        (top, left), fine = self._margins, [fineness * side for side in self._torus]
        self._seen = np.s_[..., top : top + shape[0], left : left + shape[1]]
        steps = np.rint(path * _STEPS_IN_PIXEL) * fineness / _STEPS_IN_PIXEL
        kernels, self.shares = _kernels(steps, fine)
        starts = list(np.ndindex(fineness, fineness))
        means = np.mean([np.roll(kernels, np.negative(by), (1, 2)) for by in starts], axis=0)
        lattices = [np.roll(means, by, (1, 2))[:, ::fineness, ::fineness] for by in starts]
        self._gains = fft.rfft2(np.array(lattices))
        self._places = [
            np.clip(np.arange(whole) - fineness * margin, 0, fineness * side - 1)
            for whole, margin, side in zip(fine, self._margins, shape, strict=True)
        ]

    def each_of(self, image: Array) -> Array:
        """kᵣ ∗ x"""
        from scipy import fft

        (rows, columns), fineness = self._places, self._fineness
        padded = image.reshape(fineness * self._shape[0], -1)[rows][:, columns]
        lattices = padded.reshape(self._torus[0], fineness, -1, fineness).transpose(1, 3, 0, 2)
        spectra = fft.rfft2(lattices.reshape(-1, 1, *self._torus))
        moved = fft.irfft2(np.sum(self._gains * spectra, axis=0), self._torus)[self._seen]
        moved[1:] -= moved[1:].mean(axis=(1, 2), keepdims=True)
        return moved

    def sum_of(self, images: Callable[[int], Array]) -> Array:
        """The adjoint, of the picture that `images` gives for each kernel."""
        from scipy import fft

        padded, fineness = np.zeros((len(self.shares), *self._torus), np.float32), self._fineness
        for at, own in enumerate(padded):
            own[self._seen] = (image := images(at)).reshape(self._shape) - (
                image.mean() if at else 0
            )
        spectra = np.sum(self._gains * fft.rfft2(padded).conj(), axis=1).conj()
        lattices = fft.irfft2(spectra, self._torus).reshape(fineness, fineness, *self._torus)
        total = lattices.transpose(2, 0, 3, 1).reshape(fineness * self._torus[0], -1)
        for margin, side in fineness * np.array([self._margins, self._shape]).T:
            total[margin] += total[:margin].sum(axis=0)
            total[margin + side - 1] += total[margin + side :].sum(axis=0)
            total = total[margin : margin + side].T
        return total


@dataclass(frozen=True, eq=False)
class _Levelled:
    """The `RowMap` of random masks: factor·(I − ddᵀ), where d weakens the light that all share.

    The still scan's whitening would not suit them once they are moved.
    """

    factor: float
    shared: Array
    """d"""
    keeps_rows = False

    def __call__(self, readings: Array) -> Array:
        return self.factor * (readings - np.multiply.outer(readings @ self.shared, self.shared))

    adjoint = __call__

    def diagonal(self, precisions: Array) -> Array:
        return self.factor**2 * precisions


class MovingOperator(Operator):
    """`path` is (M, 2): the scene's shift down and to the right at each reading, in pixels.

    A scene that slides shows detail within the patterns' pixels, so it may be finer than they are.
    """

    def __init__(self, still: Operator, path: Array, fineness: int = 1) -> None:
        self._still, self._path, self.fineness = still, path, fineness
        self.shape = fineness * still.shape[0], fineness * still.shape[1]

    @cached_property
    def _shifts(self) -> _Shifts:
        return _Shifts(self._still.shape, self._path, self.fineness)

    @property
    def count(self) -> int:
        return self._still.count

    def roughness(self) -> Array:
        return np.full((2, self.count), 2.0)

    def informative(self) -> Array:
        return self._still.informative()

    def sees_mean(self) -> bool:
        return self._still.sees_mean()

    @property
    def pattern_energy(self) -> float:
        return self._still.pattern_energy

    def forward(self, image: Array) -> Array:
        pairs = zip(self._shifts.shares, self._shifts.each_of(image), strict=True)
        return np.asarray(sum(shares * self._still.forward(one) for shares, one in pairs))

    def adjoint(self, values: Array) -> Array:
        unit, shares = float(np.abs(values).max()) or 1.0, self._shifts.shares
        total = self._shifts.sum_of(lambda at: self._still.adjoint(shares[at] * values / unit))
        return total * np.float64(unit)

    def _levelled(self, gain: float) -> _Levelled:
        """It gives the rows a length of about `gain`."""
        still, unit = self._still, self._still.brightest
        flat = still.forward(np.ones(still.shape)) / unit / math.sqrt(still.size_of_scene)
        white = np.random.RandomState(0).standard_normal(still.shape)
        length = float(np.std(still.forward(white - white.mean()) / unit))
        strength = max(float(np.linalg.norm(flat)), length)
        return _Levelled(gain / length / unit, flat / strength * math.sqrt(1 - length / strength))

    def _form(self, weights: Array | None, gain: float) -> FastForm:
        """The still scan's, with the moved rows times `gain`."""
        from ...kernels.runtime.tasks import buffer

        shifts, pixels, mixing = self._shifts, self._still.size_of_scene, None
        if self._still.is_dense:
            levelled = self._levelled(gain)
            mixing, shares = replace(levelled, factor=1.0), shifts.shares
            precisions = (np.ones(self.count) if weights is None else weights) / levelled.factor**2
            inner, roughness = self._still._scaled_products(levelled.factor), self.roughness
            still = FastForm(inner, pixels, levelled, precisions, True, roughness)
        else:
            still = self._still.fast_form(weights)
            order = still.convert
            assert isinstance(order, Reordering)
            shares, convert = (
                gain * shifts.shares[:, order.order],
                replace(order, factors=gain * order.factors),
            )
            still = replace(still, convert=convert, precisions=still.precisions / gain**2)
        shares = shares.astype(np.float32)
        picture, rows, back = buffer(still.size), buffer(self.count), buffer(still.size)
        there, home = (
            still.transform.plan_forward(picture, rows),
            still.transform.plan_adjoint(rows, back),
        )

        def forward(image: Array, out: Array) -> None:
            out[:] = 0
            for own, moved in zip(shares, shifts.each_of(image), strict=True):
                picture[:pixels].reshape(moved.shape)[:] = moved
                there()
                out += own * rows
            out[:] = mixing(out) if mixing else out

        def adjoint(values: Array, out: Array) -> None:
            values = mixing(values) if mixing else values

            def image(at: int) -> Array:
                rows[:] = shares[at] * values
                home()
                return back[:pixels]

            out.reshape(self.shape)[:] = shifts.sum_of(image)

        return replace(
            still,
            transform=PlainTransform(self.size_of_scene, self.count, forward, adjoint),
            is_random=True,
        )

    def fast_form(self, weights: Array | None = None) -> FastForm:
        """On a moved scene the rows are still nearly orthonormal. On a finer one they are not."""
        if self.fineness == 1:
            return self._form(weights, 1.0)
        # This gain keeps a picture's energy.
        form = self._form(weights, math.sqrt(self.size_of_scene / self.count))
        return replace(form, size=self.size_of_scene, is_random=None, is_orthonormal=False)
