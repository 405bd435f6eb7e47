"""Read a column of times as seconds. Only their differences matter."""

import re
import warnings

import numpy as np
import pandas as pd

from aegis_gym.scenario.trace_sections import Log, RequestTrace
from aegis_gym.support.compiling import Array
from aegis_gym.traces.notes import Notes
from aegis_gym.traces.parsing.blocks import Column
from aegis_gym.traces.parsing.numbers import MISSING_MARKS, are_numbers, grouped_numbers
from aegis_gym.traces.parsing.zones import without_zone_names

_SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_UNIT_WORDS = {
    "ns": "ns|nanos|nanoseconds",
    "us": "us|micros|microseconds",
    "ms": "ms|msec|millis|milliseconds",
    "s": "s|sec|secs|seconds",
    "min": "min|minutes",
    "h": "h|hours",
}
_EPOCH_S = (6e8, 4.2e9)
"""Numbers in this range, times a power of 1,000, are Unix times from 1989 to 2103."""
_CLOCK = (
    r"(?P<hour>\d{1,2})[:._-](?P<minute>\d\d)(?:[:._-](?P<second>\d\d)(?:[.,:](?P<part>\d+))?)?"
    r"\s*(?P<half>[ap])?(?:\.?m\.?)?\s*(?:z|utc|gmt)?\s*"
    r"(?:(?P<sign>[-+])(?P<zone_h>\d\d):?(?P<zone_min>\d\d)?)?"
)
_DATE = r"(?P<a>\d{1,4})[-./](?P<b>\d{1,2})[-./](?P<c>\d{1,4})\.?"
_DATE_AND_CLOCK = rf"^{_DATE}(?:[ t_,-]+{_CLOCK})?$"
_COMPACT = r"^((?:19|20)\d\d)([01]\d)([0-3]\d)[t_ -]?([0-2]\d)([0-5]\d)([0-5]\d)?(z?|[.,]\d+z?)$"
_ISO = r"\d{4}-\d\d-\d\d[ t][0-2]\d:\d\d:\d\d(\.\d{1,9})?(z|[-+]\d\d:\d\d)?"
_PLAIN_ISO = r"[\d-]{10}[ T][\d:]{8}(\.\d{1,6})?"
_SAMPLE = 2000


def _mostly(flags: pd.Series) -> bool:
    return bool(flags.mean() > 0.5)


def _some(cells: pd.Series) -> pd.Series:
    """Enough to tell their form."""
    return cells.iloc[:: 1 + len(cells) // _SAMPLE]


def _since_first(moments: pd.Series) -> pd.Series:
    return (moments - moments.min()).dt.total_seconds()


def _time_unit(numbers: pd.Series, heading: str, regular: bool, notes: Notes) -> str:
    for unit in ("s", "ms", "us", "ns"):
        if _EPOCH_S[0] <= numbers.median() * _SECONDS[unit] <= _EPOCH_S[1]:
            return unit
    words = re.sub("(?<=[a-z])(?=[A-Z])", " ", heading).lower()
    for unit, spellings in _UNIT_WORDS.items():
        if re.search(rf"(?<![a-z])({spellings})\W*$", words):
            return unit
    step = np.median(np.diff(np.unique(numbers.dropna()))) if numbers.nunique() > 1 else 1.0
    spreadsheet_days = 20_000 < numbers.min() < 70_000 and step <= 1
    if regular and 0.01 <= step <= 10 and not spreadsheet_days:
        notes.add("took the times as seconds (time_unit sets another unit)")
        return "s"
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
    regular = not isinstance(trace, RequestTrace)  # Requests' gaps say nothing of the unit.
    unit = trace.time_unit or _time_unit(numbers, heading, regular, notes)
    numbers = _evenly_rounded(numbers)
    # Rounding to microseconds removes the float error of an epoch with a fraction.
    seconds = (numbers - numbers.min()) * _SECONDS[unit]
    return seconds.round(2 if unit == "d" else 6)


def _clock_s(parts: pd.DataFrame) -> pd.Series:
    """Seconds since midnight UTC, or NaN for a time that no clock shows."""
    hour, minute, second, zone_h, zone_min = (
        pd.to_numeric(parts[name]).fillna(0)
        for name in ("hour", "minute", "second", "zone_h", "zone_min")
    )
    possible = (hour <= 24) & (minute < 60) & (second <= 60)
    hour = hour.where(parts["half"].isna(), hour % 12 + 12 * (parts["half"] == "p"))
    part = pd.to_numeric("0." + parts["part"].fillna("0"))
    zone_s = np.where(parts["sign"] == "-", -1, 1) * (3600 * zone_h + 60 * zone_min)
    return (3600 * hour + 60 * minute + second + part - zone_s).where(possible)


def _from_dates(cells: pd.Series, parts: pd.DataFrame, day_first: bool | None) -> pd.Series:
    """Try each order of year, month and day that could apply; those that fit must agree."""
    if _mostly(parts["a"].str.len() == 4):
        orders = ["abc"]
    elif day_first is not None:
        orders = ["cba" if day_first else "cab"]
    else:
        orders = ["cba", "cab"] + ["abc"] * (not _mostly(parts["c"].str.len() == 4))
    readings = []
    for order in orders:
        year, month, day = (pd.to_numeric(parts[name]) for name in order)
        fields = {"year": year + 2000 * (year < 100), "month": month, "day": day}
        dates = pd.to_datetime(pd.DataFrame(fields), errors="coerce")
        readings.append(_since_first(dates) + _clock_s(parts))
    most = max(reading.count() for reading in readings)
    first, *others = (reading for reading in readings if reading.count() == most)
    for other in others:
        if not np.allclose(first.diff(), other.diff(), equal_nan=True):
            raise ValueError(
                f"line {cells.index[0]}: in dates such as {cells.iloc[0]!r} day and month "
                "cannot be told apart; set day_first to true or false, or give time_format"
            )
    return first


def _from_clocks(cells: pd.Series, parts: pd.DataFrame) -> pd.Series:
    if _mostly(parts["second"].isna() & parts["half"].isna()):
        raise ValueError(
            f"line {cells.index[0]}: {cells.iloc[0]!r} may be hours and minutes or minutes and "
            'seconds; set time_format to "%H:%M" or "%M:%S"'
        )
    seconds = _clock_s(parts[parts["hour"].notna()]).dropna()
    return pd.Series(np.unwrap(seconds, period=86400), seconds.index)  # Across midnight.


def _by_pandas(cells: pd.Series, time_format: str) -> pd.Series:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        moments = pd.to_datetime(cells.str.upper(), format=time_format, errors="coerce", utc=True)
    return _since_first(moments)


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


def _seconds(cells: pd.Series, heading: str, trace: Log, notes: Notes) -> pd.Series:
    if trace.time_format and "%Z" not in trace.time_format:
        return _by_pandas(cells, trace.time_format)
    if _mostly(_some(cells).str.fullmatch(_ISO)) and (seconds := _from_iso(cells)) is not None:
        return seconds
    cells, summer_s = without_zone_names(cells, _some(cells))
    if trace.time_format:
        return _by_pandas(cells, " ".join(trace.time_format.replace("%Z", "").split())) - summer_s
    return _by_form(cells, heading, trace, notes) - summer_s


def _by_form(cells: pd.Series, heading: str, trace: Log, notes: Notes) -> pd.Series:
    if not trace.time_unit and _mostly(_some(cells).str.match(_COMPACT)):
        cells = cells.str.replace(_COMPACT, r"\1-\2-\3 \4:\5:\6\7", regex=True).str.rstrip(":z")
    if _mostly(_some(cells).str.match(_DATE_AND_CLOCK)):
        return _from_dates(cells, cells.str.extract(_DATE_AND_CLOCK), trace.day_first)
    if _mostly(are_numbers(_some(cells))):
        return _from_numbers(cells, heading, trace, notes)
    if _mostly(_some(cells).str.fullmatch(_CLOCK)):
        return _from_clocks(cells, cells.str.extract(f"^{_CLOCK}$"))
    named_month = cells.str.contains("jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec")
    return _by_pandas(cells[named_month], "mixed")


def read_times_s(column: Column, heading: str, trace: Log, notes: Notes) -> Array:
    """Seconds for each cell; NaN where there is no time."""
    if not trace.time_format and (plain := _from_plain_iso(column)) is not None:
        return plain
    cells = column.cells()
    marked = np.fromiter(map(MISSING_MARKS.__contains__, cells.to_numpy()), bool, len(cells))
    given = cells[~marked] if marked.any() else cells
    if given.empty:
        raise ValueError(f"the column {heading!r} holds no times; use period_s instead")
    seconds = _seconds(given, heading, trace, notes).reindex(given.index).astype(float)
    unread = given[~np.isfinite(seconds)]
    if len(unread) > max(2, 0.05 * len(given)) or len(unread) == len(given):
        raise ValueError(
            f"line {unread.index[0]}: {unread.iloc[0]!r} cannot be read as a time, nor can "
            f'{len(unread) - 1} more; set time_format, such as "%d/%m/%Y %H:%M:%S", or day_first'
        )
    return seconds.reindex(cells.index).to_numpy()
