"""Measurements as the solvers are told of them.

Each row of `y` is an exposure, and has an operator. An exposure sees one plane, or several if the
camera mixes them. Together they are one block-diagonal operator on the whole stack.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from . import suspicions, windows
from .clipping import clipping_level, with_clipping
from .measurements import Measurements
from .noise.model import Noise
from .operators.base import Array, FastForm, Frame, Mended, Operator, Shape
from .operators.moving import MovingOperator
from .showing import PAIRINGS, Showing
from .suspicions import Doubt

_SEES_MEAN = 0.5  # of the most that any frame's patterns see of it
_DETAIL = 4  # pixels: a difference over this is above the noise, and within a mosaic's colour
_DARK_NOISE = 0.1  # of the brightest reading: how far below 0 noise may take a dark one
_RUN, _BY_NOISE = 8, 5.0  # neighbouring readings; and standard errors of their mean
_MEDIAN_STEP = 0.954  # between two draws of Gaussian noise, in its standard deviations


@dataclass(frozen=True, eq=False)
class Detector:
    """The exposures that one detector read, and the order in which it may have read them."""

    exposures: slice
    showings: Sequence[Showing]
    """The likeliest first."""


@dataclass(frozen=True, eq=False)
class Scan:
    _made: Measurements
    _whole_top: float | None = None
    """For a part of a sensor: the level at which the whole is clipped."""

    @property
    def frame(self) -> Frame:
        """The part of each plane that is wanted."""
        return self._made._operator.frame

    @property
    def frame_shape(self) -> Shape:
        down, across = (len(range(n)[own]) for n, own in zip(self.shape, self.frame, strict=True))
        return down, across

    @property
    def y(self) -> Array:
        """(exposures, M)"""
        return np.atleast_2d(self._made.y)

    @property
    def noise(self) -> Noise:
        return self._made._noise

    @property
    def misses_slow_noise(self) -> bool:
        """Whether Δ is the scatter within each pattern of a raw trace."""
        return self._made.meta.get("noise_source") == "samples"

    @property
    def shape(self) -> Shape:
        return self._made.shape

    @property
    def planes_each(self) -> int:
        """The planes that one exposure sees."""
        return self._made._operator.planes

    @property
    def stack_shape(self) -> tuple[int, int, int]:
        return self._made._plane_count, *self.shape

    @property
    def exposures_are(self) -> str:
        """`colours`, `frames` or `bands`."""
        is_colour = self._made.is_color and self.planes_each == 1
        return "colours" if is_colour else self._made._plane_kind

    @property
    def is_sensor(self) -> bool:
        """Whether the readings were taken at once, and not one after another."""
        return not self._made._operator.is_in_time

    @property
    def fineness(self) -> int:
        """The pixels of a plane across each of the picture's."""
        return self._made._operator.fineness

    @property
    def parts(self) -> int:
        """The planes that make one pixel's value: 2 for a complex scene."""
        return 1 + self._made._is_complex

    @property
    def is_colour(self) -> bool:
        return self._made.is_color

    @property
    def value_range(self) -> tuple[float, float] | None:
        return self._made.value_range

    @property
    def white(self) -> float | None:
        """The span of the value range, if both of its ends are known."""
        ends = self._made._finite_range
        return ends and ends[1] - ends[0]

    def as_image(self, stack: Array) -> Array:
        """The wanted part, in the layout of a picture file."""
        if not self._made._is_complex:
            return self.as_map(stack)
        (real, imaginary), phase = (
            stack.reshape(self.stack_shape),
            self._made._operator.smooth_phase,
        )
        return (real + 1j * imaginary) * (1.0 if phase is None else phase)

    def as_map(self, stack: Array) -> Array:
        """The same of squares, in which a complex scene's two parts add."""
        planes = stack.reshape(self.stack_shape)[:, self.frame[0], self.frame[1]]
        if (fineness := self.fineness) > 1:
            planes = planes.reshape(len(planes), -1, fineness, self.shape[1] // fineness, fineness)
            planes = planes.mean(axis=(2, 4))
        if self._made._is_complex:
            return np.asarray(planes.sum(axis=0))
        if self._made.is_color:
            return np.ascontiguousarray(np.moveaxis(planes, 0, -1))
        return np.ascontiguousarray(planes if len(self._made.image_shape) == 3 else planes[0])

    def forward(self, stack: Array) -> Array:
        scenes = stack.reshape(len(self.y), *self._made._operator.scene_shape)
        return np.array([self._made._operator_of(at).forward(one) for at, one in enumerate(scenes)])

    def readings_of(self, scene: Array) -> Array:
        """Those of the first exposure."""
        return self._made._operator_of(0).forward(scene)

    def moving(self, path: Array, fineness: int = 1) -> Scan:
        """The same readings, of a scene with these (M, 2) shifts down and to the right."""
        return Scan(
            replace(self._made, _operator=MovingOperator(self._made._operator, path, fineness))
        )

    def least_norm(self, y: Array) -> Array:
        """The smallest stack among those that fit these readings best."""
        if self.repeats_patterns:
            return self._made._operator.least_norm(y)
        return np.array([self._made._operator_of(at).least_norm(y[[at]]) for at in range(len(y))])

    @property
    def repeats_patterns(self) -> bool:
        """Whether all the exposures have one operator, so that they may be mixed."""
        return self._made._shown is None and not self._made._operator.differs_by_plane

    def patterns_of(self, exposure: int) -> bytes:
        """Equal for exposures with the same operator, and empty if all have."""
        if (shown := self._made._shown) is not None:
            return shown[exposure].tobytes()
        return b"" if self.repeats_patterns else bytes([exposure])

    def fast_form(self, exposure: int, weights: Array | None = None) -> FastForm:
        operator = self._made._operator_of(exposure)
        form, y = operator.fast_form(weights), self.y[exposure]
        if not (is_clipped := y >= self._top).any():
            return form
        if form.blur:
            return with_clipping(form, y, self._top)
        if (
            form.is_orthonormal and not form.smooth_scene
        ):  # a pixel that sees one point of the scene spreads no error
            return form
        return operator.fast_form(~is_clipped * (1.0 if weights is None else weights))

    @cached_property
    def _top(self) -> float:
        """The level at which a sensor's pixels are clipped; or infinity."""
        if self._whole_top is not None:
            return self._whole_top
        may_clip = self.is_sensor and self._made._operator.may_clip
        return clipping_level(self.y) if may_clip and self._made.noise_variance != 0 else math.inf

    def literal_form(self, exposure: int) -> FastForm:
        return self._made._operator_of(exposure).literal()

    @property
    def factorising_seconds(self) -> float:
        return self._made._operator.factorising_seconds

    @property
    def reweighs_cheaply(self) -> bool:
        """A dense matrix needs a factorisation for each weighting of its readings."""
        return not self._made._operator.is_dense

    @property
    def operator_bytes(self) -> int:
        return self._made._operator.solver_bytes()

    def unseen_error(self, y: Array, variance: float) -> float:
        """What the error of the camera's model adds to this estimate of Δ."""
        return self._made._operator.unseen_error(y, variance)

    def sees_mean(self) -> bool:
        return self._made._operator.sees_mean()

    def may_be_light(self) -> bool:
        """Whether a bound at 0 has a meaning."""
        return not self._made._is_complex and self.sees_mean()

    def borrowed_means(self, y: Array) -> list[float | None]:
        """For each frame that lacks the all-ones pattern, the mean between its neighbours'."""
        operator, shown = self._made._operator, self._made._shown
        if shown is None or not operator.sees_mean():
            return [None] * len(y)
        flat = operator.forward(np.ones(operator.shape))
        seen = np.array([flat[rows] @ flat[rows] for rows in shown])
        is_seen = seen >= _SEES_MEAN * seen.max()
        known = np.flatnonzero(is_seen)
        means = np.interp(
            range(len(y)), known, [flat[shown[at]] @ y[at] / seen[at] for at in known]
        )
        return [None if own else float(mean) for own, mean in zip(is_seen, means, strict=True)]

    def all_ones(self, exposure: int) -> Array:
        """The places of the readings of the all-ones pattern."""
        return np.flatnonzero(~self._made._operator_of(exposure).informative())

    @property
    def shows_light(self) -> bool:
        """Whether the readings are a sensor's picture of something that is nowhere negative."""
        if not self.is_sensor:
            return False
        light = self._made._operator.as_light(self.y)
        if light.min() > -_DARK_NOISE * light.max():
            return True
        # Noise takes single pixels below 0, and a signed scene takes their neighbours too.
        runs = light.ravel()[: light.size // _RUN * _RUN].reshape(-1, _RUN)
        if len(runs) < _RUN:
            return False
        deviation = np.median(np.abs(np.diff(runs))) / _MEDIAN_STEP
        return bool(runs.mean(axis=1).min() > -_BY_NOISE * deviation / _RUN**0.5)

    def _under(self, operator: Operator | None) -> Scan | None:
        return Scan(replace(self._made, _operator=operator), self._top) if operator else None

    def with_margin(self) -> Scan | None:
        """Where light from beyond the frame may count: the same readings of a larger scene."""
        wider = self._made._operator.with_margin()
        return self._under(wider)

    def narrowed(self, factor: float) -> Scan | None:
        """Where a small kernel blurs: the same readings, under one so many times as wide."""
        narrower = self._made._operator.narrowed(factor)
        return self._under(narrower)

    def suited_to_priors(self, joins_colours: bool) -> Scan:
        """With red, green and blue as one exposure, if they may be and the camera sees them so."""
        made, is_colour = self._made, joins_colours and len(self.y) == 3 and self.is_colour
        if not (is_colour and (joint := made._operator.in_colour())):
            suited = made._operator.suited_to(self.y)
            return self if suited is made._operator else Scan(replace(made, _operator=suited))
        weights = None if made._weights is None else made._weights.ravel()
        return Scan(replace(made, y=made.y.ravel(), _operator=joint, _weights=weights))

    @property
    def reach(self) -> Shape | None:
        """For a sensor whose pixels each see only the scene near them: how far."""
        return self._made._operator.reach

    def window(self, part: Frame, y: Array, noise: Noise) -> tuple[Scan, Noise] | None:
        """A part of such a sensor, with its share of these readings; None if it has none."""
        operator, places = self._made._operator.window(part)
        if not places.size:
            return None
        weights = None if noise.weights is None else noise.weights[:, places]
        made = replace(self._made, y=y[:, places], _operator=operator, _weights=weights)
        return Scan(made, self._top), replace(noise, weights=weights)

    @property
    def has_readings(self) -> bool:
        """Whether each exposure has one that counts."""
        weights = self.noise.weights
        return bool(((self.y < self._top) & (weights is None or weights > 0)).any(axis=1).all())

    @property
    def sensor_tiles(self) -> list[windows.Tile]:
        """Those in which a large sensor is solved; and else none."""
        if self.reach is None or not windows.is_worth_cutting(self.frame_shape, self.reach):
            return []
        return windows.tiles(self.frame_shape, self.reach)

    @cached_property
    def _sampled_part(self) -> Frame:
        """The quietest that has at least the mean detail, so that its choices suit the whole."""
        assert self.reach is not None
        parts, details = windows.samples(self.frame_shape, self.reach), []
        unit = float(max(self.y.max(), -self.y.min())) or 1.0
        for part in parts:
            own = self.y[0, self._made._operator.window(part)[1]] / unit
            details.append(float(np.sum((own[_DETAIL:] - own[:-_DETAIL]) ** 2)) + 1e-30 * own.size)
        least = min(float(np.mean(details)), max(details))
        return parts[details.index(min(one for one in details if one >= least))]

    def sample(self, y: Array, noise: Noise) -> tuple[Scan, Noise] | None:
        """Where there are `sensor_tiles`: the part on which the choices are made."""
        return self.window(self._sampled_part, y, noise) if self.sensor_tiles else None

    def border_readings(self) -> Array:
        """For such a sensor: which readings are of its outermost pixels."""
        (height, width), is_border = self.frame_shape, np.ones(self.y.shape[1], bool)
        inside = slice(1, height - 1), slice(1, width - 1)
        if min(height, width) > 2:
            is_border[self._made._operator.window(inside)[1]] = False
        return is_border

    @property
    def parameters(self) -> Mapping[str, str]:
        """What the report says of the camera's model."""
        return self._made._operator.parameters

    @property
    def sums(self) -> Array | None:
        """Shaped as `y`: the sums of pairs, or of the steps of a fringe."""
        return None if self._made._pair_sums is None else np.atleast_2d(self._made._pair_sums)

    @property
    def steady_sums(self) -> Array | None:
        """The same, where the scene does not change them."""
        return self._made._steady_sums

    def detectors(self) -> Iterator[Detector]:
        """Colours have one each, and frames share one. Patterns that run on make one record."""
        made, operator, shown = self._made, self._made._operator, self._made._shown
        stored = made.meta.get("pairing")
        # An archive from before the pairing was stored has one of the first two.
        pairings = [stored] if stored or operator.steps else PAIRINGS[:2]
        if made.is_color or (shown is not None and (operator.is_dense or operator.steps)):
            parts = [(slice(at, at + 1), made._operator_of(at)) for at in range(len(self.y))]
        else:
            whole = operator if shown is None else operator.subset(shown.ravel())
            parts = [(slice(len(self.y)), whole)]
        for exposures, own in parts:
            yield Detector(exposures, [Showing.of(own, str(pairing)) for pairing in pairings])

    @property
    def own_faults(self) -> frozenset[str]:
        """Those that the camera's readings show by disagreeing with each other."""
        return self._made._operator.own_faults

    def mended(self, names: frozenset[str]) -> tuple[Scan, Mended]:
        """Without those of `own_faults` that are named, and with the model that then holds."""
        made = self._made
        if not names & self.own_faults:
            return self, Mended(self.y, self.noise.weights, {})
        found = made._operator.mended(self.y, self.noise.weights, names)
        weights = None if found.weights is None else found.weights.reshape(made.y.shape)
        y, operator = found.y.reshape(made.y.shape), found.operator or made._operator
        return Scan(replace(made, y=y, _operator=operator, _weights=weights)), found

    @property
    def impossible_faults(self) -> Mapping[str, str]:
        """For each fault that these readings cannot show: why, and what to do."""
        operator = self._made._operator
        why = dict.fromkeys(
            ("axis", "rings", "dead"),
            "is for the views and cells of a scanner; drop it, or import them with --angles",
        )
        if self.sums is None:
            why |= dict.fromkeys(
                ("gain", "lag", "coupling", "saturation"),
                "needs the sums of pairs, and these readings have none; drop it, or import them "
                "with --pairs",
            )
        if not operator.is_in_time:
            why |= dict.fromkeys(
                ("drift", "hum", "gain", "lag", "coupling", "saturation", "motion"),
                "follows the readings in time, and this camera's have no order in time; drop it",
            )
        if operator.reads_pixels or not operator.is_in_time:
            for name in {"offset", "drift"} - why.keys():
                why[name] = (
                    f"cannot work where each reading is a pixel, as any {name} is also a possible "
                    "scene; drop it, or import with --dark"
                )
        return {name: words for name, words in why.items() if name not in self.own_faults}

    @property
    def hidden_faults(self) -> Mapping[str, str]:
        """For each further fault that these patterns cannot tell from the scene: why."""
        operator, why = self._made._operator, dict[str, str]()
        if self.sums is not None and operator.expected_sums is not None:
            why["gain"] = "the sums of these patterns follow the scene"
        if self.sums is None and (operator.tiles > 1 or operator.sweeps_scene):
            why["hum"] = "these patterns sweep the scene, and read its rows as tones"
        return why

    def doubts(self, stack: Array, y: Array) -> list[Doubt]:
        """Signs of a wrong set-up, in the readings and in the stack that `y` was solved into."""
        return suspicions.after_solving(self._made, stack, y)

    def warning_of(self, doubt: Doubt) -> str | None:
        """In the words that suit this camera."""
        return doubt.warning and self._made._operator.warnings.get(doubt.reason, doubt.warning)
