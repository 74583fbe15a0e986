"""Joins a lab's readings with the patterns that were shown, step by step as the manual has it."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...errors import InputError
from ...sensing import acquisition
from ...sensing.lost_readings import slips
from ...sensing.measurements import Measurements
from ...sensing.operators import families, indexed
from ...sensing.operators.base import Array, Operator, Shape
from ...sensing.operators.complex_scene import OfComplexScene
from ...sensing.operators.products import interleaved
from ...sensing.suspicions import complex_scene, suspicions
from ...sensing.traces import cutting
from ...version import __version__
from ..notices import collecting, notice
from ..pictures.reader import is_picture
from .dark import read_dark
from .import_options import SOURCES, ImportOptions
from .kspace import read_kspace
from .mending import slip_in_words
from .readings import Choice, Readings, Source, is_same_file, read_grid, read_indices, read_readings
from .sensor import read_sensor
from .shown import PatternFiles, has_complex_rows, most_readings, naming, shown_operator
from .sinogram import read_sinogram
from .snapshots import read_snapshots

_FOR_LIGHT = ("pairs", "binary", "counts", "trigger", "samples", "per_frame")
_READERS = {"masks": read_snapshots, "kspace": read_kspace, "angles": read_sinogram}
_LEAST_DARK = 8  # readings, for their variance to mean something


@dataclass(frozen=True, eq=False)
class Recording:
    """What a file holds, before anything is assumed of the set-up."""

    source: Source
    streams: Sequence[Array]
    """One of (K, values), or two if the halves of pairs were kept apart."""
    origin: str
    warnings: Sequence[str] = ()
    indices: Array | None = None
    """Where the file itself says which pattern each value belongs to."""
    shape: Shape | None = None
    cut: cutting.Cut | None = None
    """Of a trace: a reading for each period, of all the streams' planes."""


@dataclass(frozen=True, eq=False)
class Imported:
    measurements: Measurements
    understood: str
    warnings: Sequence[str]


class Importer:
    def __init__(self, options: ImportOptions, files: PatternFiles | None = None) -> None:
        self.options, self.files = options, files or PatternFiles()

    def check(self, source: Source) -> None:
        """A picture may itself say that it is a mosaic, and then needs no option."""
        if not self._may_be_mosaic(source):
            self.options.check_complete()

    def _may_be_mosaic(self, source: Source) -> bool:
        is_file = isinstance(source, str) and os.path.isfile(source)
        return is_file and not self.options.given().keys() & SOURCES and is_picture(str(source))

    def read(self, source: Source) -> Imported:
        self.check(source)
        with collecting() as said:
            scan = self._read(source)
        return replace(scan, warnings=[*said, *scan.warnings])

    def _read(self, source: Source) -> Imported:
        if not (self.options.is_sensor or self._may_be_mosaic(source)):
            return self.join(self.record(source))
        read = _READERS.get(self.options.family, read_sensor)
        made, origin, warnings = read(source, self.options)
        made = self._described(
            made, source, {"planes": "rgb" if made._plane_count > 1 else "frames", **made.meta}
        )
        return Imported(made, f"{origin}, as {made._summary()}", warnings)

    def _described(
        self, made: Measurements, source: Source, notes: dict[str, object]
    ) -> Measurements:
        options = self.options
        meta = {
            "planes": options.planes or "frames",
            "source": os.path.basename(source) if isinstance(source, str) else "",
            "patterns": options.family,
            "seed": options.seed,
            "version": __version__,
        }
        return replace(made, value_range=options.value_range, meta=meta | notes)

    def choice(self, source: Source) -> Choice:
        """What the options say about the table in this file."""
        options = self.options
        holds_indices = is_same_file(source, options.indices) and source != options.indices
        tiles = self.files.tiles(options)
        return Choice(
            options.column,
            options.frames,
            options.mark,
            tiles,
            options.dtype,
            holds_indices,
            options.trigger,
            None if options.matrix is None or options.is_trace else self._fits_matrix,
            options.shape,
            options.partial,
        )

    def _fits_matrix(self, count: int) -> bool:
        return bool(self.files.masks(self.options, count).matrix.shape[0] == count)

    def record(self, source: Source) -> Recording:
        if self.options.spectrum:
            return self._record_spectrum(source)
        parts = (part for part in (source, self.options.negatives) if part is not None)
        found = [read_readings(one, self.choice(source)) for one in parts]
        if self.options.has_steady_sums and len(found[0].values) == 1:
            for slip in slips(found[0].values[0, self.options.skip :])[:1]:
                notice(slip_in_words(found[0].log, self.options.skip + slip.middle))
        return self.recording_of(source, found)

    def recording_of(
        self, source: Source, found: Sequence[Readings], indices: Array | None = None
    ) -> Recording:
        """From the readings of the file, and of any with the negative halves.

        `indices` are those in the same file, where they have been read already.
        """
        options, own = self.options, self.choice(source).holds_indices
        if np.iscomplexobj(found[0].values) and (
            not options.given().keys() & {"matrix", "like", "complex"}
            or options.given().keys() & _FOR_LIGHT
        ):
            with naming(source):
                raise InputError(
                    "its values are complex, which needs --matrix or --complex, and no option for "
                    "light such as --pairs or --counts; or else save their real part"
                )
        if options.complex and (not np.iscomplexobj(found[0].values) or len(found[0].values) > 1):
            with naming(source):
                raise InputError("--complex takes one list of complex readings; check the file")
        streams, in_columns = [part.values for part in found], options.column is not None
        with naming(source):
            if in_columns and len(streams[0]) == 2 and len(streams) == 1 and options.pairs:
                if options.halves or options.abba:
                    raise InputError("two columns are the halves already; drop --halves and --abba")
                streams = [streams[0][:1], streams[0][1:]]
            if streams[0].shape != streams[-1].shape:
                raise InputError(
                    f"it has {streams[0].size} values, and --negatives has {streams[1].size}; they "
                    "must agree"
                )
        if own and options.indices is not None and indices is None:
            indices = self.files.get(read_indices, options.indices, options.mark)
        warnings = [warning for part in found for warning in part.warnings]
        with naming(source):
            cut = self._cut(np.concatenate(streams), found[0].pulses) if options.is_trace else None
        return Recording(source, streams, found[0].origin, warnings, indices, cut=cut)

    def _cut(self, values: Array, pulses: Array | None) -> cutting.Cut:
        options = self.options
        used = options.sampling.window(values.shape[1])
        if np.isnan(values[:, used]).any():
            raise InputError(
                f"sample {used.start + np.isnan(values[:, used]).any(axis=0).argmax()} of the "
                "trace was not measured; leave it out with --skip or --count"
            )
        if pulses is not None:
            return cutting.at_trigger(values[:, used], pulses[used], options.settle, used.start)
        sign = 1 - 2 * options.invert
        return cutting.by_clock(
            values[:, used], options.settle, used.start, sign, self._is_too_long
        )

    def _is_too_long(self, cut: cutting.Cut) -> bool:
        """Whether its scan has more readings than the patterns could give."""
        try:
            return self._scan_in(cut).starts.size > (self._most_periods(cut) or math.inf)
        except InputError:
            return False

    def _most_periods(self, cut: cutting.Cut) -> int | None:
        """Those that all the patterns take, where the options say so before the cut is made."""
        options = self.options
        if (
            options.per_frame
            or not options.given().keys() & SOURCES
            or (options.pairs and "," in (options.column or ""))
        ):
            return self._whole_scan()
        try:
            return most_readings(options, self.files, cut.readings)
        except InputError:  # which is said later, with the right count
            return None

    def _scan_in(self, cut: cutting.Cut) -> cutting.Cut:
        """The periods that are patterns."""
        options, count = self.options, cut.starts.size
        expected, whole = options.expected, self._whole_scan()
        if options.trigger is None:
            has_start, has_end = options.skip > 0, options.count is not None
            sign, due = 1 - 2 * options.invert, self._most_periods(cut)
            scan = cutting.scan_in(cut, expected, sign, has_start, has_end, due)
            if options.patterns == "raster" and whole not in (None, scan.starts.size):
                raise InputError(
                    "a raster scan does not show where it starts; give --skip and --count"
                )
            return scan
        odd = cut.irregularity
        if odd and not odd.is_pause and count != whole:
            raise InputError(
                f"its trigger has {count} edges where {odd.implied} are due, and the first "
                f"irregular one is at sample {odd.sample}; fix it, or give --samples auto"
            )
        if options.partial:  # the last pattern may not be over, and a pair may lack its half
            return cut.part(0, min(count - count % expected.group, whole or count))
        if count % expected.group or count > (whole or count):
            due = min(count + -count % expected.group, whole or count + expected.group)
            raise InputError(
                f"its trigger has {count} edges where {due} are due, and all are regular; check "
                "--shape, or leave out a first or last one with --skip or --count"
            )
        return cut

    def _whole_scan(self) -> int | None:
        """The periods of a complete scan of a named family."""
        options = self.options
        if (
            not (options.patterns and options.shape)
            or options.per_frame
            or options.expected.group > 2
        ):
            return None
        is_one_stream = options.pairs and "," not in (options.column or "")
        return families.available(options.patterns, options.shape) * (1 + is_one_stream)

    def _record_spectrum(self, source: Source) -> Recording:
        options = self.options
        tables = [
            read_grid(part, options.mark)
            for part in (source, options.negatives)
            if part is not None
        ]
        grid = tables[0].values
        with naming(source):
            if options.pairs and (len(tables) == 1 or tables[1].values.shape != grid.shape):
                raise InputError(
                    "a spectrum's negative halves need a table of the same size; give --negatives "
                    "FILE"
                )
            shape = options.shape or (grid.shape[0], grid.shape[1])
            is_measured = ~np.isnan(grid + tables[-1].values)
            indexed.check_spectrum(is_measured, options.basis or "natural", shape)
        streams = [table.values[is_measured][None] for table in tables]
        return Recording(source, streams, tables[0].origin, (), np.argwhere(is_measured), shape)

    def readings(self, recording: Recording) -> tuple[Array, Array | float | None]:
        """One for each pattern shown, with NaN for none; and their variance, or each one's."""
        options, sampling = self.options, self.options.sampling
        averaged, scatter = sampling.averaged, None
        if recording.cut:
            cut = self._scan_in(recording.cut)
            parts = np.split(cut.readings, len(recording.streams))
            averaged, scatter = cut.averaged, cut.variance
        else:
            parts = [
                sampling.with_gaps(sampling.readings(stream[:, sampling.window(stream.shape[1])]))
                for stream in recording.streams
            ]
        dark, variance = self._dark(recording, averaged)
        levels = np.split(np.broadcast_to(dark, (len(parts) * len(parts[0]), 1)), len(parts))
        readings, dark = (
            np.stack([np.broadcast_to(one, parts[0].shape) for one in each], axis=-1).reshape(
                len(parts[0]), -1
            )
            for each in (parts, levels)
        )
        variance = scatter or variance
        if options.noise_variance is not None:
            variance = options.noise_variance
        if options.counts and np.nanmin(readings) < 0:
            raise InputError(
                "it has negative values, which are no photon counts; drop --counts, or give the "
                "halves with --pairs"
            )
        known = readings / averaged if options.counts else variance
        return (dark - readings if options.invert else readings - dark), known

    def _dark(self, recording: Recording, averaged: float) -> tuple[Array, float | None]:
        """A column of one level, or of one for each plane or detector; and a reading's variance."""
        options, dark = self.options, self.options.dark
        if not isinstance(dark, str | np.ndarray):
            return np.full((1, 1), float(dark or 0)), None
        choice = Choice(options.column, options.frames, options.mark, None, options.dtype)
        values = self.files.get(read_dark, dark, choice, sum(map(len, recording.streams)))
        if options.frames and options.planes in (None, "frames"):  # one detector took them all
            values = values.reshape(1, -1)
        levels, size, run = values.mean(axis=1, keepdims=True), values.shape[1], round(averaged)
        if size < _LEAST_DARK:
            return levels, None
        if size < _LEAST_DARK * run:
            return levels, float(values.var(axis=1, ddof=1).mean()) / run or None
        # Averaged as the readings are, since a fast digitiser's samples are not independent.
        means = values[:, : size - size % run].reshape(len(values), -1, run).mean(axis=2)
        return levels, float(means.var(axis=1, ddof=1).mean()) or None

    def _own_indices(self, recording: Recording) -> Array | None:
        """One for each pattern, where the file has one beside each value."""
        indices, options, sampling = recording.indices, self.options, self.options.sampling
        if indices is None or len(indices) != recording.streams[0].shape[1] or options.skip < 0:
            return indices
        if recording.cut:
            cut = self._scan_in(recording.cut)
            indices = indices[(cut.starts + cut.period / 2).astype(int).clip(0, len(indices) - 1)]
        else:
            indices = indices[sampling.window(len(indices))]
            starts = sampling.edges(len(indices))[:-1] + sampling.settle
            indices = indices[np.minimum(starts, len(indices) - 1)]
        if options.pairs and len(recording.streams) == 1:
            return options.modulation.split(indices[: len(indices) // 2 * 2].T)[0].T
        return indices[:: options.steps or 4] if options.basis == "fourier" else indices

    def measurements(self, recording: Recording) -> tuple[Measurements, Array]:
        """Also returns the readings as shown."""
        options = replace(self.options, shape=self.options.shape or recording.shape)
        with naming(recording.source):
            readings, variance = self.readings(recording)
            operator = shown_operator(options, self.files, readings, self._own_indices(recording))
            has_real_rows = options.complex and not has_complex_rows(options, self.files, readings)
            if has_real_rows:  # each part of the scene is an exposure of its own
                readings = np.concatenate([readings.real, readings.imag])
            readings = _in_real_parts(readings, options, operator)
            variance = (
                variance / 2
                if isinstance(variance, float) and np.iscomplexobj(recording.streams[0])
                else variance
            )
            partial = (
                options.partial or options.patterns is not None or options.priority is not None
            )
            made = acquisition.acquire(
                readings, operator, options.modulation, variance, partial, options.per_frame
            )
            if options.complex and not has_real_rows:
                made = _of_complex_scene(made, readings)
            planes = len(np.atleast_2d(made.y))
            if options.planes == "rgb" and planes != 3:
                raise InputError(
                    f"it has {planes} planes, and --planes rgb needs 3; give --column R,G,B or "
                    "--frames"
                )
        return made, readings

    def join(self, recording: Recording) -> Imported:
        options, (made, readings) = self.options, self.measurements(recording)
        operator, modulation = made._operator, options.modulation
        meta = dict[str, object]({"planes": "complex"} if options.complex else {})
        if options.pairs:
            meta["pairing"] = "apart" if len(recording.streams) > 1 else modulation.pairing
        cut = recording.cut and self._scan_in(recording.cut)
        if cut and cut.variance and options.noise_variance is None and not options.counts:
            meta["noise_source"] = "samples"
        made = self._described(made, recording.source, meta)
        averaged, warnings = (
            cut.averaged if cut else options.sampling.averaged,
            list(recording.warnings),
        )
        if cut and cut.irregularity and cut.irregularity.is_pause:
            warnings.append(
                f"the trigger pauses before sample {cut.irregularity.sample}; if patterns were "
                "shown meanwhile, every later reading is misplaced"
            )
        if options.binary and operator.is_nonnegative and operator.levels() is None:
            warnings.append(
                "--binary was not used, as the matrix has other entries than 0 and 1; drop it"
            )
        if cut and cut.rival:
            warnings.append(
                f"the period of {cut.period:.5g} samples is in doubt, and could be "
                f"{cut.rival:.5g}; if you know it, give --samples N, or use --trigger"
            )
        levels = ", ".join(f"{level:.4g}" for level in self._dark(recording, averaged)[0][:4, 0])
        unmeasured = np.count_nonzero(np.isnan(recording.streams[0]).any(axis=0))
        steps = [
            f", {cut.in_words()}" if cut else "",
            f", each the mean of {averaged:.4g} samples" * bool(cut or options.samples),
            f", less a dark level of {levels}" * (options.dark is not None),
            f", {unmeasured} not measured" * bool(unmeasured),
            ", inverted" * options.invert,
            ", as photon counts" * options.counts,
        ]
        manner = " in pairs" if options.pairs else " of 0/1 patterns" if options.binary else ""
        manner = f" in {operator.steps.size} steps" if operator.steps else manner
        count = np.count_nonzero(~np.isnan(readings[0]))
        if np.iscomplexobj(recording.streams[0]):
            count = np.count_nonzero(~np.isnan(readings)) // 2 // len(recording.streams[0])
            manner = ", complex, each as its two parts"
            warnings += filter(None, [None if options.complex else complex_scene(made)])
        return Imported(
            made,
            f"{count} readings{manner} ({recording.origin}{''.join(steps)}) as {made._summary()}, "
            f"{options.layout or 'row'} layout",
            [*warnings, *suspicions(readings, made, modulation)],
        )


def _of_complex_scene(made: Measurements, readings: Array) -> Measurements:
    if made.y.size != np.count_nonzero(~np.isnan(readings)):
        raise InputError("--complex needs patterns that all differ; leave out the repeated ones")
    return replace(made, _operator=OfComplexScene(made._operator))


def _in_real_parts(readings: Array, options: ImportOptions, operator: Operator) -> Array:
    if np.iscomplexobj(readings):
        return interleaved(readings)
    if (
        2 * readings.shape[1] == operator.count
        and options.matrix is not None
        and not options.partial
        and not options.pairs
    ):
        raise InputError(
            f"it has {readings.shape[1]} real readings, but the patterns give {operator.count}; a "
            "complex matrix needs complex readings, and a real one --partial if the scan stopped"
        )
    return readings
