"""A scan that is still being recorded, as `import` would read it so far."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...errors import InputError
from ...sensing.measurements import Measurements
from ...sensing.operators.base import Array
from ..notices import collecting
from ..sources import split_variable
from .import_options import ImportOptions, flag
from .importer import Imported, Importer
from .live_text import LiveText
from .mending import Mender, filled
from .readings import Readings
from .shown import PatternFiles, most_readings

_NOT_LIVE = (
    "halves",
    "negatives",
    "spectrum",
    "psf",
    "bayer",
    "masks",
    "kspace",
    "angles",
    "complex",
    "dtype",
)
_MOST_NAMED = 10  # lines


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
        choice = Importer(options, self._files).choice(name)
        self._index_column = (
            split_variable(str(options.indices))[1] if choice.holds_indices else None
        )
        self._is_video = bool(
            options.per_frame or (options.frames and options.planes in (None, "frames"))
        )
        self.text = LiveText(split_variable(name)[1], choice)
        self._shown = np.zeros(0)
        self._faults, self._notices = dict[int, str](), list[str]()
        self._surplus = 0

    @property
    def bad_lines(self) -> list[str]:
        """The first few, in words."""
        return [self._faults[line] for line in sorted(self._faults)[:_MOST_NAMED]]

    @property
    def warnings(self) -> list[str]:
        """About the file as a whole."""
        said = [*self.bad_lines, *self._notices]
        if later := sorted(self._faults)[_MOST_NAMED:]:
            said.append(
                f"{len(later)} more lines were faulty, up to line {later[-1]}; check the link"
            )
        if self._surplus:
            said.append(
                f"{self._surplus} more readings came than there are patterns, and were left out; "
                "check --shape, or give --per-frame"
            )
        return said

    def add(self, data: bytes, has_ended: bool, has_stalled: bool = False) -> Imported | None:
        """The scan so far, or None if there is nothing new to show."""
        with collecting() as said:
            if (found := self.text.add(data, has_ended, has_stalled)) is None:
                return None
            try:
                scan = self._scan(*self._mended(found))
            except InputError:
                # A clock shows only after some time, and a gap may close.
                if has_ended or not (self._options.is_trace or self._faults):
                    raise
                return None
        self._notices = [*said, *found.warnings]
        return scan

    def _mended(self, found: Readings) -> tuple[Readings, Array | None]:
        """With each value at its pattern's place; and any indices that stand beside them."""
        options, log, by_rows = self._options, found.log, self._options.frames == "rows"
        if log is None:
            if gaps := np.flatnonzero(np.isnan(found.values)).tolist():
                self._faults = {
                    at: f"value {at + 1} cannot be read, and is left out" for at in gaps
                }
            return found, None
        values, indices = found.values.T if by_rows else found.values, None
        if self._index_column:
            indices = self.text.column(self._index_column).values
            values = np.where(np.isnan(indices).any(axis=0), np.nan, values)
        mender = Mender(values, log, self.text.lines)
        if log.counter is not None:
            mender.by_counter()
        elif options.has_steady_sums and len(values) == 1:
            mender.by_pairs(options.skip)
        values, self._faults = mender.mended(values), mender.faults
        if by_rows:
            values = values.T[~np.isnan(values).any(axis=0)]
        elif options.is_trace or options.samples:
            values = filled(values)
        pulses = None if found.pulses is None else filled(mender.mended(found.pulses))
        if indices is not None:
            indices = filled(mender.mended(indices)).T.squeeze().astype(np.int64)
        return replace(found, values=values, pulses=pulses), indices

    def _scan(self, found: Readings, indices: Array | None) -> Imported | None:
        options, start = self._options, max(self._options.skip, 0)
        count = min(found.values.shape[1] - start, options.count or found.values.shape[1])
        if not options.is_trace:
            count = self._in_whole_groups(count, found.values, indices is not None)
        used = found.values[:, : start + max(count, 0)]
        if count <= 0 or not used.size or np.array_equal(used, self._shown, equal_nan=True):
            return None
        importer = Importer(
            replace(options, count=None if options.is_trace else count), self._files
        )

        def joined(values: Array) -> Imported:
            own = replace(found, values=values, warnings=())
            return importer.join(importer.recording_of(self._name, [own], indices))

        if not self._is_video:
            scan = joined(found.values)
        elif not (gaps := np.isnan(found.values)).any():
            scan = joined(found.values)
            scan = replace(scan, measurements=_last_frame(scan.measurements))
        else:  # frames must be whole, so the readings that a stand-in changes are dropped later
            scan, other = (
                joined(np.where(gaps, one, found.values)) for one in _stand_ins(found.values)
            )
            frame = _last_frame(scan.measurements)
            scan = replace(
                scan, measurements=_only(frame, frame.y == _last_frame(other.measurements).y)
            )
        self._shown = used
        return scan

    def _in_whole_groups(self, values: int, stream: Array, has_indices: bool) -> int:
        """A lone half of a pair waits, and so does part of a frame."""
        options, samples = self._options, self._options.sampling.samples
        group, lacking = options.expected.group, max(-options.skip, 0)
        patterns = int((values + 0.5) / samples) + lacking
        if options.per_frame:
            group = options.per_frame * (group if group < 3 else 2)
        elif patterns >= group and not has_indices:
            most = most_readings(options, self._files, stream) // (
                1 + (options.pairs and group == 1)
            )
            self._surplus, patterns = max(patterns - most, 0), min(patterns, most)
        return round((patterns - patterns % group - lacking) * samples)


def _stand_ins(values: Array) -> Iterator[Array]:
    """Two values for each gap, both ordinary, which differ by another amount at each."""
    usual, spread = np.nanmedian(values.real), np.nanstd(values.real) or 1.0
    yield usual
    yield usual + spread * np.random.RandomState(0).uniform(0.1, 1, values.shape[-1])


def _only(made: Measurements, is_kept: Array) -> Measurements:
    if is_kept.all() or not is_kept.any():
        return made
    weights, sums = (None if o is None else o[is_kept] for o in (made._weights, made._pair_sums))
    operator = made._operator.subset(np.flatnonzero(is_kept))
    return replace(made, y=made.y[is_kept], _operator=operator, _weights=weights, _pair_sums=sums)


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
