"""Fourier patterns, shown in three or four steps of phase."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ... import limits
from ...errors import InputError
from .base import (
    Array,
    FastForm,
    Fill,
    Operator,
    PlainTransform,
    Reordering,
    Shape,
)
from .stored import Stored, check_count

STEPS = (3, 4)


def _is_own_conjugate(frequencies: Array, shape: Shape) -> Array:
    return (2 * frequencies % shape == 0).all(axis=1)


@dataclass(frozen=True, eq=False)
class FourierOperator(Operator):
    """For each frequency, y holds √(2/N)·Σ x·cos θ and then √(2/N)·Σ x·sin θ.

    θ = 2π(u·r/H + v·c/W) at row r and column c. A frequency that is its own conjugate has no sine.
    """

    shape: Shape
    frequencies: Array
    """(F, 2): signed u and v."""
    step_count: int = 4

    names = ("fourier",)

    @cached_property
    def _rows(self) -> tuple[Array, Array]:
        """For each reading: the number of its frequency, and whether it is the sine."""
        parts = 2 - _is_own_conjugate(self.frequencies, self.shape)
        numbers = np.repeat(np.arange(parts.size), parts)
        return numbers, np.diff(numbers, prepend=-1) == 0

    @cached_property
    def _cells(self) -> tuple[Array, Array]:
        """For each reading: its place among the real numbers of a real FFT, and its sign there."""
        (numbers, is_sine), (height, width) = self._rows, self.shape
        down, across = (self.frequencies[numbers] % self.shape).T
        is_mirrored = np.where(2 * across % width == 0, 2 * down > height, 2 * across > width)
        down, across = np.where(is_mirrored, [-down % height, -across % width], [down, across])
        places = 2 * (down * (width // 2 + 1) + across) + is_sine
        return places, np.where(is_sine & ~is_mirrored, -1.0, 1.0)

    @property
    def count(self) -> int:
        return self._rows[0].size

    @property
    def pattern_energy(self) -> float:
        return math.prod(self.shape) / 2

    @classmethod
    def load(cls, stored: Stored, shape: Shape, count: int) -> Operator:
        if stored.size("frequencies") > 2 * count or stored.header("frequencies").shape[1:] != (2,):
            raise InputError("'frequencies' must have a row (u, v) for each frequency in 'y'")
        steps = stored.number("steps") if "steps" in stored else 4
        frequencies = stored.whole("frequencies")
        if steps not in STEPS or not frequencies.size or np.abs(frequencies).max() > limits.PIXELS:
            raise InputError("'steps' must be 3 or 4, and 'frequencies' must fit the picture")
        operator = cls(shape, frequencies.astype(np.int64).reshape(-1, 2), steps)
        check_count(count, operator.count, "'frequencies' give")
        if np.unique(operator._cells[0]).size != count:
            raise InputError(
                "'frequencies' repeats one, or has its conjugate; each must occur once"
            )
        return operator

    def arrays(self) -> dict[str, ArrayLike]:
        return {"frequencies": self.frequencies, "steps": self.step_count}

    def _transform(self, dtype: type[np.floating], lengths: Array | float) -> tuple[Fill, Fill]:
        """Columns beyond the highest frequency are never transformed."""
        (height, width), (places, signs) = self.shape, self._cells
        down, rest = np.divmod(places, 2 * (width // 2 + 1))
        columns, complex_type = int(rest.max()) // 2 + 1, np.result_type(dtype, np.complex64)
        places = 2 * columns * down + rest
        outward = (signs / lengths * math.sqrt(2)).astype(dtype)
        # The inverse counts each column twice, but for the first and the middle one.
        inward = (outward / np.where(2 * (rest // 2) % width, 2, 1)).astype(dtype)

        # With another norm or with zero padding, NumPy takes a path that is ten times slower.
        def forward(image: Array, out: Array) -> None:
            across = np.fft.rfft(image.reshape(self.shape), norm="ortho")[:, :columns]
            spectrum = np.ascontiguousarray(np.fft.fft(across, axis=0, norm="ortho"), complex_type)
            np.multiply(spectrum.view(dtype).take(places), outward, out=out)

        def adjoint(values: Array, out: Array) -> None:
            spectrum = np.zeros((height, columns), complex_type)
            spectrum.view(dtype).ravel()[places] = values * inward
            across = np.zeros((height, width // 2 + 1), complex_type)
            across[:, :columns] = np.fft.ifft(spectrum, axis=0, norm="ortho")
            out.reshape(self.shape)[:] = np.fft.irfft(across, width, norm="ortho")

        return forward, adjoint

    @cached_property
    def _exact(self) -> tuple[Fill, Fill]:
        return self._transform(np.float64, 1.0)

    def forward(self, image: Array) -> Array:
        self._exact[0](image.astype(np.float64), out := np.empty(self.count))
        return out

    def adjoint(self, values: Array) -> Array:
        self._exact[1](values, out := np.empty(self.shape))
        return out

    @property
    def _energies(self) -> Array:
        return 1.0 + _is_own_conjugate(self.frequencies, self.shape)[self._rows[0]]

    def least_norm(self, y: Array) -> Array:
        return np.stack([self.adjoint(plane / self._energies) for plane in y])

    def transposed(self) -> Operator:
        return replace(self, shape=self.shape[::-1], frequencies=self.frequencies[:, ::-1])

    def phase(self, number: int) -> Array:
        (down, across), (height, width) = self.frequencies[number], self.shape
        turns = np.add.outer(
            down * np.arange(height) % height / height, across * np.arange(width) % width / width
        )
        return 2 * np.pi * turns

    def pattern(self, index: int) -> Array:
        number, is_sine = (part[index] for part in self._rows)
        return np.sin(self.phase(number)) if is_sine else np.cos(self.phase(number))

    def levels(self) -> None:
        return None

    def informative(self) -> Array:
        return self._cells[0] != 0

    def sees_mean(self) -> bool:
        return not self.informative().all()

    def subset(self, readings: Array) -> Operator:
        numbers, is_sine = (part[readings] for part in self._rows)
        whole = replace(self, frequencies=self.frequencies[numbers[~is_sine]])
        if not np.array_equal(whole._rows[1], is_sine):
            raise InputError(
                "each frame must have whole Fourier frequencies, with their cosine and sine; use "
                "the same patterns in every frame"
            )
        return whole

    def identities(self) -> tuple[Array, Array]:
        return self._cells

    def unsigned(self, image: Array) -> Array:
        raise InputError("Fourier patterns are shown in steps, and have no halves")

    @property
    def steps(self) -> PhaseSteps:
        return PhaseSteps(self, *self._rows)

    def solver_bytes(self) -> int:
        return 32 * math.prod(self.shape)

    def roughness(self) -> Array:
        return 4 * np.sin(np.pi * (self.frequencies[self._rows[0]] / self.shape).T) ** 2

    def fast_form(self, weights: Array | None = None) -> FastForm:
        energies = self._energies
        return FastForm(
            PlainTransform(
                math.prod(self.shape), self.count, *self._transform(np.float32, energies**0.5)
            ),
            math.prod(self.shape),
            Reordering(np.arange(self.count), energies**-0.5),
            energies if weights is None else energies * weights,
            is_random=False,
            roughness=self.roughness,
            is_smooth=True,
        )


@dataclass(frozen=True, eq=False)
class PhaseSteps:
    """½ + ½·cos(θ + 2πk/S), for k = 0..S−1."""

    operator: FourierOperator
    numbers: Array
    is_sine: Array

    @property
    def count(self) -> int:
        return len(self.operator.frequencies) * self.operator.step_count

    @property
    def size(self) -> int:
        return self.operator.step_count

    @property
    def _shifts(self) -> Array:
        return 2 * np.pi * np.arange(self.operator.step_count) / self.operator.step_count

    def pattern(self, index: int) -> Array:
        number, step = divmod(index, self.operator.step_count)
        return 0.5 + 0.5 * np.cos(self.operator.phase(number) + self._shifts[step])

    def readings(self, image: Array) -> Array:
        parts = np.zeros((len(self.operator.frequencies), 2))
        signed = self.operator.forward(image) * math.sqrt(self.operator.pattern_energy)
        parts[self.numbers, self.is_sine.astype(int)] = signed
        return (image.sum() + parts @ [np.cos(self._shifts), -np.sin(self._shifts)]).ravel() / 2

    def signed(self, readings: Array) -> tuple[Array, Array]:
        steps = self.operator.step_count
        groups, part = readings.reshape(len(readings), -1, steps), self.is_sine.astype(int)
        mixing = np.array([np.cos(self._shifts), -np.sin(self._shifts)]).T * 4 / steps
        # Four steps are two pairs, each with a sum of its own.
        summing = np.tile(np.eye(2), (2, 1)) if steps == 4 else np.full((steps, 2), 2 / steps)
        signed, sums = ((groups @ table)[:, self.numbers, part] for table in (mixing, summing))
        return signed, sums

    def members(self) -> tuple[Array, Array]:
        first, part = self.numbers[:, None] * self.size, self.is_sine.astype(int)
        if self.size == 4:
            places = np.array([[0, 2], [3, 1]])[part]
            return first + places, np.broadcast_to([1.0, -1.0], places.shape)
        mixing = np.array([np.cos(self._shifts), -np.sin(self._shifts)]) * 4 / self.size
        return first + np.arange(self.size), mixing[part]

    @property
    def noise_gain(self) -> float:
        return 8 / self.size


def first(shape: Shape, count: int, seed: int, steps: int = 4) -> FourierOperator:
    """From the centre outward, one of each conjugate pair, until they hold `count` unknowns."""
    height, width = shape
    down, across = (
        grid.ravel() for grid in np.mgrid[-((height - 1) // 2) : height // 2 + 1, : width // 2 + 1]
    )
    kept = (down >= 0) | (2 * across % width != 0)
    down, across = down[kept].astype(np.int64), across[kept].astype(np.int64)
    order = np.lexsort((down, across, (down * width) ** 2 + (across * height) ** 2))
    frequencies = np.stack([down, across], axis=1)[order]
    unknowns = np.cumsum(2 - _is_own_conjugate(frequencies, shape))
    return FourierOperator(shape, frequencies[: np.searchsorted(unknowns, count) + 1], steps)
