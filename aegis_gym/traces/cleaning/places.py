"""A table or SUMO's XML as sites, as users who stand still, or as recordings of moving users."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from aegis_gym.scenario.trace_sections import Coordinates, PositionTrace
from aegis_gym.support.compiling import Array
from aegis_gym.traces import geometry
from aegis_gym.traces.cleaning.gaps import stretches_of
from aegis_gym.traces.cleaning.series import over_time, rows_by_group, times_in
from aegis_gym.traces.cleaning.values import numbers_in
from aegis_gym.traces.files.unpacking import Part
from aegis_gym.traces.notes import Notes
from aegis_gym.traces.parsing.blocks import Column
from aegis_gym.traces.parsing.dates import CLOCK
from aegis_gym.traces.parsing.fcd import is_xml, read_fcd
from aegis_gym.traces.parsing.layout import Wanted, key_of
from aegis_gym.traces.parsing.numbers import is_value
from aegis_gym.traces.parsing.table import Table, read_table
from aegis_gym.traces.parsing.times import read_times_s
from aegis_gym.traces.replay import ClockSample, Recording, Stretches

_NAMES_LATITUDE = re.compile(r"(gps|pos(ition)?|vehicle|site)?(lat|latitude|y)(deg(rees)?)?")
_NAMES_LONGITUDE = re.compile(
    r"(gps|pos(ition)?|vehicle|site)?(lon|lng|long|longitude|x)(deg(rees)?)?"
)
_NAMES_A_TIME = re.compile(r"time|^date|^ts?$")
_FAR_FROM_ZERO_M = 1e5
_MANY_JUMPS = 0.2
_LONGEST_HOLD_S = 30
_CLOCK_ROWS = 300


def _refuse_swapped_headings(east: str, north: str, log: Coordinates) -> None:
    is_swapped = _NAMES_LATITUDE.fullmatch(key_of(east)) and _NAMES_LONGITUDE.fullmatch(
        key_of(north)
    )
    if is_swapped and log.in_degrees:
        raise ValueError(
            f"latitude_column = {north!r} and longitude_column = {east!r} seem to be swapped"
        )


def _checked(places: Array, log: Coordinates, notes: Notes) -> Array:
    """With NaN for all that is no place."""
    known, unfixed = np.isfinite(places), places == 0
    if not (some := places[known & ~unfixed]).size:
        some = places[known & (not log.in_degrees)]
    if not some.size:
        raise ValueError("has no row with both coordinates, other than 0, 0")
    middle = geometry.middle_of(some, in_degrees=False)
    if log.in_degrees and (abs(middle.imag) > 90 or abs(middle.real) > 360):
        advice = "latitude_column and longitude_column seem to be swapped"
        if abs(middle.real) > 90 or abs(middle.imag) > 360:
            advice = "latitude_column takes decimal degrees; for metres, set x_column and y_column"
        raise ValueError(
            f"its latitudes are near {middle.imag:g}, and its longitudes near {middle.real:g}; "
            f"{advice}"
        )
    if not log.in_degrees and geometry.looks_like_degrees(some):
        raise ValueError(
            f"all its places lie within 2 m of {geometry.in_words(middle, False)}, so they seem to "
            "be degrees and not metres. Set longitude_column and latitude_column in place of "
            'x_column and y_column; for SUMO\'s XML, set them to "x" and "y"'
        )
    unfixed &= log.in_degrees or abs(middle) > _FAR_FROM_ZERO_M
    impossible = log.in_degrees & ((np.abs(places.imag) > 90) | (np.abs(places.real) > 360))
    notes.add("dropped {} fix(es) at 0, 0, which means no fix", unfixed.sum())
    notes.add("dropped {} place(s) that are not on Earth", impossible.sum())
    notes.took_unit("places", "degrees" if log.in_degrees else "metres", "as the settings say")
    return np.where(known & ~unfixed & ~impossible, places, geometry.NOWHERE)


def _table_and_places(
    part: Part, log: Coordinates, moves: bool, notes: Notes
) -> tuple[Table, Array]:
    names = ("longitude_column", "latitude_column") if log.in_degrees else ("x_column", "y_column")
    if getattr(log, names[0]) is None and (part.text or "").strip():
        raise ValueError("set latitude_column and longitude_column, or x_column and y_column")
    names += ("time_column",) * (log.time_column is not None)  # type: ignore[assignment]
    wanted = [Wanted(name, getattr(log, name)) for name in names]
    table = read_table(part, wanted, log, notes, lambda cells: all(map(is_value, cells)), moves)
    _refuse_swapped_headings(table.headings[0], table.headings[1], log)
    east, north = (
        numbers_in(table.columns[k].cells(), table.headings[k], log, not log.in_degrees, notes)
        for k in (0, 1)
    )
    return table, _checked(east.to_numpy() + 1j * north.to_numpy(), log, notes)


def _without_jumps(
    stretches: Stretches, trace: PositionTrace, notes: Notes
) -> tuple[Stretches, int]:
    """Split at each jump, and drop a lone fix beside one. It also gives the number of jumps."""
    kept, n_jumps = [], 0
    for times_s, places in stretches:
        steps_m = np.abs(geometry.metres_from(places[:-1], places[1:], trace.in_degrees))
        # Many loggers repeat the last fix until their receiver has a new one.
        moves = np.flatnonzero(steps_m)
        held_s = np.diff(times_s[np.r_[0, moves + 1]]).clip(1, _LONGEST_HOLD_S)
        allowed_m = trace.max_speed_m_per_s * np.maximum(held_s, np.diff(times_s)[moves])
        cuts = 1 + moves[steps_m[moves] > allowed_m]
        pieces = zip(np.split(times_s, cuts), np.split(places, cuts), strict=True)
        kept += [piece for piece in pieces if piece[0].size > 1 or not cuts.size]
        n_jumps += cuts.size
    note = f"left a gap at {{}} jump(s) over max_speed_m_per_s = {trace.max_speed_m_per_s:g}"
    notes.add(note, n_jumps)
    return kept, n_jumps


def _moving(
    name: str, found: list[Stretches], trace: PositionTrace, notes: Notes
) -> list[Recording]:
    """A clock that jumps back starts another recording."""
    n_steps, n_jumps = sum(times_s.size - 1 for one in found for times_s, _ in one), 0
    recordings: list[Recording] = []
    for stretches in found:
        kept, jumps = _without_jumps(stretches, trace, notes)
        n_jumps, last_s = n_jumps + jumps, np.inf
        for stretch in kept:
            if stretch[0][0] <= last_s:
                recordings.append(Recording(name, [], Notes()))
            recordings[-1].stretches.append(stretch)
            last_s = stretch[0][-1]
    if n_jumps > max(2, _MANY_JUMPS * n_steps) or not recordings:
        raise ValueError(
            f"{n_jumps:,} of its {n_steps:,} steps are faster than max_speed_m_per_s = "
            f"{trace.max_speed_m_per_s:g}. If the file holds several users, set group_by; "
            "otherwise check time_unit and the units of the places"
        )
    return recordings


def _still(name: str, table: Table, places: Array, log: Coordinates, notes: Notes) -> Recording:
    if isinstance(log, PositionTrace):
        if log.group_by:
            raise ValueError("group_by tells moving users apart; set time_column or period_s too")
        headings = map(table.layout.heading, range(table.layout.width))
        if timed := [one for one in headings if _NAMES_A_TIME.search(key_of(one))]:
            notes.add(
                f"took each row as a user who stands still; if {timed[0]!r} holds the times of "
                "moving users, set time_column"
            )
    places = places[np.isfinite(places)]
    return Recording(name, [(np.zeros(places.size), places)], Notes(), stands_still=True)


def read_places(name: str, part: Part, log: Coordinates, notes: Notes) -> list[Recording]:
    if not isinstance(log, PositionTrace):
        return [_still(name, *_table_and_places(part, log, False, notes), log, notes)]
    if is_xml(part.text or ""):
        _refuse_swapped_headings(log.longitude_column or "", log.latitude_column or "", log)
        times_s, places, groups = read_fcd(part.text or "", log, notes)
        places, by_mover = (
            _checked(places, log, notes),
            rows_by_group(np.arange(groups.size), groups),
        )
        found = [
            stretches_of(times_s[at], places[at], log.max_gap_s, True, notes) for at in by_mover
        ]
        return _moving(name, found, log, notes)
    moves = log.time_column is not None or log.period_s is not None
    table, places = _table_and_places(part, log, moves, notes)
    if not moves:
        return [_still(name, table, places, log, notes)]
    own_s = times_in(table, log, notes)
    recordings = _moving(name, over_time(table, places, own_s, log, notes), log, notes)
    if own_s is None or not log.simultaneous:
        return recordings
    rows = np.flatnonzero(np.isfinite(own_s))[:_CLOCK_ROWS]
    clock = ClockSample(
        table.headings[-1], table.columns[-1].cells().iloc[rows].tolist(), own_s[rows]
    )
    return [replace(one, clock=clock) for one in recordings]


def on_one_clock(recordings: list[Recording], trace: PositionTrace) -> list[Recording]:
    """Each table's times were read from its own first one. To find how the tables lie to each
    other, some times of all of them are read again as one column."""
    clocks = list({id(one.clock): one.clock for one in recordings if one.clock}.values())
    if len(clocks) < 2:
        return recordings
    cells, advice = [cell for one in clocks for cell in one.cells], "set time_format or time_unit"
    try:
        joint = Column(["\0".join(cells)], pd.RangeIndex(len(cells)))
        joint_s = read_times_s(joint, clocks[0].heading, trace, Notes())
    except ValueError as error:
        joint_s, advice = np.full(len(cells), np.nan), str(error)
    starts_s, parts = {}, np.split(joint_s, np.cumsum([len(one.cells) for one in clocks])[:-1])
    for clock, part_s in zip(clocks, parts, strict=True):
        if not np.ptp(part_s - clock.times_s) < 0.01:
            raise ValueError(
                f"simultaneous needs one clock for all files, but their times differ in form; "
                f"{advice}"
            )
        starts_s[id(clock)] = float(part_s[0] - clock.times_s[0])
    if re.fullmatch(CLOCK, cells[0]):  # Times of day have no date, so all files are of one day.
        starts_s = {key: start_s % 86400 for key, start_s in starts_s.items()}
    return [
        replace(
            one,
            clock=None,
            stretches=[(t + starts_s.get(id(one.clock), 0), at) for t, at in one.stretches],
        )
        for one in recordings
    ]
