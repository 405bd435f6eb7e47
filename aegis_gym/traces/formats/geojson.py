"""GeoJSON (RFC 7946). Points are sites or fixes, and each line is the track of one user."""

import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from aegis_gym.scenario.trace_sections import Coordinates, PositionTrace
from aegis_gym.traces.files.json_records import flat_items
from aegis_gym.traces.files.unpacking import Part
from aegis_gym.traces.formats.sources import TableSource
from aegis_gym.traces.notes import Notes, TooLittleDataError
from aegis_gym.traces.parsing.layout import key_of
from aegis_gym.traces.parsing.table import Records

_EAST, _NORTH, _TIME, _LINE = (f"geometry.{name}" for name in ("east", "north", "time", "line"))
_POINTS = ("Point", "MultiPoint")
_LINES = ("LineString", "MultiLineString")
_KNOWN_TYPE = re.compile(r'"type"\s*:\s*"(Feature(Collection)?|(Multi)?(Point|LineString))"')
_BETWEEN_DOCUMENTS = re.compile(r"[\s\x1e]*")
_NAMES_A_TIME = re.compile(r"(coord|coordinateproperties\.)?(date)?time(stamp)?s?")
"""GeoJSON has no place for times. These are the properties that converters put them in."""
_MOST_OTHER_KEYS = 20
_IN_DEGREES = re.compile(r"CRS84|\b4(\d{3})$")
"""Names of geographic systems, such as EPSG:4326."""


class _Feature(NamedTuple):
    kind: str
    coordinates: Any
    properties: dict[str, Any]


def is_geojson(text: str) -> bool:
    """Also if it starts with a comment, so that the error can name that fault."""
    return bool(re.match(r"[\s\x1e]*[\[{/`]", text[:1000]) and _KNOWN_TYPE.search(text))


def _documents(text: str) -> Iterator[Any]:
    """A file has one, or one on each line. Numbers stay text, as in every other table."""
    decoder = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
    at = 0
    while (at := _BETWEEN_DOCUMENTS.match(text, at).end()) < len(text):  # type: ignore[union-attr]
        try:
            document, at = decoder.raw_decode(text, at)
        except ValueError as error:
            raise ValueError(f"is not valid JSON: {error}") from None
        yield from document if isinstance(document, list) else [document]


def _features(item: dict[str, Any] | None, properties: dict[str, Any]) -> Iterator[_Feature]:
    if not item:
        yield _Feature("no", None, properties)
    elif item["type"] == "FeatureCollection":
        for feature in item["features"]:
            yield from _features(feature, {})
    elif item["type"] == "Feature":
        own = {"id": item["id"]} if "id" in item else {}
        yield from _features(item.get("geometry"), own | (item.get("properties") or {}))
    elif item["type"] in (*_POINTS, *_LINES):
        yield _Feature(item["type"], item["coordinates"], properties)
    elif item["type"] in ("Polygon", "MultiPolygon", "GeometryCollection"):
        yield _Feature(item["type"], None, properties)
    else:
        raise ValueError(f"is not valid GeoJSON, which has no type {item['type']!r:.40}")


def _refuse_projected(document: dict[str, Any], log: Coordinates) -> None:
    """Files from before the RFC may name another system of coordinates than degrees."""
    name = str(((document.get("crs") or {}).get("properties") or {}).get("name") or "CRS84")
    if log.unit is None and not _IN_DEGREES.search(name):
        raise ValueError(
            f"its coordinates are in the system {name!r:.60}. Convert it to degrees with "
            "`ogr2ogr -t_srs EPSG:4326`. If that system keeps distances, as UTM does, you can set "
            'unit = "m" or "ft" instead'
        )


def _text(value: Any) -> str:
    return "" if value is None else str(value).replace("\0", " ")


def _east_and_north(position: Any) -> list[str]:
    if not isinstance(position, list):
        raise TypeError(f"{position!r:.40} is no list of coordinates")
    return [_text(position[0]), _text(position[1])] if position else ["", ""]


def _keys(properties: list[dict[str, Any]], log: Coordinates) -> list[str]:
    """The properties that become columns. Each point repeats them, so their number is limited.
    Those that the settings name come first, and then those that may be times."""
    named = set(map(key_of, [*(log.where or ()), *(log.group_by or ()), *log.time_columns]))

    def rank(key: str) -> int:
        return 0 if key_of(key) in named else 1 if _NAMES_A_TIME.fullmatch(key_of(key)) else 2

    keys = dict.fromkeys(key for own in properties for key in own)
    return sorted(keys, key=rank)[: len(named) + _MOST_OTHER_KEYS]


def _point_table(features: list[_Feature], log: Coordinates) -> Records:
    properties = [dict(flat_items(feature.properties)) for feature in features]
    positions = [
        [feature.coordinates] if feature.kind == "Point" else feature.coordinates
        for feature in features
    ]
    keys = _keys(properties, log)
    rows = [
        [*_east_and_north(position), *(_text(own.get(key)) for key in keys)]
        for own, points in zip(properties, positions, strict=True)
        for position in points
    ]
    return Records([_EAST, _NORTH, *keys], rows)


def _time_of_points(header: list[str], trace: PositionTrace, notes: Notes) -> dict[str, Any]:
    found = [key for key in header if _NAMES_A_TIME.fullmatch(key_of(key))]
    if trace.time_column is not None or trace.period_s is not None or not found:
        return {}
    if len(found) > 1:
        raise ValueError(f"its points have the times {', '.join(found)}; set time_column to one")
    notes.took_unit(
        "tracks", f"the order of {found[0]!r}", "since time_column = [] does not say otherwise"
    )
    return {"time_column": found[0]}


def _times_of_line(feature: _Feature, positions: list[Any], trace: PositionTrace) -> list[Any]:
    """They are a list among its properties, or else each position's fourth number."""
    named = list(map(key_of, trace.time_columns))
    for key, value in flat_items(feature.properties, keeps=lambda _key: True):
        is_time = key_of(key) in named if named else _NAMES_A_TIME.fullmatch(key_of(key))
        if is_time and isinstance(value, list):
            times = [time for item in value for time in (item if type(item) is list else [item])]
            if len(times) != len(positions):
                raise ValueError(f"a line has {len(positions)} points, but {len(times)} {key!r}")
            return times
    if not named and all(len(position) > 3 for position in positions):
        return [position[3] for position in positions]
    raise ValueError(
        "a line has no time for each of its points; set time_column to the property that lists "
        "them, or period_s to the time between two points"
    )


def _line_table(features: list[_Feature], trace: PositionTrace) -> Records:
    properties = [dict(flat_items(feature.properties)) for feature in features]
    keys = _keys(properties, trace) if trace.where or trace.group_by else []
    rows = []
    for number, (feature, own) in enumerate(zip(features, properties, strict=True)):
        parts = [feature.coordinates] if feature.kind == "LineString" else feature.coordinates
        positions = [position for part in parts for position in part]
        if trace.period_s is None:
            times = _times_of_line(feature, positions, trace)
        else:
            times = [None] * len(positions)
        labels = [str(number), *(_text(own.get(key)) for key in keys)]
        for position, time in zip(positions, times, strict=True):
            rows.append([*_east_and_north(position), _text(time), *labels])
    return Records([_EAST, _NORTH, _TIME, _LINE, *keys], rows)


def _table_source(features: list[_Feature], log: Coordinates, notes: Notes) -> TableSource:
    moves = isinstance(log, PositionTrace)
    has_lines = moves and any(feature.kind in _LINES for feature in features)
    kept = []
    for feature in features:
        if feature.kind in (_LINES if has_lines else _POINTS):
            kept.append(feature)
        else:
            notes.add(f"left out {{}} feature(s) with {feature.kind} geometry")
    if not kept:
        kinds = ", ".join(dict.fromkeys(f"{feature.kind} geometry" for feature in features))
        raise TooLittleDataError(
            f"has no Point{' or LineString' * moves}; it has {kinds or 'none':.80}"
        )
    settings: dict[str, Any] = {"decimal": "."}
    if log.in_degrees is False:
        settings |= {"x_column": _EAST, "y_column": _NORTH}
    else:
        settings |= {"longitude_column": _EAST, "latitude_column": _NORTH}
    if isinstance(log, PositionTrace) and has_lines:
        records = _line_table(kept, log)
        settings["time_column"] = _TIME if log.period_s is None else None
        settings["group_by"] = log.group_by or _LINE
    else:
        records = _point_table(kept, log)
        if isinstance(log, PositionTrace):
            settings |= _time_of_points(records.header, log, notes)
    return TableSource(records, log.model_copy(update=settings))


def read_geojson(part: Part, log: Coordinates, notes: Notes) -> TableSource:
    features: list[_Feature] = []
    try:
        for document in _documents(part.text or ""):
            _refuse_projected(document, log)
            features += _features(document, {})
        return _table_source(features, log, notes)
    except KeyError as error:
        raise ValueError(f"is not valid GeoJSON: an object has no member {error}") from None
    except (AttributeError, IndexError, TypeError) as error:
        raise ValueError(f"is not valid GeoJSON: a member has the wrong form ({error})") from None
    except RecursionError:
        raise ValueError("is nested too deeply") from None
