"""Read a column of times as seconds. Only their differences matter."""

import re
import warnings

import numpy as np
import pandas as pd

from aegis_gym.scenario.trace_sections import Log, RequestTrace
from aegis_gym.support.compiling import Array
from aegis_gym.traces.notes import Notes, TooLittleDataError
from aegis_gym.traces.parsing.blocks import Column
from aegis_gym.traces.parsing.dates import (
    CLOCK,
    DATE_AND_CLOCK,
    from_clocks,
    from_dates,
    since_first,
)
from aegis_gym.traces.parsing.layout import unit_in
from aegis_gym.traces.parsing.numbers import MISSING_MARKS, are_numbers, grouped_numbers
from aegis_gym.traces.parsing.zones import without_zone_names

_SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_UNIT_WORDS = {
    "ns": "ns|nanos|nanoseconds",
    "us": "us|[\u00b5\u03bc]s|usecs?|micros|microseconds",
    "ms": "ms|msec|millis|milliseconds",
    "s": "s|sec|secs|seconds",
    "min": "min|minutes",
    "h": "h|hours",
}
_EPOCH_S = (6e8, 4.2e9)
"""Numbers in this range, times a power of 1,000, are Unix times from 1989 to 2103."""
_COMPACT = r"^((?:19|20)\d\d)([01]\d)([0-3]\d)[t_ -]?([0-2]\d)([0-5]\d)([0-5]\d)?(z?|[.,]\d+z?)$"
_ISO = r"\d{4}-\d\d-\d\d[ t][0-2]\d:\d\d:\d\d(\.\d{1,9})?(z|[-+]\d\d:\d\d)?"
_PLAIN_ISO = r"[\d-]{10}[ T][\d:]{8}(\.\d{1,6})?"
_SAMPLE = 2000
_AS_DATES = "dates or times of day", "as the cells show"


def _mostly(flags: pd.Series) -> bool:
    return bool(flags.mean() > 0.5)


def _some(cells: pd.Series) -> pd.Series:
    """Enough to tell their form."""
    return cells.iloc[:: 1 + len(cells) // _SAMPLE]


def _unit_in_heading(heading: str) -> str | None:
    return unit_in(heading, _UNIT_WORDS, r"\W*$|[\W_]+(since|elapsed)(?![a-z])")


def _unix_unit(numbers: pd.Series) -> str | None:
    middle = numbers.median()
    units = ("s", "ms", "us", "ns")
    return next(
        (one for one in units if _EPOCH_S[0] <= middle * _SECONDS[one] <= _EPOCH_S[1]), None
    )


def _time_unit(numbers: pd.Series, heading: str, trace: Log, notes: Notes) -> tuple[str, str]:
    """The unit, and the reason for it."""
    if trace.time_unit:
        return trace.time_unit, "as the setting time_unit says"
    as_unix = _unix_unit(numbers)
    if unit := _unit_in_heading(heading):
        if as_unix not in (None, unit):
            notes.add(
                f"took the times in {unit}, as the heading says, though they could be Unix times "
                f"in {as_unix} (time_unit sets another unit)"
            )
        return unit, "as the heading says"
    if as_unix:
        return as_unix, "since they have the size of Unix times"
    step = np.median(np.diff(np.unique(numbers.dropna()))) if numbers.nunique() > 1 else 1.0
    spreadsheet_days = 20_000 < numbers.min() < 70_000 and step <= 1
    regular = not isinstance(trace, RequestTrace)  # Requests' gaps say nothing of the unit.
    if regular and 0.01 <= step <= 10 and not spreadsheet_days:
        notes.add("took the times as seconds (time_unit sets another unit)")
        return "s", "since they are 0.01 to 10 apart"
    raise ValueError(
        f"the times are plain numbers about {step:g} apart, which does not show their unit; "
        'set time_unit, such as "s", "ms" or, for a spreadsheet\'s days, "d"'
    )


def _evenly_rounded(numbers: pd.Series) -> pd.Series:
    """C++ prints six significant digits, so later times lose decimals that the first still has,
    and would fall just short of their slots. Give all of them as many as the last."""
    some = _some(numbers)
    if numbers.max() < 1 or any(float(f"{one:g}") != one for one in some):
        return numbers
    return numbers.round(max(2, 5 - int(np.log10(numbers.max()))))


def _from_numbers(cells: pd.Series, heading: str, trace: Log, notes: Notes) -> pd.Series:
    numbers = grouped_numbers(cells[are_numbers(cells)], trace.decimal).dropna()
    if _mostly(_some(cells).str.contains("e+", regex=False)) and _mostly(numbers.duplicated()):
        raise ValueError(
            f"times such as {cells.iloc[0]!r} have lost their last digits, as spreadsheets do to "
            "long numbers; export them in full, or use period_s"
        )
    unit, reason = _time_unit(numbers, heading, trace, notes)
    notes.took_unit("times", unit, reason)
    numbers = _evenly_rounded(numbers)
    # Rounding to microseconds removes the float error of an epoch with a fraction.
    seconds = (numbers - numbers.min()) * _SECONDS[unit]
    return seconds.round(2 if unit == "d" else 6)


def _by_pandas(cells: pd.Series, time_format: str) -> pd.Series:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        moments = pd.to_datetime(cells.str.upper(), format=time_format, errors="coerce", utc=True)
    return since_first(moments)


def _from_plain_iso(column: Column) -> Array | None:
    """NumPy reads times of one length with no zone where they lie. None if any is otherwise."""
    moments = []
    for piece in column.pieces:
        size, data = len(first := piece[:40].partition("\0")[0]) + 1, f"{piece}\0".encode()
        aligned = data[size - 1 :: size] == b"\0" * data.count(0)
        if not (aligned and re.fullmatch(_PLAIN_ISO, first)):
            return None
        try:
            with warnings.catch_warnings(action="error"):  # It warns of a zone.
                moments.append(np.frombuffer(data, f"S{size}").astype("datetime64[us]"))
        except (ValueError, Warning):
            return None
    whole = np.concatenate(moments)
    return None if np.isnat(whole).any() else (whole - whole.min()).view(np.int64) / 1e6


def _from_iso(cells: pd.Series) -> pd.Series | None:
    """The commonest form, which pandas reads quickly; None if any time has another."""
    seconds, origin = np.empty(len(cells)), None
    for start in range(0, len(cells), 200_000):
        some = cells.iloc[start : start + 200_000]
        upper = pd.Index("\0".join(some.tolist()).upper().split("\0"), object)
        moments = pd.to_datetime(upper, format="ISO8601", errors="coerce", utc=True)
        odd = moments.isna() | (np.fromiter(map(len, some.to_numpy()), int, len(some)) < 19)
        if some[odd].str.match(r"\d{4}\D\d+\D\d+\D+\d+\D\d").any() or odd.all():
            return None
        origin = origin or moments[~odd][0]
        seconds[start : start + len(some)] = np.where(
            odd, np.nan, (moments - origin).total_seconds()
        )
    return pd.Series(seconds - np.nanmin(seconds), cells.index)


def _by_format_of_dates(cells: pd.Series, time_format: str) -> pd.Series | None:
    """The quick way for a format such as "%d/%m/%Y %H:%M:%S"; None for any other."""
    found = re.fullmatch(r"%([dm])[-./]%(?!\1)[dm][-./]%Y %H:%M(:%S(\.%f)?)?", time_format)
    if found is None or _by_pandas(_some(cells), time_format).isna().any():
        return None
    return from_dates(cells, day_first=found[1] == "d")


def _seconds(cells: pd.Series, heading: str, trace: Log, notes: Notes) -> pd.Series:
    if trace.time_format and "%Z" not in trace.time_format:
        if (seconds := _by_format_of_dates(cells, trace.time_format)) is not None:
            return seconds
        return _by_pandas(cells, trace.time_format)
    if _mostly(_some(cells).str.fullmatch(_ISO)) and (seconds := _from_iso(cells)) is not None:
        return seconds
    cells, summer_s = without_zone_names(cells, _some(cells))
    if trace.time_format:
        return _by_pandas(cells, " ".join(trace.time_format.replace("%Z", "").split())) - summer_s
    return _by_form(cells, heading, trace, notes) - summer_s


def _by_form(cells: pd.Series, heading: str, trace: Log, notes: Notes) -> pd.Series:
    has_unit = trace.time_unit or _unit_in_heading(heading) in ("ms", "us", "ns")
    if not has_unit and _mostly(_some(cells).str.match(_COMPACT)):
        cells = cells.str.replace(_COMPACT, r"\1-\2-\3 \4:\5:\6\7", regex=True).str.rstrip(":z")
    if _mostly(_some(cells).str.match(DATE_AND_CLOCK)):
        return from_dates(cells, trace.day_first)
    if _mostly(are_numbers(_some(cells))):
        return _from_numbers(cells, heading, trace, notes)
    if _mostly(_some(cells).str.fullmatch(CLOCK)):
        return from_clocks(cells)
    named_month = cells.str.contains("jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec")
    return _by_pandas(cells[named_month], "mixed")


def read_times_s(column: Column, heading: str, trace: Log, notes: Notes) -> Array:
    """Seconds for each cell; NaN where there is no time."""
    if not trace.time_format and (plain := _from_plain_iso(column)) is not None:
        notes.took_unit("times", *_AS_DATES)
        return plain
    cells = column.cells()
    marked = np.fromiter(map(MISSING_MARKS.__contains__, cells.to_numpy()), bool, len(cells))
    given = cells[~marked] if marked.any() else cells
    if given.empty:
        raise TooLittleDataError(f"the column {heading!r} holds no times; use period_s instead")
    seconds = _seconds(given, heading, trace, notes).reindex(given.index).astype(float)
    if not any(unit.startswith("times") for unit in notes.units):
        notes.took_unit("times", *_AS_DATES)
    unread = given[~np.isfinite(seconds)]
    if len(unread) > max(2, 0.05 * len(given)) or len(unread) == len(given):
        raise ValueError(
            f"line {unread.index[0]}: {unread.iloc[0]!r} cannot be read as a time, nor can "
            f'{len(unread) - 1} more; set time_format, such as "%d/%m/%Y %H:%M:%S", or day_first'
        )
    return seconds.reindex(cells.index).to_numpy()
