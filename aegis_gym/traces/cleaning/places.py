"""A file of places as sites, as users who stand still, or as recordings of moving users."""

import re
from dataclasses import replace

import numpy as np

from aegis_gym.scenario.trace_sections import DEGREES, Centre, Coordinates, PositionTrace
from aegis_gym.traces import geometry
from aegis_gym.traces.cleaning import coordinates
from aegis_gym.traces.cleaning.clocks import clock_sample
from aegis_gym.traces.cleaning.coordinates import Places
from aegis_gym.traces.cleaning.gaps import stretches_of
from aegis_gym.traces.cleaning.series import over_time, rows_by_group, times_in
from aegis_gym.traces.files.unpacking import Part
from aegis_gym.traces.formats.recognising import note_void_settings, source_of
from aegis_gym.traces.formats.sources import Fixes, TableSource
from aegis_gym.traces.notes import Notes, TooLittleDataError
from aegis_gym.traces.parsing.coordinates import has_list_of_points
from aegis_gym.traces.parsing.layout import Wanted, key_of
from aegis_gym.traces.parsing.numbers import is_value
from aegis_gym.traces.parsing.table import Records, Table, read_table, wanted_times
from aegis_gym.traces.replay import Recording, Stretches

_NAMES_A_TIME = re.compile(r"time|^date|^ts?$")
_MANY_JUMPS = 0.2
_LONGEST_HOLD_S = 30
_ONLY_FOR_MOVING = (
    "speedup",
    "max_gap_s",
    "max_speed_m_per_s",
    "time_unit",
    "day_first",
    "time_format",
)


def _without_jumps(
    stretches: Stretches, unit: str, trace: PositionTrace, notes: Notes
) -> tuple[Stretches, int]:
    """Split at each jump, and drop a lone fix beside one. It also gives the number of jumps."""
    kept, n_jumps = [], 0
    for times_s, places in stretches:
        steps_m = np.abs(geometry.metres_from(places[:-1], places[1:], unit == DEGREES))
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
    name: str, found: list[Stretches], unit: str, trace: PositionTrace, notes: Notes
) -> list[Recording]:
    """A clock that jumps back starts another recording."""
    n_steps, n_jumps = sum(times_s.size - 1 for one in found for times_s, _ in one), 0
    recordings: list[Recording] = []
    for stretches in found:
        kept, jumps = _without_jumps(stretches, unit, trace, notes)
        n_jumps, last_s = n_jumps + jumps, np.inf
        for stretch in kept:
            if stretch[0][0] <= last_s:
                recordings.append(Recording(name, [], Notes(), unit=unit))
            recordings[-1].stretches.append(stretch)
            last_s = stretch[0][-1]
    if n_jumps > max(2, _MANY_JUMPS * n_steps):
        raise ValueError(
            f"{n_jumps:,} of its {n_steps:,} steps are faster than max_speed_m_per_s = "
            f"{trace.max_speed_m_per_s:g}. If the file holds several users, set group_by. If it is "
            "a flight, raise that limit. Otherwise check time_unit and the unit of the places"
        )
    if not recordings:
        raise TooLittleDataError("has no two fixes in a row without a jump over max_speed_m_per_s")
    return recordings


def _still(name: str, places: Places, log: Coordinates, notes: Notes) -> Recording:
    if isinstance(log, PositionTrace):
        note_void_settings(log, _ONLY_FOR_MOVING, "users who stand still", notes)
    known = places.values[np.isfinite(places.values)]
    stretch = np.zeros(known.size), known
    return Recording(name, [stretch], Notes(), stands_still=True, unit=places.unit)


def _check_that_users_stand(table: Table, trace: PositionTrace, notes: Notes) -> None:
    if trace.group_by:
        raise ValueError("group_by tells moving users apart; set time_column or period_s too")
    headings = map(table.layout.heading, range(table.layout.width))
    timed = [heading for heading in headings if _NAMES_A_TIME.search(key_of(heading))]
    if timed and trace.time_column is None:
        notes.add(
            f"took each row as a user who stands still; if {timed[0]!r} holds the times of "
            "moving users, set time_column"
        )


def _from_fixes(name: str, fixes: Fixes, log: Coordinates, notes: Notes) -> list[Recording]:
    coordinates.refuse_swapped_headings(log.longitude_column or "", log.latitude_column or "")
    if fixes.are_waypoints:  # Columns that were named for other files say nothing of this one.
        log = type(log)(files=log.files, unit=log.unit)
    unit = coordinates.unit_of_places(log, [], notes)
    places = coordinates.checked_places(fixes.places, unit, log, notes)
    if fixes.are_waypoints and not fixes.times_s.any():
        return [_still(name, places, log, notes)]
    if not isinstance(log, PositionTrace):
        raise ValueError("its nodes move, so they are no sites; give it as mobility.trace")
    notes.took_unit("times", "s", "as the format says")
    if fixes.are_waypoints:
        by_user = rows_by_group(np.flatnonzero(np.isfinite(places.values)), fixes.groups)
        paths = [(fixes.times_s[rows], places.values[rows]) for rows in by_user]
        return [Recording(name, [path], Notes(), unit=places.unit) for path in paths]
    if fixes.times_s.size < 2:
        raise TooLittleDataError("has fewer than two different times")
    found = [
        stretches_of(fixes.times_s[rows], places.values[rows], log.max_gap_s, True, notes)
        for rows in rows_by_group(np.arange(fixes.groups.size), fixes.groups)
    ]
    return _moving(name, found, places.unit, log, notes)


def _table_of(source: TableSource, one_source: bool, notes: Notes) -> Table:
    log = source.log
    wanted = [Wanted(setting, name) for setting, name in log.coordinate_columns.items()]
    wanted += [*source.spare_columns, *wanted_times(log)]
    return read_table(
        source.rows, wanted, log, notes, lambda cells: all(map(is_value, cells)), one_source
    )


def _from_lists(
    name: str, table: Table, log: Coordinates, centre: Centre, notes: Notes
) -> list[Recording]:
    """Each row has a whole trip in one cell."""
    if not isinstance(log, PositionTrace) or log.period_s is None or log.group_by:
        raise ValueError(
            "position_column has a list of points in each row, so each row is a track of "
            "mobility.trace. Set period_s to the time between two points, and leave out "
            "time_column and group_by"
        )
    places, row_of_point = coordinates.from_lists(table, log, centre, notes)
    if log.simultaneous:
        notes.add("started all its tracks at the same time, since a list of points has no times")
    by_point = replace(table, groups=row_of_point, lines=table.lines[row_of_point])
    found = over_time(by_point, places.values, times_in(by_point, log, notes), log, notes)
    return _moving(name, found, places.unit, log, notes)


def _from_table(name: str, source: TableSource, centre: Centre, notes: Notes) -> list[Recording]:
    log = source.log
    moves = isinstance(log, PositionTrace) and (bool(log.time_columns) or log.period_s is not None)
    text = source.rows.text if isinstance(source.rows, Part) else None
    may_have_lists = log.position_column is not None and has_list_of_points(text or "")
    table = _table_of(source, moves and not may_have_lists, notes)
    if may_have_lists and any(map(has_list_of_points, table.columns[0].pieces)):
        return _from_lists(name, table, log, centre, notes)
    if log.position_column is None:
        places = coordinates.from_two_columns(table, log, notes)
    else:
        places = coordinates.from_points(table, log, centre, notes)
    if not isinstance(log, PositionTrace):
        return [_still(name, places, log, notes)]
    if not moves:
        _check_that_users_stand(table, log, notes)
        return [_still(name, places, log, notes)]
    times_s = times_in(table, log, notes)
    found = over_time(table, places.values, times_s, log, notes)
    recordings = _moving(name, found, places.unit, log, notes)
    if table.times is None or times_s is None or not log.simultaneous:
        return recordings
    clock = clock_sample(table.times, table.time_heading, times_s)
    return [replace(recording, clock=clock) for recording in recordings]


def read_places(
    name: str, part: Part, log: Coordinates, centre: Centre, notes: Notes
) -> list[Recording]:
    source = source_of(name, part, log, notes)
    if isinstance(source, Fixes):
        return _from_fixes(name, source, log, notes)
    if not isinstance(source.rows, Records):
        return _from_table(name, source, centre, notes)
    notes.row_word = "point"  # The rows of such a format are not its lines.
    try:
        return _from_table(name, source, centre, notes)
    except ValueError as error:
        raise type(error)(re.sub(r"^line (?=\d)", "point ", str(error))) from None
