"""The quick factorisation and the 16-bit products, against plain float64."""

from dataclasses import replace
from threading import current_thread

import numpy as np
import pytest
from support import nsnr, sample

from scampi_cli import api, measure, reconstruct
from scampi_cli.kernels.runtime.thread_pool import one_blas_thread, threads
from scampi_cli.sensing.operators import base, matrix, random_patterns
from scampi_cli.sensing.operators.hadamard import fwht
from scampi_cli.sensing.operators.random_patterns import factorise_quickly
from scampi_cli.solvers.monitor import Monitor
from scampi_cli.solvers.options import Options

SHAPE = (37, 41)
GAUSSIAN = np.random.RandomState(0).standard_normal((777, SHAPE[0] * SHAPE[1]))
RANDOM = {
    "gaussian": GAUSSIAN,
    "tiny": 1e-60 * GAUSSIAN,
    "signs": np.sign(GAUSSIAN).astype(np.int8),
    "light": GAUSSIAN > 0,
    "faint on bright": 1000 + GAUSSIAN,
    "grey levels": np.uint8(128 + 30 * GAUSSIAN.clip(-4, 4)),
}


def with_row(row):
    return np.vstack([GAUSSIAN[:400], row, GAUSSIAN[400:]])


UNSAFE = {
    "a repeated row": with_row(GAUSSIAN[3]),
    "a nearly repeated row": with_row(GAUSSIAN[3] + 1e-3 * GAUSSIAN[4, ::-1]),
    "a dark row": with_row(0 * GAUSSIAN[3]),
    "a bright row": with_row(100 * GAUSSIAN[3, ::-1]),
    "an uneven lamp": (GAUSSIAN > 0) * np.linspace(0.2, 1, GAUSSIAN.shape[1]),
    "a blinding row": with_row(1e5 * GAUSSIAN[3, ::-1]),
    "smooth rows": GAUSSIAN.cumsum(axis=1),
}


@pytest.mark.parametrize("name", RANDOM)
def test_random_patterns_give_orthonormal_rows_with_independent_noise(name):
    whitener, precisions, rows = factorise_quickly(RANDOM[name])
    np.testing.assert_allclose(whitener @ RANDOM[name], rows, atol=1e-6)
    np.testing.assert_allclose(rows.astype(float) @ rows.T, np.eye(len(rows)), atol=2e-5)
    unit = whitener * precisions[:, None] ** 0.5
    correlations = unit @ unit.T
    np.testing.assert_allclose(np.diag(correlations), 1, rtol=1e-5)
    assert np.sum(correlations**2) / len(rows) < 1.03


def test_threads_do_not_change_a_bit():
    found = []
    for count in (1, 2):
        with threads(count), one_blas_thread:
            found.append(factorise_quickly(GAUSSIAN)[2].tobytes())
    assert found[0] == found[1]
    made = measure(sample("camera", SHAPE), matrix=GAUSSIAN, isnr=30)
    np.testing.assert_array_equal(*(reconstruct(made, threads=count).image for count in (1, 2)))


def test_ordered_patterns_keep_their_own_rows():
    assert factorise_quickly(np.array([fwht(row) for row in np.eye(600, 1024)])) is None


@pytest.mark.parametrize("name", UNSAFE)
def test_a_badly_conditioned_matrix_falls_back_and_gives_the_picture(name):
    assert factorise_quickly(UNSAFE[name]) is None
    image = sample("camera", SHAPE)
    assert nsnr(reconstruct(measure(image, matrix=UNSAFE[name]), method="tv").image, image) < -22


@pytest.mark.parametrize("name", ["gaussian", "light"])
def test_the_picture_is_as_good_as_with_the_exact_factorisation(monkeypatch, name):
    image = sample("astronaut", SHAPE)
    made = measure(image, matrix=RANDOM[name], isnr=20 if name == "gaussian" else 45)
    quick = nsnr(reconstruct(made, method="dct").image, image)
    monkeypatch.setattr(random_patterns, "factorise_quickly", lambda matrix: None)
    assert quick < nsnr(reconstruct(made, method="dct").image, image) + 0.15


def test_sixteen_bits_do_not_limit_an_exact_recovery():
    image = np.full(SHAPE, 0.25)
    image[9:20, 11:30] = 0.75
    assert nsnr(reconstruct(measure(image, matrix=GAUSSIAN)).image, image) < -110


def test_a_long_factorisation_is_shown_and_done_once(monkeypatch):
    monkeypatch.setattr(matrix, "_PRODUCTS_IN_SECOND", 1e8)
    calls, stages, factorise = [], set(), matrix.factorise
    monkeypatch.setattr(
        matrix, "factorise", lambda *given: calls.append(current_thread()) or factorise(*given)
    )
    image = sample("camera", SHAPE)
    made = measure(image, matrix=GAUSSIAN, isnr=40)
    y = made.y + 10 * made.y.std() * (np.arange(made.y.size) == 99)
    monitor = Monitor(on_progress=lambda stage, *_: stages.add(stage))
    result = api.solve(replace(made, y=y), Options(method="dct"), None, monitor)
    assert result.corrections == {"outliers": [99]}
    assert len(calls) == 1
    assert nsnr(result.image, image) < nsnr(reconstruct(made, method="dct").image, image) + 0.2
    assert calls[0] is not current_thread()  # which stays free for Ctrl-C
    assert any("preparing the matrix" in stage for stage in stages)


def test_a_drift_is_fitted_through_an_inexact_data_step(monkeypatch):
    """A picture nearly explains an offset under masks of 0 and 1, so its amount can swing."""
    monkeypatch.setattr(matrix, "_WORTH_FACTORISING", 100)
    monkeypatch.setattr(base, "_WORTH_FACTORISING", 0)
    random, truth = np.random.RandomState(0), sample("camera", (32, 32))
    masks = random.randint(0, 2, (1042, 1024))
    y = masks @ truth.ravel() / 255
    y += y.std() * (0.03 * random.randn(y.size) + np.sin(np.linspace(0, 5, y.size)))
    result = reconstruct(api.import_readings(y, matrix=masks, shape=(32, 32)))
    assert "drift" in result.corrections
    assert nsnr(result.image, truth) < -27
