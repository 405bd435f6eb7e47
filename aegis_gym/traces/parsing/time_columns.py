"""Times that a table has split over several columns, such as a date and a time of day."""

import re
from collections.abc import Sequence

from aegis_gym.scenario.trace_sections import Log
from aegis_gym.traces.parsing.blocks import Column, Row
from aegis_gym.traces.parsing.dates import CLOCK
from aegis_gym.traces.parsing.layout import Layout, key_of
from aegis_gym.traces.parsing.numbers import MISSING_MARKS, tidy
from aegis_gym.traces.parsing.sources import other_columns

_MIDNIGHT = r"[ t]00:00:00"
"""A spreadsheet adds it to a date."""
_COMPACT_DATE = r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)"
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"(\d{{4}}[-./]\d\d?[-./]\d\d?|\d\d?[-./]\d\d?[-./]\d{{4}}|\d\d?/\d\d?/\d\d|{_COMPACT_DATE}"
    rf"|(\w+,? )?(\d\d?\.?[ -]{_MONTH}|{_MONTH}\.? \d\d?,?)([ -]\d{{2,4}})?)\.?({_MIDNIGHT})?"
)
_NAMES_A_DATE = re.compile(r"date|datum|day")
_LARGEST_TIME_OF_DAY = 86_400_000
"""In milliseconds. A larger number has a date in it, as a Unix time does."""
_SAMPLE_ROWS = 50


def _joined_cell(parts: Sequence[str]) -> str:
    """A time that lacks a part is no time: its date alone would be read as midnight."""
    if any(part in MISSING_MARKS for part in parts):
        return ""
    return " ".join(parts)


def _plain_dates(piece: str) -> str:
    piece = re.sub(rf"(?<=\d){_MIDNIGHT}(?=\0|$)", "", piece)
    return re.sub(rf"(?<![^\0]){_COMPACT_DATE}(?=\0|$)", r"\1-\2-\3", piece)


def joined_times(columns: Sequence[Column], log: Log) -> Column:
    """One column, with a space between the parts of each time."""
    if len(columns) == 1:
        return columns[0]
    pieces = []
    for own_pieces in zip(*(column.pieces for column in columns), strict=True):
        dates, *others = (tidy(piece.split("\0")) for piece in own_pieces)
        if not log.time_format:
            dates = _plain_dates("\0".join(dates)).split("\0")
        pieces.append("\0".join(map(_joined_cell, zip(dates, *others, strict=True))))
    example = next((cell for piece in pieces for cell in re.findall("[^\0]+", piece[:200])), "")
    if not log.time_format and re.fullmatch(r"[\d.,]+( [\d.,]+)+|[\d-]+ \d+", example):
        raise ValueError(
            f"the columns of time_column give {example!r:.40}, which does not show what each "
            'number is; set time_format, such as "%Y %m %d %H %M %S" or "%Y%m%d %H%M%S"'
        )
    return Column(pieces, columns[0].lines)


def _mostly(cells: Sequence[str], pattern: str | re.Pattern[str]) -> bool:
    given = [cell for cell in cells if cell not in MISSING_MARKS]
    return sum(bool(re.fullmatch(pattern, cell)) for cell in given) > len(given) / 2


def _are_clocks(cells: Sequence[str]) -> bool:
    return _mostly(cells, CLOCK) and _mostly(cells, r".*:.*")


def _have_no_date(cells: Sequence[str]) -> bool:
    numbers = [float(cell) for cell in cells if re.fullmatch(r"\d+(\.\d*)?", cell)]
    if len(numbers) > len(cells) / 2:
        return max(numbers) <= _LARGEST_TIME_OF_DAY and not _mostly(cells, _DATE)
    return _mostly(cells, CLOCK) and not _mostly(cells, _DATE)


def unused_half(layout: Layout, rows: Sequence[Row], times_at: Sequence[int]) -> str:
    """If the times lack a date or a time of day that another column has, a sentence on that."""
    if len(times_at) != 1:
        return ""
    rows = rows[:_SAMPLE_ROWS]
    times = tidy([row[times_at[0]] for row in rows])
    own = layout.name_of(times_at[0])
    for name, cells in other_columns(layout, rows):
        cells = tidy(cells)
        is_date = _mostly(cells, _DATE) or _NAMES_A_DATE.fullmatch(key_of(name))
        if is_date and _have_no_date(times):
            advice = f'time_column = ["{name}", "{own}"] joins the two'
            if not (_are_clocks(times) and _mostly(cells, _DATE)):
                advice = f'if {own!r} starts again on each date, add "{name}" to group_by'
            return f"left the dates in the column {name!r} unused; {advice}"
        if _are_clocks(times) and _mostly(cells, rf"{_DATE.pattern}[ t]\d\d?:.*"):
            return f'left the dates in the column {name!r} unused; set time_column = "{name}"'
        if _mostly(times, _DATE) and _are_clocks(cells):
            return (
                f"left the times of day in the column {name!r} unused; "
                f'time_column = ["{own}", "{name}"] joins the two'
            )
    return ""
