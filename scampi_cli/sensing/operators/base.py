"""What every sensing operator provides."""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError
from .arrays import Array as Array
from .arrays import Frame as Frame
from .arrays import Shape as Shape
from .components import mixed, mixer_for
from .conjugate_gradients import conjugate_gradients, inner
from .stored import Stored

if TYPE_CHECKING:
    from .blur import Blur

_ONLY_THE_MEAN = 1e-6  # of a flat picture's reading: rounding gives as much
_MOST_GRADIENT_STEPS, _GAIN_PROBES = 400, 4
_BLIND_TO_MEAN = 1e-5  # of a random picture's readings: what rounding could have made
_WORTH_FACTORISING = 1 << 21  # entries: their SVD takes about as long as one iterative solve
_DISJOINT = 1e-6  # of a reading: what rounding leaves of its overlap with the others
_ABOVE_ROUNDING = 100  # in energy: closer to it, steps only amplify the products' rounding
_SOLVED = 1e-20  # of the first squared gradient: float64 has nothing more to give


class Transform(Protocol):
    """A linear map on float32 arrays. A plan binds it to two of them, and runs when called."""

    def plan_forward(self, image: Array, out: Array) -> Callable[[], None]: ...

    def plan_adjoint(self, values: Array, out: Array) -> Callable[[], None]: ...


class RowMap(Protocol):
    """U, which takes readings in the order of measurement to the rows of a fast form."""

    @property
    def keeps_rows(self) -> bool:
        """Whether each row is one reading."""

    def __call__(self, readings: Array) -> Array:
        """U·readings, along the last axis."""

    def adjoint(self, values: Array) -> Array: ...

    def diagonal(self, precisions: Array) -> Array:
        """Of Uᵀ·diag(precisions)·U."""


@dataclass(frozen=True, eq=False)
class Reordering:
    order: Array
    factors: Array | float = 1.0
    """For each row, where the patterns as shown are not of unit length."""
    keeps_rows = True

    def __call__(self, readings: Array) -> Array:
        return readings.take(self.order, axis=-1) * self.factors

    def adjoint(self, values: Array) -> Array:
        readings = np.empty(values.shape)
        readings[self.order] = values * self.factors
        return readings

    def diagonal(self, precisions: Array) -> Array:
        return self.adjoint(precisions * self.factors)


Fill = Callable[[Array, Array], object]
"""A NumPy function that fills its second argument."""


@dataclass(frozen=True)
class PlainTransform:
    """A `Transform` from two such. Solvers' arrays may be longer than `size` and `rows`."""

    size: int
    rows: int
    forward: Fill
    adjoint: Fill

    def plan_forward(self, image: Array, out: Array) -> Callable[[], None]:
        return _bound(self.forward, image[: self.size], out[: self.rows])

    def plan_adjoint(self, values: Array, out: Array) -> Callable[[], None]:
        return _bound(self.adjoint, values[: self.rows], out[: self.size])


def _bound(function: Fill, source: Array, out: Array) -> Callable[[], None]:
    def run() -> None:
        function(source, out)

    return run


@dataclass(frozen=True, eq=False)
class Svd:
    """diag(roots)·F = left·diag(values)·right, without the directions that no row sees."""

    roots: Array
    left: Array
    values: Array
    right: Array


@dataclass(frozen=True)
class FastForm:
    """An operator as the solvers run it, and what they may assume of it."""

    transform: Transform
    size: int
    """The elements that it acts on: the pixels, then known zeros."""
    convert: RowMap
    precisions: Array
    """The noise variance of a row is Δ / precision."""
    is_random: bool | None
    """Whether each row sees about the same share of a picture. None if only a trial can tell."""
    roughness: Callable[[], Array]
    """(2, rows): each row's sum of squared steps down and across, which rises with frequency."""
    squared: Transform | None = None
    """The map with its entries squared. None means that each is about 1 / size."""
    is_local: bool = False
    """Whether a row sees only a few pixels, as in a raster scan."""
    is_smooth: bool = False
    """Whether the rows are waves, which have no edges."""
    tiles: int = 1
    """The rows come in this many equal groups, each of which sees one part of the picture."""
    is_orthonormal: bool = True
    """If not, each row is a reading as it was measured, and only its two products are used."""
    svd: Callable[[], Svd] | None = None
    """For such rows, where a factorisation is cheaper than iterating."""
    frame: Frame = field(default_factory=lambda: (slice(None), slice(None)))
    """The part of each plane whose error counts."""
    planes: int = 1
    mixer: Array | None = None
    """For a camera that mixes planes: see `components.py`."""
    blur: Blur | None = None
    """Where the rows are a convolution's, whose spectrum then stands in for an SVD."""
    smooth_scene: Callable[[Array, Array], Array] | None = None
    """Where each row adds several planes: from the rows and those to use, a flat first picture."""
    clipped: Array = field(default_factory=lambda: np.zeros(0, int))
    """The places of rows whose true value is at least the reading. They have no precision."""
    clipped_weights: Array | float = 1.0
    """For each, its weight while an estimate falls short of it."""
    groups: Array | None = None
    """As the operator's."""


@dataclass(frozen=True, eq=False)
class Mended:
    """Readings without the faults that a camera finds in them by itself."""

    y: Array
    weights: Array | None
    sizes: Mapping[str, Any]
    """For each fault that was found, what the report says of it."""
    warning: str | None = None
    operator: Operator | None = None
    """Where a fault changes the camera's model."""


class Steps(Protocol):
    """How an operator's rows come from other patterns, which light can show."""

    @property
    def count(self) -> int:
        """Of the patterns shown."""

    @property
    def size(self) -> int:
        """Of a group that belongs together."""

    def pattern(self, index: int) -> Array: ...

    def readings(self, image: Array) -> Array: ...

    def signed(self, readings: Array) -> tuple[Array, Array]:
        """From (K, count): the readings of the operator's patterns, and the sums of the steps."""

    def members(self) -> tuple[Array, Array]:
        """For each reading: the places of the steps that make it, and the factor on each."""

    @property
    def noise_gain(self) -> float:
        """A signed reading's variance over a step's."""


class Operator(ABC):
    """The linear map from a scene to its clean readings, in the order of measurement.

    A kind must give `count`, `forward` and `adjoint`. The rest have defaults, which it may better.
    The scene is an (H, W) picture, or a (K, H, W) stack for a camera that mixes K `planes`.
    """

    shape: Shape
    key: ClassVar[str] = ""
    """An archive of version 1 that has this key holds this kind of operator."""
    names: ClassVar[tuple[str, ...]]
    """Its values of `kind`, by which an archive of version 2 names it."""
    format_version: ClassVar[int] = 2
    """The first that can hold it."""
    reads_pixels: ClassVar[bool] = False
    """Whether each reading is one pixel."""
    sweeps_scene: ClassVar[bool] = False
    """Whether its patterns are small, and move across the scene row by row."""
    is_dense: ClassVar[bool] = False
    """Whether it stores its entries, and so must be factorised."""
    is_in_time: ClassVar[bool] = True
    """Whether its readings were taken one after another, and not at once by a sensor."""
    may_clip: ClassVar[bool] = True
    """Whether a sensor's readings may pile up at a top value."""
    has_complex_scene: ClassVar[bool] = False
    """Whether its two planes are a scene's real and imaginary parts."""
    own_faults: ClassVar[frozenset[str]] = frozenset()
    """Those that `mended` finds, as its readings must agree with each other whatever the scene."""
    is_users_own: ClassVar[bool] = False
    """Whether its rows came from outside, and so may repeat or miss pixels."""
    warnings: ClassVar[Mapping[str, str]] = {}
    """By the reason for a doubt: its warning, where the one about patterns would mislead."""
    block: int | None = None
    """The side of the tiles, where the same patterns are shown on each."""
    fineness: int = 1
    """The scene's pixels across each of the picture's, which is their mean."""
    smooth_phase: Array | None = None
    """A complex scene is its planes times this."""

    @property
    def kind(self) -> str:
        return self.names[0]

    @property
    def planes(self) -> int:
        """K"""
        return 1

    @property
    def plane_correlation(self) -> float:
        """How alike two neighbouring planes usually are, from 0 to below 1."""
        return 0.0

    @cached_property
    def mixer(self) -> Array | None:
        """Takes what its fast form acts on to the planes. None if that is the planes."""
        return mixer_for(self.planes, self.plane_correlation) if self.plane_correlation else None

    @property
    def frame(self) -> Frame:
        """The part of each plane that is wanted."""
        return slice(None), slice(None)

    @property
    def scene_shape(self) -> tuple[int, ...]:
        return self.shape if self.planes == 1 else (self.planes, *self.shape)

    @property
    def size_of_scene(self) -> int:
        return math.prod(self.scene_shape)

    @property
    @abstractmethod
    def count(self) -> int:
        """M, the number of readings."""

    @property
    def tiles(self) -> int:
        return 1

    @classmethod
    def load(cls, stored: Stored, shape: Shape, count: int) -> Operator:
        """From an archive whose `y` has `count` readings. Everything is checked."""
        raise NotImplementedError

    def arrays(self) -> dict[str, ArrayLike]:
        """Its keys of the archive."""
        raise InputError(
            "an operator of your own cannot be saved; save its matrix as a sparse or dense one, "
            "or keep the readings and import them again"
        )

    @abstractmethod
    def forward(self, image: Array) -> Array:
        """The M clean readings of a scene, in float64."""

    @abstractmethod
    def adjoint(self, values: Array) -> Array: ...

    def transposed(self) -> Operator:
        """The operator that reads the transposed picture alike: MATLAB's column-major layout."""
        raise InputError("these patterns bring their own layout; drop --layout")

    def pattern(self, index: int) -> Array:
        """One row as an (H, W) picture, in the units in which it is shown."""
        return self.adjoint(np.eye(1, self.count, index)[0])

    def levels(self) -> frozenset[int] | None:
        """The values in its patterns, if they all lie among −1, 0 and 1."""
        return None

    def of_plane(self, plane: int) -> Operator:
        """Where `differs_by_plane`, the one that made this plane's readings."""
        return self

    def in_colour(self) -> Operator | None:
        """Where it may see red, green and blue as one exposure: the operator that does."""
        return None

    def suited_to(self, y: Array) -> Operator:
        """The same camera, in the form in which a prior best suits these (K, M) readings."""
        return self

    def mended(self, y: Array, weights: Array | None, names: frozenset[str]) -> Mended:
        """(K, M) readings without these of its `own_faults`."""
        raise NotImplementedError

    @property
    def groups(self) -> Array | None:
        """For each reading, a label that those held out together share; or −1 if it must stay."""
        return None

    def unseen_error(self, y: Array, variance: float) -> float:
        """The variance of its model's error that an estimate of Δ from these readings misses."""
        return 0.0

    def as_light(self, y: Array) -> Array:
        """For a sensor: what is nowhere below 0, but for noise, if the scene is not."""
        return y

    def with_margin(self) -> Operator | None:
        """Where light from beyond the frame may count: the same readings of a larger scene."""
        return None

    def narrowed(self, factor: float) -> Operator | None:
        """Where it blurs by a small kernel: the same with one that is so many times as wide."""
        return None

    @property
    def reach(self) -> Shape | None:
        """For a sensor whose pixels each see only the scene near them: how far, down and across."""
        return None

    def window(self, part: Frame) -> tuple[Operator, Array]:
        """Given a `reach`: a part of the sensor, from even pixels, and its readings' places."""
        raise NotImplementedError

    @property
    def flat_gains(self) -> Array | None:
        """Where the readings look like the scene: what each plane reads of a scene of ones."""
        return None

    @property
    def differs_by_plane(self) -> bool:
        return False

    @property
    def is_nonnegative(self) -> bool:
        """Whether its patterns can be shown as light, as they stand."""
        return False

    @property
    def brightest(self) -> float:
        """The largest magnitude in its patterns, which a mirror that is fully on shows."""
        return 1.0

    @property
    def pattern_energy(self) -> float:
        """A reading of the pattern as it is shown is `y` times the root of this."""
        return 1.0

    def informative(self) -> Array:
        """Which readings count toward the ISNR: all but the all-ones pattern's."""
        return np.ones(self.count, bool)

    def sees_mean(self) -> bool:
        """Whether the readings change with the picture's mean."""
        varied = np.random.RandomState(0).standard_normal(self.scene_shape)
        flat, usual = (np.abs(self.forward(one)).max() for one in (np.ones_like(varied), varied))
        return bool(flat > _BLIND_TO_MEAN * usual)

    def mismatch(self, readings: Array) -> str | None:
        """A warning, where it can tell with no solve that these readings are not its own."""
        return None

    def misfit(self, readings: Array, scene: Array) -> str | None:
        """The same, where it can tell from the scene that they were solved into."""
        return self.mismatch(readings)

    @property
    def parameters(self) -> Mapping[str, str]:
        """What the report says of it."""
        return {}

    def subset(self, readings: Array) -> Operator:
        """With only these readings, given by their places."""
        raise InputError("this operator needs all of its readings; drop --partial and --per-frame")

    def identities(self) -> tuple[Array, Array | float] | None:
        """For a kind whose rows must be distinct: a number for each, and its sign."""
        return None

    def unsigned(self, image: Array) -> Array:
        """The readings of the patterns' absolute values, in the units in which they are shown."""
        if not self.is_nonnegative:
            raise InputError(
                "--photons needs patterns of light, with no negative entry; give --isnr"
            )
        return self.forward(image)

    @property
    def steps(self) -> Steps | None:
        """For patterns that are shown in steps of phase, and not as they stand."""
        return None

    @property
    def expected_sums(self) -> Callable[[Array], Array] | None:
        """Where the sums of pairs are not steady but follow from `y`: the function that does it."""
        return None

    def roughness(self) -> Array:
        """(2, M): each pattern's squared steps down and across, at unit length."""
        return np.ones((2, self.count))

    def solver_bytes(self) -> int:
        """About how much memory the fast forms take."""
        return 64 * (self.size_of_scene + self.count)

    @property
    def factorising_seconds(self) -> float:
        """About how long a laptop takes to factorise it, if it needs that."""
        return 0.0

    def fast_form(self, weights: Array | None = None) -> FastForm:
        """Rows with independent noise. A kind that can make them orthonormal cheaply does so.

        Reading i has the noise variance Δ / weights[i], so a weight of 0 leaves it out.
        """
        weights = np.ones(self.count) if weights is None else weights
        if (energies := self._disjoint_energies) is not None:
            return FastForm(
                self._scaled_rows(energies**-0.5),
                self.size_of_scene,
                Reordering(np.arange(self.count), energies**-0.5),
                weights * energies,
                is_random=None,
                roughness=lambda: np.full((2, self.count), 2.0),
                is_local=True,
                planes=self.planes,
                mixer=self.mixer,
            )
        factor, roots = self._energy_factor, np.sqrt(np.where(weights, weights, 1))

        def svd() -> Svd:
            is_even = (roots == 1).all()
            whitener, squares, right = self._factors if is_even else self._factorised(roots)
            return Svd(roots, whitener.T * squares**0.5, factor * squares**0.5, right)

        return FastForm(
            self._scaled_products(factor),
            self.size_of_scene,
            Reordering(np.arange(self.count), factor),
            weights / factor / factor,
            is_random=None,
            roughness=lambda: np.ones((2, self.count)),
            is_orthonormal=False,
            svd=functools.cache(svd) if self._is_worth_factorising else None,
            frame=self.frame,
            groups=self.groups,
            planes=self.planes,
            mixer=self.mixer,
        )

    def _of_components(self, components: Array) -> Array:
        return self.forward(mixed(self.mixer, components))

    def _to_components(self, values: Array) -> Array:
        return mixed(None if self.mixer is None else self.mixer.T, self.adjoint(values))

    @property
    def _is_worth_factorising(self) -> bool:
        return self.count * self.size_of_scene <= _WORTH_FACTORISING

    def entries(self) -> Array:
        """The dense matrix, from one product for each row or for each column."""
        if self.count < (pixels := self.size_of_scene):
            return np.array([self.pattern(row).ravel() for row in range(self.count)])
        points = (np.eye(1, pixels, at).reshape(self.scene_shape) for at in range(pixels))
        return np.array(list(map(self.forward, points))).T

    def _factorised(self, roots: Array | None) -> tuple[Array, Array, Array]:
        from .whitening import factorise_exactly

        entries = self.entries()
        if self.mixer is not None:
            entries = (self.mixer.T @ entries.reshape(self.count, self.planes, -1)).reshape(
                entries.shape
            )
        return factorise_exactly(entries if roots is None else roots[:, None] * entries)

    @cached_property
    def _factors(self) -> tuple[Array, Array, Array]:
        return self._factorised(None)

    @cached_property
    def _disjoint_energies(self) -> Array | None:
        """The diagonal of AAᵀ, if each reading has a few pixels to itself; and else None."""
        signs = np.random.RandomState(0).choice([-1.0, 1.0], (2, self.count))
        first, second = (self._of_components(self._to_components(one)) * one for one in signs)
        if not (first.min() > 0 and np.allclose(first, second, _DISJOINT, 0)):
            return None
        seen = np.count_nonzero(self.pattern(self.count // 2))
        return first if seen <= self.planes else None

    @cached_property
    def _energy_factor(self) -> float:
        """The rows as they stand, times this, keep a typical picture's energy."""
        tall, ones = (self.planes * self.shape[0], self.shape[1]), np.ones(self.scene_shape)
        pictures = [smooth_picture(tall, seed).reshape(ones.shape) for seed in range(_GAIN_PROBES)]
        readings = np.array(list(map(self._of_components, pictures)))
        flat = self._of_components(ones)
        if np.abs(readings).max() <= _ONLY_THE_MEAN * np.abs(flat).max() * np.abs(pictures).max():
            pictures, readings = [ones], flat
        largest = float(np.abs(readings).max()) or 1.0
        energy = inner(readings / largest, readings / largest) or 1.0
        return (sum(inner(one, one) for one in pictures) / energy) ** 0.5 / largest

    def _scaled_products(self, factor: float) -> Transform:
        """The products in float32, which a kind may have a quicker way to."""
        return self._scaled_rows(factor)

    def _scaled_rows(self, factors: Array | float) -> Transform:
        def forward(image: Array, out: Array) -> None:
            np.multiply(self._of_components(image.reshape(self.scene_shape)), factors, out=out)

        def adjoint(values: Array, out: Array) -> None:
            out[:] = self._to_components(values.astype(np.float64) * factors).ravel()

        return PlainTransform(self.size_of_scene, self.count, forward, adjoint)

    def literal(self) -> FastForm:
        """The rows as they stand, for the published iterations."""
        if self.planes > 1 or not (form := self.fast_form()).is_orthonormal:
            raise InputError("--paper needs named patterns or a dense matrix; drop it")
        return form

    def least_norm(self, y: Array) -> Array:
        """For (K, M) readings, the K smallest pictures among those that fit them best."""
        return np.stack([self._conjugate_gradients(plane) for plane in y])

    def _conjugate_gradients(self, y: Array, weights: Array | float = 1.0) -> Array:
        """On the normal equations, down to the precision that the products have."""
        scale = np.abs(y).max() or 1.0
        first, second = np.random.RandomState(0).standard_normal((2, *self.scene_shape))
        both = self.forward(first + second)
        rounding = both - self.forward(first) - self.forward(second)
        precision = _ABOVE_ROUNDING * inner(rounding, rounding) / (inner(both, both) or 1.0)
        return scale * conjugate_gradients(
            lambda image: self.adjoint(weights * self.forward(image)),
            np.array(self.adjoint(weights * y / scale), np.float64),
            _MOST_GRADIENT_STEPS,
            rtol=max(_SOLVED, precision),
        )


def smooth_picture(shape: Shape, seed: int) -> Array:
    """A random picture with a mean of 0, whose energy lies at low frequencies as a scene's does."""
    field = np.random.RandomState(seed).randint(-100, 101, shape, np.int8)
    picture = field.cumsum(axis=0, dtype=np.float32)
    picture[::-1] += picture  # or all of the energy would lie at the far edges
    picture = picture.cumsum(axis=1, out=picture)
    picture -= picture.mean()
    return picture


def next_power_of_two(count: int) -> int:
    return 1 << (count - 1).bit_length()


def padded_shape(shape: Shape) -> Shape:
    return next_power_of_two(shape[0]), next_power_of_two(shape[1])


def padded_places(shape: Shape, padded: Shape) -> Array:
    """For each cell of a grid that pads `shape`, its place: the pixels first, then the padding."""
    pixels = shape[0] * shape[1]
    places = np.full(padded, -1, np.int32)
    places[: shape[0], : shape[1]] = np.arange(pixels, dtype=np.int32).reshape(shape)
    places[places < 0] = np.arange(pixels, places.size, dtype=np.int32)
    return places
