"""A detector's faults, simulated here on the values as shown, are found from the sums alone."""

import numpy as np
import pytest
from scenes import error_db
from scipy import signal
from support import sample

from scampi_cli import InputError, import_readings, measure, reconstruct

SHAPE, COUNT = (32, 32), 512
SCENE = sample("camera", SHAPE) / 255
PATTERNS = measure(SCENE, measurements=COUNT).operator
MANNERS = {"alternate": {}, "abba": {"abba": True}, "halves": {"halves": True}}


def shown(scene, manner="alternate"):
    signed = 32 * PATTERNS.matvec(scene)
    halves = (scene.sum() + np.c_[signed, -signed]) / 2
    if manner == "abba":
        halves[1::2] = halves[1::2, ::-1]
    return halves.ravel("F" if manner == "halves" else "C")


def lag(values):
    return signal.lfilter([0.9], [1, -0.1], values)


def coupling(values):
    return signal.lfilter([1, -1], [1, -0.998], values)


def saturation(values):
    return values * (1 - 0.1 * values / values.max())


def hum(values):
    return values + 3 * np.sin(2 * np.pi * 0.13 * np.arange(values.size))


def solved(values, **options):
    values = values + np.random.RandomState(1).normal(0, 0.03, values.shape)
    made = import_readings(values, shape=SHAPE, patterns="scrambled", pairs=True, **options)
    before = made.y.copy()
    result = reconstruct(made, method="dct")
    np.testing.assert_array_equal(made.y, before)
    return result


@pytest.mark.parametrize("manner", MANNERS)
@pytest.mark.parametrize(
    ("fault", "size"), [(lag, 0.1), (coupling, 0.002), (saturation, 0.1), (hum, [0.13])]
)
def test_each_fault_is_sized_and_undone(fault, size, manner):
    if (fault, manner) == (lag, "halves"):
        pytest.skip("each half then keeps part of the last pair's, which leaves the sums steady")
    values = shown(SCENE, manner)
    sound, faulty = (solved(one, **MANNERS[manner]) for one in (values, fault(values)))
    assert sound.corrections == {}
    tolerance = {"abs": 0.005} if fault is hum else {"rel": 0.2}
    assert faulty.corrections[fault.__name__] == pytest.approx(size, **tolerance)
    assert error_db(faulty.image, SCENE) < error_db(sound.image, SCENE) + 1


def test_faults_are_undone_together():
    values = hum(lag(saturation(shown(SCENE))))
    values[601] += 60
    result = solved(values)
    assert set(result.corrections) == {"lag", "saturation", "hum", "outliers"}
    assert result.corrections["outliers"] in ([300], [300, 301])  # undoing the lag spreads it
    assert error_db(result.image, SCENE) < error_db(solved(shown(SCENE)).image, SCENE) + 1


@pytest.mark.parametrize("planes", ["rgb", "frames"])
def test_colours_and_frames_are_calibrated(planes):
    values = np.array([shown(np.roll(SCENE, shift, 1)) for shift in range(3)])
    slow = np.array(list(map(lag, values))) if planes == "rgb" else lag(values.ravel())
    sound, faulty = (
        solved(one.reshape(3, -1), frames="rows", planes=planes) for one in (values, slow)
    )
    assert faulty.corrections["lag"] == pytest.approx(0.1, rel=0.2)
    assert error_db(faulty.image, sound.image) < -38


def test_a_fault_that_needs_sums_is_refused_without_them():
    with pytest.raises(InputError, match="--pairs"):
        reconstruct(measure(SCENE), correct="lag")


@pytest.mark.parametrize("before", [0, SCENE.sum() / 2], ids=["dark", "lit"])
def test_the_mean_survives_whatever_a_slow_detector_saw_before(before):
    result = solved(lag(np.r_[np.full(99, before), shown(SCENE)])[99:])
    assert result.image.mean() == pytest.approx(SCENE.mean(), rel=0.003)


def test_sums_that_a_coarse_digitiser_made_equal_do_not_pass_for_no_noise():
    signed = np.rint(32 * measure(SCENE, patterns="sequency", rate=1).y / 20)
    values = np.c_[signed[0] + signed, signed[0] - signed].ravel() * 10
    result = reconstruct(import_readings(values, shape=SHAPE, patterns="sequency", pairs=True))
    high = (result.predicted_rms_error_range or (0, np.inf))[1]
    assert error_db(result.image, SCENE) < 20 * np.log10(high) + 3
