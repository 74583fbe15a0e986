"""A log that grows gives what `import` gives, and a bad line moves no other reading."""

import io
import json
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
import set_ups
from support import FIXTURES, sample

from scampi_cli import InputError, import_readings
from scampi_cli.files.lab.growing import GrowingScan
from scampi_cli.files.lab.import_options import ImportOptions
from scampi_cli.sensing.lost_readings import slips

SCENE = sample("camera", (16, 16)) / 255
PAIRS = {"shape": (16, 16), "patterns": "scrambled", "pairs": True}
VALUES = set_ups.as_shown(SCENE, "scrambled", "pairs", 200)
VALUES = (VALUES + np.random.RandomState(0).normal(0, 0.02, 400)).round(4)
WHOLE = import_readings(VALUES, **PAIRS)


def watched(data, size=157, stalls=False, **options):
    growing, scans = GrowingScan("-", ImportOptions.from_keywords(options)), []
    for at in range(0, len(data), size):
        scans.append(growing.add(data[at : at + size], False))
    scans.append(growing.add(b"", True, stalls))
    scans = list(filter(None, scans))
    return scans[-1].measurements, " | ".join(growing.warnings), len(scans)


def lost_from(made, whole=WHOLE):
    """How many patterns it lacks. Each that it has must have its own reading."""
    probe = np.random.RandomState(0).rand(*whole.shape)
    own = dict(zip(whole._operator.forward(probe).round(9), whole.y, strict=True))
    np.testing.assert_allclose(made.y, [own[one] for one in made._operator.forward(probe).round(9)])
    return whole.y.size - made.y.size


def column(lines=None, head="", end="\n"):
    return (head + end.join(lines or [f"{one:.4f}" for one in VALUES]) + end).encode("latin-1")


def numbered():
    return [f"{at},{one:.4f}" for at, one in enumerate(VALUES)]


TEXTS = {
    "crlf": column(end="\r\n"),
    "cr": column(end="\r"),
    "no last line end": column()[:-1],
    "utf-16": column(head="Intensität\n").decode("latin-1").encode("utf-16"),
    "a long header": column(head="".join(f"Setting {at}: on\n" for at in range(40))),
    "a declared count": column(head="Points: 400\nvolts\n"),
    "a footer": column() + b"Mean 3.2\nDone\n",
    "decimal commas": column(numbered(), "n,v\n").replace(b",", b";").replace(b".", b","),
    "a clock": column([f"10:{at // 60:02d}:{at % 60:02d}\t{v:.4f}" for at, v in enumerate(VALUES)]),
    "labels": column([f"Reading: {one:.4f} V" for one in VALUES]),
    "one row": column(end=",")[:-1],
    "json lines": column([json.dumps({"t": at, "v": v}) for at, v in enumerate(VALUES.tolist())]),
    "json": json.dumps({"y": VALUES.tolist()}, indent=1).encode(),
    "a printed list": str(VALUES).encode(),
    "octave": b"# name: y\n# type: matrix\n# rows: 400\n# columns: 1\n" + column(),
}


@pytest.mark.parametrize("name", TEXTS)
def test_every_text_gives_what_import_gives(name):
    made, said, pictures = watched(TEXTS[name], **PAIRS)
    assert (lost_from(made), said) == (0, "")
    assert pictures > 5 or name in ("json", "a printed list", "octave")


@pytest.mark.parametrize("name", ["labview_comment.lvm", "labview_segments.lvm", "arduino.log"])
def test_instruments_own_logs(name):
    options = {"shape": (8, 8), "patterns": "natural", "pairs": name == "arduino.log"}
    made = watched((FIXTURES / "cases" / name).read_bytes(), 41, **options)[0]
    np.testing.assert_array_equal(made.y, import_readings(FIXTURES / "cases" / name, **options).y)


@pytest.mark.parametrize("has_numbers", [False, True])
@pytest.mark.parametrize(
    "glitch",
    [
        "-1#?7",
        "#?17",
        "ERR",
        "nan",
        "ovf",
        "9.9e37",
        "1.2.3",
        "6\0\0.25",
        "\xff\xfe",
        "1 2 3",
        "4,5,6.5",
        '7"',
    ],
)
def test_a_bad_line_is_named_and_costs_its_own_pattern(glitch, has_numbers):
    lines = numbered() if has_numbers else [f"{one:.4f}" for one in VALUES]
    lines[140] = glitch
    made, said, _ = watched(column(lines), **PAIRS)
    assert (lost_from(made), "line 141" in said) == (1, True)


@pytest.mark.parametrize("has_numbers", [False, True])
@pytest.mark.parametrize("fault", ["lost", "doubled", "joined", "noise", "message", "two lost"])
def test_a_line_too_many_or_too_few_is_located(fault, has_numbers):
    lines = numbered() if has_numbers else [f"{one:.4f}" for one in VALUES]
    lines[140:142] = {
        "doubled": [lines[140], *lines[140:142]],
        "joined": [lines[140] + lines[141]],
        "noise": ["\xf8~", *lines[140:142]],
        "message": ["Lamp is warm now", *lines[140:142]],
    }.get(fault, lines[141:142])
    if fault == "two lost":
        del lines[281]
    made, said, _ = watched(column(lines), **PAIRS)
    assert lost_from(made) <= (2 if has_numbers else 12)
    assert abs(int(re.search(r"line (\d+)", said)[1]) - 141) <= 4


def test_import_names_the_place_of_a_lost_line():
    Path("a.txt").write_bytes(column([f"{one:.4f}" for one in np.delete(VALUES, 140)]))
    with pytest.raises(InputError, match=r"even number.*about line 1(39|4[0-3])"):
        import_readings("a.txt", **PAIRS)


@pytest.mark.parametrize("patterns", ["scrambled", "zigzag", "natural"])
@pytest.mark.parametrize("noise", [0, 0.1, 3, 100])
def test_sound_pairs_never_slip(patterns, noise):
    light = set_ups.as_shown(sample("camera", (64, 64)) / 255, patterns, "pairs", 4096)
    time, random = np.arange(light.size), np.random.RandomState(0)
    light = light * (1 - time / 4e4) + noise * (random.randn(time.size) + np.sin(time / 3))
    assert not slips(light)
    assert not slips(light.round())


@pytest.mark.parametrize(
    ("form", "last", "stalls", "lost", "words"),
    [
        ("{:.4f}", "61.2", False, 1, "left out"),
        ("{:.4f}", f"{VALUES[-1]:.4f}", True, 0, ""),
        ("{:g}", "6", True, 1, "left out"),
        ("{:.0f}", f"{VALUES[-1]:.0f}", False, 0, "taken as whole"),
    ],
)
def test_a_last_line_with_no_end(form, last, stalls, lost, words):
    lines = list(map(form.format, VALUES))
    made, said, _ = watched(column(lines[:-1]) + last.encode(), stalls=stalls, **PAIRS)
    assert lost_from(made, import_readings(np.array(lines, float), **PAIRS)) == lost
    assert words in said if words else not said


@pytest.mark.parametrize(
    ("count", "last", "lost"), [(101, "8", 1), (101, "88", 0), (128, "8", 0), (90, "-7", 1)]
)
def test_a_short_last_number_is_whole_only_at_a_round_count(count, last, lost):
    lines = [str(one) for one in np.random.RandomState(0).randint(10, 99, count - 1)]
    scan = {"shape": (16, 16), "patterns": "zigzag"}
    made, said, _ = watched(column(lines) + last.encode(), **scan)
    assert made.y.size == count - lost
    assert f"last line, {count}," in said


def test_a_wrong_column_is_refused_early():
    growing = GrowingScan("-", ImportOptions(column="diode", **PAIRS))
    with pytest.raises(InputError, match="names no single column"):
        growing.add(column(numbered()[:30], "n,volts\n"), False)


def test_a_bad_line_in_a_video_or_a_trace():
    lines = [f"{one:.4f}" for one in VALUES]
    lines[333] = "?"
    made, _, _ = watched(column(lines), per_frame=100, **PAIRS)
    assert (made.y.size, lost_from(made)) == (100, 100)  # with the first frame's all-ones reading
    lines = [f"{one:.4f}" for one in np.repeat(VALUES, 5)]
    lines[333] = "?"
    assert lost_from(watched(column(lines), 2000, samples=5, **PAIRS)[0]) == 0


def test_indices_in_the_log_itself():
    order = np.random.RandomState(0).permutation(256)[:200]
    table = io.StringIO()
    np.savetxt(
        table, np.c_[order, VALUES[:200]], ["%d", "%.4f"], ",", header="pattern,v", comments=""
    )
    Path("a.csv").write_text(table.getvalue())
    options = {"shape": (16, 16), "indices": "a.csv:pattern", "column": "v"}
    growing, data = GrowingScan("a.csv", ImportOptions(**options)), table.getvalue().encode()
    growing.add(data[:900], False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        whole = import_readings("a.csv", **options)
    assert lost_from(growing.add(data[900:], True).measurements, whole) == 0
