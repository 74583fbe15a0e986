"""A scan that is still being recorded, as `import` would read it so far."""

from __future__ import annotations

import contextlib
import io
from dataclasses import replace

import numpy as np

from ...errors import InputError
from ...sensing.measurements import Measurements
from ...sensing.operators.base import Array
from .import_options import ImportOptions, flag
from .importer import Imported, Importer
from .readings import Readings, parse_readings
from .shown import PatternFiles, most_readings

_ENOUGH_LINES = 24  # to show a file's layout; with fewer, a refusal may be only for lack of them
_NOT_LIVE = ("halves", "negatives", "spectrum", "psf", "bayer", "dtype")


class GrowingScan:
    def __init__(self, name: str, options: ImportOptions) -> None:
        options.check_complete()
        if given := sorted(options.given().keys() & _NOT_LIVE):
            raise InputError(
                f"with {flag(given[0])} no picture can be made before the end; use `scampi import`"
            )
        self._name, self._options, self._files = (
            name,
            replace(options, partial=True),
            PatternFiles(),
        )
        self._choice = Importer(options, self._files).choice(name)
        self._lines, self._header = list[str](), list[str]()
        self._found: Readings | None = None
        self._parsed = self._used = 0
        self.surplus = 0
        """The values that came after the last pattern's."""

    def _parse(self, lines: list[str]) -> Readings:
        return parse_readings(io.BytesIO("\n".join([*lines, ""]).encode()), None, self._choice)

    def _extended(self) -> Readings | None:
        """From the new lines alone, if they read as the last ones did: each is one more value."""
        found, new = self._found, self._lines[self._parsed :]
        if found is None or len(self._header) + _ENOUGH_LINES > self._parsed or self._choice.frames:
            return None
        with contextlib.suppress(InputError):
            part = self._parse(self._header + self._lines[self._parsed - _ENOUGH_LINES :])
            old, values = np.split(part.values, [_ENOUGH_LINES], axis=1)
            if values.shape[1] == len(new) and np.array_equal(
                old, found.values[:, -_ENOUGH_LINES:]
            ):
                pulses = (
                    None
                    if found.pulses is None or part.pulses is None
                    else np.r_[found.pulses, part.pulses[_ENOUGH_LINES:]]
                )
                return replace(found, values=np.hstack([found.values, values]), pulses=pulses)
        return None

    def add(self, lines: list[str], has_ended: bool) -> Imported | None:
        """The scan so far, or None if there is nothing new to show."""
        self._lines += lines
        found = None if has_ended else self._extended()
        if found is None:
            try:
                found = self._parse(self._lines)
            except InputError:
                if has_ended or len(self._lines) > _ENOUGH_LINES + len(self._header):
                    raise
                return None
            self._header = self._lines[: max(len(self._lines) - found.values.shape[1], 0)]
        self._found, self._parsed = found, len(self._lines)
        try:
            return self._scan(found)
        except InputError:
            if has_ended or not self._options.is_trace:  # a clock shows only after some time
                raise
            return None

    def _scan(self, found: Readings) -> Imported | None:
        options, start = self._options, max(self._options.skip, 0)
        values = min(found.values.shape[1] - start, options.count or found.values.shape[1])
        if not options.is_trace:
            values = self._in_whole_groups(values, found.values)
        if values <= 0 or values * len(found.values) <= self._used:
            return None
        importer = Importer(
            replace(options, count=None if options.is_trace else values), self._files
        )
        scan = importer.join(importer.recording_of(self._name, [found]))
        self._used = values * len(found.values)
        is_video = options.per_frame or (options.frames and options.planes in (None, "frames"))
        return replace(scan, measurements=_last_frame(scan.measurements)) if is_video else scan

    def _in_whole_groups(self, values: int, stream: Array) -> int:
        """A lone half of a pair waits, and so does part of a frame."""
        options, samples = self._options, self._options.sampling.samples
        group, lacking = options.expected.group, max(-options.skip, 0)
        patterns = int((values + 0.5) / samples) + lacking
        if options.per_frame:
            group = options.per_frame * (group if group < 3 else 2)
        elif patterns >= group:
            most = most_readings(options, self._files, stream) // (
                1 + (options.pairs and group == 1)
            )
            self.surplus, patterns = max(patterns - most, 0), min(patterns, most)
        return round((patterns - patterns % group - lacking) * samples)


def _last_frame(made: Measurements) -> Measurements:
    """It borrows the latest all-ones reading, where the patterns run on and it has none."""
    if made.y.ndim == 1:
        return made
    y, operator = made.y[-1], made._operator_of(len(made.y) - 1)
    weights, sums = (None if one is None else one[-1] for one in (made._weights, made._pair_sums))
    if made._shown is not None and not operator.sees_mean():
        places = np.flatnonzero(~made._operator.informative()[made._shown])[-1:]
        operator = made._operator.subset(np.r_[made._shown.flat[places], made._shown[-1]])
        y, weights, sums = (
            None if one is None else np.r_[one.flat[places], one[-1]]
            for one in (made.y, made._weights, made._pair_sums)
        )
    return replace(made, y=y, _operator=operator, _weights=weights, _pair_sums=sums, _shown=None)
