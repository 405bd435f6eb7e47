"""Formats that we do not read, and what to turn each of them into."""

import re
from typing import NamedTuple

TO_GEOJSON = "GeoJSON, for example with GDAL's ogr2ogr"
TO_GPX = "GPX, for example with GPSBabel"
_TO_TABLE = "CSV or Parquet"


class _Unread(NamedTuple):
    name: str
    target: str
    signature: bytes | None = None
    """A pattern for its first bytes."""
    endings: tuple[str, ...] = ()
    """Those of its files' names, if we pass over such files in a folder or an archive."""


_UNREAD = (
    _Unread("KML", TO_GEOJSON, endings=(".kml", ".kmz")),
    _Unread("an Esri shapefile", TO_GEOJSON, rb"\x00\x00\x27\x0a\x00{4}", (".dbf", ".shx")),
    _Unread("a GeoPackage", TO_GEOJSON, rb"SQLite format 3\x00.{52}GP"),
    _Unread("an SQLite database", _TO_TABLE, rb"SQLite format 3\x00"),
    _Unread("FlatGeobuf", TO_GEOJSON, rb"fgb.fgb"),
    _Unread("OpenStreetMap's PBF", TO_GEOJSON, rb".{6}OSMHeader"),
    _Unread("Garmin's FIT", TO_GPX, rb"[\x0c\x0e].{7}\.FIT"),
    _Unread("a MATLAB file", _TO_TABLE, rb"MATLAB \d\.\d MAT-file"),
    _Unread("HDF5", _TO_TABLE, rb"\x89HDF\r\n"),
    _Unread("a NumPy array", _TO_TABLE, rb"\x93NUMPY"),
    _Unread("Feather", _TO_TABLE, rb"ARROW1\x00"),
    _Unread("a Python pickle", _TO_TABLE, rb"\x80[\x02-\x05]", (".pkl",)),
    _Unread("a ROS bag", _TO_TABLE, rb"#ROSBAG V|\x89MCAP"),
    _Unread(
        "a packet capture", _TO_TABLE, rb"\xd4\xc3\xb2\xa1|\n\r\r\n.{4}M<", (".pcap", ".pcapng")
    ),
    _Unread("an old or encrypted Excel workbook", ".xlsx or CSV", rb"\xd0\xcf\x11\xe0"),
)


def unread_format(name: str, target: str) -> ValueError:
    return ValueError(f"is {name}, which we do not read; convert it to {target}")


def refuse_unread_content(data: bytes) -> None:
    for name, target, signature, _endings in _UNREAD:
        if signature and re.match(signature, data[:100], re.DOTALL):
            raise unread_format(name, target)


def advice_on(file_names: list[str]) -> str:
    """For files that were passed over: a sentence on the first in a known format, or else ""."""
    for file_name in file_names:
        for name, target, _signature, endings in _UNREAD:
            if file_name.lower().endswith(endings):
                return f"{file_name} {unread_format(name, target)}"
    return ""
