"""An operator as every iteration sees it."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..kernels.lattice import Lattice
from ..kernels.runtime.tasks import Action, buffer
from ..sensing.measurements import Measurements
from ..sensing.operators.base import Array, FastForm, Operator, Shape, smooth_picture
from ..sensing.operators.conjugate_gradients import inner
from .monitor import Monitor
from .spectra import dct

_BLIND_TO_MEAN = 1e-6  # of the energy that random rows would get from a flat picture
_MEAN_ROW_POWER = 25  # times a random row's: five standard deviations
_MEAN_ROW_SHARE = 0.4  # of a flat tile's energy, for tiles too small to reach that power
_LEAST_EVENNESS = 0.2  # the rows' median power over their mean: Gaussians give 0.45, orders 0.01
_POWER_RANGE = 3  # their mean power lies within this factor of a random row's
_BY_CHANCE, _WIDE = 4.0, 30  # in standard errors; and a kurtosis: one pixel in n has n
_NEARLY_ALL = 0.97
_PLENTY, _LEAST_RATE = 160, 0.02
_ROUGH = 0.85
_SMOOTH_PICTURES = 6
_SPECTRUM_PROBES, _LEAST_POWER = 12, 1e-12
_EXACT_CORNER = 3  # frequencies: the mean's gain may be thousands of times its neighbours'
_KEEPS_PLANS = 1 << 16  # elements

_Plan = tuple[Array, Array, Action]


class FastOperator:
    """F: a fast form, with what follows from it for all the planes that share it."""

    def __init__(self, shape: Shape, form: FastForm) -> None:
        self.shape, self.form = shape, form
        self.pixels, self.size, self.rows = shape[0] * shape[1], form.size, form.precisions.size
        self.is_orthonormal = form.is_orthonormal
        self.lattice = Lattice(shape, form.size)
        measured = form.precisions[form.precisions > 0]
        self.measured = measured.size
        """The rows that are not left out."""
        self.typical_precision = float(np.median(measured))
        self.weights = buffer(self.rows, form.precisions / self.typical_precision)
        self._plans: dict[bool, _Plan] = {}

    def _plan(self, plan: Callable[[Array, Array], Action], source: int, out: int) -> _Plan:
        arrays = buffer(source), buffer(out)
        return *arrays, plan(*arrays)

    def _apply(self, is_adjoint: bool, values: Array) -> Array:
        """A small problem keeps its plans, which take longer to make than to run."""
        transform, plan = self.form.transform, self._plans.get(is_adjoint)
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

    @property
    def rate(self) -> float:
        """Measured rows for each unknown."""
        return self.measured / self.size

    @property
    def is_complete(self) -> bool:
        """Whether the rows fix the whole picture, but for a few that were left out."""
        return self.is_orthonormal and self.rate > _NEARLY_ALL

    @property
    def reads_every_pixel(self) -> bool:
        """Whether this is a complete raster scan, which needs only denoising."""
        return self.form.is_local and self.is_complete

    @cached_property
    def flat_response(self) -> Array:
        """The readings of a picture of ones."""
        return self.forward(np.ones(1, np.float32))

    @cached_property
    def sees_mean(self) -> bool:
        """Whether a flat picture gives any reading."""
        seen = self.flat_response * (self.weights > 0)
        return inner(seen, seen) > _BLIND_TO_MEAN * self.rate

    @cached_property
    def mean_rows(self) -> Array:
        """Which rows mostly measure the mean. They are not random, and are never held out."""
        if not self.is_orthonormal:  # every pattern of light sees the mean, and none alone
            return np.zeros(self.rows, bool)
        least = min(_MEAN_ROW_POWER, _MEAN_ROW_SHARE * self.pixels / self.form.tiles)
        return self.flat_response**2 > least * self.pixels / self.size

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
        """Whether every row sees about the same share of a picture, as AMP assumes."""
        free = ~self.mean_rows.reshape(self.form.tiles, -1).any(axis=0)
        if not free.any():
            return False
        if not self.is_orthonormal:
            return False
        if self.form.is_random is not None:
            return self.form.is_random
        response = self._smooth_response(0).reshape(self.form.tiles, -1)[:, free]
        evenness = np.median(response / np.maximum(response.mean(axis=1, keepdims=True), 1e-20))
        usual_power = 1 / _POWER_RANGE < response.mean() < _POWER_RANGE
        return bool(evenness > _LEAST_EVENNESS and usual_power)

    @cached_property
    def rows_are_interchangeable(self) -> bool:
        """Whether they are wide patterns, drawn alike and in no order, as speckle is."""
        response = self.centred(self.forward(smooth_picture(self.shape, 0).ravel()))
        response /= response.std() or 1.0
        row = self.adjoint(np.eye(1, self.rows, self.rows // 2)[0]).astype(np.float64)
        return bool(
            np.median(response**2) > _LEAST_EVENNESS
            and abs(inner(response[1:], response[:-1])) < _BY_CHANCE * self.rows**0.5
            and np.mean(row**4) < _WIDE * np.mean(row**2) ** 2
        )

    @property
    def is_ordered(self) -> bool:
        """Whether the rows are orthonormal and of very different strength, as coarse to fine."""
        return self.is_orthonormal and not self.is_random

    @property
    def mixes_everything(self) -> bool:
        """Whether back-projected errors look like white noise over the whole picture."""
        return self.is_random and self.form.tiles == 1

    @cached_property
    def suits_message_passing(self) -> bool:
        """VAMP diverges on a few rows, and on smooth ones such as coarse speckle."""
        if self.form.is_local and np.ptp(self.weights[self.weights > 0]):
            return False  # each pixel keeps its own noise, which is then not white
        if self.is_complete or not self.mixes_everything:
            return self.is_complete
        if self.measured < _PLENTY or self.rate < _LEAST_RATE or self.form.is_local:
            return False
        white = 4 * self.lattice.edges / (2 * self.pixels)  # the roughness of white noise
        return bool(
            self.form.is_random or self.form.roughness().sum(axis=0).mean() > _ROUGH * white
        )

    @cached_property
    def spectrum(self) -> Array:
        """The diagonal of FᵀWF in the DCT basis, from a few probes: a preconditioner."""
        from scipy.ndimage import uniform_filter

        random, roots = np.random.RandomState(0), np.sqrt(self.weights)
        probes = (roots * random.choice([-1, 1], self.rows) for _ in range(_SPECTRUM_PROBES))
        powers = sum(dct(self.adjoint(probe).reshape(self.shape)) ** 2.0 for probe in probes)
        powers = np.asarray(powers, np.float64) / _SPECTRUM_PROBES
        # Logarithms, because neighbouring frequencies may differ by orders of magnitude.
        logs = np.log(powers + _LEAST_POWER * powers.max() + 1e-30)
        spectrum = np.exp(uniform_filter(logs, 3))
        spectrum[:_EXACT_CORNER, :_EXACT_CORNER] = np.exp(logs[:_EXACT_CORNER, :_EXACT_CORNER])
        return spectrum

    @cached_property
    def missed_share(self) -> float:
        """Of a typical picture, what the rows do not see."""
        return max(1 - float(self.smooth_power[~self.mean_rows].sum()) / self.size, 0.0)

    @cached_property
    def roughness(self) -> Array:
        """(2, rows), each plus that of the smoothest wave that fits, so that none is 0."""
        return self.form.roughness() + 2 / np.array(self.shape)[:, None]

    @cached_property
    def frequency_ranks(self) -> list[Array]:
        """For each axis: how many lower frequencies than each row's were measured."""
        return [np.unique(r.round(6), return_inverse=True)[1] for r in self.roughness]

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

    def noise_gain(self, shares: Array) -> float:
        """The mean noise variance of the rows, each counted by its share, for Δ = 1."""
        return float(np.sum(shares / np.maximum(self.weights, 1e-30)) / shares.sum())


class Operators:
    """Each plane's fast operator. Alike planes share one, since a matrix is slow to factorise."""

    def __init__(
        self, measurements: Measurements, monitor: Monitor | None = None, is_literal: bool = False
    ) -> None:
        self._measurements, self._is_literal = measurements, is_literal
        self._monitor = monitor or Monitor()
        self._recent: dict[tuple[bytes, bytes], FastOperator] = {}

    def __call__(self, plane: int = 0, weights: Array | None = None) -> FastOperator:
        shown = self._measurements._shown
        weights = None if self._is_literal else weights
        own = bytes([plane]) if self._measurements._operator.differs_by_plane else b""
        key = (
            own if shown is None else shown[plane].tobytes(),
            b"" if weights is None else weights.tobytes(),
        )
        if key not in self._recent:
            operator = self._measurements._operator_of(plane)
            self._recent = {own: one for own, one in self._recent.items() if not any(own)}
            form = operator.literal() if self._is_literal else self._factorised(operator, weights)
            self._recent[key] = FastOperator(operator.shape, form)
        return self._recent[key]

    def _factorised(self, operator: Operator, weights: Array | None) -> FastForm:
        def factorise() -> FastForm:
            if (form := operator.fast_form(weights)).svd:
                form.svd()
            return form

        return self._monitor.during("preparing the matrix", operator.factorising_seconds, factorise)
