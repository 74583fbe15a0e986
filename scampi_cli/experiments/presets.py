"""The paper's three experiments. They run the published iterations, and keep the last iterate."""

from __future__ import annotations

import numpy as np

from .grid import Design


def _rounded(values: np.ndarray) -> tuple[float, ...]:
    """Three digits survive a spreadsheet."""
    return tuple(float(f"{value:.3g}") for value in values)


_RATES = (0.1, 0.5)
_PUBLISHED = {"paper": (True,)}

# Photographs peak sharply near ω = 0, and cartoons broadly above 1.
_OMEGAS = _rounded(
    np.r_[
        -1, -0.7, -0.5, np.arange(-3, 11) / 10, 1.25, 1.5, 1.75, 2, 2.5, 3, 3.5, 4, 5, 6, 7, 8, 10
    ]
)
_WEIGHTS = _rounded(np.geomspace(1e-6, 0.5, 30))  # for pixels in [0, 1]

PRESETS = {
    "robustness": Design(
        {
            "rate": _RATES,
            "isnr": (20.0, 30.0, 40.0),
            "gamma": (1e-4, 1e-2, 1.0, 1e2, 1e4),
            "omega": (0.0, 1.0, 2.0, 3.0, 4.0, 5.0),
        },
        (("scampi", _PUBLISHED), ("grampa", _PUBLISHED)),
        x_axis="gamma",
    ),
    "best-case": Design(
        {"rate": _RATES, "isnr": (10.0, 20.0, 30.0, 40.0, 50.0), "gamma": (1.0,)},
        (
            ("scampi", {**_PUBLISHED, "omega": _OMEGAS}),
            ("grampa", {**_PUBLISHED, "omega": _OMEGAS}),
            ("tv", {"weight": _WEIGHTS, "tol": (1e-4,)}),
            ("scampi", {"omega": (None,), "temperature": (None,)}),
        ),
        x_axis="isnr",
    ),
    "visual": Design(
        {"rate": _RATES, "isnr": (20.0,), "gamma": (1.0,), "omega": (0.0,)},
        (("scampi", _PUBLISHED), ("grampa", _PUBLISHED)),
        crops=True,
    ),
}
