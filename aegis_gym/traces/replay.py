"""Bring measurements to the slot length, and cut an episode's worth out of them."""

import warnings
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.random import Generator

from aegis_gym.scenario.limits import MAX_TRACE_SLOTS
from aegis_gym.support.compiling import Array

Stretches = list[tuple[Array, Array]]
"""For each, rising times in seconds from 0, and values."""


class TraceWarning(UserWarning):
    """Says what was filled, dropped or too short in a trace."""


@dataclass(frozen=True, eq=False)
class Recording:
    """One source's measurements, in stretches with no long gap."""

    name: str
    stretches: Stretches
    notes: list[str]


def slot_of(times_s: Array, step_s: float) -> Array:
    return np.floor(times_s / step_s + 1e-6)


def resampled(times_s: Array, values: Array, step_s: float) -> Array:
    """The mean of the samples in each slot; a slot with none is interpolated linearly."""
    slots = slot_of(times_s, step_s).astype(np.int64)
    counts = np.bincount(slots)
    between = np.interp(np.arange(counts.size) * step_s, times_s, values)
    return np.where(counts > 0, np.bincount(slots, values) / np.maximum(counts, 1), between)


def _report(recordings: list[Recording], lengths: list[list[int]], rows: int) -> list[str]:
    """A line for each file that has notes or stretches shorter than `rows`."""
    files: dict[str, tuple[list[str], list[int]]] = {}
    for recording, own in zip(recordings, lengths, strict=True):
        notes, slots = files.setdefault(recording.name, ([], []))
        notes += recording.notes
        slots += own
    for notes, slots in files.values():
        if short := [length for length in slots if length < rows]:
            notes.append(
                f"left out {len(short)} of {len(slots)} stretch(es) as too short (the longest "
                f"of those has {max(short)} slots, and an episode needs {rows})"
            )
    return [f"{name}: {'; '.join(notes)}" for name, (notes, _) in files.items() if notes]


class Windows:
    """All windows of `rows` slots that the recordings hold. A slot covers `step_s` of a file."""

    def __init__(self, recordings: list[Recording], step_s: float, rows: int) -> None:
        lengths = [
            [int(slot_of(times_s[-1], step_s)) + 1 for times_s, _ in recording.stretches]
            for recording in recordings
        ]
        if (total := sum(map(sum, lengths))) > MAX_TRACE_SLOTS:
            raise ValueError(
                f"{recordings[-1].name}: the trace covers {total:,} slots; the limit is "
                f"{MAX_TRACE_SLOTS:,}. Check time_unit or period_s, or set speedup"
            )
        self._rows = rows
        self.files: list[list[Array]] = []
        """For each recording, its stretches that are long enough, in slots."""
        self._starts: list[Array] = []
        for recording, slots in zip(recordings, lengths, strict=True):
            pairs = zip(recording.stretches, slots, strict=True)
            if kept := [(stretch, length) for stretch, length in pairs if length >= rows]:
                self.files.append([self._run(*stretch, step_s) for stretch, _ in kept])
                self._starts.append(np.cumsum([0] + [length - rows + 1 for _, length in kept]))
        report = _report(recordings, lengths, rows)
        if not self.files:
            raise ValueError(
                "no stretch of the trace is long enough for an episode; lower n_slots or speedup, "
                "or raise max_gap_s\n" + "\n".join(report)
            )
        if report:
            warnings.warn("\n".join(report), TraceWarning, stacklevel=2)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def _run(self, times_s: Array, values: Array, step_s: float) -> Array:
        raise NotImplementedError

    def _pick(self, rng: Generator) -> tuple[Array, int]:
        """A recording, each as likely, and in it a window, each as likely: its run and start."""
        file = rng.integers(len(self.files))
        starts = self._starts[file]
        offset = rng.integers(starts[-1])
        run = starts.searchsorted(offset, "right") - 1
        return self.files[file][run], offset - starts[run]


class Replay(Windows):
    """One value for each slot."""

    def _run(self, times_s: Array, values: Array, step_s: float) -> Array:
        return resampled(times_s, values, step_s)

    def window(self, rng: Generator) -> Array:
        run, start = self._pick(rng)
        return run[start:][: self._rows]


class Requests(Windows):
    """A row for each request: its slot, then the ranks of its sizes, NaN where the log has none."""

    def _run(self, times_s: Array, values: Array, step_s: float) -> Array:
        return np.column_stack([slot_of(times_s, step_s), values])

    def window(self, rng: Generator) -> tuple[Array, Array]:
        """Each request's row in the episode, rising, and its ranks."""
        run, start = self._pick(rng)
        requests = run[slice(*run[:, 0].searchsorted([start, start + self._rows]))]
        return requests[:, 0].astype(np.int64) - start, requests[:, 1:]
