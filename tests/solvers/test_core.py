"""The parts that every solve shares, each alone and against a formula."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.signal import lfilter
from support import sample

from scampi_cli import measure
from scampi_cli.sensing.noise.model import Noise
from scampi_cli.sensing.scan import Scan
from scampi_cli.solvers.assessment.error_range import Terms, _coefficients, error_range
from scampi_cli.solvers.assessment.set_up import MISMATCH, check_set_up
from scampi_cli.solvers.corrections.trend import fit_drift, fit_leak
from scampi_cli.solvers.driver import Outcome
from scampi_cli.solvers.fidelity.operator import Operators
from scampi_cli.solvers.fidelity.plane import Plane
from scampi_cli.solvers.fidelity.row_power import row_variances
from scampi_cli.solvers.fidelity.steps import settled_step
from scampi_cli.solvers.methods.base import load_method
from scampi_cli.solvers.monitor import Monitor
from scampi_cli.solvers.noise_level import estimate_noise
from scampi_cli.solvers.options import Options
from scampi_cli.solvers.selection.blending import blend
from scampi_cli.solvers.selection.cross_validation import CrossValidation, ValidationRun
from scampi_cli.solvers.selection.folds import choose_folds
from scampi_cli.solvers.selection.judge import BETTER, advantage
from scampi_cli.solvers.selection.last_fit import last_fit

SCENE = sample("camera", (48, 48)) / 255
BLUR = np.outer([1, 2, 1], [1, 2, 1]) / 16


def plane_of(made, y=None):
    operator = Operators(Scan(made), Monitor())()
    rows = operator.convert(made.y if y is None else y)
    return Plane.normalised(operator, rows, Noise(made.noise_variance))


def validation_of(plane):
    return CrossValidation([plane], choose_folds(plane.operator), Options(), Monitor())


def in_units_of(plane, scene):
    return ((scene - plane.offset) / plane.scale).ravel().astype(np.float32)


@pytest.mark.parametrize(
    "camera",
    [
        {"rate": 0.5},
        {"matrix": np.random.RandomState(0).rand(150, 256) * np.geomspace(1, 1e-2, 256)},
        {"psf": BLUR},
    ],
    ids=["closed form", "factorised", "iterative"],
)
def test_each_data_step_solves_the_same_ridge_problem(camera):
    plane = plane_of(measure(SCENE[:16, :16], isnr=30, **camera))
    operator, penalty = plane.operator, 0.3
    dense = np.array([operator.forward(one) for one in np.eye(operator.pixels)], float).T
    weighted = dense.T * plane.weights
    expected = np.linalg.solve(weighted @ dense + penalty * np.eye(256), weighted @ plane.y)
    found = settled_step(plane, penalty)[0][: operator.pixels]
    assert np.linalg.norm(found - expected) < 0.02 * np.linalg.norm(expected)


def test_the_judge_keeps_the_incumbent_unless_the_gain_exceeds_chance():
    random = np.random.RandomState(0)
    pairs = random.normal(size=(200, 2, 400))
    by_chance = np.array([advantage(*pair) for pair in pairs])
    assert by_chance.std() == pytest.approx(1, abs=0.15)
    assert advantage(pairs[0, 0], pairs[0, 0]) < BETTER < advantage(0.7 * pairs[0, 0], pairs[0, 1])


def test_a_blend_mixes_the_pictures_as_it_mixed_the_residuals():
    residuals = np.random.RandomState(0).normal(size=(2, 5000)) * [[1], [2]]
    runs = {
        name: ValidationRun(own, [], lambda level=level: Outcome([np.full(4, level)], {}, 1, "tol"))
        for name, own, level in zip("ab", residuals, (0.0, 1.0), strict=True)
    }
    both = blend(runs, 1.0)
    share = both.parameters["candidates"]["b"]["share"]
    assert share == pytest.approx(0.2, abs=0.03)
    np.testing.assert_allclose(both.finish().images[0], share)
    np.testing.assert_allclose(both.residual, [1 - share, share] @ residuals)


def test_with_no_noise_the_last_fit_is_the_projection_onto_the_readings():
    plane = plane_of(measure(SCENE[:32, :32], rate=0.5))
    validation, truth = validation_of(plane), in_units_of(plane, SCENE[:32, :32])
    rough = in_units_of(plane, ndimage.gaussian_filter(SCENE[:32, :32], 1))
    fitted, kept = last_fit(validation, validation.without_tuning(lambda _: rough), rough)
    np.testing.assert_allclose(plane.operator.forward(fitted), plane.y, atol=1e-4)
    assert np.linalg.norm(fitted - truth) < 0.8 * np.linalg.norm(rough - truth)
    assert kept == 0


def test_the_last_fit_does_not_put_noise_into_a_picture_that_is_right():
    plane = plane_of(measure(SCENE, rate=0.5, isnr=15))
    validation, truth = validation_of(plane), in_units_of(plane, SCENE)
    fitted, _ = last_fit(validation, validation.without_tuning(lambda _: truth), truth)
    assert np.sum((fitted - truth) ** 2) < 0.05 * plane.noise * plane.fitted_rows


@pytest.mark.parametrize(
    "camera", [{"rate": 0.6}, {"patterns": "sequency", "measurements": "all"}, {"psf": BLUR}]
)
def test_the_one_noise_estimate_serves_each_kind_of_rows(camera):
    made = measure(ndimage.gaussian_filter(SCENE, 1), noise_variance=1e-3, **camera)
    scan, monitor = Scan(made), Monitor()
    noise = estimate_noise(scan, scan.y, Noise(), Operators(scan, monitor), monitor)
    assert noise.source == "estimated"
    assert 0.5e-3 < noise.variance < 1.3e-3


def test_the_power_of_ordered_rows_follows_their_frequency_and_not_an_outlier():
    operator = plane_of(measure(SCENE[:32, :32], patterns="zigzag", rate=1)).operator
    powers = operator.roughness.sum(axis=0) ** -2.0
    residual = np.random.RandomState(0).normal(size=operator.rows) * np.sqrt(powers)
    residual[900] = 1e3
    ratios = row_variances(operator, residual, operator.testable) / powers
    assert np.abs(np.log(ratios[operator.testable])).mean() < 0.35
    assert ratios[900] < 3


def test_the_set_up_is_blamed_for_shuffled_readings_alone():
    made = measure(SCENE, rate=0.4, isnr=30)
    shuffled = np.r_[made.y[0], np.random.RandomState(0).permutation(made.y[1:])]
    for y, expected in ((made.y, None), (shuffled, MISMATCH)):
        validation = validation_of(plane_of(made, y))
        assert check_set_up(validation, load_method("tv").search(validation)) is expected


@pytest.mark.parametrize("roughness", ["bends", "fine_error"])
def test_artefacts_never_lower_the_predicted_error(roughness):
    sizes = dict.fromkeys(_coefficients(), 1e-3)
    features = {name: -1.0 for part in _coefficients().values() for name in part} | {"constant": 1}
    before, after = (error_range(Terms(sizes, features | {roughness: one})) for one in (-1, 1))
    assert np.all(np.array(after) >= before)


def test_a_steep_decay_is_followed_into_the_readings_that_say_little():
    times = (np.arange(1000) + 0.5) / 1000
    decay, deviations = 1e4 * np.exp(-times / 0.05), np.where(times < 0.03, 3e3, 1.0)
    y = decay + deviations * np.random.RandomState(0).randn(times.size)
    drift = fit_drift(y / deviations**2, deviations**-2)
    assert np.abs(drift.course + drift.level - decay).max() < 20


def test_what_a_capacitor_leaks_is_followed_through_the_strong_readings():
    random = np.random.RandomState(0)
    deviations = 300 / (3 + np.arange(600.0))
    light = 500 + deviations * random.randn(600)
    y = lfilter([0.99, -0.99], [1, -0.99], light)
    leak = fit_leak((y - light) / deviations**2, deviations**-2, y)
    assert leak.course + leak.level == pytest.approx(y - light, abs=1e-4)
