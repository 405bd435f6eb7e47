"""Put samples in order, merge repeats, bridge short gaps and split at long ones."""

import numpy as np

from aegis_gym.support.compiling import Array

SHORT_GAP_SAMPLES = 5
SHORT_GAP_S = 5.0
_SLIGHT_DISORDER_SAMPLES = 30


def _typical_step_s(times_s: Array) -> float:
    steps = np.diff(np.unique(times_s))
    if not steps.size:
        raise ValueError("has fewer than two different times")
    return float(np.median(steps))


def _merged(times_s: Array, values: Array) -> tuple[Array, Array]:
    """Rising, distinct times, each with the mean of its values."""
    distinct, which = np.unique(times_s, return_inverse=True)
    return distinct, np.bincount(which, values) / np.bincount(which)


def _logs(times_s: Array, step_s: float) -> list[Array]:
    """The rows of each log in a file. A clock that jumps far back over times already seen starts
    another log, which must not be blended with the first."""
    rows = np.arange(times_s.size)
    if np.median(np.sign(np.diff(times_s))) < 0:  # Newest first.
        rows = rows[::-1]
    restarts = np.flatnonzero(np.diff(times_s[rows]) < -_SLIGHT_DISORDER_SAMPLES * step_s) + 1
    shuffled = restarts.size > 0.1 * rows.size
    return [rows] if shuffled else np.split(rows, restarts)


def _refuse_coarse_clock(times_s: Array, values: Array, step_s: float) -> None:
    rows_each = np.unique(np.c_[times_s, values], axis=0).shape[0] / np.unique(times_s).size
    if step_s > SHORT_GAP_S and rows_each >= 1.9:
        raise ValueError(
            f"its times are {step_s:g} s apart but each has about {rows_each:.0f} different "
            "values: the times have lost their seconds, or several sources share the file. Use "
            "period_s instead of time_column, or give each source its own file"
        )


def stretches_of(
    times_s: Array, values: Array, max_gap_s: float | None, notes: list[str]
) -> list[tuple[Array, Array]]:
    """Stretches with no long gap, each timed from 0. NaN values are gaps. Adds to `notes`."""
    step_s = _typical_step_s(times_s)
    if max_gap_s is None:
        max_gap_s = max(SHORT_GAP_S, SHORT_GAP_SAMPLES * step_s)
    logs = _logs(times_s, step_s)
    stretches = []
    disordered = repeats = filled = splits = 0
    for rows in logs:
        rows = rows[np.isfinite(values[rows])]
        if not rows.size:
            continue
        _refuse_coarse_clock(times_s[rows], values[rows], step_s)
        times, means = _merged(times_s[rows], values[rows])
        gaps_s = np.diff(times)
        is_gap = gaps_s > 1.5 * step_s
        is_long = is_gap & (gaps_s > max_gap_s * (1 + 1e-9))
        cuts = np.flatnonzero(is_long) + 1
        for part, part_means in zip(np.split(times, cuts), np.split(means, cuts), strict=True):
            stretches.append((part - part[0], part_means))
        disordered += int((np.diff(times_s[rows]) < 0).sum())
        repeats += rows.size - times.size
        filled += int((is_gap & ~is_long).sum())
        splits += cuts.size
    counted = {
        "sorted {} time(s) out of order": disordered,
        "averaged {} repeated time(s)": repeats,
        "filled {} short gap(s)": filled,
        f"split at {{}} gap(s) over {max_gap_s:g} s": splits,
        "split at {} jump(s) back in time": len(logs) - 1,
    }
    notes += [note.format(count) for note, count in counted.items() if count]
    return stretches
