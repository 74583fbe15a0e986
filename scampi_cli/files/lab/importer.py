"""Joins a lab's readings with the patterns that were shown, step by step as the manual has it."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...errors import InputError
from ...sensing import acquisition
from ...sensing.measurements import Measurements
from ...sensing.operators import indexed
from ...sensing.operators.base import Array, Shape
from ...sensing.suspicions import suspicions
from ...version import __version__
from .import_options import ImportOptions
from .readings import Choice, Readings, Source, is_same_file, read_grid, read_indices, read_readings
from .shown import PatternFiles, naming, shown_operator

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


@dataclass(frozen=True, eq=False)
class Scan:
    measurements: Measurements
    understood: str
    warnings: Sequence[str]


class Importer:
    def __init__(self, options: ImportOptions, files: PatternFiles | None = None) -> None:
        self.options, self.files = options, files or PatternFiles()

    def read(self, source: Source) -> Scan:
        self.options.check_complete()
        return self.join(self.record(source))

    def record(self, source: Source) -> Recording:
        options = self.options
        if options.spectrum:
            return self._record_spectrum(source)
        own = is_same_file(source, options.indices) and source != options.indices
        choice = Choice(
            options.column,
            options.frames,
            options.mark,
            self.files.tiles(options),
            options.dtype,
            own,
        )
        found = [
            read_readings(part, choice) for part in (source, options.negatives) if part is not None
        ]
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
        indices = (
            self.files.get(read_indices, options.indices, options.mark)
            if own and options.indices is not None
            else None
        )
        warnings = [warning for part in found for warning in part.warnings]
        return Recording(source, streams, found[0].origin, warnings, indices)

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
        parts = [
            sampling.with_gaps(sampling.readings(stream[:, sampling.window(stream.shape[1])]))
            for stream in recording.streams
        ]
        readings = np.stack(parts, axis=-1).reshape(len(parts[0]), -1)
        dark, variance = self._dark()
        if options.noise_variance is not None:
            variance = options.noise_variance
        if options.counts and np.nanmin(readings) < 0:
            raise InputError(
                "it has negative values, which are no photon counts; drop --counts, or give the "
                "halves with --pairs"
            )
        known = readings / sampling.averaged if options.counts else variance
        return (dark - readings if options.invert else readings - dark), known

    def _dark(self) -> tuple[float, float | None]:
        """Its level, and the variance of one reading if a file shows it."""
        options, dark = self.options, self.options.dark
        if not isinstance(dark, str | np.ndarray):
            return float(dark or 0), None
        values = self.files.get(
            _read_dark, dark, Choice(options.column, None, options.mark, None, options.dtype)
        ).values
        size, run = values.size, round(options.sampling.averaged)
        if size < _LEAST_DARK * run:
            return float(values.mean()), (
                float(values.var(ddof=1)) / run or None
            ) if size >= _LEAST_DARK else None
        # Averaged as the readings are, since a fast digitiser's samples are not independent.
        means = values.ravel()[: size - size % run].reshape(-1, run).mean(axis=1)
        return float(values.mean()), float(means.var(ddof=1)) or None

    def _own_indices(self, recording: Recording) -> Array | None:
        """One for each pattern, where the file has one beside each value."""
        indices, options, sampling = recording.indices, self.options, self.options.sampling
        if indices is None or len(indices) != recording.streams[0].shape[1] or options.skip < 0:
            return indices
        indices = indices[sampling.window(len(indices))]
        indices = indices[
            np.minimum(sampling.edges(len(indices))[:-1] + options.settle, len(indices) - 1)
        ]
        if options.pairs and len(recording.streams) == 1:
            return options.modulation.split(indices[: len(indices) // 2 * 2].T)[0].T
        return indices[:: options.steps or 4] if options.basis == "fourier" else indices

    def measurements(self, recording: Recording) -> tuple[Measurements, Array]:
        """Also returns the readings as shown."""
        options = replace(self.options, shape=self.options.shape or recording.shape)
        with naming(recording.source):
            readings, variance = self.readings(recording)
            operator = shown_operator(options, self.files, readings, self._own_indices(recording))
            partial = (
                options.partial or options.patterns is not None or options.priority is not None
            )
            made = acquisition.acquire(
                readings, operator, options.modulation, variance, partial, options.per_frame
            )
            planes = len(np.atleast_2d(made.y))
            if options.planes == "rgb" and planes != 3:
                raise InputError(
                    f"it has {planes} planes, and --planes rgb needs 3; give --column R,G,B or "
                    "--frames"
                )
        return made, readings

    def join(self, recording: Recording) -> Scan:
        options, (made, readings) = self.options, self.measurements(recording)
        operator, modulation = made._operator, options.modulation
        meta = {
            "planes": options.planes or "frames",
            "source": os.path.basename(recording.source)
            if isinstance(recording.source, str)
            else "",
            "patterns": options.family,
            "seed": options.seed,
            "version": __version__,
        }
        if options.pairs:
            meta["pairing"] = "apart" if len(recording.streams) > 1 else modulation.pairing
        made = replace(made, value_range=options.value_range, meta=meta)
        steps = [
            f", each the mean of {options.sampling.averaged:g} samples" * bool(options.samples),
            f", less a dark level of {self._dark()[0]:.4g}" * (options.dark is not None),
            ", inverted" * options.invert,
            ", as photon counts" * options.counts,
        ]
        manner = " in pairs" if options.pairs else " of 0/1 patterns" if options.binary else ""
        manner = f" in {operator.steps.size} steps" if operator.steps else manner
        count = np.count_nonzero(~np.isnan(readings[0]))
        return Scan(
            made,
            f"{count} readings{manner} ({recording.origin}{''.join(steps)}) as {made._summary()}, "
            f"{options.layout or 'row'} layout",
            [*recording.warnings, *suspicions(readings, made, modulation)],
        )


def _read_dark(source: Source, choice: Choice) -> Readings:
    """A file of its own may lack the columns that the readings have."""
    try:
        return read_readings(source, choice)
    except InputError:
        return read_readings(source, Choice(decimal=choice.decimal))
