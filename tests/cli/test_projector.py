"""Grey patterns as a projector or a mirror array must be given them."""

import numpy as np
from scipy import ndimage
from support import in_process

WORDS = "patterns fourier --shape 16x16 --measurements 9".split()


def written(*options):
    in_process(*WORDS, *options, "-o", "a.npy")
    return np.load("a.npy").astype(float)


def test_a_projector_of_that_gamma_shows_the_patterns_linearly():
    np.testing.assert_allclose(written("--projector-gamma", 2.2) ** 2.2, written(), atol=1e-5)


def test_dithered_patterns_are_binary_and_right_on_average():
    grey, dithered = (written("--canvas", "256x256", *more) for more in ([], ["--dither"]))
    assert set(np.unique(dithered)) == {0, 1}
    assert np.abs(ndimage.uniform_filter(dithered - grey, (1, 16, 16))).max() < 0.05
    in_process(*WORDS, "--dither", "-o", "b.npy", expect=2)
