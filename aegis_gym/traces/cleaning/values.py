"""A column's cells as measurements, with NaN for all that is not one."""

import numpy as np
import pandas as pd

from aegis_gym.scenario.trace_sections import LoadTrace, Log, Trace
from aegis_gym.support.compiling import Array
from aegis_gym.traces.cleaning.units import Unit, refuse_idle_share, scale_of, unit_of_column
from aegis_gym.traces.notes import Notes, TooLittleDataError
from aegis_gym.traces.parsing.numbers import (
    MISSING_MARKS,
    grouped_numbers,
    is_grouped_number,
    measurements,
    texts,
    tidy,
    units_in,
)

_COMMON = 0.2


def _note_dropped(notes: Notes, what: str, cells: pd.Series) -> None:
    if len(cells):
        notes.add(f"dropped {{}} {what} value(s)", len(cells), cells.index[0], cells.iloc[0])


def numbers_in(cells: pd.Series, heading: str, log: Log, large: bool, notes: Notes) -> pd.Series:
    """NaN for all that is no number. Only `large` ones can have a thousands separator."""
    numbers, marks = measurements(cells), texts(tidy(list(log.missing)))
    if large and (readable := cells[numbers.notna() | is_grouped_number(cells)]).size:
        numbers = grouped_numbers(readable.astype(object), log.decimal)
        numbers = numbers.reindex(cells.index).astype(float)
    suspect = ~np.isfinite(numbers) | numbers.isin(measurements(marks).dropna())
    odd = cells[suspect]
    missing = odd.isin(MISSING_MARKS | set(marks)) | np.isfinite(numbers[suspect])
    unread = odd[~missing]
    if len(unread) > max(2, 0.2 * len(cells)) or (len(unread) and suspect.all()):
        raise ValueError(
            f"line {unread.index[0]}: {unread.iloc[0]!r} is not a number, nor are "
            f"{len(unread) - 1} more; check column, or list the mark under missing"
        )
    if suspect.all():
        raise TooLittleDataError(f"the column {heading!r} holds no measurement")
    _note_dropped(notes, "missing", odd[missing])
    _note_dropped(notes, "unreadable", unread)
    return numbers.mask(suspect)


def _rows_by_unit(
    cells: pd.Series, numbers: Array, heading: str, trace: Trace
) -> dict[Unit, Array]:
    measured, own = ~np.isnan(numbers), units_in(cells)
    found = {name: rows & measured for name, rows in own.items() if (rows & measured).any()}
    by_unit = {Unit(name, "as the cells say"): rows for name, rows in found.items()}
    if (bare := measured & ~np.any(list(found.values()), axis=0)).any():
        try:
            unit = unit_of_column(trace, numbers[bare], heading, set(found))
        except ValueError:
            if numbers[bare].any() or not found:
                raise
            unit = next(iter(by_unit))  # A bare 0 is the same in any of the cells' units.
        by_unit[unit] = bare | by_unit.get(unit, False)
    return by_unit


def _note_placeholder(numbers: Array, notes: Notes) -> None:
    """Many logs write one fixed number while nothing is measured. Such a number is far more common
    than any other, and is 0 or -1, or lies far from all the others."""
    counts = pd.Series(numbers).value_counts()
    if len(counts) < 2 or counts.iloc[0] < max(_COMMON * numbers.size, 3 * counts.iloc[1]):
        return
    value, others = counts.index[0], counts.index[1:].to_numpy()
    if value in (0, -1) or (others.size > 2 and np.abs(others - value).min() > np.ptp(others)):
        note = f"took {value:g} as a measurement in {{}} of {{}} rows"
        advice = f"{counts.iloc[0] / numbers.size:.0%}; if it means none, list it under missing"
        notes.add_share(note, counts.iloc[0], numbers.size, advice)


def values_in(cells: pd.Series, heading: str, trace: Trace, notes: Notes) -> Array:
    """In the simulator's units. Each cell is converted from its own unit, if it has one."""
    large = getattr(trace, "quantity", "") == "throughput" or getattr(trace, "unit", "") == "linear"
    numbers = numbers_in(cells, heading, trace, large, notes).to_numpy()
    if isinstance(trace, LoadTrace):
        refuse_idle_share(trace, heading)
    values = np.full(numbers.size, np.nan)
    for unit, rows in _rows_by_unit(cells, numbers, heading, trace).items():
        if (scale := scale_of(trace, unit.name)) is None:
            at = rows.argmax()
            raise ValueError(
                f"line {cells.index[at]}: {cells.iloc[at]!r} has a unit of another quantity; "
                "check column and quantity"
            )
        possible = rows & (numbers >= scale.low) & (numbers <= scale.high)
        values[possible] = scale.convert(numbers[possible])
        notes.took_unit("values", scale.shown, unit.reason)
    assert scale is not None
    impossible = cells[~np.isnan(numbers) & np.isnan(values)]
    if len(impossible) > 0.9 * np.count_nonzero(~np.isnan(numbers)):
        raise ValueError(
            f"line {impossible.index[0]}: {impossible.iloc[0]!r} and nearly all other values are "
            f"outside {scale.low:g} to {scale.high:g}; check column and {scale.setting}"
        )
    _note_dropped(notes, "impossible", impossible)
    if not isinstance(trace, LoadTrace):  # A server may well be idle for most of the time.
        _note_placeholder(numbers[~np.isnan(values)], notes)
    return values
