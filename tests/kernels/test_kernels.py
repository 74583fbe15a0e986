"""Each kernel against something independent.

test_odd_places.py reruns this for other processors.
"""

import numpy as np
import pytest
import twins
from support import GOLDEN, sample

import scampi_cli
from scampi_cli.kernels import bit_matrix, patch_groups
from scampi_cli.kernels.colour_dct import ColourDct
from scampi_cli.kernels.hadamard import plan_transform
from scampi_cli.kernels.permutation import Permutation
from scampi_cli.kernels.runtime.tasks import buffer
from scampi_cli.kernels.runtime.thread_pool import threads
from scampi_cli.kernels.short_matrix import ShortMatrix
from scampi_cli.kernels.sliding_dct import SlidingDct
from scampi_cli.solvers.fidelity.operator import FastOperator
from scampi_cli.solvers.fidelity.plane import Plane
from scampi_cli.solvers.methods.tv import TvIteration

ITERATES = [
    (problem, key)
    for problem in ("hadamard64", "dense24")
    for key in np.load(GOLDEN / f"{problem}_expected.npz").files
    if key != "truth"
]


def noisy_scene(shape):
    noise = 0.1 * np.random.RandomState(0).standard_normal(shape)
    return (sample("camera", shape) / 255 + noise).astype(np.float32)


@pytest.mark.parametrize("power", [7, 8, 9, 10, 12, 15, 16, 17, 20])
def test_fwht_agrees_with_the_peer(power):
    fht_cpu = pytest.importorskip("fht_cpu")
    values = np.random.RandomState(power).standard_normal(1 << power)
    data = buffer(values.size, values)
    with threads(2):
        plan_transform(data)()
    np.testing.assert_allclose(data, fht_cpu.fht(values), atol=1e-5 * 2 ** (power / 2))


@pytest.mark.parametrize("power", [10, 16, 17, 21])
@pytest.mark.parametrize("kind", ["random", "identity", "transposed"])
def test_a_permutation_and_its_inverse_lose_nothing(power, kind):
    order = np.arange(1 << power).reshape(-1, 1 if kind == "identity" else 256).T.ravel()
    if kind == "random":
        np.random.RandomState(0).shuffle(order)
    permutation, out, back = Permutation(order), buffer(order.size), buffer(order.size)
    with threads(2):
        permutation.plan(buffer(order.size, np.arange(order.size)), out)()
        np.testing.assert_array_equal(out, order)
        out += 1
        permutation.plan_inverse(out, back)()
    np.testing.assert_array_equal(back, 1 + np.arange(order.size))


@pytest.mark.parametrize(("problem", "key"), ITERATES)
def test_published_iterations_match_the_original_programs(problem, key):
    method, omega, steps = key.split("_")
    result = scampi_cli.reconstruct(
        scampi_cli.load(GOLDEN / f"{problem}.npz"),
        method=method,
        paper=True,
        omega=float(omega[5:]),
        max_iter=int(steps[4:]),
        tol=0,
    )
    assert np.abs(result.image - np.load(GOLDEN / f"{problem}_expected.npz")[key]).max() < 1e-3


@pytest.mark.parametrize(
    "shape", [(37, 21), (1, 200), (200, 1), (3, 5), (130, 150), (301, 130), (40, 1100)]
)
def test_scampi_matches_its_twin_on_any_shape(shape):
    made = scampi_cli.measure(sample("camera", shape), rate=0.4, isnr=30)
    expected = twins.scampi(made.y, shape, made._operator.rows, made._operator.permutation, 20)
    result = scampi_cli.reconstruct(made, paper=True, max_iter=20, tol=0)
    np.testing.assert_allclose(result.image, expected, atol=1e-5)


def test_a_short_matrix_matches_the_whole_one():
    random = np.random.RandomState(0)
    rows = np.float32(random.standard_normal((203, 301)) / 301**0.5)
    matrix, image, values = ShortMatrix(rows), buffer(301, random.uniform(size=301)), buffer(203)
    forward = matrix.plan_forward(image, values)
    for change, error in ((0, 1e-6), (0.2, 3e-5), (0.2, 6e-5), (3, 3e-6)):
        image += change * random.uniform(-1, 1, 301).astype(np.float32)
        forward()
        np.testing.assert_allclose(values, rows.astype(float) @ image, atol=error)
    matrix.plan_adjoint(values, image)()
    np.testing.assert_allclose(image, values @ rows.astype(float), atol=3e-4)


@pytest.mark.parametrize("kind", ["iso", "aniso"])
@pytest.mark.parametrize(
    ("shape", "patterns"),
    [((16, 16), "scrambled"), ((12, 14), "scrambled"), ((11, 13), "gaussian")],
)
def test_tv_reaches_the_minimiser_of_a_convex_solver(kind, shape, patterns):
    cvxpy = pytest.importorskip("cvxpy")
    made = scampi_cli.measure(sample("camera", shape), rate=0.5, isnr=25, patterns=patterns)
    matrix = np.array([made._operator.forward(e.reshape(shape)) for e in np.eye(np.prod(shape))]).T
    x = cvxpy.Variable(shape)
    across = cvxpy.hstack([x[:, 1:] - x[:, :-1], np.zeros((shape[0], 1))])
    down = cvxpy.vstack([x[1:] - x[:-1], np.zeros((1, shape[1]))])
    gradients = cvxpy.vstack([across.flatten("C"), down.flatten("C")])
    variation = cvxpy.sum(cvxpy.norm(gradients, 2 if kind == "iso" else 1, axis=0))
    objective = cvxpy.sum_squares(made.y - matrix @ x.flatten("C")) + 0.02 * variation
    least, minimiser = cvxpy.Problem(cvxpy.Minimize(objective)).solve(), x.value
    x.value = scampi_cli.reconstruct(made, method="tv", tv=kind, weight=0.02).image
    assert objective.value <= least * (1 + 1e-4)
    assert np.abs(x.value - minimiser).max() < 5e-3


@pytest.mark.parametrize("isotropic", [True, False])
def test_colour_tv_reaches_the_minimiser_of_a_convex_solver(isotropic):
    cvxpy = pytest.importorskip("cvxpy")
    shape, weights = (11, 12), [0.01, 0.02, 0.04]
    made = scampi_cli.measure(sample("coffee", shape, "RGB"), rate=0.5, isnr=25)
    matrix = np.array([made._operator.forward(e.reshape(shape)) for e in np.eye(132)]).T
    planes = [cvxpy.Variable(shape) for _ in weights]
    across = [cvxpy.hstack([x[:, 1:] - x[:, :-1], np.zeros((11, 1))]).flatten("C") for x in planes]
    down = [cvxpy.vstack([x[1:] - x[:-1], np.zeros((1, 12))]).flatten("C") for x in planes]
    groups = [across + down] if isotropic else [across, down]
    objective = sum(cvxpy.sum(cvxpy.norm(cvxpy.vstack(group), 2, axis=0)) for group in groups)
    for x, y, weight in zip(planes, made.y, weights, strict=True):
        objective += cvxpy.sum_squares(y - matrix @ x.flatten("C")) / weight
    cvxpy.Problem(cvxpy.Minimize(objective)).solve()

    form = made._operator.fast_form()
    stack = [Plane.literal(FastOperator(shape, form), form.convert(y), None) for y in made.y]
    iteration = TvIteration(stack, [None] * 3, weights, isotropic, 0.1)
    for _ in range(3000):
        iteration.step()
    for x, plane in zip(planes, iteration.planes, strict=True):
        np.testing.assert_allclose(plane.state.image[:132], x.value.ravel(), atol=5e-3)


@pytest.mark.parametrize("shape", [(61, 37), (1, 9), (3, 2)])
@pytest.mark.parametrize("kind", [SlidingDct, ColourDct])
def test_sliding_dct_matches_its_twin(shape, kind):
    planes = [noisy_scene(shape), 0.5 * noisy_scene(shape)[::-1], noisy_scene(shape)[:, ::-1]]
    noisy = np.stack(planes[: kind.planes_in_chunk])
    patches = kind(shape, len(noisy))
    patches.threshold(noisy.reshape(len(noisy), -1), 0.27)
    first = patches.image.reshape(noisy.shape).copy()
    patches.wiener(0.1)
    second = patches.image.reshape(noisy.shape)
    np.testing.assert_allclose(first, twins.sliding_dct(noisy.astype(float), 0.27), atol=2e-5)
    np.testing.assert_allclose(
        second, twins.sliding_dct(noisy.astype(float), 0.1, first), atol=2e-5
    )


@pytest.mark.parametrize(("side", "stride"), [(6, 4), (8, 6)])
def test_patch_groups_match_their_twins(side, stride):
    noisy = noisy_scene((90, 75))
    canvas = np.pad(noisy.astype(float), 1, mode="symmetric")
    groups, out = patch_groups.PatchGroups(noisy.shape, side, stride), np.empty_like(noisy)
    with threads(2):
        groups.match(noisy)
        groups.shrink(noisy, 0.1, out)
    corners = [np.divmod(group, groups.canvas.pitch) for group in groups.matches.reshape(-1, 64)]
    for tops, lefts in corners[::11]:
        distances = twins.patch_distances(canvas, tops[0], lefts[0], side)
        found = sorted(distances[corner] for corner in set(zip(tops, lefts, strict=True)))
        np.testing.assert_allclose(found, sorted(distances.values())[:64], rtol=2e-3)
    footprint = np.ones((side, side), bool)
    footprint[::5, ::5] = side == 8
    share = np.polynomial.Polynomial(patch_groups.removal_polynomial(footprint.sum()))
    expected = twins.shrink_groups(canvas, corners, footprint, 0.1, share)
    np.testing.assert_allclose(out, expected[1:-1, 1:-1], atol=2e-4)


def test_the_polynomial_removes_noise_and_keeps_signal():
    share = np.polynomial.Polynomial(patch_groups.removal_polynomial(32))
    assert abs(share(-1)) < 1e-5
    assert np.abs(share(np.linspace(0.3, 1, 50)) - 1).max() < 0.1


@pytest.mark.parametrize("shape", [(1, 1), (7, 33), (300, 100), (48, 530)])
def test_a_matrix_of_bits_agrees_with_numpy(shape):
    random = np.random.RandomState(0)
    is_high = random.rand(*shape) < 0.4
    matrix = bit_matrix.BitMatrix(
        (bit_matrix.packed(is_high), bit_matrix.packed(is_high.T)), shape, -1, 2
    )
    dense = np.where(is_high, 2.0, -1.0)
    for plan, twin in ((matrix.plan_forward, dense), (matrix.plan_adjoint, dense.T)):
        source, out = buffer(twin.shape[1], random.randn(twin.shape[1])), buffer(len(twin))
        plan(source, out)()
        np.testing.assert_allclose(out, twin @ source, atol=1e-4)
