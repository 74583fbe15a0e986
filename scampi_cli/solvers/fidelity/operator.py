"""An operator as the solvers see it: its two products, and data about its rows.

Only this package knows whether the rows are orthonormal, random, ordered or local. It answers the
others' questions with arrays and numbers that hold for any operator.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ...kernels.lattice import Lattice
from ...kernels.runtime.tasks import Action, buffer
from ...sensing.operators.base import (
    Array,
    FastForm,
    Shape,
    Transform,
    next_power_of_two,
    smooth_picture,
)
from ...sensing.operators.components import mixed
from ...sensing.operators.conjugate_gradients import inner
from ...sensing.scan import Scan
from ..monitor import Monitor

_BLIND_TO_MEAN = 1e-6  # of the energy that random rows would get from a flat picture
_MEAN_ROW_POWER = 25  # times a random row's: five standard deviations
_MEAN_ROW_SHARE = 0.4  # of a flat tile's energy, for tiles too small to reach that power
_LEAST_EVENNESS = 0.2  # the rows' median power over their mean: Gaussians give 0.45, orders 0.01
_POWER_RANGE = 3  # their mean power lies within this factor of a random row's
_NEARLY_ALL = 0.97  # rows for each pixel: a few outliers may have been left out
_PLENTY, _LEAST_RATE = 160, 0.02  # rows, and rows for each pixel: with fewer, VAMP diverges
_ROUGH = 0.85  # of white noise's roughness: it also diverges on smoother rows
_SMOOTH_PICTURES = 6
_KEEPS_PLANS = 1 << 16  # elements
_LEAST_WEIGHT = 0.25  # of a row that is held out: a noisier one would drown what the others show
_STRONGEST_SHARE = 0.1  # of unequal rows: they carry the picture, and stay in every fit
_FRONTIER, _LEAST_FRONTIER = 0.2, 32  # a fraction of the rows, and a count
_SCATTERED = 0.3  # of a smooth picture: patterns that miss so much were not taken from the low end
_NOISY_WEIGHTS = (1.0, 0.03)  # where a row's own noise may start to rule its power
_HIGHEST_RATE = 0.9  # keeps `fitted_noise_cost` finite on a complete scan
_LEAST_LINES = 32  # of an order's table, from which the scene's lines in the spectrum are sharp
_SHORT_PERIOD = 4  # in a shorter scan, only the lines at ¼ and ½ are
_SLOWER = 4  # a data step that is not in closed form, against one that is
_BLUR_DILUTION = 4
_BLOCK, _IN_BLOCKS = 4, 0.08  # pixels on a side, across which a kernel's error fades; and a share
_MOST_LOST = 0.3  # of a tile's readings

_Plan = tuple[Array, Array, Action]


class FastOperator:
    """F, in float32. It acts on a flat array of `planes` planes, and then any known zeros."""

    def __init__(self, shape: Shape, form: FastForm, precision: float | None = None) -> None:
        """`precision` is that of a row of weight 1, by default the median."""
        self.form, self.transform, self.convert = form, form.transform, form.convert
        self.planes = form.planes
        self.plane_shape, self.shape = shape, (self.planes * shape[0], shape[1])
        """The latter has the planes one below the other."""
        self.stack_shape = self.planes, *shape
        self.pixels, self.size, self.rows = math.prod(self.shape), form.size, form.precisions.size
        self.is_orthonormal = form.is_orthonormal
        self.lattice = Lattice(self.shape, form.size, self.planes)
        measured = form.precisions[form.precisions > 0]
        self.measured = measured.size
        """The rows that are not left out."""
        self.typical_precision = precision or float(np.median(measured))
        self.weights = buffer(self.rows, form.precisions / self.typical_precision)
        self._plans: dict[bool, _Plan] = {}

    def _plan(self, plan: Callable[[Array, Array], Action], source: int, out: int) -> _Plan:
        arrays = buffer(source), buffer(out)
        return *arrays, plan(*arrays)

    def _apply(self, is_adjoint: bool, values: Array) -> Array:
        """A small problem keeps its plans, which take longer to make than to run."""
        transform, plan = self.transform, self._plans.get(is_adjoint)
        if plan is None and is_adjoint:
            plan = self._plan(transform.plan_adjoint, self.rows, self.size)
        source, out, run = plan or self._plan(transform.plan_forward, self.size, self.rows)
        source[: self.rows if is_adjoint else self.pixels] = values
        run()
        if self.size > _KEEPS_PLANS:
            return out
        self._plans[is_adjoint] = source, out, run
        return buffer(out.size, out)

    def forward(self, image: Array) -> Array:
        """For work outside the loops: this allocates."""
        return self._apply(False, image)

    def adjoint(self, values: Array) -> Array:
        """Fᵀ·values, as a flat picture."""
        return self._apply(True, values)[: self.pixels]

    def to_planes(self, image: Array) -> Array:
        """The scene's own planes, from the components that F acts on. Both are flat."""
        return mixed(self.form.mixer, image)

    def from_planes(self, image: Array) -> Array:
        """The inverse of `to_planes`."""
        return mixed(None if self.form.mixer is None else np.linalg.inv(self.form.mixer), image)

    @property
    def adds_planes(self) -> bool:
        """Whether its planes are frames or bands, which a prior must tell apart in each row."""
        return self.form.smooth_scene is not None

    @property
    def rate(self) -> float:
        """Measured rows for each unknown."""
        return self.measured / self.size

    @cached_property
    def flat_response(self) -> Array:
        """The readings of a scene of ones."""
        return self.forward(self.from_planes(np.ones(self.pixels, np.float32)))

    @cached_property
    def sees_mean(self) -> bool:
        """Whether a flat picture gives any reading."""
        seen = self.flat_response * (self.weights > 0)
        return inner(seen, seen) > _BLIND_TO_MEAN * self.rate

    @cached_property
    def mean_rows(self) -> Array:
        """Which rows mostly measure the mean. They are not random, and are never held out."""
        if not self.is_orthonormal or self.form.is_local:  # all see the mean, and none alone
            return np.zeros(self.rows, bool)
        least = min(_MEAN_ROW_POWER, _MEAN_ROW_SHARE * self.pixels / self.form.tiles)
        return self.flat_response**2 > least * self.pixels / self.size

    def centred(self, rows: Array) -> Array:
        """Less what the picture's mean explains, along the last axis."""
        if not self.sees_mean:
            return rows
        flat = self.flat_response.astype(np.float64)
        seen = flat * np.minimum(self.weights, 1)
        return rows - np.multiply.outer(rows @ seen / inner(seen, flat), flat)

    @cached_property
    def testable(self) -> Array:
        """The rows that the others could predict."""
        return ~self.mean_rows & (self.weights > 0)

    @cached_property
    def holdable(self) -> Array:
        """The places of the rows that may be held out."""
        rows = np.flatnonzero(~self.mean_rows & (self.weights >= _LEAST_WEIGHT))
        if (groups := self.form.groups) is not None:
            return np.flatnonzero((self.weights > 0) & (groups >= 0))
        if self.is_random or self.form.blur:  # their rows are all alike
            return rows
        by_power = rows[np.argsort(self.smooth_power[rows], kind="stable")]
        return np.sort(by_power[: math.ceil((1 - _STRONGEST_SHARE) * rows.size)])

    def shuffled_groups(self) -> tuple[Array, Array]:
        """The `holdable` rows in a random order, and the places where that order may be cut."""
        rows, random = self.holdable, np.random.RandomState(0)
        if (groups := self.form.groups) is None:
            return random.permutation(rows), np.arange(rows.size + 1)
        ranks = random.permutation(groups.max() + 1)[groups[rows]]
        order = np.argsort(ranks, kind="stable")
        return rows[order], np.r_[0, 1 + np.flatnonzero(np.diff(ranks[order])), rows.size]

    @property
    def dilution(self) -> int:
        """So many held-out rows tell as much as one usually does. A blur hides most of an error."""
        return _BLUR_DILUTION if self.form.blur and self.form.blur.is_compact else 1

    def held_out_blocks(self) -> Array:
        """Under a blur: the places of the rows in scattered squares of the sensor."""
        assert self.form.blur is not None
        down, across = (np.arange(side) // _BLOCK for side in self.form.blur.sensor)
        is_held = np.random.RandomState(0).rand(down[-1] + 1, across[-1] + 1) < _IN_BLOCKS
        return np.flatnonzero(np.resize(is_held[down][:, across], self.rows) & self.testable)

    @property
    def denoising_folds(self) -> list[Array]:
        """One fold of all the rows if every pixel was read, and else none.

        A pixel that is held out tests filling in, and such a scan needs only denoising.
        """
        reads_every_pixel = self.form.is_local and self.is_complete
        return [np.flatnonzero(self.testable)] if reads_every_pixel else []

    @cached_property
    def frontier(self) -> Array:
        """The rows that resemble the missing ones more than the others do, if there are any.

        They are the finest of an order that stops at some frequency.
        """
        rows = np.flatnonzero(self.testable)
        stops = self.is_ordered and not self.is_complete and self.form.tiles == 1
        if not stops or self.missed_share > _SCATTERED or rows.size * _FRONTIER < _LEAST_FRONTIER:
            return rows[:0]
        by_roughness = rows[np.argsort(self.roughness.sum(axis=0)[rows], kind="stable")]
        return np.sort(by_roughness[-math.ceil(_FRONTIER * rows.size) :])

    @property
    def lopsidedness(self) -> float:
        """How much finer ordered rows are along one axis than along the other, as a log."""
        if not self.is_ordered:
            return 0.0
        down, across = self.roughness.mean(axis=1)
        return abs(math.log(down / across))

    def row_features(self) -> Array:
        """(features, rows): numbers in which the log of a row's power is about linear."""
        weights = np.maximum(self.weights, 1e-30)
        features = [np.log1p(knee / weights) for knee in _NOISY_WEIGHTS] if np.ptp(weights) else []
        if self.is_ordered:
            down, across = self.roughness.astype(np.float32)
            both = np.log(down + across)
            features += [np.log(down), np.log(across), both, (both - both.mean()) ** 2 / 2]
        return np.array([np.ones_like(weights), *features], np.float32)

    def row_groups(self) -> list[Array]:
        """Labels of rows that are strong together: of a tile, or of a frequency along one axis."""
        tiles = self.form.tiles
        groups = [np.arange(self.rows) // (self.rows // tiles)] * (tiles > 1)
        return groups + (self.frequency_ranks if self.is_ordered else [])

    @property
    def fitted_noise_cost(self) -> float:
        """The error from fitting the noise, which held-out rows cannot see, over its own power.

        It lies in the measured subspace, and they sample the rest. Rows that overlap do see it.
        """
        rate = min(self.rate, _HIGHEST_RATE)
        return rate / (1 - rate) if self.is_orthonormal else 0.0

    @property
    def period(self) -> int:
        """The rows after which their order nearly repeats, so that a scene has lines; or 0."""
        side = next_power_of_two(max(self.shape))
        return (side if self.rows >= _LEAST_LINES * side else _SHORT_PERIOD) * self.is_ordered

    @property
    def reflection(self) -> float:
        """1 if a splitting may step past the data, and 0 if it must stop at them.

        Single pixels that overshoot make a pattern among their neighbours, which a denoiser keeps.
        """
        return 0.0 if self.has_gaps else 1.0

    @property
    def step_cost(self) -> int:
        """About the work of a data step, in pixels of a fast transform."""
        return self.pixels * (1 if self.is_orthonormal else _SLOWER)

    @property
    def shows_motion(self) -> bool:
        """Whether the rows of any stretch of time see the whole scene alike."""
        is_plain = self.form.tiles == 1 and self.planes == 1 and not self.form.is_local
        return is_plain and min(self.shape) > 1 and self.is_random

    @classmethod
    def with_shorter_steps(cls, moving: Scan, penalty: float) -> FastOperator:
        """For a pilot on a scene that moves, whose rows overlap as random ones do.

        Their greatest gain is (1 + √rate)², so under this λ they get a weight that just undoes it.
        """
        form = moving.fast_form(0)
        greatest = (1 + math.sqrt(min(form.precisions.size / form.size, 1))) ** 2
        return cls(moving.shape, form, float(np.median(form.precisions)) * (greatest - 1) / penalty)

    @property
    def fills_gaps(self) -> bool:
        """Whether a row may simply be left out. A coarse pattern needs a value in its place."""
        return not self.is_ordered

    @property
    def hides_outliers(self) -> bool:
        """Whether rows are pixels whose neighbours may lack, so that any detail stands alone."""
        return self.has_gaps

    @property
    def has_unsampled_region(self) -> bool:
        """Whether part of the picture has lost its rows, so that none held out can stand for it."""
        if self.form.is_local:
            return not (self.is_random or self.is_complete)
        lost = np.mean(self.weights.reshape(self.form.tiles, -1) == 0, axis=1)
        return self.form.tiles > 1 and bool(lost.max() > _MOST_LOST)

    def noise_gain(self, shares: Array) -> float:
        """The mean noise variance of the rows, each counted by its share, for Δ = 1."""
        return float(np.sum(shares / np.maximum(self.weights, 1e-30)) / shares.sum())

    @property
    def offers_amp(self) -> bool:
        """Whether the messages of Scampi and GrAMPA can be passed through these rows."""
        return self.is_orthonormal and self.planes == 1 and not self.adds_planes

    @property
    def squared(self) -> Transform | None:
        """For those messages: F with its entries squared. None means that each is 1 / size."""
        return self.form.squared

    @cached_property
    def offers_vamp(self) -> bool:
        """Whether a back-projected error is white noise, on which VAMP relies."""
        if self.form.is_local and np.ptp(self.weights[self.weights > 0]):
            return False  # each pixel keeps its own noise
        if self.is_complete or not (self.is_random and self.form.tiles == 1):
            return self.is_complete
        if self.measured < _PLENTY or self.rate < _LEAST_RATE or self.form.is_local:
            return False
        white = 4 * self.lattice.edges / (2 * self.pixels)
        return bool(
            self.form.is_random or self.form.roughness().sum(axis=0).mean() > _ROUGH * white
        )

    @property
    def patterns_are_white(self) -> bool:
        """Whether each looks like white noise, so that no scene can look like one of them."""
        return self.offers_vamp and self.is_random and not self.form.is_local

    # What follows is for this package alone.

    @property
    def is_complete(self) -> bool:
        """Whether the rows fix the whole picture, but for a few that were left out."""
        return self.is_orthonormal and self.rate > _NEARLY_ALL

    @property
    def has_gaps(self) -> bool:
        """Whether each row is a pixel or so, and some pixels have none."""
        return self.form.is_local and not (self.is_complete or self.adds_planes)

    def _smooth_response(self, seed: int) -> Array:
        """The squared readings of a random smooth picture; random rows give about 1 on average."""
        picture = smooth_picture(self.shape, seed).ravel()
        response = np.square(self.forward(picture), dtype=np.float64)
        energy = inner(picture, picture) - response[self.mean_rows].sum()
        return response * self.size / max(energy, 1e-20)

    @cached_property
    def smooth_power(self) -> Array:
        """How much of a typical picture each row sees."""
        responses = map(self._smooth_response, range(_SMOOTH_PICTURES))
        return np.asarray(sum(responses)) / _SMOOTH_PICTURES

    @cached_property
    def is_random(self) -> bool:
        """Whether every row sees about the same share of a picture."""
        free = ~self.mean_rows.reshape(self.form.tiles, -1).any(axis=0)
        if not free.any() or not self.is_orthonormal:
            return False
        if self.form.is_random is not None:
            return self.form.is_random
        response = self._smooth_response(0).reshape(self.form.tiles, -1)[:, free]
        evenness = np.median(response / np.maximum(response.mean(axis=1, keepdims=True), 1e-20))
        usual_power = 1 / _POWER_RANGE < response.mean() < _POWER_RANGE
        return bool(evenness > _LEAST_EVENNESS and usual_power)

    @property
    def is_ordered(self) -> bool:
        """Whether the rows are orthonormal and of very different strength, as coarse to fine."""
        return self.is_orthonormal and not self.is_random

    @cached_property
    def missed_share(self) -> float:
        """Of a typical picture, what the rows do not see."""
        return max(1 - float(self.smooth_power[~self.mean_rows].sum()) / self.size, 0.0)

    @cached_property
    def roughness(self) -> Array:
        """(2, rows), each plus that of the smoothest wave that fits, so that none is 0."""
        return self.form.roughness() + 2 / np.array(self.plane_shape)[:, None]

    @cached_property
    def frequency_ranks(self) -> list[Array]:
        """For each axis: how many lower frequencies than each row's were measured."""
        return [np.unique(r.round(6), return_inverse=True)[1] for r in self.roughness]


class Operators:
    """Each exposure's fast operator. Alike ones share it, since a matrix is slow to factorise."""

    def __init__(self, scan: Scan, monitor: Monitor, is_literal: bool = False) -> None:
        self._scan, self._monitor, self._is_literal = scan, monitor, is_literal
        self._recent: dict[tuple[bytes, bytes], FastOperator] = {}

    def __call__(self, exposure: int = 0, weights: Array | None = None) -> FastOperator:
        weights = None if self._is_literal else weights
        key = self._scan.patterns_of(exposure), b"" if weights is None else weights.tobytes()
        if key not in self._recent:
            self._recent = {own: one for own, one in self._recent.items() if not any(own)}
            self._recent[key] = FastOperator(self._scan.shape, self._form(exposure, weights))
        return self._recent[key]

    def _form(self, exposure: int, weights: Array | None) -> FastForm:
        if self._is_literal:
            return self._scan.literal_form(exposure)

        def factorise() -> FastForm:
            form = self._scan.fast_form(exposure, weights)
            if form.svd and self._scan.factorising_seconds:  # here, where progress is shown
                form.svd()
            return form

        seconds = self._scan.factorising_seconds
        return self._monitor.during("preparing the matrix", seconds, factorise)
