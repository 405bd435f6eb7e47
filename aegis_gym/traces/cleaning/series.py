"""A table of measurements as recordings of one quantity over time."""

import numpy as np
import pandas as pd

from aegis_gym.scenario.trace_sections import (
    MAHIMAHI,
    ChannelTrace,
    PositionTrace,
    RequestTrace,
    Trace,
)
from aegis_gym.support.compiling import Array
from aegis_gym.traces.cleaning.deliveries import read_deliveries, refuse_rising_column
from aegis_gym.traces.cleaning.gaps import RepeatingTimesError, stretches_of
from aegis_gym.traces.cleaning.values import values_in
from aegis_gym.traces.files.unpacking import Part
from aegis_gym.traces.notes import Notes, TooLittleDataError
from aegis_gym.traces.parsing import sources
from aegis_gym.traces.parsing.layout import Wanted
from aegis_gym.traces.parsing.numbers import (
    texts,
    tidy,
)
from aegis_gym.traces.parsing.table import Table, read_table, wanted_times
from aegis_gym.traces.parsing.times import read_times_s
from aegis_gym.traces.replay import Stretches


def _refuse_two_columns_as_one(cells: pd.Series, heading: str) -> None:
    """Whether "3,45" is one number or two must show in the header or in the numbers."""
    if len(cells) < 2 or not all("," in cell for cell in cells):
        return
    before_comma = pd.to_numeric(cells.str.partition(",")[0], errors="coerce")
    if "," in heading or (len(cells) > 4 and (before_comma.diff().iloc[1:] > 0).all()):
        raise ValueError(
            f"line {cells.index[0]}: {cells.iloc[0]!r} may be one number or two columns; set "
            'decimal to "," for one, or column and delimiter for two'
        )


def rows_by_group(rows: Array, groups: Array) -> list[Array]:
    if not groups.any():
        return [rows]
    rows = rows[np.argsort(groups[rows], kind="stable")]
    return np.split(rows, np.flatnonzero(np.diff(groups[rows])) + 1)


def timed_groups(table: Table, times_s: Array | None, notes: Notes) -> list[Array]:
    """The rows of each recording, less those with no time."""
    timed = np.ones(table.groups.size, bool) if times_s is None else np.isfinite(times_s)
    if not timed.all():
        line = table.lines[timed.argmin()]
        notes.add("dropped {} row(s) with no readable time", (~timed).sum(), line)
    return rows_by_group(np.flatnonzero(timed), table.groups)


def _explain_repeats(table: Table, error: RepeatingTimesError) -> ValueError:
    if unused := table.unused_half_of_times:
        return ValueError(f"{error}. We {unused}")
    if label := sources.likely_label(table.layout, table.first_rows, table.times_at):
        return sources.several_sources(label, f"{error}, which the column {label!r} tells apart")
    return ValueError(
        f"in the column {table.time_heading!r}, {error}: the times have lost their seconds or "
        "fractions, or several sources share the file. Use period_s instead of time_column, set "
        "group_by to the column of sources, or set group_by = [] to average them"
    )


def read_series(part: Part, trace: Trace, notes: Notes) -> list[Stretches]:
    def could_be_values(cells: list[str]) -> bool:
        try:
            return bool(
                np.isfinite(values_in(texts(tidy(cells)), "% dB mbps", trace, Notes())).mean() > 0.5
            )
        except ValueError as error:
            return "set unit" in str(error)

    wanted = [Wanted("column", trace.column), *wanted_times(trace)]
    table = read_table(part, wanted, trace, notes, could_be_values, one_source=True)
    cells = table.columns[0].coded()
    if trace.decimal != "," and (trace.column or "1") == "1":
        _refuse_two_columns_as_one(cells, table.headings[0])
    if isinstance(trace, ChannelTrace) and trace.unit == MAHIMAHI:
        return [read_deliveries(cells, trace, notes)]
    if isinstance(trace, ChannelTrace) and trace.column is None:
        refuse_rising_column(cells)
    values = values_in(cells, table.headings[0], trace, notes)
    del cells  # It is large.
    recordings = over_time(table, values, times_in(table, trace, notes), trace, notes)
    return [[(times_s - times_s[0], some) for times_s, some in one] for one in recordings]


def times_in(
    table: Table, trace: Trace | PositionTrace | RequestTrace, notes: Notes
) -> Array | None:
    """None if the rows have no times, but are `period_s` apart."""
    if table.times is not None:
        if unused := table.unused_half_of_times:
            notes.add(unused)
        return read_times_s(table.times, table.time_heading, trace, notes)
    notes.took_unit("times", f"steps of {trace.period_s:g} s", "as the setting period_s says")
    return None


def over_time(
    table: Table, values: Array, times_s: Array | None, trace: Trace | PositionTrace, notes: Notes
) -> list[Stretches]:
    """The stretches of each recording, on the file's own clock."""
    if values.size < 2 or (times_s is not None and np.nanmin(times_s) == np.nanmax(times_s)):
        unused = table.unused_half_of_times if values.size > 1 else ""
        raise TooLittleDataError(
            "has fewer than two different times" + (unused and f". We {unused}")
        )
    recordings, may_repeat = [], trace.group_by is not None
    for rows in timed_groups(table, times_s, notes):
        at = slice(None) if rows.size == values.size else rows  # All of them need no copy.
        own_s = np.arange(rows.size) * (trace.period_s or 0) if times_s is None else times_s[at]
        try:
            recordings.append(stretches_of(own_s, values[at], trace.max_gap_s, may_repeat, notes))
        except RepeatingTimesError as error:
            raise _explain_repeats(table, error) from None
    return recordings
