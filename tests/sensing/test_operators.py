from dataclasses import replace

import numpy as np
import pytest
import twins
from hypothesis import given
from hypothesis import strategies as st
from support import nsnr, sample

import scampi_cli
from scampi_cli import metrics
from scampi_cli.sensing.measurements import Measurements
from scampi_cli.sensing.noise.model import unit_noise
from scampi_cli.sensing.operators import families as patterns
from scampi_cli.sensing.operators.hadamard import fwht
from scampi_cli.sensing.simulate import Setup
from scampi_cli.solvers.fidelity.operator import FastOperator

SHAPES = st.tuples(st.integers(1, 24), st.integers(1, 24))


def explicit(operator):
    """The operator as a matrix over the real pixels, from the format's definition."""
    height, width = operator.shape
    if hasattr(operator, "rows"):
        return twins.hadamard_matrix(operator.rows, operator.permutation)[:, : height * width]
    if operator.kind in twins.PATTERNS:
        return twins.PATTERNS[operator.kind](operator)
    if operator.block is None:
        return operator.matrix.astype(float)
    side, rows = operator.block, []
    for top in range(0, height, side):
        for left in range(0, width, side):
            for pattern in operator.matrix:
                canvas = np.zeros((height + side, width + side))
                canvas[top : top + side, left : left + side] = pattern.reshape(side, side)
                rows.append(canvas[:height, :width].ravel())
    return np.array(rows)


@pytest.mark.parametrize("block", [None, 5])
@pytest.mark.parametrize("name", patterns.NAMES)
@given(shape=SHAPES, rate=st.floats(0.01, 0.6), seed=st.integers(0, 99))
def test_every_operator_and_its_adjoint_agree_with_the_matrix(name, block, shape, rate, seed):
    operator = Setup(rate=rate, patterns=name, block=block, seed=seed).operator(shape)
    matrix, random = explicit(operator), np.random.RandomState(seed)
    x, s = random.standard_normal(shape), random.standard_normal(operator.count)
    np.testing.assert_allclose(operator.forward(x), matrix @ x.ravel(), atol=1e-10)
    np.testing.assert_allclose(operator.adjoint(s).ravel(), matrix.T @ s, atol=1e-10)
    last = operator.count - 1
    np.testing.assert_allclose(
        operator.pattern(last).ravel(), matrix[last] * np.sqrt(operator.pattern_energy), atol=1e-6
    )
    if block is None:
        np.testing.assert_allclose(
            operator.transposed().forward(x.T), matrix @ x.ravel(), atol=1e-10
        )
    for form in (operator.literal(), operator.fast_form()):
        fast = FastOperator(shape, form)
        readings, t = fast.forward(x.ravel()), random.standard_normal(fast.rows)
        np.testing.assert_allclose(readings, form.convert(matrix @ x.ravel()), atol=1e-4)
        assert readings @ t == pytest.approx(x.ravel() @ fast.adjoint(t), abs=1e-3)
    scampi_cli.save(Measurements(s, operator), "a.npz")
    np.testing.assert_array_equal(
        scampi_cli.load("a.npz")._operator.forward(x), operator.forward(x)
    )


@pytest.mark.parametrize("block", [None, 4])
@pytest.mark.parametrize("name", patterns.NAMES)
def test_weights_act_on_the_readings_as_they_were_measured(name, block):
    """The fast form must give the normal equations of weighted least squares: AᵀWA and AᵀWy."""
    operator, random = (
        Setup(rate=0.5, patterns=name, block=block).operator((8, 8)),
        np.random.RandomState(0),
    )
    weights, y = random.uniform(0.1, 3, operator.count), random.standard_normal(operator.count)
    weights[3], y[3], x = 0, 1e9, random.standard_normal(64)
    matrix, form = explicit(operator), operator.fast_form(weights)
    fast = FastOperator((8, 8), form)
    gradient = fast.adjoint(form.precisions * (form.convert(y) - fast.forward(x)))
    np.testing.assert_allclose(gradient, matrix.T @ (weights * (y - matrix @ x)), atol=1e-4)


@pytest.mark.parametrize("shape", [(8, 8), (1, 256), (200, 1), (20, 50), (300, 300)])
def test_hadamard_patterns_know_whether_they_are_random(shape):
    for name in ("scrambled", "natural", "zigzag"):
        operator = patterns.first_patterns(name, shape, 20, 3)
        for one in (operator, operator.transposed()):
            assert one.fast_form().is_random == (name == "scrambled")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"y": np.zeros(3)}, "shape"),
        ({"y": np.full(4, np.nan)}, "NaN"),
        ({"y": np.zeros(4, complex)}, "real numbers"),
        ({"noise_variance": -1.0}, "0 or more"),
        ({"value_range": (1, 0)}, "low, high"),
        ({"_operator": None}, "patterns"),
        ({"meta": None}, "dictionary"),
    ],
)
def test_measurements_built_in_python_are_checked(change, cause):
    with pytest.raises(scampi_cli.InputError, match=cause):
        replace(scampi_cli.measure(np.eye(4)), **change)


@given(power=st.integers(0, 12), seed=st.integers(0, 99))
def test_the_transform_is_its_own_inverse(power, seed):
    x = np.random.RandomState(seed).standard_normal(1 << power)
    np.testing.assert_allclose(fwht(fwht(x)) / x.size, x, atol=1e-12)


def test_what_a_seed_draws_is_frozen():
    operator = patterns.first_patterns("scrambled", (4, 4), 6, 7)
    assert operator.rows.tolist() == [0, 12, 8, 4, 10, 14]
    assert operator.permutation.tolist() == [4, 15, 7, 0, 1, 9, 5, 10, 3, 14, 13, 6, 12, 11, 2, 8]
    assert unit_noise(7, 1, 2)[0].tolist() == pytest.approx([-0.27468001, 1.59242509])
    assert patterns.first_patterns("gaussian", (1, 2), 1, 7).matrix[0].tolist() == pytest.approx(
        [-0.56001776, 0.3269673]
    )


@pytest.mark.parametrize("name", patterns.NAMES)
def test_a_lower_rate_is_the_start_of_a_higher_one(name):
    image = sample("camera", (12, 20))
    low, high = (
        scampi_cli.measure(image, rate=rate, patterns=name, noise_variance=0.1)
        for rate in (0.1, 0.5)
    )
    np.testing.assert_allclose(low.y, high.y[: 24 + (name == "fourier")], atol=1e-12)


def test_the_orders_count_sign_changes():
    def shown(name):
        operator = patterns.first_patterns(name, (4, 8), 32, 0)
        return [operator.pattern(index) for index in range(32)]

    def changes(name):
        return [
            (np.count_nonzero(np.diff(p[:, 0])), np.count_nonzero(np.diff(p[0])))
            for p in shown(name)
        ]

    grid = list(np.ndindex(4, 8))
    assert [np.count_nonzero(np.diff(p.ravel())) for p in shown("walsh")] == list(range(32))
    assert changes("sequency") == grid
    assert changes("zigzag") == sorted(grid, key=sum)
    assert changes("cake-cutting") == sorted(grid, key=lambda uv: (uv[0] + 1) * (uv[1] + 1))


def test_isnr_leaves_out_the_all_ones_pattern():
    image = sample("camera", (64, 64))
    clean, noisy = scampi_cli.measure(image), scampi_cli.measure(image, isnr=20)
    assert clean.noise_variance == 0
    assert noisy.noise_variance == pytest.approx(np.mean(clean.y[1:] ** 2) / 100)
    assert np.var(noisy.y - clean.y) == pytest.approx(noisy.noise_variance, rel=0.15)


@pytest.mark.parametrize("name", patterns.NAMES)
def test_direct_is_exact_with_every_pattern(name):
    image = sample("coffee", (13, 21), "RGB")
    made = scampi_cli.measure(image, measurements="all", patterns=name)
    assert nsnr(scampi_cli.reconstruct(made, method="direct").image, image) < -120


@pytest.mark.parametrize(
    "options", [{}, {"patterns": "zigzag"}, {"patterns": "gaussian", "block": 4}]
)
def test_direct_is_the_pseudo_inverse(options):
    made = scampi_cli.measure(sample("camera", (10, 13)), rate=0.4, isnr=20, **options)
    expected = np.linalg.pinv(explicit(made._operator), rcond=1e-9) @ made.y
    np.testing.assert_allclose(
        scampi_cli.reconstruct(made, method="direct").image.ravel(), expected, atol=1e-6
    )


def test_ssim_agrees_with_scikit_image():
    peer = pytest.importorskip("skimage.metrics").structural_similarity
    truth = sample("camera", (300, 200)) / 255
    noisy = truth + 0.05 * np.random.RandomState(0).standard_normal(truth.shape)
    expected = peer(noisy, truth, data_range=1, gaussian_weights=True, use_sample_covariance=False)
    assert metrics.ssim(noisy[None], truth[None], 1.0) == pytest.approx(expected, abs=1e-9)
