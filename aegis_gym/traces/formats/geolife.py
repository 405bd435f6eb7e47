"""The .plt files of the GeoLife data set: a preamble of six lines, and then a row for each fix."""

from dataclasses import replace
from typing import Any

from aegis_gym.scenario.trace_sections import DEGREES, Coordinates, PositionTrace
from aegis_gym.traces.files.unpacking import Part
from aegis_gym.traces.formats.sources import COLUMN_SETTINGS, TableSource
from aegis_gym.traces.notes import Notes

_PREAMBLE_LINES = 6


def read_geolife(part: Part, log: Coordinates, notes: Notes) -> TableSource:
    """A row has the latitude, the longitude, three other numbers, the date and the time of day."""
    lines = (part.text or "").split("\n", _PREAMBLE_LINES)
    rows = replace(part, text="".join(lines[_PREAMBLE_LINES:]), first_line=_PREAMBLE_LINES + 1)
    named = log.coordinate_columns.values()
    if named and all(map(str.isdecimal, named)):  # The user has given the columns by position.
        return TableSource(rows, log)
    settings: dict[str, Any] = dict.fromkeys((*COLUMN_SETTINGS, "position_order"))
    settings |= {"latitude_column": "1", "longitude_column": "2", "unit": DEGREES, "group_by": ()}
    if isinstance(log, PositionTrace) and log.period_s is None:
        settings["time_column"] = ("6", "7")
    return TableSource(rows, log.model_copy(update=settings))
