"""GPX, which phones and watches write. It has waypoints, planned routes and recorded tracks."""

from typing import Any

from aegis_gym.scenario.trace_sections import DEGREES, Coordinates, PositionTrace
from aegis_gym.traces.files.unpacking import Part
from aegis_gym.traces.formats.sources import COLUMN_SETTINGS, TableSource
from aegis_gym.traces.formats.xml_stream import parse_xml, without_prefix
from aegis_gym.traces.notes import Notes, TooLittleDataError
from aegis_gym.traces.parsing.table import Records

_POINTS = {"trkpt": "track point", "rtept": "route point", "wpt": "waypoint"}
"""A user's positions are the first of these kinds that the file has."""
_LINES = ("trk", "rte")
_LABELS = ("name", "type")
"""Of a track, a route or a waypoint. The setting `where` can choose by them."""
_HEADER = ["lon", "lat", "time", "track", *_LABELS]


class _Handler:
    def __init__(self) -> None:
        self.rows: dict[str, list[list[str]]] = {tag: [] for tag in _POINTS}
        self._open_tags: list[str] = []
        self._text: list[str] = []
        self._point: dict[str, str] = {}
        self._line: dict[str, str] = {}
        self._n_lines = 0

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        tag = without_prefix(tag)
        self._open_tags.append(tag)
        self._text.clear()
        if tag in _POINTS:
            self._point = {"lon": attributes["lon"], "lat": attributes["lat"]}
        elif tag in _LINES:
            self._n_lines += 1
            self._line = {"track": str(self._n_lines)}

    def characters(self, text: str) -> None:
        self._text.append(text)

    def end(self, _tag: str) -> None:
        tag = self._open_tags.pop()
        parent = self._open_tags[-1] if self._open_tags else ""
        if tag in _POINTS:
            cells = self._point if tag == "wpt" else self._point | self._line
            self.rows[tag].append([cells.get(heading, "") for heading in _HEADER])
        elif parent in _POINTS and tag in ("time", *_LABELS):
            self._point[tag] = "".join(self._text).strip()
        elif parent in _LINES and tag in _LABELS:
            self._line[tag] = "".join(self._text).strip()


def _time_settings(kind: str, rows: list[list[str]], trace: PositionTrace) -> dict[str, Any]:
    has_times = any(row[_HEADER.index("time")] for row in rows)
    if kind == "wpt":  # They are users who stand still, unless the settings ask for times.
        return {"time_column": "time" if trace.time_columns else None if has_times else ()}
    if trace.period_s is not None:
        return {"group_by": "track"}
    if not has_times:
        raise ValueError("its points have no times; set period_s to the time between two points")
    return {"group_by": "track", "time_column": "time"}


def read_gpx(part: Part, log: Coordinates, notes: Notes) -> TableSource:
    """Sites are its waypoints. Each track is one recording."""
    handler = _Handler()
    parse_xml(part.text or "", notes, handler.start, handler.end, handler.characters)
    usable = _POINTS if isinstance(log, PositionTrace) else ["wpt"]
    kind = next((tag for tag in usable if handler.rows[tag]), None)
    if kind is None:
        raise TooLittleDataError(f"has no {' or '.join(_POINTS[tag] for tag in usable)}")
    for tag in _POINTS:
        if tag != kind:
            notes.add(f"left out {{}} {_POINTS[tag]}(s)", len(handler.rows[tag]))
    settings: dict[str, Any] = dict.fromkeys(
        (*COLUMN_SETTINGS, "position_order", "time_column", "group_by")
    )
    settings |= {"longitude_column": "lon", "latitude_column": "lat", "unit": DEGREES}
    if isinstance(log, PositionTrace):
        settings |= _time_settings(kind, handler.rows[kind], log)
    return TableSource(Records(_HEADER, handler.rows[kind]), log.model_copy(update=settings))
