"""Bring measurements to the slot length, and cut an episode's worth out of them."""

import warnings
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.random import Generator

from aegis_gym.scenario.limits import MAX_TRACE_SLOTS
from aegis_gym.support.compiling import Array
from aegis_gym.traces.notes import Notes, report

Stretches = list[tuple[Array, Array]]
"""For each, rising times in seconds from 0, and values. Places keep the clock of their file."""
SIZES = 3
"""A row of requests has this many sizes as its values. In a log of counts, the count follows."""


class TraceWarning(UserWarning):
    """Says what was filled, dropped or too short in a trace."""


class ClockSample(NamedTuple):
    """Some of a table's times, as they were written and as they were read."""

    heading: str
    cells: list[str]
    times_s: Array


@dataclass(frozen=True, eq=False)
class Recording:
    """One source's measurements, in stretches with no long gap."""

    name: str
    stretches: Stretches
    notes: Notes
    resolution_s: float = 0.0
    """For requests: each came within this time after the time of its row."""
    has_counts: bool = False
    """Whether a row stands for several requests."""
    stands_still: bool = False
    """For places: whether each sample is a site or a user of its own."""
    unit: str = ""
    """For places: that of the file. The values are degrees for "deg", and otherwise metres."""
    clock: ClockSample | None = None
    file_digest: str = ""
    """Of the bytes of the file that it was read from."""


def slot_of(times_s: Array, step_s: float) -> Array:
    return np.floor(times_s / step_s + 1e-6)


def resampled(times_s: Array, values: Array, step_s: float) -> Array:
    """The mean of the samples in each slot; a slot with none is interpolated linearly."""
    slots = slot_of(times_s, step_s).astype(np.int64)
    counts = np.bincount(slots)
    between = np.interp(np.arange(counts.size) * step_s, times_s, values)
    return np.where(counts > 0, np.bincount(slots, values) / np.maximum(counts, 1), between)


class Windows:
    """All windows of `rows` slots that the recordings hold. A slot covers `step_s` of a file."""

    def __init__(self, recordings: list[Recording], step_s: float, rows: int) -> None:
        self.recordings, self.step_s, self.rows = recordings, step_s, rows
        lengths = [
            [self._slots_in(recording, times_s) for times_s, _ in recording.stretches]
            for recording in recordings
        ]
        if (total := sum(map(sum, lengths))) > MAX_TRACE_SLOTS:
            raise ValueError(
                f"{recordings[-1].name}: the trace covers {total:,} slots; the limit is "
                f"{MAX_TRACE_SLOTS:,}. Check time_unit or period_s, or set speedup"
            )
        self.files: list[list[Array]] = []
        """For each recording, its stretches that are long enough, in slots."""
        self.used: list[Recording] = []
        """The recordings that have any."""
        self._starts: list[Array] = []
        for recording, slots in zip(recordings, lengths, strict=True):
            pairs = zip(recording.stretches, slots, strict=True)
            if kept := [(stretch, length) for stretch, length in pairs if length >= rows]:
                self.used.append(recording)
                self.files.append([self._run(recording, *stretch) for stretch, _ in kept])
                self._starts.append(np.cumsum([0] + [length - rows + 1 for _, length in kept]))
        lines = self._report(lengths)
        if not self.files:
            raise ValueError(
                "no stretch of the trace is long enough for an episode; lower n_slots or speedup, "
                "or raise max_gap_s\n" + "\n".join(lines)
            )
        if lines:
            warnings.warn("\n".join(lines), TraceWarning, stacklevel=2)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def _report(self, lengths: list[list[int]]) -> list[str]:
        notes, slots = defaultdict[str, list[Notes]](list), defaultdict[str, list[int]](list)
        for recording, own in zip(self.recordings, lengths, strict=True):
            notes[recording.name] += [recording.notes, self._notes_on(recording)]
            slots[recording.name] += own
        for name, own in slots.items():
            if short := [length for length in own if length < self.rows]:
                notes[name].append(too_short := Notes())
                too_short.add_share(
                    "left out {} of {} stretch(es) as too short",
                    len(short),
                    len(own),
                    f"the longest of those has {max(short)} slots, and an episode "
                    f"needs {self.rows}",
                )
        return report(notes)

    def _notes_on(self, recording: Recording) -> Notes:
        return Notes()

    def _slots_in(self, recording: Recording, times_s: Array) -> int:
        return int(slot_of(times_s[-1], self.step_s)) + 1

    def _run(self, recording: Recording, times_s: Array, values: Array) -> Array:
        raise NotImplementedError

    def _pick(self, rng: Generator) -> tuple[Recording, Array, int]:
        """A recording, each as likely, and in it a window, each as likely: its run and start."""
        file = rng.integers(len(self.files))
        starts = self._starts[file]
        offset = rng.integers(starts[-1])
        run = starts.searchsorted(offset, "right") - 1
        return self.used[file], self.files[file][run], offset - starts[run]


class Replay(Windows):
    """One value for each slot."""

    def _run(self, recording: Recording, times_s: Array, values: Array) -> Array:
        return resampled(times_s, values, self.step_s)

    def window(self, rng: Generator) -> Array:
        _recording, run, start = self._pick(rng)
        return run[start:][: self.rows]


class Arrivals(NamedTuple):
    """The requests of one episode, in groups that share a slot and their sizes."""

    slot: Array
    """Rising."""
    counts: Array
    ranks: Array
    """Of each of the `SIZES`, from 0 to 1; NaN where the log has none."""


class Requests(Windows):
    """A run has a row for each row of the log: its time in slots, and then its values.

    If a row's time is known only to an interval, the seed spreads its requests over that interval.
    """

    def _spread_slots(self, recording: Recording) -> float:
        """The length of that interval, or 0 if the row's own slot will do."""
        slots = recording.resolution_s / self.step_s
        return slots if recording.has_counts or slots > 1 + 1e-6 else 0.0

    def _notes_on(self, recording: Recording) -> Notes:
        if recording.has_counts or not self._spread_slots(recording):
            return Notes()
        return Notes(
            f"its times are multiples of {recording.resolution_s:g} s, which is longer than a "
            "slot, so the requests of each time are spread over that interval at random (if the "
            "times are exact, set period_s = 0)"
        )

    def _slots_in(self, recording: Recording, times_s: Array) -> int:
        if self._spread_slots(recording):
            return int(slot_of(times_s[-1] + recording.resolution_s, self.step_s))
        return super()._slots_in(recording, times_s)

    def _run(self, recording: Recording, times_s: Array, values: Array) -> Array:
        spread = self._spread_slots(recording)
        slots = (times_s / self.step_s).round(6) if spread else slot_of(times_s, self.step_s)
        return np.column_stack([slots, values])

    def window(self, rng: Generator) -> Arrivals:
        recording, run, start = self._pick(rng)
        spread = self._spread_slots(recording)
        rows = run[slice(*run[:, 0].searchsorted([start - spread, start + self.rows]))]
        begins, ranks = rows[:, 0] - start, rows[:, 1 : 1 + SIZES]
        if recording.has_counts:
            slots, counts, row = self._split_counts(begins, spread, rows[:, -1], rng)
            ranks = ranks[row]
        else:
            slots = np.floor(begins + spread * rng.random(len(rows))) if spread else begins
            counts = np.ones(len(rows), np.int64)
        inside = np.flatnonzero((slots >= 0) & (slots < self.rows) & (counts > 0))
        inside = inside[np.argsort(slots[inside], kind="stable")]
        return Arrivals(slots[inside].astype(np.int64), counts[inside], ranks[inside])

    def _split_counts(
        self, begins: Array, spread: float, counts: Array, rng: Generator
    ) -> tuple[Array, Array, Array]:
        """Share each row's count among the slots of its interval. The result has an entry for each
        row and slot: the slot, its requests and the row."""
        width = min(int(np.ceil(spread)) + 1, self.rows)
        edges = np.maximum(np.floor(begins), 0)[:, None] + np.arange(width + 1)
        shares = np.diff(((edges - begins[:, None]) / spread).clip(0, 1))
        # The last category takes what falls outside these slots.
        drawn = rng.multinomial(counts.astype(np.int64), np.pad(shares, ((0, 0), (0, 1))))
        return edges[:, :-1].ravel(), drawn[:, :-1].ravel(), np.arange(len(begins)).repeat(width)
