"""Which runs a sweep has, and what identifies each."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from .. import limits
from ..errors import InputError
from ..sensing.operators.families import FAMILIES
from ..sensing.simulate import DEFAULT_RATE, Setup
from ..solvers.options import METHODS, Options, flag

Axes = Mapping[str, Sequence[Any]]

# What is measured. Every method at one such point gets the same operator and the same noise.
SCENE_AXES = (
    "image",
    "patterns",
    "rate",
    "measurements",
    "block",
    "matrix",
    "gray",
    "resize",
    "stretch",
    "isnr",
    "noise_variance",
    "seed",
    "photons",
    "steps",
    "psf",
    "bayer",
    "masks",
    "dispersion",
    "kspace",
    "angles",
)
SOLVER_AXES = (
    "paper",
    "gamma",
    "omega",
    "temperature",
    "weight",
    "tv",
    "fixed_noise",
    "damping",
    "max_iter",
    "tol",
    "planes",
)
TUNING_AXES = ("omega", "temperature", "weight")


@dataclass(frozen=True)
class Run:
    """The settings that were asked for: the first columns of results.csv. None is "not given"."""

    image: str
    method: str = "scampi"
    paper: bool = False
    patterns: str | None = None
    rate: float | None = None
    isnr: float | None = None
    seed: int = 0
    gamma: float | str | None = None
    omega: float | None = None
    temperature: float | None = None
    weight: float | None = None
    noise_variance: float | None = None
    measurements: Any = None
    block: int | None = None
    matrix: str | None = None
    gray: bool | None = None
    resize: tuple[int, int] | None = None
    stretch: bool | None = None
    tv: Any = None
    fixed_noise: bool | None = None
    damping: float | None = None
    max_iter: int | None = None
    tol: float | None = None
    planes: Any = None
    photons: float | None = None
    steps: int | None = None
    psf: str | None = None
    bayer: str | None = None
    masks: str | None = None
    dispersion: int | None = None
    kspace: str | None = None
    angles: str | None = None

    def setup(self, optics: Any) -> Setup:
        """`optics` is what the file of `matrix`, `psf`, `masks`, `kspace` or `angles` holds."""
        return Setup(
            self.rate,
            self.measurements,
            self.isnr,
            self.noise_variance,
            self.seed,
            self.patterns,
            optics if self.matrix else None,
            self.block,
            self.photons,
            self.steps,
            psf=optics if self.psf else None,
            bayer=self.bayer,
            masks=optics if self.masks else None,
            dispersion=self.dispersion,
            kspace=optics if self.kspace else None,
            angles=optics if self.angles else None,
        )

    def options(self, true_noise: float) -> Options:
        known: Any = self.gamma * true_noise if isinstance(self.gamma, float) else self.gamma
        return Options(
            method=self.method, paper=self.paper, omega=self.omega, temperature=self.temperature,
            weight=self.weight, tv=self.tv, noise_variance=known, learn_noise=not self.fixed_noise,
            damping=self.damping, max_iter=self.max_iter, tol=self.tol, planes=self.planes,
        )  # fmt: skip

    def cells(self) -> dict[str, str]:
        return {name: cell_text(getattr(self, name)) for name in COLUMNS}


COLUMNS = tuple(column.name for column in fields(Run))
LATER_COLUMNS = ("photons", "steps", "psf", "bayer", "masks", "dispersion", "kspace", "angles")
"""These end a row of results.csv, so that the others keep the places that scripts know."""


def cell_text(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, tuple):
        return "x".join(map(str, value))
    return (
        ""
        if value is None
        else repr(value).removesuffix(".0")
        if isinstance(value, float)
        else str(value)
    )


def label(cells: Mapping[str, str]) -> str:
    settings = [
        f"{name}={cells[name]}"
        for name in COLUMNS[2:]
        if cells.get(name) not in (None, "", "false")
    ]
    return " ".join([cells["image"], cells["method"], *settings])


def uses(method: str, axis: str) -> bool:
    """An external method uses none, and only what iterates has a use for Δ."""
    option = {"fixed_noise": "learn_noise", "gamma": "max_iter"}.get(axis, axis)
    return option in METHODS.get(method, ())


@dataclass(frozen=True)
class Design:
    """A grid's defaults. Each arm is a method with axes of its own."""

    axes: Axes = field(default_factory=dict)
    arms: Sequence[tuple[str, Axes]] = (("scampi", {}),)
    x_axis: str | None = None
    crops: bool = False


def expand(
    design: Design, asked: Axes, methods: Sequence[str], matrix: Any, externals: Sequence[str] = ()
) -> list[Run]:
    """The runs, scene by scene. What the user asked for overrides the design."""
    replaced = {
        "measurements": "rate",
        "matrix": "rate",
        "psf": "rate",
        "bayer": "rate",
        "masks": "rate",
        "kspace": "rate",
        "angles": "rate",
        "noise_variance": "isnr",
        "photons": "isnr",
    }
    axes = {
        "rate": (DEFAULT_RATE,),
        "patterns": ("scrambled",) if matrix is None and "bayer" not in asked else (None,),
        **design.axes,
    }
    for name in asked.keys() & replaced.keys():
        axes.pop(replaced[name], None)
    axes.update(asked)
    arms = list(design.arms)
    if methods:
        arms = [
            arm
            for method in methods
            for arm in [a for a in arms if a[0] == method] or [(method, {})]
        ]
    arms += [(name, {}) for name in externals]
    for axis in asked.keys() & SOLVER_AXES:
        if not any(uses(method, axis) for method, _ in arms):
            name = "--no-learn-noise" if axis == "fixed_noise" else flag(axis)
            raise InputError(
                f"{name} applies to none of the methods; drop it, "
                "or add one that uses it to --method"
            )

    scene_axes = {axis: axes[axis] for axis in SCENE_AXES if axis in axes}
    solver_axes = []
    for method, own in arms:
        # An arm that pins an axis to None is there to choose that parameter by itself.
        merged = {**design.axes, **own, **{a: v for a, v in asked.items() if own.get(a) != (None,)}}
        solver_axes.append(
            {
                "method": (method,),
                **{a: merged[a] for a in SOLVER_AXES if a in merged and uses(method, a)},
            }
        )
    count = _size(scene_axes) * sum(map(_size, solver_axes))
    if count > limits.SWEEP_RUNS:
        raise InputError(
            f"this grid has {count:,} runs, over the limit of {limits.SWEEP_RUNS:,}; "
            "split it into several sweeps"
        )

    scenes, solvers = _points(scene_axes), [point for arm in solver_axes for point in _points(arm)]
    if any(FAMILIES[str(name)].in_steps for name in axes["patterns"] if name):
        scenes = [
            one if FAMILIES[one["patterns"]].in_steps else one | {"steps": None} for one in scenes
        ]
    for scene in scenes:
        Run(**scene).setup(matrix)
    for solver in solvers:
        if solver["method"] in METHODS:
            _check_solver(Run("", **solver))
    return list(dict.fromkeys(Run(**scene, **solver) for scene in scenes for solver in solvers))


def _check_solver(run: Run) -> None:
    if isinstance(run.gamma, float) and run.gamma < 0:
        raise InputError(f"--gamma is {run.gamma}; it must be 0 or more, or auto")
    run.options(true_noise=1.0)


def _size(axes: Axes) -> int:
    return math.prod(map(len, axes.values()))


def _points(axes: Axes) -> list[dict[str, Any]]:
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
