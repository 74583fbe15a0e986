"""Where each pixel of a frame lies in its neighbours.

It is OpenCV's dense inverse search (Kroeger, Timofte, Dai and Van Gool, "Fast optical flow using
dense inverse search", 2016), which is an extra.
"""

from __future__ import annotations

import contextlib
import importlib.util
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...errors import missing_extra
from ...sensing.operators.base import Array

MISSING = missing_extra("following the motion", "video")
_LEAST_SIDE, _LARGEST_SIDE = 16, 32_000  # pixels: two of its patches, and what it can index
_PATCH_STRIDE, _DESCENTS, _REFINEMENTS = 4, 12, 3
_LOCK = threading.Lock()


def is_installed() -> bool:
    return importlib.util.find_spec("cv2") is not None


@contextlib.contextmanager
def _opencv() -> Iterator[Any]:
    """On one thread, since its flow depends on their count. That setting is the process's."""
    cv2: Any = importlib.import_module("cv2")
    with _LOCK:
        threads = cv2.getNumThreads()
        cv2.setNumThreads(1)
        try:
            yield cv2
        finally:
            cv2.setNumThreads(threads)


class Flow:
    """Between each frame and the next, both ways. Without OpenCV, nothing moves."""

    def __init__(self, frames: Array) -> None:
        self._count, self._steps = len(frames), dict[tuple[int, int], Array]()
        height, width = frames.shape[1:]
        if not (
            _LEAST_SIDE <= min(height, width) <= max(height, width) < _LARGEST_SIDE
            and is_installed()
        ):
            return
        low, high = np.quantile(frames[:, ::2, ::2], [0.001, 0.999])
        levels = (np.clip((frames - low) / (high - low + 1e-20), 0, 1) * 255 + 0.5).astype(np.uint8)
        self._grid = np.dstack(np.meshgrid(range(width), range(height))).astype(np.float32)
        with _opencv() as cv2:
            search = cv2.DISOpticalFlow_create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
            search.setFinestScale(0)
            search.setPatchStride(_PATCH_STRIDE)
            search.setGradientDescentIterations(_DESCENTS)
            search.setVariationalRefinementIterations(_REFINEMENTS)
            for at in range(len(frames) - 1):
                for pair in ((at, at + 1), (at + 1, at)):
                    self._steps[pair] = np.nan_to_num(search.calc(*levels[list(pair)], None))

    def aligned(self, frames: Array, at: int, reach: int) -> list[Array]:
        """The frames within `reach` of this one, each moved onto it."""
        sides = range(at - 1, max(at - reach, 0) - 1, -1), range(at + 1, self._count)[:reach]
        if not self._steps:
            return [frames[other] for side in sides for other in side]
        moved = []
        with _opencv() as cv2:
            for side in sides:
                places, edge = self._grid, {"borderMode": cv2.BORDER_REPLICATE}
                for other in side:
                    step = self._steps[other - side.step, other]
                    places = places + cv2.remap(step, places, None, cv2.INTER_LINEAR, **edge)
                    moved.append(cv2.remap(frames[other], places, None, cv2.INTER_CUBIC, **edge))
        return moved
