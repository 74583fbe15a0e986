"""Draws phantom.png: the Shepp-Logan head, with the stronger contrasts of Toft (1996)."""

from pathlib import Path

import imageio.v3 as imageio
import numpy as np

# Brightness, the two half-axes, the centre, and the angle in degrees.
ELLIPSES = [
    (1.0, 0.69, 0.92, 0.0, 0.0, 0),
    (-0.8, 0.6624, 0.874, 0.0, -0.0184, 0),
    (-0.2, 0.11, 0.31, 0.22, 0.0, -18),
    (-0.2, 0.16, 0.41, -0.22, 0.0, 18),
    (0.1, 0.21, 0.25, 0.0, 0.35, 0),
    (0.1, 0.046, 0.046, 0.0, 0.1, 0),
    (0.1, 0.046, 0.046, 0.0, -0.1, 0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0),
    (0.1, 0.023, 0.023, 0.0, -0.606, 0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0),
]

axis = np.linspace(-1, 1, 512)
plane = axis - 1j * axis[:, None]
image = np.zeros(plane.shape)
for brightness, across, up, x, y, angle in ELLIPSES:
    point = (plane - complex(x, y)) * np.exp(-1j * np.radians(angle))
    image += brightness * (np.hypot(point.real / across, point.imag / up) <= 1)
levels = np.rint(255 * image.clip(0, 1)).astype(np.uint8)
imageio.imwrite(Path(__file__).with_name("phantom.png"), levels)
