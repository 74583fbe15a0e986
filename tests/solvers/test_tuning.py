"""CrossValidation, blending and the estimate of the noise, each on its own."""

import math
from dataclasses import replace

import numpy as np
import pytest
import scenes
from support import TUNED, nsnr, sample

from scampi_cli import measure, reconstruct
from scampi_cli.sensing.noise.model import Noise
from scampi_cli.solvers.driver import SideBySide, State
from scampi_cli.solvers.fidelity.operator import FastOperator
from scampi_cli.solvers.fidelity.plane import Plane
from scampi_cli.solvers.methods.base import load_method
from scampi_cli.solvers.monitor import Monitor
from scampi_cli.solvers.noise_level import level_of
from scampi_cli.solvers.options import Options
from scampi_cli.solvers.selection.cross_validation import (
    Configuration,
    CrossValidation,
)
from scampi_cli.solvers.selection.folds import choose_folds
from scampi_cli.solvers.selection.judge import advantage, blend_weights


def stack_of(made, told=True):
    form = made._operator.fast_form()
    operator, noise = FastOperator(made.shape, form), made.noise_variance if told else None
    return [
        Plane.normalised(operator, form.convert(y), Noise(noise)) for y in np.atleast_2d(made.y)
    ]


def validation_of(made, **options):
    stack = stack_of(made)
    return CrossValidation(stack, choose_folds(stack[0].operator), Options(**options), Monitor())


class Scripted:
    """Misses every reading by the next number of its script, and keeps the step in its image."""

    change = 1.0

    def __init__(self, plane, script):
        self.state = State(np.zeros(plane.operator.size))
        self.predicted, self._y, self._script = np.zeros_like(plane.y), plane.y, iter(script)

    def step(self):
        self.state.image += 1
        self.predicted[:] = self._y - next(self._script)


def scripted(script, **settings):
    def start(stack, starts):
        return SideBySide([Scripted(plane, script) for plane in stack])

    return Configuration(start, {}, len(script), patience=3, **settings)


@pytest.mark.parametrize(
    ("script", "best", "reason"),
    [
        ([0.9, 0.5, 0.2, 0.3, 0.4, 0.5, 0.01], 3, "validated"),
        ([0.9, 0.5, 0.6, 0.7, 0.2, 0.3, 0.3, 0.3, 0.01], 5, "validated"),
        ([0.9, 0.5, 0.4], 3, "max_iter"),
        ([0.9, 0.5, math.nan, 0.1], 2, "diverged"),
    ],
)
def test_a_run_goes_back_to_its_best_step_and_says_why_it_stopped(script, best, reason):
    trial = validation_of(measure(sample("camera", (32, 32)))).attempt(scripted(script))
    assert trial.error == pytest.approx(script[best - 1] ** 2, rel=1e-4)
    assert trial.states[0][0].image[0] == best
    outcome = trial.finish()
    assert (outcome.images[0][0], outcome.iterations, outcome.stop_reason) == (best, best, reason)


@pytest.mark.parametrize("patterns", ["scrambled", "zigzag"])
def test_folds_are_disjoint_and_keep_what_carries_the_picture(patterns):
    made = measure(sample("camera", (64, 64)), patterns=patterns)
    (plane,) = stack_of(made)
    held = np.concatenate(choose_folds(plane.operator))
    assert held.size == np.unique(held).size > 200
    shown_at = plane.operator.convert(np.arange(made.y.size))[held]
    assert shown_at.min() >= (10 if patterns == "zigzag" else 1)


@pytest.mark.parametrize("method", TUNED)
def test_every_method_solves_a_stack_without_seeing_its_held_out_rows(method):
    frames = np.stack([sample(name, (32, 32)) for name in ("camera", "coffee")])
    validation = validation_of(measure(frames, rate=0.5, isnr=30), method=method, max_iter=40)
    outcome = load_method(method).search(validation).finish()
    for plane, image, frame in zip(validation.stack, outcome.images, frames, strict=True):
        assert np.std(plane.restore(image) - frame / 255) < 0.3 * np.std(frame / 255)
    for plane in validation.stack:
        plane.y[validation.held] = np.random.RandomState(0).standard_normal(validation.held.size)
    noise = CrossValidation(validation.stack, validation.folds, validation.options, Monitor())
    assert load_method(method).search(noise).error > 0.7 * np.mean(noise.readings**2)


def test_an_advantage_is_judged_against_its_scatter():
    random = np.random.RandomState(0)
    usual, other = random.standard_normal((2, 400))
    assert advantage(0.95 * usual, usual) > 5
    assert abs(advantage(other * 0.95 / other.std(), usual)) < 2


def test_blending_weighs_independent_errors_by_their_precision_and_drops_the_useless():
    a, b, c = np.random.RandomState(0).standard_normal((3, 20_000))
    weights = blend_weights(np.array([a, 2 * b, 30 * c, 1.5 * a]))
    np.testing.assert_allclose(weights, [0.8, 0.2, 0, 0], atol=0.02)


@pytest.mark.parametrize("name", ["camera", "astronaut", "phantom"])
@pytest.mark.parametrize("patterns", ["scrambled", "zigzag"])
def test_strong_noise_is_found_and_none_is_not_invented(name, patterns):
    def found(variance):
        made = measure(
            sample(name, (128, 128)), rate=0.6, noise_variance=variance, patterns=patterns
        )
        (plane,) = stack_of(made, told=False)
        return level_of(plane, Monitor())[0] * plane.noise_unit

    assert 0.4 * 3e-3 < found(3e-3) < 1.5 * 3e-3
    assert found(0) < 0.4 * found(3e-3)


def test_progress_only_rises_and_names_its_stages():
    from scampi_cli import api

    shown, made = [], measure(sample("coffee", (32, 32), "RGB"), isnr=30)
    api.solve(made, Options(method="dct"), 1, Monitor(on_progress=lambda *now: shown.append(now)))
    stages, done, _ = zip(*shown, strict=True)
    assert (np.diff(done) >= -1e-12).all()
    assert 0.9 < done[-1] <= 1 + 1e-9
    assert "principal colour 2, dct" in stages


@pytest.mark.parametrize(("last", "steps", "image"), [(0.0, 30, 120), (0.5, 89, 89)])
def test_a_long_run_that_ends_at_its_best_goes_on_with_all_the_rows(last, steps, image):
    """Otherwise it is replayed."""
    script, given = [*np.linspace(0.9, 0.2, 89), last, *[0.0] * 30], []
    recipe = scripted(script, resume=lambda run, stack: given.append(stack) or run)
    validation = validation_of(measure(sample("camera", (256, 256)), rate=0.5))
    outcome = validation.attempt(replace(recipe, max_iter=90)).finish()
    assert (outcome.iterations, outcome.images[0][0]) == (steps, image)
    assert given == [validation.stack] * (last == 0)


def test_a_search_ends_when_nothing_is_missed():
    validation = validation_of(measure(sample("camera", (32, 32))))
    assert validation.improve(scripted([0.0]), [lambda trial: 1 / trial.error], 1).error == 0


def test_a_noise_estimate_that_the_held_out_rows_refute_is_lowered():
    """To the estimate's denoiser, a star field is all noise."""
    image = scenes.target(np.random.RandomState(40), (200, 200), "stars")
    made = measure(image, isnr=40, seed=40)
    result = reconstruct(replace(made, noise_variance=None))
    assert result.parameters["estimated_noise_variance"] < 3 * made.noise_variance
    assert nsnr(result.image, image) < -45
