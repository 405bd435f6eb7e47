"""Tell a file's format from its content, and read it with that format's reader."""

import re
from collections.abc import Callable
from typing import NamedTuple

from aegis_gym.scenario.trace_sections import Coordinates, PositionTrace
from aegis_gym.traces.files.finding import is_geolife
from aegis_gym.traces.files.unpacking import Part, is_xml
from aegis_gym.traces.files.unread import TO_GEOJSON, TO_GPX, unread_format
from aegis_gym.traces.formats.bonnmotion import is_bonnmotion, read_bonnmotion
from aegis_gym.traces.formats.geojson import is_geojson, read_geojson
from aegis_gym.traces.formats.geolife import read_geolife
from aegis_gym.traces.formats.gpx import read_gpx
from aegis_gym.traces.formats.ns2 import is_ns2, read_ns2
from aegis_gym.traces.formats.sources import (
    COLUMN_SETTINGS,
    TEXT_SETTINGS,
    TIME_SETTINGS,
    Fixes,
    TableSource,
)
from aegis_gym.traces.formats.sumo import is_sumo_csv, read_sumo_csv, read_sumo_xml
from aegis_gym.traces.formats.xml_stream import root_of
from aegis_gym.traces.notes import Notes, TooLittleDataError


class _Format(NamedTuple):
    name: str
    read: Callable[[Part, Coordinates, Notes], TableSource | Fixes]
    void_settings: tuple[str, ...]
    can_hold_sites: bool = True


_NO_TABLE = (*TEXT_SETTINGS, *TIME_SETTINGS, "missing", "group_by")
_FOR_WAYPOINTS = (*_NO_TABLE, *COLUMN_SETTINGS, "where", "max_gap_s", "max_speed_m_per_s")
_GPX = _Format("GPX", read_gpx, (*TEXT_SETTINGS, *COLUMN_SETTINGS, "unit", "group_by"))
_GEOJSON = _Format("GeoJSON", read_geojson, TEXT_SETTINGS)
_GEOLIFE = _Format("GeoLife's .plt", read_geolife, (), can_hold_sites=False)
_SUMO_XML = _Format("SUMO's XML", read_sumo_xml, (*_NO_TABLE, "position_column"), False)
_SUMO_CSV = _Format("SUMO's CSV", read_sumo_csv, (), can_hold_sites=False)
_NS2 = _Format("ns-2's movements", read_ns2, _FOR_WAYPOINTS)
_BONNMOTION = _Format("BonnMotion's movements", read_bonnmotion, _FOR_WAYPOINTS)

_RUN_SUMO = "the XML that `sumo --fcd-output` writes"
_OTHER_XML = {
    "kml": ("KML", TO_GEOJSON),
    "TrainingCenterDatabase": ("Garmin's TCX", TO_GPX),
    "osm": ("OpenStreetMap's XML", TO_GEOJSON),
    "FeatureCollection": ("GML", TO_GEOJSON),
    "net": ("SUMO's road network", _RUN_SUMO),
    "routes": ("SUMO's routes", _RUN_SUMO),
    "tripinfos": ("SUMO's summary of trips", _RUN_SUMO),
    "netstate": ("SUMO's dump of the network", _RUN_SUMO),
}
_OTHER_TEXT = {
    r"(?m)^\$G[A-Z](GGA|RMC|GLL),": ("NMEA", TO_GPX),
    r"^OziExplorer": ("OziExplorer's", TO_GPX),
    r'"type"\s*:\s*"Topology"': ("TopoJSON", TO_GEOJSON),
    r'"esriGeometry\w+"': ("Esri's JSON", TO_GEOJSON),
    r'"(latitudeE7|semanticSegments|timelineObjects)"': ("Google's location history", "GPX or CSV"),
}
_SIGNATURE_CHARACTERS = 5000


def _format_of_xml(text: str) -> _Format:
    root = root_of(text)
    if not root:
        raise TooLittleDataError("ends before its first XML element")
    if root not in (formats := {"gpx": _GPX, "fcd-export": _SUMO_XML}):
        other = f"XML with the root <{root:.40}>", "CSV, GPX or GeoJSON"
        raise unread_format(*_OTHER_XML.get(root, other))
    return formats[root]


def _format_of(name: str, text: str, log: Coordinates) -> _Format | None:
    """None for a table whose columns the user has named."""
    if is_xml(text):
        return _format_of_xml(text)
    if is_geolife(text):
        return _GEOLIFE
    if isinstance(log, PositionTrace) and is_sumo_csv(text, log):
        return _SUMO_CSV
    if is_ns2(text):
        return _NS2
    if log.coordinate_columns:
        return None
    for pattern, other in _OTHER_TEXT.items():
        if re.search(pattern, text[:_SIGNATURE_CHARACTERS]):
            raise unread_format(*other)
    if is_geojson(text):
        return _GEOJSON
    if is_bonnmotion(text, name):
        return _BONNMOTION
    raise ValueError(
        "set latitude_column and longitude_column, x_column and y_column, or position_column. "
        "Only GPX, GeoJSON, GeoLife's .plt, and the files of SUMO, ns-2 and BonnMotion (named "
        "*.movements) need no columns"
    )


def note_void_settings(log: Coordinates, names: tuple[str, ...], on: str, notes: Notes) -> None:
    fields = type(log).model_fields
    stated = [
        name for name in names if name in fields and getattr(log, name) != fields[name].default
    ]
    if stated:
        notes.add(f"the setting(s) {', '.join(stated)} have no effect on {on}")


def source_of(name: str, part: Part, log: Coordinates, notes: Notes) -> TableSource | Fixes:
    text = part.text or ""
    if not text or text.isspace():
        raise TooLittleDataError("is empty")
    if (found := _format_of(name, text, log)) is None:
        return TableSource(part, log)
    if not (found.can_hold_sites or isinstance(log, PositionTrace)):
        raise ValueError(f"is {found.name}, which holds tracks; give it as mobility.trace")
    note_void_settings(log, found.void_settings, found.name, notes)
    return found.read(part, log, notes)
