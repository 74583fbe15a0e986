"""Measurements as the solvers are told of them.

Each row of `y` is an exposure, and has an operator. An exposure sees one plane, or several if the
camera mixes them. Together they are one block-diagonal operator on the whole stack.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from . import suspicions
from .measurements import Measurements
from .noise.model import Noise
from .operators.base import Array, FastForm, Frame, Shape
from .operators.components import Components
from .showing import PAIRINGS, Showing
from .suspicions import Doubt

_SEES_MEAN = 0.5  # of the most that any frame's patterns see of it
_DARK_NOISE = 0.1  # of the brightest reading: how far below 0 noise may take a dark one


@dataclass(frozen=True, eq=False)
class Detector:
    """The exposures that one detector read, and the order in which it may have read them."""

    exposures: slice
    showings: Sequence[Showing]
    """The likeliest first."""


@dataclass(frozen=True, eq=False)
class Scan:
    _made: Measurements
    frame: Frame = (slice(None), slice(None))
    """The part of each plane that is wanted."""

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
    def value_range(self) -> tuple[float, float] | None:
        return self._made.value_range

    @property
    def white(self) -> float | None:
        """The span of the value range, if both of its ends are known."""
        ends = self._made._finite_range
        return ends and ends[1] - ends[0]

    def as_image(self, stack: Array) -> Array:
        """The wanted part, in the layout of a picture file."""
        planes = stack.reshape(self.stack_shape)[:, self.frame[0], self.frame[1]]
        if self._made.is_color:
            return np.ascontiguousarray(np.moveaxis(planes, 0, -1))
        return np.ascontiguousarray(planes if len(self._made.image_shape) == 3 else planes[0])

    def forward(self, stack: Array) -> Array:
        scenes = stack.reshape(len(self.y), *self._made._operator.scene_shape)
        return np.array([self._made._operator_of(at).forward(one) for at, one in enumerate(scenes)])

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
        form = (operator if operator.planes == 1 else Components(operator)).fast_form(weights)
        return replace(form, frame=self.frame)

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

    def sees_mean(self) -> bool:
        return self._made._operator.sees_mean()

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
        return not self._made._operator.is_in_time and self.y.min() > -_DARK_NOISE * self.y.max()

    def with_margin(self) -> Scan | None:
        """Where light from beyond the frame may count: the same readings of a larger scene."""
        if (widened := self._made._operator.with_margin()) is None:
            return None
        return Scan(replace(self._made, _operator=widened[0]), widened[1])

    @property
    def parameters(self) -> Mapping[str, str]:
        """What the report says of the camera's model."""
        if self._made._operator.is_in_time:
            return {}
        return {"surroundings": "dark" if self.frame[0].start is None else "lit"}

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
    def impossible_faults(self) -> Mapping[str, str]:
        """For each fault that these readings cannot show: why, and what to do."""
        operator, why = self._made._operator, dict[str, str]()
        if self.sums is None:
            why |= dict.fromkeys(
                ("gain", "lag", "coupling", "saturation"),
                "needs the sums of pairs, and these readings have none; drop it, or import them "
                "with --pairs",
            )
        if not operator.is_in_time:
            why |= dict.fromkeys(
                ("drift", "hum", "gain", "lag", "coupling", "saturation"),
                "follows the readings in time, and a sensor reads its pixels at once; drop it",
            )
        if operator.reads_pixels or not operator.is_in_time:
            for name in {"offset", "drift"} - why.keys():
                why[name] = (
                    f"cannot work where each reading is a pixel, as any {name} is also a possible "
                    "scene; drop it, or import with --dark"
                )
        return why

    @property
    def is_corrected_unasked(self) -> bool:
        """A sensor's lone bright pixel is likelier a glint than a fault."""
        return self._made._operator.is_in_time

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
