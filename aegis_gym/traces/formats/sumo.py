"""SUMO's floating car data: the XML of --fcd-output, and the CSV that SUMO makes of it."""

import re
from array import array
from collections.abc import Mapping
from typing import Any

import numpy as np

from aegis_gym.scenario.trace_sections import Coordinates
from aegis_gym.traces.files.unpacking import Part
from aegis_gym.traces.formats.sources import Fixes, TableSource
from aegis_gym.traces.formats.xml_stream import parse_xml
from aegis_gym.traces.notes import Notes, TooLittleDataError
from aegis_gym.traces.parsing.layout import Wanted, key_of

_HEADER_CHARACTERS = 5000
_CSV_HEADING = re.compile(r"\b(?:timestep_time|(?:vehicle|person)_(?:id|x|y))\b", re.IGNORECASE)


def _seconds(text: str) -> float:
    """With --human-readable-time, SUMO writes [days:]hours:minutes:seconds."""
    parts = reversed(text.split(":"))
    return sum(float(part) * unit for part, unit in zip(parts, (1, 60, 3600, 86400), strict=False))


class _Handler:
    def __init__(self, east: str, north: str, where: Mapping[str, Any], notes: Notes) -> None:
        self._names = east, north
        self._where = where.items()
        self._notes = notes
        self._time_s = np.nan
        self._movers: dict[tuple[str, str], int] = {}
        self.numbers = array("d")
        self.groups = array("q")

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "timestep":
            self._time_s = _seconds(attributes["time"])
        elif tag == "container":
            self._notes.add("left out {} row(s) of containers")
        elif tag not in ("vehicle", "person"):
            return
        elif any(attributes.get(key) not in values for key, values in self._where):
            self._notes.add("left out {} row(s) by where")
        else:
            east, north = (float(attributes[name]) for name in self._names)
            self.groups.append(self._movers.setdefault((tag, attributes["id"]), len(self._movers)))
            self.numbers.extend((self._time_s, east, north))


def read_sumo_xml(part: Part, log: Coordinates, notes: Notes) -> Fixes:
    east = log.longitude_column or log.x_column or "x"
    north = log.latitude_column or log.y_column or "y"
    handler = _Handler(east, north, log.where or {}, notes)
    parse_xml(part.text or "", notes, handler.start)
    times_s, easts, norths = np.array(handler.numbers).reshape(-1, 3).T
    if not (whole := np.isfinite(times_s + easts + norths)).any():
        which = " with the values in where" if log.where else ""
        raise TooLittleDataError(f"has no position of a vehicle or a person{which}")
    notes.add("dropped {} row(s) with no time or no position", (~whole).sum())
    return Fixes(times_s[whole], (easts + 1j * norths)[whole], np.array(handler.groups)[whole])


def _movers_in_csv(text: str) -> list[str]:
    """Those of "vehicle" and "person" that have their columns."""
    headings = set(map(str.lower, _CSV_HEADING.findall(text[:_HEADER_CHARACTERS])))
    return [
        kind
        for kind in ("vehicle", "person")
        if headings >= {"timestep_time", f"{kind}_id", f"{kind}_x", f"{kind}_y"}
    ]


def is_sumo_csv(text: str, log: Coordinates) -> bool:
    """If the user has named other columns than the vehicles' own, it is a table like any other."""
    named = list(map(key_of, log.coordinate_columns.values()))
    return named in ([], ["vehiclex", "vehicley"]) and bool(_movers_in_csv(text))


def read_sumo_csv(part: Part, log: Coordinates, notes: Notes) -> TableSource:
    """Persons have columns of their own, and count as the vehicles do."""
    first, *others = movers = _movers_in_csv(part.text or "")
    settings: dict[str, Any] = {"time_unit": log.time_unit or "s"}
    if not log.coordinate_columns:
        settings |= {"x_column": f"{first}_x", "y_column": f"{first}_y"}
    if log.time_column is None and getattr(log, "period_s", None) is None:
        settings["time_column"] = "timestep_time"
    if list(map(key_of, log.group_by or ["vehicle_id"])) == ["vehicleid"]:
        settings["group_by"] = [f"{kind}_id" for kind in movers]
    spare = [Wanted(f"{axis}_column", f"{kind}_{axis}") for kind in others for axis in "xy"]
    return TableSource(part, log.model_copy(update=settings), tuple(spare))
