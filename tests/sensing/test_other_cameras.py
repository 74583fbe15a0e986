"""Sparse and complex matrices, point-spread functions, and the caller's own operator."""

import json
from pathlib import Path

import imageio.v3 as imageio
import matrices
import numpy as np
import pytest
from scenes import error_db
from scipy import io, ndimage, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, lsqr
from support import DATA, FIXTURES, TUNED, in_process, needs_data, sample

from scampi_cli import InputError, import_readings, load, measure, reconstruct, save

SCENE = sample("camera", (32, 32)) / 255
RAYS = matrices.sparse_projections(SCENE.shape, 20)
SINOGRAM = matrices.readings(np.random.RandomState(0), RAYS, SCENE, 35)
GAUSSIAN = ndimage.gaussian_filter(np.pad([[1.0]], 6), 1.3)


def blurred(image, psf):
    """The contract's sum, as it is written."""
    height, width = psf.shape
    padded, out = np.pad(image, ((height,) * 2, (width,) * 2)), np.zeros(image.shape)
    for (i, j), weight in np.ndenumerate(psf):
        out += (
            weight
            * padded[height - i + height // 2 :, width - j + width // 2 :][
                : len(image), : image.shape[1]
            ]
        )
    return out


@pytest.mark.parametrize("sides", [(3, 3), (4, 7), (1, 2), (9, 12), (20, 25)])
def test_a_convolution_is_the_contracts_sum_and_has_its_adjoint(sides):
    random = np.random.RandomState(0)
    image, psf, values = random.rand(9, 12), random.rand(*sides), random.rand(108)
    made = measure(image, psf=psf)
    np.testing.assert_allclose(made.y, blurred(image, psf).ravel(), atol=1e-12)
    assert made.y @ values == pytest.approx(image.ravel() @ made.operator.rmatvec(values))


@pytest.mark.parametrize("kind", ["psf", "sparse", "products"])
@pytest.mark.parametrize("method", [*TUNED, "denoiser", "weight"])
def test_every_method_runs_on_every_kind(kind, method):
    own = (
        {"psf": GAUSSIAN}
        if kind == "psf"
        else {"matrix": RAYS if kind == "sparse" else aslinearoperator(RAYS)}
    )
    options = {
        "denoiser": {
            "denoiser": lambda noisy, sigma: ndimage.gaussian_filter(noisy, min(8 * sigma, 1))
        },
        "weight": {"method": "tv", "weight": 2e-4 if kind == "psf" else 0.05, "max_iter": 60},
    }.get(method, {"method": method})
    result = reconstruct(measure(SCENE, isnr=45, **own), **options)
    assert error_db(result.image, SCENE) < -24
    assert (result.corrections, list(result.warnings)) == ({}, [])
    assert (result.parameters.get("solver") == "tv") == (method in ("scampi", "grampa"))


def test_a_blurred_photograph_has_no_ringing_and_a_dark_surround_is_kept():
    whole = sample("astronaut", (80, 80)) / 255
    scene, noise = whole[8:-8, 8:-8], 0.003 * np.random.RandomState(0).randn(64, 64)
    errors = {}
    for name, sensor in (
        ("lit", blurred(whole, GAUSSIAN)[8:-8, 8:-8]),
        ("dark", blurred(scene, GAUSSIAN)),
    ):
        result = reconstruct(import_readings(sensor + noise, psf=GAUSSIAN), method="dct")
        assert result.parameters["surroundings"] == name
        errors[name] = error_db(result.image, scene)
    assert errors["lit"] < errors["dark"] + 1.5 < -22


def test_colour_a_missing_pixel_and_a_function_for_each_colour():
    scene = sample("coffee", (32, 32), "RGB") / 255
    psf = np.dstack([ndimage.gaussian_filter(np.pad([[1.0]], 5), one) for one in (0.7, 1, 1.3)])
    sensor = np.dstack([blurred(scene[..., at], psf[..., at]) for at in range(3)])
    sensor += 0.002 * np.random.RandomState(0).standard_normal(sensor.shape)
    sensor[5, 7] = sensor[20, 3:6, 1] = np.nan
    save(import_readings(sensor, psf=psf), "a.npz")
    assert load("a.npz").y.shape == (3, 1020)
    assert error_db(reconstruct(load("a.npz"), method="dct").image, scene) < -27


def test_a_measured_function_is_cleaned_reduced_and_checked():
    random = np.random.RandomState(0)
    psf = 3000 * np.pad(GAUSSIAN / GAUSSIAN.max(), ((10, 9), (10, 9))) + random.normal(
        40, 2, (32, 32)
    )
    imageio.imwrite("point.tif", psf.astype(np.uint16))
    imageio.imwrite("clipped.tif", psf.clip(0, 1500).astype(np.uint16))
    imageio.imwrite("scene.png", sample("camera", (32, 32)))
    said = in_process(*"import scene.png --psf point.tif --shape 16x16 -o a.npz".split()).stderr
    assert "a dark level of 39" in said or "a dark level of 40" in said
    assert load("a.npz").shape == (16, 16)
    assert "saturated" in in_process(*"import scene.png --psf clipped.tif -o a.npz".split()).stderr
    for bad, words in ((np.zeros((3, 3)), "zeros"), (np.random.rand(5, 5, 3), "RGB")):
        with pytest.raises(InputError, match=words):
            import_readings(SCENE, psf=bad)
    with pytest.raises(InputError, match="whole multiple"):
        import_readings(SCENE, psf=GAUSSIAN, shape=(20, 20))
    with pytest.raises(InputError, match="--correct"):
        reconstruct(load("a.npz"), correct="drift")


@needs_data("cameras")
def test_the_real_hand_stands_on_a_dark_ground():
    folder = DATA / "cameras/lensless"
    made = import_readings(folder / "hand.tif", psf=folder / "psf.tif", shape=(75, 100))
    image = reconstruct(made, method="dct").image
    assert np.mean(image < 0.1 * image.max()) > 0.7
    assert image[25:50, 35:65].mean() > 5 * image[:12].mean()
    default = reconstruct(made).image
    assert default[:, :32].mean() < 0.008 * default.max()


def _octave_text(matrix):
    entries = matrix.tocoo()
    lines = [
        f"{r + 1} {c + 1} {v!r}"
        for r, c, v in zip(entries.row, entries.col, entries.data.tolist(), strict=True)
    ]
    head = "# name: A\n# type: sparse matrix\n# nnz: {}\n# rows: {}\n# columns: {}\n"
    Path("a.txt").write_text(head.format(matrix.nnz, *matrix.shape) + "\n".join(lines))


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.npz", lambda matrix: sparse.save_npz("a.npz", matrix)),
        ("a.npz", lambda matrix: sparse.save_npz("a.npz", matrix.tocoo())),
        ("a.mtx", lambda matrix: io.mmwrite("a.mtx", matrix)),
        ("a.mat", lambda matrix: io.savemat("a.mat", {"A": matrix})),
        ("a.txt", _octave_text),
    ],
)
def test_a_sparse_matrix_stays_sparse(name, write):
    write(RAYS)
    save(import_readings(SINOGRAM, matrix=name, shape=SCENE.shape), "scan.npz")
    with np.load("scan.npz") as stored:
        assert (stored["format_version"], stored["operator"]) == (3, "sparse")
    np.testing.assert_allclose(load("scan.npz").operator.matvec(SCENE), RAYS @ SCENE.ravel())


def test_indices_out_of_range_are_refused():
    np.savez("a.npz", format="csr", shape=[2, 4], data=[1.0, 2], indices=[0, 9], indptr=[0, 1, 2])
    with pytest.raises(InputError, match="out of range"):
        import_readings([1, 2], matrix="a.npz", shape=(2, 2))


def _waves(count):
    """Rows of the two-dimensional DFT, mostly at low frequencies."""
    frequencies = np.random.RandomState(0).normal(0, 5, (count, 2))
    frequencies[0] = 0
    return np.exp(-2j * np.pi * frequencies @ np.indices(SCENE.shape).reshape(2, -1) / 32)


def _save(name, values):
    if name.endswith("npy"):
        np.save(name, values)
    elif name.endswith("mat"):
        io.savemat(name, {"values": values})
    elif name.endswith("txt"):
        np.savetxt(name, values)
    else:  # as MATLAB writes them
        table = values.reshape(len(values), -1)
        np.savetxt(name, table, ["%.12g%+.12gi"] * table.shape[1], ",")


@pytest.mark.parametrize("kind", ["npy", "mat", "txt", "csv"])
def test_complex_readings_of_a_real_scene(kind):
    waves = _waves(200)
    y = waves @ SCENE.ravel()
    for name, values in (("y", y), ("A", waves)):
        _save(f"{name}.{kind}", values)
    said = in_process(*f"import y.{kind} --matrix A.{kind} --shape 32x32 -o a.npz".split()).stderr
    assert "warning" not in said
    made = load("a.npz")
    np.testing.assert_allclose(made.y, made.operator.matvec(SCENE), atol=1e-7)
    np.testing.assert_allclose(made.y[1::2], y.imag, atol=1e-7)


def test_a_complex_scene_is_warned_of():
    waves = _waves(400)
    phase = np.exp(1j * np.linspace(0, 2, 32))
    with pytest.warns(UserWarning, match="complex scene"):
        import_readings(waves @ (SCENE * phase).ravel(), matrix=waves, shape=SCENE.shape)


def test_pylops_operators_real_and_complex():
    pylops = pytest.importorskip("pylops")
    kept = np.flatnonzero(np.random.RandomState(0).rand(1024) < 0.4 + (np.arange(1024) == 0))
    fourier = pylops.Restriction(1024, kept, dtype=complex) @ pylops.signalprocessing.FFT2D(
        SCENE.shape
    )
    for operator in (pylops.signalprocessing.Convolve2D(SCENE.shape, GAUSSIAN, (6, 6)), fourier):
        y = operator.matvec(SCENE.ravel())
        y = y + 0.002 * np.random.RandomState(0).standard_normal(y.size)
        made = import_readings(y, matrix=operator, shape=SCENE.shape)
        assert error_db(reconstruct(made).image, SCENE) < -24
        with pytest.raises(InputError, match="cannot be saved"):
            save(made, "a.npz")


@pytest.mark.parametrize(
    ("matvec", "rmatvec", "words"),
    [
        (lambda x: RAYS @ x, lambda y: 2 * (RAYS.T @ y), "dot test"),
        (lambda x: (RAYS @ x)[1:], lambda y: RAYS.T @ y, "matvec.*shape"),
        (lambda x: RAYS @ x, lambda y: np.nan * (RAYS.T @ y), "rmatvec returned NaN"),
    ],
)
def test_a_broken_operator_is_refused(matvec, rmatvec, words):
    with pytest.raises(InputError, match=words):
        import_readings(
            SINOGRAM,
            matrix=LinearOperator(RAYS.shape, matvec, rmatvec, dtype=float),
            shape=SCENE.shape,
        )


def test_our_operator_serves_scipys_solvers():
    made = measure(SCENE, patterns="fourier", rate=0.5)
    theirs = lsqr(aslinearoperator(made.operator), made.y, atol=1e-12, btol=1e-12)[0]
    np.testing.assert_allclose(theirs, reconstruct(made, method="direct").image.ravel(), atol=1e-8)


@pytest.mark.parametrize("kind", ["sparse", "psf"])
def test_an_archive_of_format_3_still_opens(kind):
    made = load(FIXTURES / f"archive-v3-{kind}.npz")
    scene = np.arange(48.0).reshape(6, 8) % 5
    assert made._operator.kind == kind
    np.testing.assert_allclose(made.y, made.operator.matvec(scene), atol=1e-12)


@pytest.mark.parametrize("option", ["--psf point.npy", "--matrix rays.npz"])
def test_measure_and_sweep_simulate_them(option):
    np.save("point.npy", GAUSSIAN)
    sparse.save_npz("rays.npz", RAYS)
    imageio.imwrite("scene.png", sample("camera", (32, 32)))
    in_process(*f"measure scene.png {option} --isnr 40 -o a.npz".split())
    done = in_process(
        *"reconstruct a.npz --method dct --truth scene.png --report - -o a.png".split()
    )
    in_process(*f"sweep scene.png {option} --isnr 40 --method dct -o study".split())
    record = json.loads(Path("study/runs.jsonl").read_text())
    assert record["metrics"] == json.loads(done.stdout)["metrics"]
