"""A table with a row for each request, as recordings of arrivals."""

import numpy as np
import pandas as pd

from aegis_gym.scenario.trace_sections import RequestTrace
from aegis_gym.traces.cleaning.series import numbers_in, timed_groups
from aegis_gym.traces.files.unpacking import Part
from aegis_gym.traces.notes import Notes
from aegis_gym.traces.parsing.layout import Wanted
from aegis_gym.traces.parsing.table import read_table
from aegis_gym.traces.parsing.times import read_times_s
from aegis_gym.traces.replay import Recording, Stretches

_SIZES = ("data_column", "cycles_column", "deadline_column")


def read_requests(part: Part, trace: RequestTrace, notes: Notes) -> list[Stretches]:
    """A stretch's values have a column for each size, NaN where the log has none."""
    given = {
        k: Wanted(one, getattr(trace, one)) for k, one in enumerate(_SIZES) if getattr(trace, one)
    }
    wanted = [Wanted("time_column", trace.time_column), *given.values()]
    table = read_table(part, wanted, trace, notes, lambda _: True, one_source=False)
    times_s = read_times_s(table.columns[0], table.headings[0], trace, notes)
    sizes = np.full((times_s.size, len(_SIZES)), np.nan)
    for k, column, heading in zip(given, table.columns[1:], table.headings[1:], strict=True):
        sizes[:, k] = numbers_in(column.cells(), heading, trace, True, notes)
    recordings = []
    for rows in timed_groups(table, times_s, notes):
        notes.add("sorted {} time(s) out of order", (np.diff(times_s[rows]) < 0).sum())
        rows = rows[np.argsort(times_s[rows], kind="stable")]
        gaps_s, limit_s = np.diff(times_s[rows]), trace.max_gap_s
        if limit_s is None and gaps_s.size > 20 and gaps_s.max() > 0.5 * gaps_s.sum():
            raise ValueError(
                f"one silence of {gaps_s.max():g} s is most of the log; set max_gap_s below it to "
                "split the log there, or above it to keep it"
            )
        parts = np.split(
            rows, np.flatnonzero(gaps_s > (np.inf if limit_s is None else limit_s)) + 1
        )
        notes.add("split at {} long silence(s)", len(parts) - 1)
        recordings.append([(times_s[one] - times_s[one[0]], sizes[one]) for one in parts])
    return recordings


def rank_sizes(recordings: list[Recording]) -> None:
    """Replace each size by its rank from 0 to 1 among those of all files; ties share theirs."""
    parts = [sizes for recording in recordings for _, sizes in recording.stretches]
    table = pd.DataFrame(np.concatenate(parts))
    ranks = ((table.rank() - 0.5) / table.count()).to_numpy()
    for sizes, own in zip(parts, np.split(ranks, np.cumsum(list(map(len, parts)))), strict=False):
        sizes[:] = own
