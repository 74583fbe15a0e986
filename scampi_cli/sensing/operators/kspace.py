"""Cartesian k-space of a complex scene, under one coil or many.

    y = fftshift(fft2(ifftshift(coil·x), norm="ortho"))

The scene's two parts are its planes. The readings are each coil's samples in turn, each as its real
part and then its imaginary part.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ... import limits
from ...errors import InputError
from ..coils import centre_of, low_resolution
from .base import Array, Operator, PlainTransform, Shape, Transform
from .products import interleaved
from .stored import Stored, check_count

_IMAGINARY = 0.7  # of the real part's detail, once the smooth phase has been taken out
_WIDEST_CENTRE = 24  # samples on a side, which give that phase


def _workers() -> int:
    from ...kernels.runtime.thread_pool import current

    return current.pool.size if current.pool else 1


@dataclass(frozen=True, eq=False)
class KspaceOperator(Operator):
    shape: Shape
    places: Array
    """The samples that were measured, counted by rows."""
    coils: Array | None = None
    """(C, H, W). None is one coil that sees all alike."""
    smooth_phase: Array | None = None
    """Of size 1 at each pixel: the scene is this times the planes."""

    names, format_version, is_in_time, may_clip = ("kspace",), 4, False, False
    has_complex_scene = True
    warnings: ClassVar[Mapping[str, str]] = {
        "the set-up seems wrong": (
            "the estimate cannot predict the samples that were held out; check --coils, and that "
            "this is one slice of Cartesian k-space"
        ),
        "nothing stands out of the noise": (
            "the samples that were held out are predicted no better than by an empty picture, so "
            "its detail may be noise"
        ),
        "fine detail cannot be told from noise": (
            "the samples that were held out can hardly be predicted, so detail may have been taken "
            "for noise; give --noise-variance, or take more samples"
        ),
    }

    @classmethod
    def checked(cls, shape: Shape, places: Array, coils: Array | None = None) -> KspaceOperator:
        limits.check_shape(*shape)
        if not places.size:
            raise InputError("no sample of k-space was measured; check which are 0 or NaN")
        if coils is not None:
            if coils.ndim != 3 or coils.shape[1:] != shape:
                raise InputError(
                    f"the coils' maps have shape {coils.shape}; it must be (coils, {shape[0]}, "
                    f"{shape[1]})"
                )
            if not (np.isfinite(coils).all() and coils.any()):
                raise InputError("the coils' maps are all 0, or hold NaN or infinity; check them")
            coils = np.ascontiguousarray(coils, np.result_type(coils, np.complex64))
        return cls(shape, places.astype(np.int32), coils)

    @classmethod
    def load(cls, stored: Stored, shape: Shape, count: int) -> Operator:
        coils = None
        if "coils" in stored:
            limits.check_memory(32 * stored.size("coils"), "these coils", "use fewer")
            if (dtype := stored.header("coils").dtype).kind not in "iufc":
                raise InputError(f"'coils' is of type {dtype}; it must hold numbers")
            coils = stored.read("coils")
        operator = cls.checked(shape, stored.distinct_indices("places", shape[0] * shape[1]), coils)
        check_count(count, operator.count, "'places' and 'coils' give")
        return operator

    def arrays(self) -> dict[str, ArrayLike]:
        return {"places": self.places, **({} if self.coils is None else {"coils": self.coils})}

    @property
    def planes(self) -> int:
        return 2

    @cached_property
    def mixer(self) -> Array | None:
        return None if self.smooth_phase is None else np.diag([1, _IMAGINARY])

    @property
    def _coil_count(self) -> int:
        return 1 if self.coils is None else len(self.coils)

    @property
    def count(self) -> int:
        return 2 * self._coil_count * self.places.size

    def sees_mean(self) -> bool:
        return self._coil_count > 1 or bool(centre_of(self._is_sampled, 1)[0])

    def solver_bytes(self) -> int:
        return super().solver_bytes() + 16 * self._coil_count * self.size_of_scene

    @cached_property
    def _is_sampled(self) -> Array:
        return np.bincount(self.places, minlength=self.size_of_scene // 2).reshape(self.shape) > 0

    @cached_property
    def _unshifted(self) -> tuple[Array, Array]:
        """Each sample's place in a plain FFT, and its factor for the two shifts and the norm."""
        sides = np.array(self.shape)[:, None]
        frequencies = np.array(np.unravel_index(self.places, self.shape)) - sides // 2
        turns = np.sum(frequencies * (sides // 2) / sides, axis=0)
        factors = np.exp(2j * np.pi * turns) / np.sqrt(sides.prod())
        return np.ravel_multi_index(frequencies % sides, self.shape), factors

    def _maps(self, dtype: Any, factor: float = 1.0) -> Array:
        maps = np.ones((1, *self.shape)) if self.coils is None else self.coils
        return np.asarray(
            maps * (factor * (1.0 if self.smooth_phase is None else self.smooth_phase)), dtype
        )

    def _sampled(self, pictures: Array) -> Array:
        from scipy import fft

        places, factors = self._unshifted
        spectra = fft.fft2(pictures, overwrite_x=True, workers=_workers())
        samples = spectra.reshape(len(spectra), -1).take(places, axis=1)
        return samples * factors.astype(spectra.dtype)

    def _conjugate_pictures(self, samples: Array) -> Array:
        """Each coil's zero-filled picture, conjugated: that spares conjugating its map."""
        from scipy import fft

        (places, factors), shape = self._unshifted, (self._coil_count, *self.shape)
        spectra = np.zeros((shape[0], shape[1] * shape[2]), samples.dtype)
        samples = samples.reshape(shape[0], -1).conj() * factors.astype(samples.dtype)
        for spectrum, own in zip(spectra, samples, strict=True):
            spectrum[places] = own
        return fft.fft2(spectra.reshape(shape), overwrite_x=True, workers=_workers())

    def forward(self, image: Array) -> Array:
        real, imaginary = image.reshape(self.scene_shape)
        return interleaved(self._sampled(self._maps(complex) * (real + 1j * imaginary)).ravel())

    def adjoint(self, values: Array) -> Array:
        pictures = self._conjugate_pictures(np.ascontiguousarray(values, float).view(complex))
        scene = np.einsum("cij,cij->ij", self._maps(complex), pictures)
        return np.array([scene.real, -scene.imag])

    def _scaled_products(self, factor: float) -> Transform:
        maps, weak = self._maps(np.complex64, factor), np.float32(1)
        weak *= 1 if self.mixer is None else _IMAGINARY

        def forward(image: Array, out: Array) -> None:
            real, imaginary = image.reshape(self.scene_shape)
            samples = self._sampled(maps * (real + np.complex64(1j * weak) * imaginary))
            out.view(np.complex64)[:] = samples.ravel()

        def adjoint(values: Array, out: Array) -> None:
            pictures = self._conjugate_pictures(values.view(np.complex64))
            pictures *= maps
            scene = pictures.sum(axis=0).ravel()
            out[: scene.size], out[scene.size :] = scene.real, -weak * scene.imag

        return PlainTransform(self.size_of_scene, self.count, forward, adjoint)

    @property
    def _disjoint_energies(self) -> None:
        """Each sample sees every pixel."""

    @property
    def groups(self) -> Array | None:
        """A sample is held out of every coil. The centre gave the maps and the phase, and stays."""
        labels = np.arange(self.places.size)
        sides = centre_of(self._is_sampled, min(_WIDEST_CENTRE, min(self.shape) // 4))
        places = np.unravel_index(self.places, self.shape)
        is_central = [
            np.abs(own - whole // 2) <= side // 2
            for own, whole, side in zip(places, self.shape, sides, strict=True)
        ]
        labels[np.all(is_central, axis=0)] = -1
        return np.tile(np.repeat(labels, 2), self._coil_count)

    def least_norm(self, y: Array) -> Array:
        """The zero-filled picture, with the coils combined by their maps."""
        maps = self._maps(complex)
        unit = float(np.abs(maps).max())
        powers = np.sum(np.abs(maps / unit) ** 2, axis=0)
        return np.array([self.adjoint(one / unit) / unit / np.maximum(powers, 1e-6) for one in y])

    def suited_to(self, y: Array) -> Operator:
        """With the phase of a coarse picture taken out, so that the scene is nearly real."""
        if len(y) > 1:
            return self
        spectra = np.zeros((self._coil_count, *self.shape), complex)
        spectra[:, self._is_sampled] = (
            np.ascontiguousarray(y[0]).view(complex).reshape(len(spectra), -1)
        )[:, np.argsort(self.places)]
        pictures = low_resolution(spectra, centre_of(self._is_sampled, _WIDEST_CENTRE))
        coarse = np.einsum("cij,cij->ij", self._maps(complex).conj(), pictures)
        return replace(self, smooth_phase=np.exp(1j * np.angle(coarse)))
