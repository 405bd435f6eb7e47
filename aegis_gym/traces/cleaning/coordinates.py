"""A table's cells as places, in degrees or in metres."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from aegis_gym.scenario.trace_sections import DEGREES, METRES_IN, Centre, Coordinates
from aegis_gym.support.compiling import Array
from aegis_gym.traces import geometry
from aegis_gym.traces.cleaning.units import Unit, length_unit
from aegis_gym.traces.cleaning.values import numbers_in
from aegis_gym.traces.notes import Notes, TooLittleDataError
from aegis_gym.traces.parsing import coordinates
from aegis_gym.traces.parsing.layout import key_of
from aegis_gym.traces.parsing.numbers import MISSING_MARKS, texts, tidy
from aegis_gym.traces.parsing.sources import other_columns
from aegis_gym.traces.parsing.table import Table

_NAMES_LATITUDE = re.compile(r"(gps|pos(ition)?|vehicle|site)?(lat|latitude|y)(deg(rees)?)?")
_NAMES_LONGITUDE = re.compile(
    r"(gps|pos(ition)?|vehicle|site)?(lon|lng|long|longitude|x)(deg(rees)?)?"
)
_FAR_FROM_ZERO_M = 1e5
_SAME_REGION_M = 1e6
_ANOTHER_TOWN_M = 2e4


class Places(NamedTuple):
    values: Array
    """In degrees or in metres, with NaN for all that is no place."""
    unit: str
    """That of the file."""


def refuse_swapped_headings(east: str, north: str) -> None:
    if _NAMES_LATITUDE.fullmatch(key_of(east)) and _NAMES_LONGITUDE.fullmatch(key_of(north)):
        raise ValueError(
            f"latitude_column = {north!r} and longitude_column = {east!r} seem to be swapped"
        )


def unit_of_places(log: Coordinates, headings: list[str], notes: Notes) -> Unit:
    if log.in_degrees:
        return Unit(DEGREES, "as the settings or the format say")
    return length_unit(log.unit, headings, notes)


def _refuse_impossible_degrees(middle: complex) -> None:
    if abs(middle.imag) <= 90 and abs(middle.real) <= 360:
        return
    advice = "the latitudes and the longitudes seem to be swapped"
    if abs(middle.real) > 90 or abs(middle.imag) > 360:
        advice = (
            "they are no degrees. For metres, set x_column and y_column, or unit. If they are "
            "NMEA's ddmm.mmm, or degrees times a power of ten, convert them to decimal degrees"
        )
    raise ValueError(
        f"its latitudes are near {middle.imag:g}, and its longitudes near {middle.real:g}; {advice}"
    )


def checked_places(numbers: Array, unit: Unit, log: Coordinates, notes: Notes) -> Places:
    """From east + i north in the file's unit."""
    in_degrees = unit.name == DEGREES
    places = numbers if in_degrees else numbers * METRES_IN[unit.name]
    known = np.isfinite(places)
    unfixed = places == 0
    if not (some := places[known & ~unfixed]).size:
        some = places[known & (not in_degrees)]
    if not some.size:
        raise TooLittleDataError("has no row with both coordinates, other than 0, 0")
    middle = geometry.middle_of(some, in_degrees=False)
    if in_degrees:
        _refuse_impossible_degrees(middle)
    elif log.unit is None and unit.name == "m" and geometry.looks_like_degrees(some):
        raise ValueError(
            f"all its places lie within 2 m of {geometry.in_words(middle, False)}, so they seem to "
            "be degrees and not metres. Set longitude_column and latitude_column in place of "
            'x_column and y_column; for SUMO\'s XML, set them to "x" and "y". If they are lengths, '
            'set unit, such as "km"'
        )
    unfixed &= in_degrees or abs(middle) > _FAR_FROM_ZERO_M
    impossible = in_degrees & ((np.abs(places.imag) > 90) | (np.abs(places.real) > 360))
    notes.add("dropped {} fix(es) at 0, 0, which means no fix", unfixed.sum())
    notes.add("dropped {} place(s) that are not on Earth", impossible.sum())
    notes.took_unit(
        "places", {DEGREES: "degrees", "m": "metres"}.get(unit.name, unit.name), unit.reason
    )
    return Places(np.where(known & ~unfixed & ~impossible, places, geometry.NOWHERE), unit.name)


def _numbers_and_letters(
    cells: pd.Series, heading: str, log: Coordinates, notes: Notes
) -> tuple[Array, set[str]]:
    """One coordinate of each row, and the compass letters that its cells have."""
    letters = set()
    if log.in_degrees and coordinates.may_hold_angles(written := cells.tolist()):
        # This comes first, since as a plain number, "73.9 w" would be 73.9 watts.
        marks = set(tidy(list(log.missing)))
        for row, cell in enumerate(written):
            if cell not in marks and (angle := coordinates.angle_in(cell)):
                written[row] = repr(angle.degrees)
                letters.add(angle.letter)
        cells = texts(written, cells.index)
    return numbers_in(cells, heading, log, not log.in_degrees, notes).to_numpy(), letters - {""}


def _note_unused_letters(table: Table, used: set[str], notes: Notes) -> None:
    for name, cells in other_columns(table.layout, table.first_rows[:100]):
        letters = set(tidy(cells)) - {""}
        if letters in ({"s"}, {"n", "s"}, {"w"}, {"e", "w"}) and not letters & used:
            notes.add(
                f"left the compass letters in the column {name!r} unused; if they belong to the "
                "coordinates, put each right after its number"
            )


def from_two_columns(table: Table, log: Coordinates, notes: Notes) -> Places:
    """The table's first two columns are east and north. Two more may be spare ones."""
    cells = [column.cells() for column in table.columns]
    for axis, spare in enumerate(cells[2:]):
        cells[axis] = cells[axis].mask(cells[axis].isin(MISSING_MARKS), spare)
    east, east_letters = _numbers_and_letters(cells[0], table.headings[0], log, notes)
    north, north_letters = _numbers_and_letters(cells[1], table.headings[1], log, notes)
    if log.latitude_column is not None:
        refuse_swapped_headings(table.headings[0], table.headings[1])
        _note_unused_letters(table, east_letters | north_letters, notes)
    if east_letters & {"n", "s"} or north_letters & {"e", "w"}:
        raise ValueError("by their compass letters, its latitudes and longitudes are swapped")
    unit = unit_of_places(log, table.headings[:2], notes)
    return checked_places(east + 1j * north, unit, log, notes)


def _distance_m(centre: tuple[float, float], places: Array) -> float:
    """From the centre to the middle of the places. It is infinite if that is not on Earth."""
    middle = geometry.middle_of(places, in_degrees=False)
    if abs(middle.imag) > 90 or abs(middle.real) > 360:
        return np.inf
    return abs(geometry.metres_from(complex(centre[1], centre[0]), middle, in_degrees=True))


def _is_latitude_first(pairs: Array, log: Coordinates, centre: Centre, notes: Notes) -> bool:
    """`pairs` has each point's first number + i its second."""
    if log.position_order:
        return log.position_order == "lat,lon"
    if not (known := pairs[np.isfinite(pairs) & (pairs != 0)]).size:
        return False
    if centre is not None:
        if_first_m = _distance_m(centre, geometry.swapped(known))
        near_m, far_m = sorted([if_first_m, _distance_m(centre, known)])
        if near_m < _SAME_REGION_M and far_m > max(3 * near_m, _ANOTHER_TOWN_M):
            order = "lat,lon" if if_first_m == near_m else "lon,lat"
            notes.took_unit("points", f"the order {order}", "as mobility.centre shows")
            return if_first_m == near_m
    reason = "mobility.centre does not show it" if centre else "mobility.centre is not set"
    raise ValueError(
        f"in a point such as ({known[0].real:g}, {known[0].imag:g}), either number may be the "
        f'latitude, and {reason}; set position_order to "lat,lon" or "lon,lat". If the numbers '
        'are lengths, set unit, such as "m"'
    )


def _in_order(pairs: Array, heading: str, log: Coordinates, centre: Centre, notes: Notes) -> Places:
    if log.in_degrees and _is_latitude_first(pairs, log, centre, notes):
        pairs = geometry.swapped(pairs)
    return checked_places(pairs, unit_of_places(log, [heading], notes), log, notes)


def from_points(table: Table, log: Coordinates, centre: Centre, notes: Notes) -> Places:
    """The table's first column has a point in each row."""
    cells, heading = table.columns[0].cells(), table.headings[0]
    marks = MISSING_MARKS | set(tidy(list(log.missing))) | {"point empty", "[]"}
    halves = [("", "") if cell in marks else coordinates.pair_in(cell) for cell in cells]
    unread = cells[[pair is None for pair in halves]]
    if len(unread) > min(max(2, 0.2 * len(cells)), len(cells) - 1):
        raise ValueError(
            f"line {unread.index[0]}: {unread.iloc[0]!r:.60} is not a point, such as "
            f'"POINT(41.88 12.49)" or "41.88, 12.49", nor are {len(unread) - 1} more'
        )
    firsts, seconds = zip(*(pair or ("unreadable",) * 2 for pair in halves), strict=True)
    first, letters = _numbers_and_letters(texts(firsts, cells.index), heading, log, notes)
    second, _ = _numbers_and_letters(texts(seconds, cells.index), heading, log, notes)
    if letters & {"n", "s"} and letters & {"e", "w"}:
        raise ValueError("by their compass letters, its points are not all in one order")
    if letters:
        log = log.model_copy(
            update={"position_order": "lat,lon" if letters & {"n", "s"} else "lon,lat"}
        )
    return _in_order(first + 1j * second, heading, log, centre, notes)


def from_lists(
    table: Table, log: Coordinates, centre: Centre, notes: Notes
) -> tuple[Places, Array]:
    """The table's first column has a list of points in each row. It also gives each point's row."""
    cells = table.columns[0].cells()
    lists = [coordinates.points_in_list(cell) for cell in cells]
    lengths = np.array([points.size for points in lists])
    notes.add(
        "left out {} row(s) with no point", (lengths == 0).sum(), cells.index[lengths.argmin()]
    )
    places = _in_order(np.concatenate(lists), table.headings[0], log, centre, notes)
    return places, np.arange(lengths.size).repeat(lengths)
