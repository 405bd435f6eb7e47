"""Read dates and times of day as seconds.

Cells that differ only in their digits have one shape. A pattern is matched once for each shape, and
NumPy then reads the digits of all cells of that shape.
"""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from aegis_gym.support.compiling import Array

CLOCK = (
    r"(?P<hour>\d{1,2})[:._-](?P<minute>\d\d)(?:[:._-](?P<second>\d\d)(?:[.,:](?P<part>\d+))?)?"
    r"\s*(?P<half>[ap])?(?:\.?m\.?)?\s*(?:z|utc|gmt)?\s*"
    r"(?:(?P<sign>[-+])(?P<zone_h>\d\d):?(?P<zone_min>\d\d)?)?"
)
_DATE = r"(?P<a>\d{1,4})[-./](?P<b>\d{1,2})[-./](?P<c>\d{1,4})\.?"
DATE_AND_CLOCK = rf"^{_DATE}(?:[ t_,-]+{CLOCK})?$"
_CELLS_AT_A_TIME = 100_000
_DIGITS_AS_ZERO = bytes.maketrans(b"123456789", b"0" * 9)
_MAX_DIGITS = 15
_FIELD = 10_000
"""The base in which a date's three numbers are packed into one."""


@dataclass
class _Parsed:
    date: Array
    """For each cell, its date's three numbers in the order written; -1 if it does not match."""
    clock_s: Array
    """Seconds since midnight UTC, or NaN for a time that no clock shows."""
    year_first: int = 0
    year_last: int = 0
    """How many cells have four digits in the first number of the date, and in the last."""
    only_minutes: int = 0
    """How many have neither seconds nor AM or PM."""


class _Shape:
    """The cells of one shape. `starts` are their places in `digits`."""

    def __init__(self, match: re.Match[str], digits: Array, starts: Array) -> None:
        self._match, self._digits, self._starts = match, digits, starts

    def text(self, group: str) -> str:
        return (self._match.groupdict().get(group) or "")[:_MAX_DIGITS]

    def number(self, group: str) -> Array:
        """0 if the shape lacks the group."""
        total = np.zeros(self._starts.size, np.int64)
        for place in range(len(self.text(group))):
            total = 10 * total + self._digits[self._starts + self._match.start(group) + place]
        return total

    def clock_s(self) -> Array:
        hour, minute, second = map(self.number, ("hour", "minute", "second"))
        possible = (hour <= 24) & (minute < 60) & (second <= 60)
        if half := self.text("half"):
            hour = hour % 12 + (12 if half == "p" else 0)
        fraction = self.number("part") / 10 ** len(self.text("part"))
        zone_s = 3600 * self.number("zone_h") + 60 * self.number("zone_min")
        zone_s = -zone_s if self.text("sign") == "-" else zone_s
        return np.where(possible, 3600 * hour + 60 * minute + second + fraction - zone_s, np.nan)


def _parse(cells: pd.Series, pattern: str) -> _Parsed:
    parsed = _Parsed(np.full(len(cells), -1), np.full(len(cells), np.nan))
    for first in range(0, len(cells), _CELLS_AT_A_TIME):
        text = "\0".join(cells.iloc[first : first + _CELLS_AT_A_TIME].tolist())
        data = text.encode("ascii", "replace")
        signs = np.frombuffer(data, np.uint8)
        starts, digits = np.append(0, np.flatnonzero(signs == 0) + 1), signs - ord("0")
        codes, shapes = pd.factorize(np.array(data.translate(_DIGITS_AS_ZERO).split(b"\0"), object))
        for code, written in enumerate(shapes):
            if not (match := re.fullmatch(pattern, written.decode())):
                continue
            rows = np.flatnonzero(codes == code)
            shape = _Shape(match, digits, starts[rows])
            a, b, c = map(shape.number, "abc")
            parsed.date[first + rows] = (a * _FIELD + b) * _FIELD + c
            parsed.clock_s[first + rows] = shape.clock_s()
            parsed.year_first += rows.size if len(shape.text("a")) == 4 else 0
            parsed.year_last += rows.size if len(shape.text("c")) == 4 else 0
            parsed.only_minutes += 0 if shape.text("second") or shape.text("half") else rows.size
    return parsed


def since_first(moments: pd.Series) -> pd.Series:
    return (moments - moments.min()).dt.total_seconds()


def from_dates(cells: pd.Series, day_first: bool | None) -> pd.Series:
    """Try each order of year, month and day that could apply; those that fit must agree."""
    parsed = _parse(cells, DATE_AND_CLOCK)
    if parsed.year_first > len(cells) / 2:
        orders = ["abc"]
    elif day_first is not None:
        orders = ["cba" if day_first else "cab"]
    else:
        orders = ["cba", "cab"] if parsed.year_last > len(cells) / 2 else ["cba", "cab", "abc"]
    codes, dates = pd.factorize(parsed.date)
    numbers = {"a": dates // _FIELD**2, "b": dates // _FIELD % _FIELD, "c": dates % _FIELD}
    readings = []
    for order in orders:
        year, month, day = (numbers[name] for name in order)
        fields = {"year": np.where(year < 100, year + 2000, year), "month": month, "day": day}
        days = pd.to_datetime(pd.DataFrame(fields), errors="coerce").where(dates >= 0)
        readings.append(since_first(days).to_numpy()[codes] + parsed.clock_s)
    counts = [np.count_nonzero(~np.isnan(reading)) for reading in readings]
    best, *others = (one for one, n in zip(readings, counts, strict=True) if n == max(counts))
    for other in others:
        if not np.allclose(np.diff(best), np.diff(other), equal_nan=True):
            raise ValueError(
                f"line {cells.index[0]}: in dates such as {cells.iloc[0]!r} day and month "
                "cannot be told apart; set day_first to true or false, or give time_format"
            )
    return pd.Series(best, cells.index, copy=False)


def from_clocks(cells: pd.Series) -> pd.Series:
    parsed = _parse(cells, CLOCK)
    if parsed.only_minutes > len(cells) / 2:
        raise ValueError(
            f"line {cells.index[0]}: {cells.iloc[0]!r} may be hours and minutes or minutes and "
            'seconds; set time_format to "%H:%M" or "%M:%S"'
        )
    seconds = pd.Series(parsed.clock_s, cells.index).dropna()
    return pd.Series(np.unwrap(seconds, period=86400), seconds.index)  # Across midnight.
