"""Our parsers succeed or raise our own error. Fuzz at length with --hypothesis-profile long."""

import contextlib
import io

import click
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from support import FIXTURES

import scampi_cli
from scampi_cli.cli import options
from scampi_cli.experiments.baseline import parse_baseline
from scampi_cli.files.archive import parse_archive, write_archive
from scampi_cli.files.lab.readings import Choice, parse_readings
from scampi_cli.sensing.operators.families import NAMES

PIECES = [
    *"0123456789,,,;;\t \n\n\n\r.-+e#%\"'[]|:/x\0٣²",
    "nan",
    "1,234",
    "1.5",
    "1e999",
    "sep=",
    "np.float64(",
    ")",
    "time",
    "10:00",
    "2026-01-05",
]
TEXT = st.lists(st.sampled_from(PIECES), max_size=40).map("".join)
BYTES = st.binary(max_size=40) | st.builds(str.encode, TEXT, st.sampled_from(["utf-8", "utf-16"]))
ARRAYS = arrays.arrays(
    arrays.scalar_dtypes() | arrays.unicode_string_dtypes(),
    arrays.array_shapes(min_dims=0, min_side=0, max_side=3),
)
KEYS = [
    "y",
    "shape",
    "rows",
    "permutation",
    "matrix",
    "block",
    "noise_variance",
    "value_range",
    "format_version",
    "meta",
    *"operator places frequencies steps shown pair_sums open_range psf data indices indptr".split(),
]
pytestmark = pytest.mark.filterwarnings("error")


def damaged(path):
    whole = path.read_bytes()
    return st.builds(
        lambda at, cut, new: whole[:at] + new + whole[at + cut :],
        st.integers(0, len(whole)),
        st.integers(0, 9),
        BYTES | st.binary(max_size=2),
    )


@given(
    BYTES,
    st.sampled_from(
        [
            Choice(),
            Choice("2"),
            Choice(frames="rows"),
            Choice(frames="columns"),
            Choice(decimal=","),
            Choice(tiles=2),
        ]
    ),
)
def test_readings(data, choice):
    with contextlib.suppress(scampi_cli.InputError):
        values = parse_readings(io.BytesIO(data), None, choice).values
        assert values.size
        assert np.isfinite(values).all()


@pytest.mark.parametrize("choice", [Choice(), Choice(frames="rows")])
def test_a_lone_date_that_passes_for_a_number_is_refused(choice):
    with pytest.raises(scampi_cli.InputError, match="only dates or labels"):
        parse_readings(io.BytesIO(b"0.0.0000"), None, choice)


@given(
    st.lists(st.floats(-1e30, 1e30), min_size=2, max_size=30),
    st.sampled_from(["\n", ", ", "\t", ";", " ", "\r\n"]),
)
def test_printed_numbers_come_back(values, separator):
    text = separator.join(map(repr, values)).encode()
    assert parse_readings(io.BytesIO(text), None, Choice()).values.tolist() == [values]


LAB_FILES = """labview_comment.lvm labview_segments.lvm octave_two.txt object.json list.json
    workbook.xlsx version4.mat arduino.log mixed_units.txt readers/o_complex.txt readers/ocean_a.txt
    readers/rigol_settings.csv readers/two_line_note.csv readers/scipy_sparse.npz sound.wav
    scan.tdms complex.txt"""


@pytest.mark.parametrize("name", LAB_FILES.split())
@given(data=st.data())
def test_damaged_lab_files(name, data):
    stream = io.BytesIO(data.draw(damaged(FIXTURES / "cases" / name)))
    with contextlib.suppress(scampi_cli.InputError):
        assert np.isfinite(parse_readings(stream, None, Choice()).values).all()


@pytest.mark.parametrize("depth", [40, 100_000])
def test_json_that_nests_too_deeply_is_refused(depth):
    with pytest.raises(scampi_cli.InputError, match="nest"):
        parse_readings(io.BytesIO(b'{"a":' * depth + b"[1,2]" + b"}" * depth), None, Choice())


@given(
    damaged(FIXTURES / "archive-v1.npz")
    | st.one_of(
        *(damaged(FIXTURES / f"archive-{name}.npz") for name in ("v2", "v3-sparse", "v3-psf"))
    )
)
def test_damaged_archives(data):
    with contextlib.suppress(scampi_cli.InputError):
        assert np.isfinite(parse_archive(io.BytesIO(data)).y).all()


@given(
    st.sampled_from(
        [
            {"rows": [0, 3]},
            {"matrix": np.eye(2, 4)},
            {"format_version": 2, "operator": "haar", "places": [0, 3]},
            {"format_version": 2, "operator": "fourier", "frequencies": [[0, 0], [1, 0]]},
            {"format_version": 3, "operator": "psf", "psf": [[1, 2]], "places": [0, 3]},
            {
                "format_version": 3,
                "operator": "sparse",
                "data": [1, 2],
                "indices": [0, 3],
                "indptr": [0, 1, 2],
            },
        ]
    ),
    st.dictionaries(st.sampled_from(KEYS), ARRAYS, max_size=2),
)
def test_odd_archives(operator, changes):
    file = io.BytesIO()
    np.savez(file, **{"y": [1.0, 2.0], "shape": [2, 2], **operator, **changes})
    with contextlib.suppress(scampi_cli.InputError):
        made = parse_archive(file)
        assert made.y.shape[-1] == made._operator_of(0).count


@given(
    st.sampled_from([(3, 5), (4, 4, 3), (2, 1, 7)]),
    st.sampled_from(NAMES),
    st.sampled_from([None, 2]),
    st.integers(0, 2**32 - 1),
)
def test_archives_round_trip(shape, patterns, block, seed):
    image = np.random.RandomState(seed).randint(0, 256, shape, np.uint8)
    made, file = (
        scampi_cli.measure(image, patterns=patterns, block=block, seed=seed, isnr=9),
        io.BytesIO(),
    )
    write_archive(made, file)
    back = parse_archive(file)
    assert (back.image_shape, back.meta, back.noise_variance, back.value_range) == (
        shape,
        made.meta,
        made.noise_variance,
        (0, 1),
    )
    np.testing.assert_array_equal(
        back._operator.least_norm(np.atleast_2d(back.y)),
        made._operator.least_norm(np.atleast_2d(made.y)),
    )


@given(damaged(FIXTURES / "sweep-v1/results.csv") | BYTES)
def test_baselines(data):
    with contextlib.suppress(scampi_cli.InputError):
        assert any(row.nsnr_db is not None for row in parse_baseline(io.BytesIO(data)).values())


@given(
    TEXT,
    st.sampled_from(
        [*map(options.list_of, (options.number, options.whole)), options.SHAPE, options.VALUE_RANGE]
    ),
)
def test_option_lists(text, kind):
    with contextlib.suppress(click.BadParameter):
        assert not np.isnan(np.array(kind.convert(text, None, None), float)).any()
