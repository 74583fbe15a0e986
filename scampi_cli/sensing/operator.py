"""What every sensing operator provides. Solvers see nothing else of it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from numpy.typing import NDArray

Array = NDArray[Any]
Shape = tuple[int, int]


class Transform(Protocol):
    """A linear map on float32 kernels. A plan binds it to two arrays, and runs when called."""

    def plan_forward(self, image: Array, out: Array) -> Callable[[], None]: ...

    def plan_adjoint(self, values: Array, out: Array) -> Callable[[], None]: ...


@dataclass(frozen=True)
class FastForm:
    """An operator as the solvers run it, on `size` elements: the pixels, then known zeros."""

    transform: Transform
    size: int
    convert: Callable[[Array], Array]
    """Takes readings to the rows of `transform`."""
    gains: Array
    """The noise variance of a converted reading is Δ / gain."""
    squared: Transform | None = None
    """The map with its entries squared. None means that each is about 1 / size."""
    tiles: int = 1
    """The rows come in this many equal groups, each of which sees one part of the picture."""


class Operator(Protocol):
    @property
    def shape(self) -> Shape: ...

    @property
    def count(self) -> int:
        """M, the number of measurements."""

    def forward(self, image: Array) -> Array:
        """The M clean readings of an (H, W) picture, in float64."""

    def adjoint(self, values: Array) -> Array: ...

    def least_norm(self, y: Array) -> Array:
        """For (K, M) readings, the K smallest pictures among those that fit them best."""

    def pattern(self, index: int) -> Array:
        """One row as an (H, W) picture, in the units in which it is shown."""

    def informative(self) -> Array:
        """Which readings count toward the ISNR: all but the all-ones pattern's."""

    def sees_mean(self) -> bool:
        """Whether the readings change with the picture's mean."""

    def solver_bytes(self) -> int:
        """About how much memory the fast forms take."""

    def literal(self) -> FastForm:
        """The rows as they stand, for the published iterations."""

    def orthonormal(self) -> FastForm:
        """Orthonormal rows that carry the same information, with independent noise."""
