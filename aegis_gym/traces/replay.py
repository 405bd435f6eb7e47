"""Bring measurements to the slot length, and cut an episode's worth out of them."""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from aegis_gym.scenario.limits import MAX_TRACE_SLOTS
from aegis_gym.support.compiling import Array


class TraceWarning(UserWarning):
    """Says what was filled, dropped or too short in a trace."""


@dataclass(frozen=True, eq=False)
class Recording:
    """One file's measurements, in stretches with no long gap."""

    name: str
    stretches: list[tuple[Array, Array]]
    """Rising times in seconds from 0, and values."""
    notes: list[str]


def _slot_of(times_s: Array, step_s: float) -> Array:
    return np.floor(times_s / step_s + 1e-6)


def resampled(times_s: Array, values: Array, step_s: float) -> Array:
    """The mean of the samples in each slot; a slot with none is interpolated linearly."""
    slots = _slot_of(times_s, step_s).astype(np.int64)
    counts = np.bincount(slots)
    between = np.interp(np.arange(counts.size) * step_s, times_s, values)
    return np.where(counts > 0, np.bincount(slots, values) / np.maximum(counts, 1), between)


class Replay:
    """All windows of `rows` slots that the recordings hold. A slot covers `step_s` of a file."""

    def __init__(self, recordings: list[Recording], step_s: float, rows: int) -> None:
        lengths = [
            [int(_slot_of(times_s[-1], step_s)) + 1 for times_s, _ in recording.stretches]
            for recording in recordings
        ]
        if (total := sum(map(sum, lengths))) > MAX_TRACE_SLOTS:
            raise ValueError(
                f"{recordings[0].name}: the trace covers {total:,} slots; the limit is "
                f"{MAX_TRACE_SLOTS:,}. Check time_unit or period_s, or set speedup"
            )
        self._rows = rows
        self.files: list[list[Array]] = []
        report = []
        for recording, slots in zip(recordings, lengths, strict=True):
            notes = list(recording.notes)
            if short := [length for length in slots if length < rows]:
                notes.append(
                    f"left out {len(short)} of {len(slots)} stretch(es) as too short (the longest "
                    f"of those has {max(short)} slots, and an episode needs {rows})"
                )
            pairs = zip(recording.stretches, slots, strict=True)
            if runs := [resampled(*stretch, step_s) for stretch, length in pairs if length >= rows]:
                self.files.append(runs)
            if notes:
                report.append(f"{recording.name}: {'; '.join(notes)}")
        if not self.files:
            raise ValueError(
                "no stretch of the trace is long enough for an episode; lower n_slots or speedup, "
                "or raise max_gap_s\n" + "\n".join(report)
            )
        self._starts = [
            np.cumsum([0] + [run.size - rows + 1 for run in runs]) for runs in self.files
        ]
        if report:
            warnings.warn("\n".join(report), TraceWarning, stacklevel=2)

    def __deepcopy__(self, memo: object) -> "Replay":
        return self

    def window(self, rng: Generator) -> Array:
        """A file, each as likely, and in it a window, each as likely."""
        file = rng.integers(len(self.files))
        starts = self._starts[file]
        offset = rng.integers(starts[-1])
        run = starts.searchsorted(offset, "right") - 1
        return self.files[file][run][offset - starts[run] :][: self._rows]
