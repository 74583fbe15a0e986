"""The net under the kernels, which see only bare pointers."""

import numpy as np
import pytest
from support import TUNED, sample

from scampi_cli import measure, reconstruct
from scampi_cli.kernels import grampa, indexing
from scampi_cli.kernels.runtime import loader, tasks
from scampi_cli.kernels.runtime.tasks import buffer

CANARY_BYTES = 4096


def rows(**changes):
    arrays = {name: buffer(40) for name in ("y", "weights", "predicted", "residual")}
    return {"count": 40, "sums": np.zeros(8), **arrays, **changes}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"y": buffer(39)}, "y has 39 elements"),
        ({"sums": np.zeros(7)}, "sums has 7"),
        ({"weights": np.zeros(40)}, "weights must be contiguous Floats"),
        ({"residual": buffer(80)[::2]}, "residual must be contiguous"),
        ({"nose": 1.0}, "nose is missing or unknown"),
    ],
)
def test_binding_checks_names_types_and_lengths(change, cause):
    grampa.update_measurements.bind(1, **rows())
    with pytest.raises((TypeError, ValueError), match=cause):
        grampa.update_measurements.bind(1, **rows(**change))


def test_an_index_past_the_end_is_refused():
    with pytest.raises(ValueError, match="source has 4"):
        indexing.plan_gather(buffer(4), np.array([4], np.int32), buffer(1))


def test_this_numba_gives_the_known_answer():
    from scampi_cli.kernels.runtime.known_answer import is_right

    loader.check_compiler()
    assert not is_right(lambda chunk, arguments: None)


@pytest.mark.parametrize("method", TUNED[:-1])
@pytest.mark.parametrize(
    ("shape", "mode", "options"),
    [
        ((1, 33), "L", {}),
        ((17, 15), "RGB", {}),
        ((21, 47), "L", {"patterns": "zigzag"}),
        ((20, 13), "L", {"patterns": "gaussian", "block": 7}),
        ((251, 149), "L", {}),
        ((41, 43), "L", {"patterns": "gaussian"}),
    ],
)
def test_no_kernel_reads_or_writes_outside_its_buffers(monkeypatch, method, shape, mode, options):
    """The canaries are NaN as floats, so reading one spoils the picture."""
    made = measure(sample("coffee", shape, mode), rate=0.4, isnr=30, **options)
    expected, canaries = reconstruct(made, method=method, max_iter=2).image, []

    def guarded(count, dtype):
        memory = np.full(count * np.dtype(dtype).itemsize + 2 * CANARY_BYTES, 0xFF, np.uint8)
        memory[CANARY_BYTES:-CANARY_BYTES] = 0
        canaries.extend([memory[:CANARY_BYTES], memory[-CANARY_BYTES:]])
        return memory[CANARY_BYTES:-CANARY_BYTES].view(dtype)

    monkeypatch.setattr(tasks, "_aligned_zeros", guarded)
    np.testing.assert_array_equal(reconstruct(made, method=method, max_iter=2).image, expected)
    assert canaries
    assert all((canary == 0xFF).all() for canary in canaries)
