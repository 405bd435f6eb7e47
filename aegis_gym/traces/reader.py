"""Read a trace's files into recordings: channel gains in dB, or utilisation from 0 to 1."""

import glob
import re
from pathlib import Path

import numpy as np
import pandas as pd

from aegis_gym.scenario.limits import MAX_TRACE_BYTES
from aegis_gym.scenario.trace_sections import Trace
from aegis_gym.support.compiling import Array
from aegis_gym.support.text import read_text
from aegis_gym.traces.columns import read_table
from aegis_gym.traces.gaps import stretches_of
from aegis_gym.traces.numbers import MISSING_MARKS, measurements, tidy
from aegis_gym.traces.replay import Recording
from aegis_gym.traces.times import read_times_s
from aegis_gym.traces.units import scale_of

_NOT_DATA = re.compile(r"\.|(licen[cs]e|copying|readme|notice|citation)\b", re.IGNORECASE)


def _paths(pattern: str) -> list[Path]:
    """The files that a name, a folder or a pattern stands for, in a fixed order."""
    literal = Path(pattern).expanduser()
    matches = glob.glob(str(literal), recursive=True)  # noqa: PTH207 (the pattern may be absolute)
    found = [literal] if literal.exists() else list(map(Path, matches))
    if len(found) == 1 and found[0].is_dir():
        found = list(found[0].iterdir())
    if len(found) > 1:
        found = [path for path in found if not _NOT_DATA.match(path.name)]
    files = sorted((path for path in found if path.is_file()), key=Path.as_posix)
    if not files:
        raise ValueError(f"no trace file matches {pattern}")
    return files


def _values(cells: pd.Series, heading: str, trace: Trace, notes: list[str]) -> Array:
    """The measurements, with NaN for all that is not one. Adds to `notes`."""
    numbers, marks = measurements(cells), tidy(pd.Series(trace.missing, dtype=str))
    missing = cells.isin(MISSING_MARKS | set(marks)) | numbers.isin(measurements(marks).dropna())
    unread = cells[numbers.isna() & ~missing]
    if len(unread) > max(2, 0.2 * len(cells)):
        raise ValueError(
            f"line {unread.index[0]}: {unread.iloc[0]!r} is not a number, nor are "
            f"{len(unread) - 1} more; check column, or list the mark under missing"
        )
    numbers = numbers.mask(missing)
    if not numbers.count():
        raise ValueError(f"the column {heading!r} holds no measurement")
    in_percent = bool(cells.str.endswith("%").any())
    scale = scale_of(trace, numbers.dropna().to_numpy(), heading, in_percent)
    possible = numbers.between(scale.low, scale.high)
    impossible = cells[numbers.notna() & ~possible]
    if len(impossible) > 0.9 * numbers.count():
        raise ValueError(
            f"line {impossible.index[0]}: {impossible.iloc[0]!r} and nearly all other values are "
            f"outside {scale.low:g} to {scale.high:g}; check column and {scale.setting}"
        )
    for what, some in (
        ("missing", cells[missing]),
        ("unreadable", unread),
        ("impossible", impossible),
    ):
        if len(some):
            example = f"line {some.index[0]}: {some.iloc[0]!r:.30}"
            notes.append(f"dropped {len(some)} {what} value(s) ({example})")
    return (numbers.where(possible).to_numpy() - scale.zero) / scale.unit


def _refuse_two_columns_as_one(cells: pd.Series, heading: str) -> None:
    """Whether "3,45" is one number or two must show in the header or in the numbers."""
    if len(cells) < 2 or not cells.str.contains(",").all():
        return
    before_comma = pd.to_numeric(cells.str.partition(",")[0], errors="coerce")
    if "," in heading or (len(cells) > 4 and (before_comma.diff().iloc[1:] > 0).all()):
        raise ValueError(
            f"line {cells.index[0]}: {cells.iloc[0]!r} may be one number or two columns; set "
            'decimal to "," for one, or column and delimiter for two'
        )


def _read(path: Path, trace: Trace) -> Recording:
    names = [trace.column] if trace.time_column is None else [trace.column, trace.time_column]
    table = read_table(read_text(path, MAX_TRACE_BYTES, trace.encoding), names, trace.delimiter)
    notes = table.notes
    if trace.decimal != "," and (trace.column or "1") == "1":
        _refuse_two_columns_as_one(table.columns[0], table.headings[0])
    values = _values(table.columns[0], table.headings[0], trace, notes)
    if trace.period_s is not None:
        times_s = np.arange(values.size) * trace.period_s
    else:
        times_s = read_times_s(table.columns[1], table.headings[1], trace, notes)
    timed = np.isfinite(times_s)
    if not timed.all():
        notes.append(f"dropped {(~timed).sum()} row(s) with no readable time")
    stretches = stretches_of(times_s[timed], values[timed], trace.max_gap_s, notes)
    return Recording(path.name, stretches, notes)


def read_recordings(trace: Trace) -> list[Recording]:
    recordings = []
    for path in dict.fromkeys(path for pattern in trace.files for path in _paths(pattern)):
        try:
            recordings.append(_read(path, trace))
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
    return recordings
