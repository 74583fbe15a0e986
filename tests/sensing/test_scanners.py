"""K-space, complex scenes and sinograms."""

import json

import numpy as np
import pytest
import scanners
import tifffile
from PIL import Image
from scenes import error_db
from scipy.io import loadmat, savemat
from support import DATA, FIXTURES, SAMPLES, in_process, needs_data, refused, sample, scampi

from scampi_cli import import_readings, load, measure, reconstruct, save
from scampi_cli.sensing.operators.projection import ProjectionOperator

SIZES = sample("camera", (40, 40)) / 255 * scanners.disc(40)
SPECTRA, SCENE, MAPS = scanners.kspace(np.random.RandomState(0), SIZES, 4, 0.003)
FINE = sample("astronaut", (160, 160)) / 255 * scanners.disc(160, 0.4)
ANGLES = np.linspace(0, 180, 31, endpoint=False)
VIEWS, SLICE = scanners.sinogram(FINE, ANGLES, 4)
NOISE = np.random.RandomState(1).normal(0, 0.05, VIEWS.shape)


def dense(operator):
    return np.array([operator.matvec(one) for one in np.eye(operator.shape[1])]).T


@pytest.mark.parametrize("shape", [(6, 8), (7, 5)])
def test_kspace_follows_its_formula_and_has_its_adjoint(shape):
    random = np.random.RandomState(0)
    maps, scene = scanners.coil_maps(random, 3, shape), random.randn(*shape, 2) @ [1, 1j]
    spectra = scanners.centred(np.fft.fft2, maps * (3 + scene)) * (random.rand(*shape) < 0.7)
    spectra[:, shape[0] // 2, shape[1] // 2] = scanners.centred(np.fft.fft2, maps * (3 + scene))[
        :, shape[0] // 2, shape[1] // 2
    ]
    made = import_readings(spectra, kspace=True, coils=maps)
    matrix = dense(made.operator)
    np.testing.assert_allclose(matrix @ np.ravel([3 + scene.real, scene.imag]), made.y, atol=1e-12)
    np.testing.assert_allclose(made.operator.rmatvec(made.y), matrix.T @ made.y, atol=1e-12)


def test_kspace_agrees_with_sigpy():
    mri = pytest.importorskip("sigpy.mri")
    made, sense = import_readings(SPECTRA, kspace=True, coils=MAPS), mri.linop.Sense(MAPS)
    ours = made.operator.matvec([SCENE.real, SCENE.imag]).view(complex)
    np.testing.assert_allclose(ours, (sense * SCENE)[SPECTRA != 0], atol=1e-9)
    np.testing.assert_allclose(
        reconstruct(made, method="direct").image, sense.H * SPECTRA, atol=1e-9
    )


def test_the_maps_come_from_the_centre():
    found = import_readings(SPECTRA, kspace=True)._operator.coils
    np.testing.assert_allclose(np.linalg.norm(found, axis=0), 1, atol=1e-5)
    assert np.abs(np.sum(found.conj() * MAPS, axis=0))[SIZES > 0.1].mean() > 0.998


@pytest.mark.parametrize("method", ["scampi", "dct", "learned"])
def test_a_complex_scene_is_recovered_with_its_phase(method):
    made = import_readings(SPECTRA, kspace=True, coils=MAPS)
    result, plain = (reconstruct(made, method=name) for name in (method, "direct"))
    errors = [np.linalg.norm(one.image - SCENE) for one in (result, plain)]
    assert errors[0] < errors[1] / 2
    assert not result.warnings


def write_cfl(name, values):
    values.astype("<c8").ravel("F").tofile(f"{name}.cfl")
    with open(f"{name}.hdr", "w") as header:
        header.write(f"# Dimensions\n{' '.join(map(str, values.shape))} 1 1\n# Command\nfft\n")


def test_kspace_reads_alike_from_every_kind_of_file():
    h5py, last = pytest.importorskip("h5py"), np.moveaxis(SPECTRA, 0, -1).astype(np.complex64)
    np.save("first.npy", np.where(SPECTRA == 0, np.nan, SPECTRA).astype(np.complex64))
    savemat("last.mat", {"kspace": last, "te": 3.0})
    write_cfl("bart", last[:, :, None])
    with h5py.File("slice.h5", "w") as file:
        file["kspace"] = SPECTRA[None].astype(np.complex64)
    expected = import_readings(SPECTRA.astype(np.complex64), kspace=True)
    for name in ("first.npy", "last.mat", "bart.cfl", "slice.h5"):
        in_process("import", name, "--kspace", "-o", "a.npz")
        np.testing.assert_array_equal(load("a.npz").y, expected.y)
        np.testing.assert_allclose(
            load("a.npz")._operator.coils, expected._operator.coils, atol=1e-4
        )


def test_arrays_hold_a_complex_scene_and_pictures_its_size():
    save(made := import_readings(SPECTRA, kspace=True), "a.npz")
    image = reconstruct(made, method="direct").image
    np.save("truth.npy", SCENE)
    for kind in ("npy", "cfl", "mat", "tif", "png", "csv"):
        in_process(
            *f"reconstruct a.npz --method direct -o a.{kind}".split(),
            *"--truth truth.npy --report r.json".split(),
        )
    np.testing.assert_allclose(np.load("a.npy"), image)
    np.testing.assert_allclose(loadmat("a.mat")["image"], image)
    np.testing.assert_allclose(np.fromfile("a.cfl", "<c8").reshape(40, 40, order="F"), image, 1e-5)
    np.testing.assert_allclose(tifffile.imread("a.tif"), np.abs(image), 1e-5)
    with open("r.json") as file:
        psnr = json.load(file)["metrics"]["psnr_db"]
    assert psnr == pytest.approx(20 * np.log10(np.ptp(SIZES)) - error_db(np.abs(image), SIZES))
    assert f"{psnr:.2f}" in in_process("score", "a.cfl", "--truth", "truth.npy").stdout.decode()


def test_kspace_with_its_centre_in_a_corner_is_named():
    with pytest.warns(UserWarning, match="corner"):
        moved = import_readings(np.fft.ifftshift(SPECTRA, (1, 2)), kspace=True)
    np.testing.assert_array_equal(moved.y, import_readings(SPECTRA, kspace=True).y)


@pytest.mark.parametrize("kind", ["named", "real", "complex"])
def test_holography(kind):
    random, scene = np.random.RandomState(2), SCENE[8:32, 8:32]
    if kind == "named":
        parts = (measure(one, rate=0.5, patterns="zigzag") for one in (scene.real, scene.imag))
        y, options = 32 * ([1, 1j] @ np.array([one.y for one in parts])), {"patterns": "zigzag"}
    else:
        matrix = random.randn(330, scene.size, 2) @ [1, 1j * (kind == "complex")]
        y, options = (
            matrix @ scene.ravel(),
            {"matrix": matrix if kind == "complex" else matrix.real},
        )
    save(import_readings(y, shape=scene.shape, complex=True, **options), "a.npz")
    result = reconstruct(load("a.npz"), method="dct")
    assert np.linalg.norm(result.image - scene) < 0.15 * np.linalg.norm(scene)
    assert not result.warnings


@pytest.mark.parametrize(("shape", "cells"), [((9, 12), 17), ((20, 3), 5)])
def test_the_projector_follows_its_formula_and_has_its_adjoint(shape, cells):
    angles = np.r_[0, 45, 90, np.random.RandomState(0).uniform(-400, 400, 9)]
    operator, rows = ProjectionOperator(shape, angles, cells, 0.7), []
    down, across = (np.indices(shape).reshape(2, -1).T - (np.array(shape) - 1) / 2).T
    steps = np.diff(np.eye(cells), axis=0)
    for cosine, sine in zip(np.cos(np.radians(angles)), np.sin(np.radians(angles)), strict=True):
        places, width = (
            (cells - 1) / 2 + 0.7 + across * cosine - down * sine,
            max(abs(cosine), abs(sine)),
        )
        tents = np.maximum(1 - np.abs(places - np.arange(cells)[:, None]) / width, 0) / width
        rows.append(tents + width**2 / 12 * steps.T @ steps @ tents)
    matrix, scene = np.vstack(rows), np.random.RandomState(1).rand(*shape)
    np.testing.assert_allclose(y := operator.forward(scene), matrix @ scene.ravel(), atol=1e-4)
    np.testing.assert_allclose(operator.adjoint(y).ravel(), matrix.T @ y, atol=2e-3)


def test_projections_and_their_plain_inverse_agree_with_scikit_image():
    from scipy.ndimage import gaussian_filter
    from skimage.transform import iradon, radon

    scene = gaussian_filter(sample("camera", (65, 65)) / 255 * scanners.disc(65, 0.4), 1.0)
    theirs = radon(scene * scanners.disc(65, 0.49), angles := np.arange(0, 180, 2.0))
    made = import_readings(theirs, angles=angles)
    assert np.abs(made.operator.matvec(scene) - made.y).max() < 0.02 * theirs.max()
    difference = reconstruct(made, method="direct").image - iradon(theirs, angles)
    assert np.abs(difference)[scanners.disc(65)].max() < 0.03


@pytest.fixture(scope="module")
def sound():
    return reconstruct(import_readings(VIEWS + NOISE, angles=ANGLES), method="dct")


def test_a_sound_sinogram_is_left_alone_and_beats_back_projection(sound):
    plain = reconstruct(import_readings(VIEWS + NOISE, angles=ANGLES), method="direct")
    assert not (sound.corrections or sound.warnings)
    assert sound.image.min() >= 0
    assert error_db(sound.image, SLICE) < error_db(plain.image, SLICE) - 1


FAULTS = {
    "axis": (scanners.sinogram(FINE, ANGLES, 4, -1.6)[0], pytest.approx(-1.6, abs=0.05), 2),
    "dead": (VIEWS * ~np.isin(np.arange(40), [13, 26]), [13, 26], 1.5),
    "offset": (VIEWS + 1.5, pytest.approx(1.5, abs=0.05), 0.5),
    "rings": (VIEWS + np.random.RandomState(3).normal(0, 0.3, 40), pytest.approx(0.3, abs=0.12), 4),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_scanners_fault_is_found(name, sound):
    views, size, loss = FAULTS[name]
    made = import_readings(views + NOISE, angles=ANGLES)
    result = reconstruct(made, method="dct")
    assert result.corrections == {name: size}
    assert error_db(result.image, SLICE) < error_db(sound.image, SLICE) + loss
    assert not reconstruct(made, method="direct", correct="none").corrections


@pytest.mark.parametrize("turn", [180, 360])
def test_a_tilted_flat_field_is_an_offset_and_no_shift_of_the_axis(turn):
    angles = np.linspace(0, turn, 61, endpoint=False)
    views = scanners.sinogram(sample("camera", (256, 256)) / 255 * scanners.disc(256), angles, 4)[0]
    views = views / views.max() + np.random.RandomState(0).normal(0, 0.004, views.shape)
    even, tilted = (
        reconstruct(import_readings(views + tilt, angles=angles), method="direct")
        for tilt in (0, np.linspace(-0.02, 0.06, 64))
    )
    assert tilted.corrections == {"offset": pytest.approx(0.06, abs=0.003)}
    assert np.abs(tilted.image - even.image).max() < 0.01 * even.image.max()


@pytest.mark.parametrize("turn", [180, 360])
def test_the_axis_of_an_object_that_is_wider_than_the_detector(turn):
    angles = np.linspace(0, turn, 120, endpoint=False)
    views = scanners.sinogram(
        sample("camera", (256, 256)) / 255 * scanners.disc(256), angles, 4, 2.3
    )[0]
    found = reconstruct(import_readings(views[:, 12:-12], angles=angles), method="direct")
    assert found.corrections == {"axis": pytest.approx(2.3, abs=0.3)}


def test_a_wire_on_the_axis_and_a_tube_around_it_are_no_faults():
    radii = np.hypot(*np.indices((164, 164)) - 81.5)
    views = scanners.sinogram(1.0 * ((radii < 2) | (np.abs(radii - 50) < 2)), ANGLES, 4)[0]
    views += np.random.RandomState(0).normal(0, 0.01, views.shape)
    assert not reconstruct(import_readings(views, angles=ANGLES), method="direct").corrections


def test_transmitted_light_in_either_layout_with_gaps():
    flat = np.linspace(900, 1100, 40)
    light = 50 + flat * np.exp(-VIEWS / 20)
    light[3, 7] = np.nan
    np.savetxt("light.csv", light.T, delimiter=",")
    np.savetxt("flat.txt", 50 + flat)
    np.savetxt("angles.txt", ANGLES)
    in_process(*"import light.csv --angles angles.txt --flat flat.txt --dark 50 -o a.npz".split())
    made = load("a.npz")
    is_read = made._weights > 0
    assert np.flatnonzero(~is_read).tolist() == [3 * 40 + 7]
    np.testing.assert_allclose(made.y[is_read], VIEWS.ravel()[is_read] / 20, atol=1e-9)
    assert np.corrcoef(made._weights[is_read], light.ravel()[is_read])[0, 1] > 0.95


def test_a_square_table_is_read_by_its_sums():
    views = scanners.sinogram(FINE, angles := np.linspace(0, 180, 40, False), 4)[0]
    for table in (views, views.T):
        np.testing.assert_array_equal(import_readings(table, angles=angles).y, views.ravel())


@pytest.mark.parametrize(
    ("table", "angles", "words"),
    [(VIEWS, np.radians(ANGLES), "radians"), (np.exp(-VIEWS / 20), ANGLES, "--flat")],
)
def test_a_likely_slip_is_named(table, angles, words):
    with pytest.warns(UserWarning, match=words):
        import_readings(table, angles=angles)


@pytest.mark.parametrize(("turn", "given"), [(1, 2), (2, 1)])
def test_wrong_angles_give_a_warning(turn, given):
    views = scanners.sinogram(FINE, turn * ANGLES, 4)[0] + NOISE
    result = reconstruct(import_readings(views, angles=given * ANGLES), method="dct")
    assert "--angles" in " ".join(result.warnings)
    assert result.predicted_rms_error is None


@pytest.mark.parametrize(
    ("words", "saying"),
    [
        ("real.npy --kspace", "values are real"),
        ("k.npy --kspace --coils maps.npy", "the maps have shape (4, 40, 20)"),
        ("hollow.npy --kspace", "fully sampled centre"),
        ("alone.cfl --kspace", "alone.hdr"),
        ("views.npy --angles 0:180:30", "30 angles"),
        ("views.npy --angles 0:180", "START:STOP:COUNT"),
        ("views.npy --angles 0:180:31 --flat real.npy:x", "real.npy"),
        ("square.npy --angles 0:180:20", "rows or its columns"),
        ("line.npy --complex --shape 8x8 --patterns zigzag", "complex readings"),
    ],
)
def test_bad_input(words, saying):
    hollow = SPECTRA.copy()
    hollow[:, 18] = 0
    files = {"real": SPECTRA.real, "k": SPECTRA, "maps": MAPS[..., :20], "hollow": hollow}
    files |= {"views": VIEWS, "square": NOISE[:20, :20], "line": VIEWS[0]}
    for name, values in files.items():
        np.save(name, values)
    SPECTRA.tofile("alone.cfl")
    refused("import", *words.split(), "-o", "a.npz", saying=saying)


@pytest.mark.parametrize("camera", ["--angles 0:180:20", "--kspace keep.png"])
def test_measure_and_sweep(camera):
    Image.fromarray(SPECTRA[0] != 0).save("keep.png")
    scene = [SAMPLES / "camera.png", *f"{camera} --resize 40x40 --isnr 40".split()]
    in_process("measure", *scene, "-o", "a.npz")
    words = "reconstruct a.npz --method dct -o a.png --min-psnr 22 --diagnostics d.png --truth"
    in_process(*words.split(), scene[0])
    in_process("sweep", *scene, "--method", "direct", "-o", "study")
    in_process(
        "sweep", *scene, "--method", "direct", "-o", "again", "--baseline", "study/results.csv"
    )


@pytest.mark.parametrize("name", ["kspace", "projections", "complex"])
def test_a_stored_scan_still_opens(name):
    image = reconstruct(load(FIXTURES / f"archive-v4-{name}.npz"), method="direct").image
    np.testing.assert_allclose(image, np.load(FIXTURES / "archive-v4-direct.npz")[name], atol=1e-5)


@needs_data("cameras/neutron")
def test_the_real_sinograms_axis_and_bad_cells():
    words = "--angles 0:360.786:459 --flat 46900 -o a.npz".split()
    scampi("import", DATA / "cameras/neutron/sinogram.tif", *words)
    found = reconstruct(load("a.npz"), method="direct").corrections
    assert 251 + found["axis"] == pytest.approx(245, abs=0.5)
    assert {314, 346} <= set(found["dead"])


@needs_data("cameras/brain")
def test_the_real_brain_predicts_samples_that_were_left_out():
    spectra = np.load(DATA / "cameras/brain/kspace.npz")["kspace"]
    is_outer = np.hypot(*(np.indices((230, 180)).T - [115, 90]).T) > 30
    left_out = (spectra[0] != 0) & is_outer & (np.random.RandomState(0).rand(230, 180) < 0.1)
    made = import_readings(spectra * ~left_out, kspace=True)
    image = reconstruct(made, method="dct").image
    missed = scanners.centred(np.fft.fft2, made._operator.coils * image) - spectra
    ratio = np.linalg.norm(missed[:, left_out]) / np.linalg.norm(spectra[:, left_out])
    assert 20 * np.log10(ratio) < -4.8  # SigPy's best L1-wavelet run gives −4.3
