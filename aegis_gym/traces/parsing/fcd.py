"""SUMO's floating car data: the XML of --fcd-output. It is read as a stream, and builds no tree."""

import re
from array import array
from collections.abc import Mapping
from typing import Any, NamedTuple
from xml.parsers import expat

import numpy as np

from aegis_gym.scenario.trace_sections import PositionTrace
from aegis_gym.support.compiling import Array
from aegis_gym.traces.notes import Notes

_PIECE = 1_000_000
_CUT_SHORT = {
    expat.errors.codes[one]
    for one in (expat.errors.XML_ERROR_NO_ELEMENTS, expat.errors.XML_ERROR_UNCLOSED_TOKEN)
}


class Fixes(NamedTuple):
    times_s: Array
    places: Array
    groups: Array
    """For each fix, the number of its vehicle or person."""


def is_xml(text: str) -> bool:
    return bool(re.match(r"\s*<[?!a-zA-Z]", text[:4096]))


def _seconds(text: str) -> float:
    """With --human-readable-time, SUMO writes [days:]hours:minutes:seconds."""
    parts = reversed(text.split(":"))
    return sum(float(part) * unit for part, unit in zip(parts, (1, 60, 3600, 86400), strict=False))


class _Handler:
    def __init__(self, east: str, north: str, where: Mapping[str, Any], notes: Notes) -> None:
        self._names, self._where, self._notes = (east, north), where.items(), notes
        self._time_s, self._has_root = np.nan, False
        self.numbers, self.groups = array("d"), array("q")
        self._movers: dict[tuple[str, str], int] = {}

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        if not self._has_root and tag != "fcd-export":
            raise ValueError(f"<{tag:.40}> is not SUMO's <fcd-export>; save other XML as CSV")
        self._has_root = True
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


def _refuse_entities(*_declaration: Any) -> None:
    raise ValueError("it declares XML entities, which SUMO never does and which are not read")


def read_fcd(text: str, trace: PositionTrace, notes: Notes) -> Fixes:
    east, north = trace.longitude_column or trace.x_column, trace.latitude_column or trace.y_column
    handler, parser = (
        _Handler(east or "x", north or "y", trace.where or {}, notes),
        expat.ParserCreate(),
    )
    parser.StartElementHandler, parser.EntityDeclHandler = handler.start, _refuse_entities
    try:
        for start in range(len(text) - len(text.lstrip()), len(text), _PIECE):
            parser.Parse(text[start : start + _PIECE])
        parser.Parse("", True)
    except expat.ExpatError as error:
        if error.code not in _CUT_SHORT:
            raise ValueError(f"is not valid XML: {error}") from None
        notes.add("found the file cut short, and kept what it has", 1, error.lineno)
    except KeyError as error:
        raise ValueError(f"line {parser.CurrentLineNumber} has no attribute {error}") from None
    except ValueError as error:
        raise ValueError(f"line {parser.CurrentLineNumber}: {error}") from None
    times_s, easts, norths = np.array(handler.numbers).reshape(-1, 3).T
    if not (whole := np.isfinite(times_s + easts + norths)).any():
        raise ValueError(
            "has no position of a vehicle or a person" + " by where" * bool(trace.where)
        )
    notes.add("dropped {} row(s) with no time or no position", (~whole).sum())
    notes.took_unit("times", "s", "as SUMO writes them")
    return Fixes(times_s[whole], (easts + 1j * norths)[whole], np.array(handler.groups)[whole])
