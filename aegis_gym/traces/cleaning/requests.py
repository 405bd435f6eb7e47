"""A log of requests as recordings of arrivals. A row is one request, or an interval's count."""

import numpy as np
import pandas as pd

from aegis_gym.scenario.trace_sections import RequestTrace
from aegis_gym.support.compiling import Array
from aegis_gym.traces.cleaning.series import timed_groups, times_in
from aegis_gym.traces.cleaning.values import numbers_in
from aegis_gym.traces.files.unpacking import Part
from aegis_gym.traces.notes import Notes, TooLittleDataError
from aegis_gym.traces.parsing.layout import Wanted
from aegis_gym.traces.parsing.sources import numeric_columns
from aegis_gym.traces.parsing.table import Table, read_table, wanted_times
from aegis_gym.traces.replay import SIZES, Recording, Stretches

_VALUE_COLUMNS = ("data_column", "cycles_column", "deadline_column", "count_column")
_MAX_COUNT = 1e12
_ENOUGH_TIMES = 8
"""So many different times share a divisor only if the clock has that step."""


def _resolution_s(times_s: Array) -> float:
    """The step of the log's clock, where the rising times show it; otherwise 0."""
    steps_us = np.rint(1e6 * np.diff(times_s)).astype(np.int64)
    distinct, repeats = np.count_nonzero(steps_us) + 1, not steps_us.all()
    common_us = int(np.gcd.reduce(steps_us))
    if distinct >= _ENOUGH_TIMES or (repeats and common_us % 60_000_000 == 0):
        return common_us / 1e6
    return 1.0 if repeats and common_us % 1_000_000 == 0 else 0.0


def _check_spacing(table: Table, times_s: Array, notes: Notes) -> bool:
    """Whether the rows are evenly spaced. They are then more likely counts than requests."""
    steps_s = np.diff(times_s)
    usual_s = np.median(steps_s) if steps_s.size > 2 else 0.0
    if not usual_s or np.mean(np.abs(steps_s - usual_s) <= 0.02 * usual_s) < 0.8:
        return False
    doubt = f"its rows are evenly spaced, {usual_s:g} s apart, so they may be counts"
    if columns := numeric_columns(table.layout, table.first_rows):
        raise ValueError(
            f'{doubt}. Set count_column, such as "{columns[0]}"; if each row is one request at '
            "its exact time, set period_s = 0"
        )
    notes.add(f"{doubt}, but it has no column for count_column; took each row as one request")
    return True


def _interval_s(times_s: Array, notes: Notes) -> float:
    """The interval that each count covers."""
    steps_s = np.diff(times_s)
    if not steps_s.any():
        raise TooLittleDataError(
            "has fewer than two different times; set period_s to a count's interval"
        )
    interval_s = float(np.quantile(steps_s[steps_s > 0], 0.5, method="lower"))
    shortest_s = steps_s[steps_s > 0].min()
    if shortest_s < 0.5 * interval_s * (1 + 1e-9):
        raise ValueError(
            f"its rows are {interval_s:g} s apart as a rule, but some only {shortest_s:g} s; set "
            "period_s to the interval that each count covers"
        )
    notes.add("added up the counts of {} repeated time(s)", (steps_s == 0).sum())
    absent = np.maximum(np.rint(steps_s / interval_s) - 1, 0).sum()
    notes.add("took {} interval(s) with no row as having no request", absent)
    return interval_s


def _checked_counts(counts: Array, table: Table) -> Array:
    if (wrong := (counts < 0) | (counts > _MAX_COUNT) | (counts % 1 > 0)).any():
        raise ValueError(
            f"line {table.lines[wrong.argmax()]}: {counts[wrong][0]:g} is no count of "
            f"requests; count_column needs whole numbers from 0 to {_MAX_COUNT:g}"
        )
    return np.nan_to_num(counts)


def _stretches(times_s: Array, values: Array, limit_s: float | None, notes: Notes) -> Stretches:
    gaps_s = np.diff(times_s)
    if limit_s is None and gaps_s.size > 20 and gaps_s.max() > 0.5 * gaps_s.sum():
        raise ValueError(
            f"one silence of {gaps_s.max():g} s is most of the log; set max_gap_s below it to "
            "split the log there, or above it to keep it"
        )
    cuts = np.flatnonzero(gaps_s > (np.inf if limit_s is None else limit_s)) + 1
    notes.add("split at {} long silence(s)", cuts.size)
    parts = zip(np.split(times_s, cuts), np.split(values, cuts), strict=True)
    return [(part_s - part_s[0], own) for part_s, own in parts]


def read_requests(name: str, part: Part, trace: RequestTrace, notes: Notes) -> list[Recording]:
    """A stretch's values have a column for each size, NaN where the log has none."""
    given = {k: one for k, one in enumerate(_VALUE_COLUMNS) if getattr(trace, one)}
    wanted = wanted_times(trace)
    wanted += [Wanted(setting, getattr(trace, setting)) for setting in given.values()]
    table = read_table(part, wanted, trace, notes, lambda _: True, one_source=False)
    all_times_s = times_in(table, trace, notes)
    has_counts = trace.count_column is not None
    values = np.full((table.groups.size, SIZES + has_counts), np.nan)
    for k, column, heading in zip(given, table.columns, table.headings, strict=True):
        values[:, k] = numbers_in(column.cells(), heading, trace, True, notes)
    if has_counts:
        values[:, SIZES] = _checked_counts(values[:, SIZES], table)
    recordings = []
    for rows in timed_groups(table, all_times_s, notes):
        if all_times_s is None:
            times_s = np.arange(rows.size) * (trace.period_s or 0)
        else:
            notes.add("sorted {} time(s) out of order", (np.diff(all_times_s[rows]) < 0).sum())
            rows = rows[np.argsort(all_times_s[rows], kind="stable")]
            times_s = all_times_s[rows]
        if trace.period_s is not None:
            resolution_s = trace.period_s
        elif has_counts:
            resolution_s = _interval_s(times_s, notes)
        else:
            resolution_s = 0.0 if _check_spacing(table, times_s, notes) else _resolution_s(times_s)
        stretches = _stretches(times_s, values[rows], trace.max_gap_s, notes)
        recordings.append(Recording(name, stretches, Notes(), resolution_s, has_counts))
    return recordings


def rank_sizes(recordings: list[Recording]) -> None:
    """Replace each size by its rank from 0 to 1 among those of all files; ties share theirs."""
    parts = [values[:, :SIZES] for recording in recordings for _, values in recording.stretches]
    table = pd.DataFrame(np.concatenate(parts))
    ranks = ((table.rank() - 0.5) / table.count()).to_numpy()
    for sizes, own in zip(parts, np.split(ranks, np.cumsum(list(map(len, parts)))), strict=False):
        sizes[:] = own
