"""Badly conditioned and degenerate matrices: a good picture, or a warning that says why not."""

import matrices
import numpy as np
import pytest
import scenes
from scenes import error_db
from scipy import linalg, ndimage
from support import TUNED, sample

from scampi_cli import InputError, import_readings, measure, reconstruct

SHAPE = (24, 24)
SCENE = sample("camera", SHAPE) / 255


def solved(matrix, y=None, **options):
    random = np.random.RandomState(1)
    y = matrices.readings(random, matrix, SCENE, 30) if y is None else y
    return reconstruct(import_readings(y, matrix=matrix, shape=SHAPE), **options)


@pytest.mark.parametrize("kind", matrices.KINDS)
def test_every_method_keeps_up_with_oracle_tikhonov(kind):
    random = np.random.RandomState(len(kind.__name__))
    matrix, image = kind(random, SHAPE), scenes.photograph(random, SHAPE)
    y = matrices.readings(random, matrix, image, 30)
    plain = error_db(matrices.oracle_tikhonov(matrix, y, image), image)
    made = import_readings(y, matrix=matrix, shape=SHAPE)
    for method in TUNED:
        result = reconstruct(made, method=method)
        assert error_db(result.image, image) < plain + 2, method
        assert result.corrections == {}
        assert result.parameters.get("solver") == ("tv" if method in ("scampi", "grampa") else None)


@pytest.mark.parametrize("kind", [matrices.defocused_hadamard, matrices.radial_waves])
def test_the_default_does_not_turn_fringes_into_steps(kind):
    random, (rows, columns) = np.random.RandomState(0), np.indices(SHAPE)
    matrix, image = kind(random, SHAPE), 0.5 + 0.5 * np.cos(0.7 * rows + 0.4 * columns)
    result = solved(matrix, y := matrices.readings(random, matrix, image, 30))
    assert (result.parameters["chosen"], result.stop_reason) == ("wiener", "validated")
    assert result.parameters["weight"] > 0
    plain = matrices.oracle_tikhonov(matrix, y, image)
    assert error_db(result.image, image) < error_db(plain, image)


def test_a_scene_in_a_few_strong_rows_is_not_smoothed_away():
    """None of those rows is held out, so the held-out error favours ever stronger smoothing."""
    random, shape = np.random.RandomState(0), (32, 32)
    matrix = matrices.defocused_hadamard(random, shape)
    image = 0.5 + 0.5 * np.cos(0.4 * np.indices(shape)[1] + 1)
    y = matrices.readings(random, matrix, image, 20)
    result = reconstruct(import_readings(y, matrix=matrix, shape=shape))
    plain = matrices.oracle_tikhonov(matrix, y, image)
    assert error_db(result.image, image) < error_db(plain, image)


def test_no_range_is_given_where_no_direction_shows_the_noise():
    random = np.random.RandomState(0)
    patterns = linalg.hadamard(256).reshape(-1, 16, 16) * 1.0
    matrix = ndimage.gaussian_filter(patterns, (0, 0.5, 0.5)).reshape(256, -1)
    y = matrices.readings(random, matrix, scenes.target(random, (16, 16), "bars"), 50)
    result = reconstruct(import_readings(y, matrix=matrix, shape=(16, 16)), method="dct")
    assert "could not be estimated" in result.no_prediction_reason


def test_more_rows_than_pixels_show_the_noise():
    random = np.random.RandomState(0)
    matrix = random.randint(0, 2, (700, SCENE.size))
    result = solved(matrix, matrix @ SCENE.ravel() + 0.1 * random.standard_normal(700))
    assert result.parameters["estimated_noise_variance"] == pytest.approx(0.01, rel=0.35)


def test_a_hadamard_scan_of_a_disc_has_no_outliers():
    inside = np.argsort(np.hypot(*(np.indices(SHAPE) - 11.5)), axis=None, kind="stable")[:256]
    matrix = np.zeros((256, SCENE.size))
    matrix[:, np.sort(inside)] = linalg.hadamard(256)
    result = solved(matrix)
    assert result.corrections == {}
    assert error_db(result.image.flat[inside], SCENE.flat[inside]) < -29
    assert "no pattern sees 320" in result.warnings[0]


@pytest.mark.parametrize("method", ["scampi", "dct"])
@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda rows: np.outer(rows[:, 0] + 1, rows[0]), "measured nothing new"),
        (lambda rows: np.tile(rows[:100], (3, 1)), "measured nothing new"),
        (lambda rows: rows * (np.arange(SCENE.size) >= 48), "no pattern sees 48"),
    ],
    ids=["rank 1", "repeated", "unseen"],
)
def test_what_was_not_measured_is_named(spoil, words, method):
    result = solved(spoil(np.random.RandomState(0).rand(300, SCENE.size)), method=method)
    assert np.isfinite(result.image).all()
    assert words in " ".join(result.warnings)
    assert result.predicted_rms_error_range is None


@pytest.mark.parametrize("kind", [matrices.projections, matrices.radial_waves, matrices.diffuser])
@pytest.mark.parametrize("target", ["beads", "bars", "edge"])
def test_a_sharp_scene_under_rows_that_overlap_is_no_fault(kind, target):
    random = np.random.RandomState(len(target))
    image, matrix = scenes.target(random, (32, 32), target), kind(random, (32, 32))
    made = import_readings(
        matrices.readings(random, matrix, image, 35), matrix=matrix, shape=(32, 32)
    )
    assert reconstruct(made, method="direct", correct="auto").corrections == {}


def test_a_matrix_of_zeros_is_refused():
    with pytest.raises(InputError, match="all zeros"):
        solved(np.zeros((50, SCENE.size)), np.ones(50))


@pytest.mark.parametrize("kind", [*matrices.KINDS, "scrambled", "zigzag"])
def test_pure_noise_gives_a_warning_and_no_range(kind):
    random = np.random.RandomState(0)
    if isinstance(kind, str):
        count = measure(SCENE, patterns=kind, rate=0.5).y.size
        result = reconstruct(import_readings(random.randn(count), shape=SHAPE, patterns=kind))
    else:
        matrix = kind(random, SHAPE)
        result = solved(matrix, random.randn(len(matrix)))
    assert result.warnings
    assert result.predicted_rms_error_range is None


def test_auto_is_near_its_best_method_on_a_code_under_ordered_patterns():
    random = np.random.RandomState(0)
    image = np.kron(random.randint(0, 2, (21, 21)), np.ones((3, 3)))
    made = measure(np.pad(image, (0, 1)), patterns="zigzag", rate=0.5, isnr=40)
    errors = {
        one: error_db(reconstruct(made, method=one).image, np.pad(image, (0, 1))) for one in TUNED
    }
    assert errors["auto"] < min(errors.values()) + 1


def test_a_parameter_that_the_stand_in_lacks_is_named():
    result = solved(matrices.blur(np.random.RandomState(0), SHAPE), omega=1)
    assert "--omega was not used" in result.warnings[0]


@pytest.mark.parametrize("kind", [matrices.projections, matrices.radial_waves])
def test_the_noise_of_singular_rows_is_not_overstated(kind):
    random = np.random.RandomState(3)
    scene, matrix = scenes.target(random, (32, 32), "letters"), kind(random, (32, 32))
    clean = matrix @ scene.ravel()
    noise = random.normal(0, 0.003 * clean.std(), clean.size)
    made = import_readings(clean + noise, matrix=matrix, shape=scene.shape)
    found = reconstruct(made, method="dct", correct="none").parameters["estimated_noise_variance"]
    assert found < 4 * noise.var()
