"""Put samples in order, merge repeats, bridge short gaps and split at long ones."""

import numpy as np

from aegis_gym.support.compiling import Array
from aegis_gym.traces.notes import Notes

SHORT_GAP_SAMPLES = 5
SHORT_GAP_S = 5.0
_SLIGHT_DISORDER_SAMPLES = 30
_KEEP_REPEATING = 1.6
"""Rows for each time. Loggers that write a second twice now and then stay well below it."""


class RepeatingTimesError(ValueError):
    """Most times have several values."""


def _typical_step_s(times_s: Array) -> float:
    steps = np.diff(times_s)
    steps = np.diff(np.sort(times_s)) if (steps < 0).any() else steps
    return float(np.median(steps[steps > 0], overwrite_input=True)) if steps.any() else 0.0


def _merged(times_s: Array, values: Array) -> tuple[Array, Array]:
    """Rising, distinct times, each with the mean of its values."""
    if (times_s[1:] > times_s[:-1]).all():
        return times_s, values
    distinct, which = np.unique(times_s, return_inverse=True)
    sums = np.zeros(distinct.size, values.dtype)
    np.add.at(sums, which, values)
    return distinct, sums / np.bincount(which)


def _logs(times_s: Array, values: Array, step_s: float) -> list[tuple[Array, Array]]:
    """The times and values of each log in a file. A clock that jumps far back over times already
    seen starts another log, which must not be blended with the first."""
    if not (times_s[1:] < times_s[:-1]).any():
        return [(times_s, values)]
    if np.median(np.sign(np.diff(times_s))) < 0:  # Newest first.
        times_s, values = times_s[::-1], values[::-1]
    restarts = np.flatnonzero(np.diff(times_s) < -_SLIGHT_DISORDER_SAMPLES * step_s) + 1
    if restarts.size > 0.1 * times_s.size:  # Shuffled.
        return [(times_s, values)]
    return list(zip(np.split(times_s, restarts), np.split(values, restarts), strict=True))


def _refuse_repeats(times_s: Array, values: Array, count: int, step_s: float) -> None:
    if times_s.size >= _KEEP_REPEATING * count + 2:
        each = np.unique(times_s + 1j * values).size / count
        if each >= _KEEP_REPEATING - 0.25:
            raise RepeatingTimesError(
                f"its times are {step_s:g} s apart but each has about {max(each, 2):.0f} "
                "different values"
            )


def stretches_of(
    times_s: Array, values: Array, max_gap_s: float | None, may_repeat: bool, notes: Notes
) -> list[tuple[Array, Array]]:
    """Stretches with no long gap. NaN values are gaps."""
    step_s, stretches = _typical_step_s(times_s), list[tuple[Array, Array]]()
    if max_gap_s is None:
        max_gap_s = max(SHORT_GAP_S, SHORT_GAP_SAMPLES * step_s)
    logs = _logs(times_s, values, step_s)
    for given_s, given in logs:
        if not (measured := np.isfinite(given)).all():
            given_s, given = given_s[measured], given[measured]
        if not given.size:
            continue
        times, means = _merged(given_s, given)
        if not may_repeat:
            _refuse_repeats(given_s, given, times.size, step_s)
        gaps_s = np.diff(times)
        is_gap = gaps_s > 1.5 * step_s
        is_long = is_gap & (gaps_s > max_gap_s * (1 + 1e-9))
        cuts = np.flatnonzero(is_long) + 1
        stretches += zip(np.split(times, cuts), np.split(means, cuts), strict=True)
        notes.add("sorted {} time(s) out of order", (given_s[1:] < given_s[:-1]).sum())
        notes.add("averaged {} repeated time(s)", given.size - times.size)
        notes.add("filled {} short gap(s)", (is_gap & ~is_long).sum())
        notes.add(f"split at {{}} gap(s) over {max_gap_s:g} s", cuts.size)
    notes.add("split at {} jump(s) back in time", len(logs) - 1)
    return stretches
