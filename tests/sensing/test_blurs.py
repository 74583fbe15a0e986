"""Deblurring: the fast filter, the data step, the model's error, tiles and a camera's files."""

import json
from pathlib import Path

import blurs
import imageio.v3 as imageio
import numpy as np
import pytest
from PIL import Image
from scenes import error_db
from scipy import fft, ndimage, special
from support import FIXTURES, in_process, refused, sample

from scampi_cli import InputError, import_readings, limits, load, measure, reconstruct
from scampi_cli.kernels.circular_filter import CircularFilter
from scampi_cli.kernels.runtime.tasks import buffer
from scampi_cli.sensing import windows
from scampi_cli.sensing.encoding import from_light, to_light
from scampi_cli.sensing.operators.base import Operator
from scampi_cli.sensing.psf import dark_level
from scampi_cli.sensing.scan import Scan
from scampi_cli.solvers.fidelity.operator import Operators
from scampi_cli.solvers.fidelity.plane import Plane
from scampi_cli.solvers.fidelity.steps import settled_step
from scampi_cli.solvers.monitor import Monitor

SOLVES = FIXTURES / "cases/solves"
SHAKE = blurs.kernel(np.random.RandomState(5), "shake")


def shaken(name="camera", shape=(116, 116), mode="L", psf=SHAKE, deviation=0.004):
    light, truth = blurs.through(sample(name, shape, mode) / 255, psf)
    return light + deviation * np.random.RandomState(0).standard_normal(light.shape), truth


def deblurred(y, psf=SHAKE, method="dct", **options):
    return reconstruct(import_readings(y, psf=psf), method=method, **options)


@pytest.mark.parametrize(
    ("least", "inside", "wanted"),
    [((1, 1),) * 3, ((5, 7), (5, 7), (2, 3)), ((27, 100), (20, 90), (27, 100)), ((70, 66),) * 3],
)
def test_the_filter_is_the_librarys(least, inside, wanted):
    random, own = np.random.RandomState(0), CircularFilter(least, 2)
    pictures, kernels = random.randn(2, *inside).astype(np.float32), random.randn(2, *own.shape)
    spectra, gains = fft.rfftn(kernels, axes=(2, 1)) * own.unit, own.new_gains()
    gains[..., 0, :], gains[..., 1, :] = own.arranged(spectra.real), own.arranged(spectra.imag)
    run = own.plan(pictures, inside, gains, out := np.zeros((2, *wanted), np.float32), wanted)
    expected = fft.irfft2(fft.rfft2(pictures, own.shape) * fft.rfft2(kernels), own.shape)
    for _ in range(2):  # what one run leaves behind must not reach the next
        run()
        np.testing.assert_allclose(out, expected[:, : wanted[0], : wanted[1]], atol=2e-4)


@pytest.mark.parametrize("kind", ["dark", "lit", "gaps", "colour", "mosaic", "lensless"])
def test_the_data_step_is_the_dense_solution(kind, monkeypatch):
    monkeypatch.setattr(Operator, "_is_worth_factorising", False)  # as for a large picture
    random, side = np.random.RandomState(0), 14 if kind in ("colour", "mosaic") else 22
    y = random.rand(side, side + 6, 3) if kind == "colour" else random.rand(side, side + 6)
    psf = random.rand(*{"colour": (4, 5, 3), "lensless": (16, 21)}.get(kind, (4, 5)))
    y[random.rand(*y.shape) < 0.1 * (kind == "gaps")] = np.nan
    scan = Scan(
        import_readings(y, psf=psf, bayer="GRBG" if kind == "mosaic" else None)
    ).suited_to_priors(True)
    scan = scan if kind in ("dark", "lensless") else scan.with_margin()
    operator = Operators(scan, Monitor())()
    assert operator.form.blur
    points = np.eye(operator.pixels)
    dense = np.array([operator.convert(scan.forward(operator.to_planes(p))[0]) for p in points]).T
    rows = operator.convert(scan.y[0])
    image, _ = settled_step(Plane(operator, buffer(rows.size, rows), operator.weights, 0.0), 0.01)
    expected = np.linalg.solve(dense.T @ dense + 0.01 * points, dense.T @ rows)
    np.testing.assert_allclose(image, expected, atol=2e-3 * np.abs(expected).max())


@pytest.mark.parametrize("method", ["scampi", "dct"])
@pytest.mark.parametrize("effect", sorted(set(blurs.EFFECTS)))
def test_no_effect_of_a_camera_costs_more_than_deblurring_gains(effect, method):
    world = sample("astronaut", (116, 116)) / 255
    y, psf, truth = blurs.photograph(np.random.RandomState(4), world, effect)
    result = deblurred(y, psf, method)
    assert error_db(result.image, truth) < error_db(y, truth) - 1.5
    assert not result.warnings
    assert ("kernel_width" in result.parameters) == (effect == "too wide")


@pytest.mark.parametrize(
    ("name", "kind", "least"), [("lamps", "png", 27.4), ("broad", "npy", 27.0)]
)
def test_clipped_lamps_and_a_kernel_that_is_too_wide(name, kind, least):
    made = import_readings(SOLVES / f"{name}.{kind}", psf=SOLVES / f"{name}_psf.npy")
    truth = np.load(SOLVES / f"{name}_truth.npy")
    scored = ~ndimage.binary_dilation((truth == 1) & (name == "lamps"), iterations=2)
    errors = (reconstruct(made).image - truth)[scored]
    assert 10 * np.log10(np.ptp(truth) ** 2 / np.mean(errors**2)) > least


def test_a_given_noise_variance_or_no_correction_keeps_the_kernel():
    made = import_readings(SOLVES / "broad.npy", psf=SOLVES / "broad_psf.npy")
    for options in ({"correct": "none"}, {"noise_variance": 1e-4}):
        assert "kernel_width" not in reconstruct(made, **options).parameters


def test_stars_become_points():
    random, truth = np.random.RandomState(0), np.zeros((116, 116))
    truth.flat[random.choice(truth.size, 30)] = random.uniform(0.4, 1, 30)
    light, truth = blurs.through(truth, psf := ndimage.gaussian_filter(np.pad([[1.0]], 10), 1.2))
    result = deblurred(light + random.normal(0, 0.002, light.shape), psf)
    assert result.parameters["chosen"] == "points"
    assert error_db(result.image, truth) < error_db(light, truth) - 8


@pytest.mark.parametrize("seed", range(4))
def test_a_kernel_that_is_stored_turned_is_named(seed):
    psf = blurs.kernel(np.random.RandomState(20 + seed), "shake", 1.5)
    y, _ = shaken(shape=(160, 160), psf=psf)
    assert not deblurred(y, psf).warnings
    result = deblurred(y, psf[::-1, ::-1])
    assert "180°" in result.warnings[0]
    assert result.predicted_rms_error is None


def test_warnings_about_a_photograph_do_not_speak_of_patterns():
    for level in (0, 5):
        said = " ".join(deblurred(np.random.RandomState(0).normal(level, 1, (64, 64))).warnings)
        assert said
        assert not any(word in said for word in ("pattern", "seed", "identify"))
    assert not deblurred(np.full((64, 64), 0.5), np.ones((3, 3))).warnings


@pytest.mark.parametrize(
    ("sensor", "reach"), [((1000, 1500), (9, 4)), ((521, 1037), (30, 0)), ((60, 3001), (2, 2))]
)
def test_the_tiles_fades_add_up_to_one(sensor, reach):
    total = np.zeros(sensor)
    for tile in windows.tiles(sensor, reach):
        assert not any(own.start % 2 for own in tile.part)
        total[tile.part] += np.outer(*tile.fades)
    np.testing.assert_allclose(total, 1)


@pytest.mark.parametrize("method", ["scampi", "dct", "nonlocal"])
def test_tiles_leave_no_seams_whatever_the_threads(method, monkeypatch):
    y, truth = shaken(shape=(220, 520))
    y[:, 300:304][::3] = np.nan
    whole = deblurred(y, method=method).image
    monkeypatch.setattr(windows, "_TILE", (160, 0))
    assert len(Scan(import_readings(y, psf=SHAKE)).sensor_tiles) > 6
    one = deblurred(y, method=method, threads=1).image
    if method == "dct":  # every method shares its tiles out alike
        np.testing.assert_array_equal(one, deblurred(y, method=method, threads=2).image)
    assert error_db(one, truth) < error_db(whole, truth) + 0.1
    for axis in (0, 1):  # no line stands out
        assert np.sqrt(np.mean((one - whole) ** 2, axis)).max() < 0.6 * np.std(whole - truth)


def test_colours_gain_from_being_solved_together():
    psf = np.dstack([blurs.kernel(np.random.RandomState(1), "disc", w) for w in (0.8, 1, 1.2)])
    y, truth = shaken("astronaut", mode="RGB", psf=psf, deviation=0.01)
    joint, separate = (deblurred(y, psf, planes=way) for way in (None, "separate"))
    assert error_db(joint.image, truth) < error_db(separate.image, truth) - 0.7
    assert (joint.parameters["planes"], len(joint.parameters["each_plane"])) == ("joint", 3)


def test_a_cameras_own_file_comes_back_upright_sharp_and_as_bright():
    light, truth = blurs.through(to_light(sample("coffee", (150, 190), "RGB") / 255, "srgb"), SHAKE)
    star = np.pad(SHAKE / SHAKE.max(), 20)[..., None] * [0.9, 0.8, 0.6] + 0.02
    star += np.random.RandomState(0).normal(0, 0.002, star.shape)
    tags = Image.Exif()
    tags[0x0112] = 6
    for name, picture in (("photo.jpg", light), ("star.png", star)):
        levels = np.uint8(255 * from_light(picture.clip(0, 1), "srgb") + 0.5)
        Image.fromarray(np.rot90(levels)).save(name, exif=tags, quality=95, subsampling=0)
    in_process(*"import photo.jpg --psf star.png --encoding srgb -o photo.npz".split())
    in_process(*"reconstruct photo.npz -o sharp.png --method dct --report r.json".split())
    sharp, truth = imageio.imread("sharp.png") / 255, from_light(truth, "srgb")
    np.testing.assert_allclose(sharp.mean((0, 1)), truth.mean((0, 1)), atol=0.012)
    assert error_db(sharp, truth) < error_db(from_light(light, "srgb"), truth) - 3
    assert json.loads(Path("r.json").read_text())["png_mapping"]["mode"] == "clipped"


def test_a_dim_photograph_of_16_bits_stays_so_and_its_array_keeps_the_kernels_units():
    y, truth = shaken()
    imageio.imwrite("dim.png", np.uint16(y.clip(0) * 20_000))
    np.save("psf.npy", 7 * SHAKE)
    in_process(*"import dim.png --psf psf.npy -o a.npz".split())
    for name in ("a.png", "a.npy"):
        in_process("reconstruct", "a.npz", "-o", name)
    assert imageio.imread("a.png").mean() == pytest.approx(20_000 * truth.mean(), rel=0.01)
    assert 7 * np.load("a.npy").mean() == pytest.approx(load("a.npz").y.mean(), rel=0.01)


def test_a_blurred_mosaic_is_nearly_as_good_as_three_planes():
    y, truth = shaken("astronaut", mode="RGB")
    rows, columns = np.indices(y.shape[:2])
    made = import_readings(y[rows, columns, rows % 2 + columns % 2], psf=SHAKE, bayer="RGGB")
    image = reconstruct(made, method="dct").image
    assert error_db(image, truth) < error_db(y, truth) - 5


@pytest.mark.parametrize("width", np.arange(1.5, 3, 0.1))
def test_the_rings_of_an_exact_kernel_are_no_dark_level(width):
    phases = 1.9 * np.hypot(*np.indices((19, 19)) - 9) / width + 1e-9
    assert dark_level((special.j1(phases) / phases) ** 2) == 0


@pytest.mark.parametrize(
    ("psf", "words"),
    [
        (np.zeros((0, 3)), "psf.npy"),
        (np.zeros((3, 3)), "zeros"),
        (np.array([[1.0, -2, 1], [0, 0, 0]]), "sums to 0"),
        (np.array([[1, np.nan], [1, 1]]), "NaN"),
        (np.eye(1, 81 * 81).reshape(81, 81), "out of the frame"),
    ],
)
def test_a_useless_kernel_is_refused(psf, words):
    np.save("y.npy", np.ones((20, 20)))
    np.save("psf.npy", psf)
    refused(*"import y.npy --psf psf.npy -o a.npz".split(), saying=words)


def test_a_photograph_that_cannot_fit_is_refused_before_the_work(monkeypatch):
    made = import_readings(np.zeros((1500, 1500)), psf=SHAKE)
    monkeypatch.setattr(limits, "_available_memory", lambda: 1 << 26)
    with pytest.raises(InputError, match="memory"):
        reconstruct(made, method="dct", on_step=pytest.fail)


def test_a_streak_along_one_axis_and_a_sharpening_filter_are_not_second_guessed():
    for psf in (np.ones((7, 1)) / 7, np.array([[0, -0.2, 0], [-0.2, 1.8, -0.2], [0, -0.2, 0]])):
        truth = sample("astronaut", (2000, 50)) / 255
        y = ndimage.convolve(truth, psf) + np.random.RandomState(0).normal(0, 0.004, truth.shape)
        result = deblurred(y, psf)
        assert (result.parameters["surroundings"], result.parameters.get("kernel_width")) == (
            "lit",
            None,
        )
        assert error_db(result.image, truth) < error_db(y, truth)


def test_a_simulated_dark_surround_is_kept_in_tiles():
    truth = sample("camera", (200, 700)) / 255
    result = reconstruct(measure(truth, psf=SHAKE, isnr=45), method="dct")
    assert result.parameters["surroundings"] == "dark"
    assert error_db(result.image, truth) < -37
