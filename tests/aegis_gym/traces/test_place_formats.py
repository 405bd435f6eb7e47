"""Formats of places that need no columns, and those that we do not read."""

import bz2
import gzip
import json
import lzma
import zipfile

import numpy as np
import pytest
from place_helpers import DEGREES, METRES, TIMED, moving, paths_of, sites_in, world_of

from aegis_gym import Scenario
from aegis_gym.scenario import limits
from aegis_gym.traces.cache import places_of, read_traces

pytestmark = pytest.mark.filterwarnings("error::aegis_gym.traces.replay.TraceWarning")
SECONDS = np.arange(12)
CENTRE = (48, 11)
NORTHWARDS_M = pytest.approx(74.625 + 1.1119j * SECONDS, abs=0.01)
TWO_SITES_M = pytest.approx([74.625, 111.19j], abs=0.01)
TIMES = [f"2024-05-06T09:00:{t:02}Z" for t in SECONDS]
WALK = [[11.001, round(48 + t / 1e5, 5)] for t in range(12)]


def gpx(body, head=""):
    root = '<gpx version="1.1" xmlns="http://www.topografix.com/GPX/1/1">'
    return (
        f'<?xml version="1.0"?>{head}{root}<metadata><time>{TIMES[0]}</time></metadata>{body}</gpx>'
    )


def gpx_track(name="walk", times=TIMES):
    points = [
        f'<trkpt lat="{lat}" lon="{lon}"><time>\n{time}</time>'
        "<extensions><x:time>9</x:time></extensions></trkpt>"
        for (lon, lat), time in zip(WALK, times, strict=True)
    ]
    segments = "".join(f"<trkseg>{''.join(half)}</trkseg>" for half in (points[:6], points[6:]))
    return f"<trk><name>{name}</name>{segments}</trk>"


WAYPOINTS = '<wpt lat="48" lon="11.001"><name>Total</name></wpt><wpt lon="11" lat="48.001"/>'


def test_gpx_has_tracks_for_users_and_waypoints_for_sites(file):
    path = file(gpx(WAYPOINTS + gpx_track() + gpx_track("run")))
    with pytest.warns(UserWarning, match="left out 2 waypoint"):
        assert paths_of(moving(path, CENTRE)) == [NORTHWARDS_M] * 2
    with pytest.warns(UserWarning, match="left out 12 row.s. by where"):
        assert paths_of(moving(path, CENTRE, where={"name": "run"})) == [NORTHWARDS_M]
    with pytest.warns(UserWarning, match="left out 24 track point"):
        assert sites_in(path, CENTRE) == TWO_SITES_M
    assert places_of(moving(file(gpx(WAYPOINTS)), CENTRE))[1].still_m == TWO_SITES_M
    untimed = file(gpx(gpx_track(times=[""] * 12)))
    assert paths_of(moving(untimed, CENTRE, period_s=1)) == [NORTHWARDS_M]
    with pytest.raises(ValueError, match="no times; set period_s"):
        paths_of(moving(untimed, CENTRE))


def feature(kind, coordinates, **properties):
    geometry = {"type": kind, "coordinates": coordinates}
    return {"type": "Feature", "geometry": geometry, "properties": properties}


def collection(*features, **members):
    return json.dumps({"type": "FeatureCollection", "features": features, **members}, indent=1)


FIXES = [feature("Point", at, time=time) for at, time in zip(WALK, TIMES, strict=True)]


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        (collection(feature("LineString", WALK, coordTimes=TIMES)), {}),
        (collection(feature("LineString", WALK, when=TIMES)), {"time_column": "when"}),
        (collection(feature("LineString", [[*at, 0, 1.7e9 + t] for t, at in enumerate(WALK)])), {}),
        (json.dumps({"type": "LineString", "coordinates": WALK}), {"period_s": 1}),
        (
            json.dumps(
                feature(
                    "MultiLineString",
                    [WALK[:5], WALK[5:]],
                    coordinateProperties={"times": [TIMES[:5], TIMES[5:]]},
                )
            ),
            {},
        ),
        (collection(*FIXES), {}),
        ("\n".join(map(json.dumps, FIXES)), {}),
    ],
    ids=range(7),
)
def test_geojson_tracks(file, text, settings):
    assert paths_of(moving(file(text), CENTRE, **settings)) == [NORTHWARDS_M]


def test_geojson_sites_and_users_who_stand_still(file):
    masts = [
        feature("Point", [11.001, 48, 30], by="a"),
        feature("MultiPoint", [[11, 48.001]], by="a"),
    ]
    path = file(collection(*masts, feature("Point", [11, 48], by="b"), feature("Polygon", [WALK])))
    with pytest.warns(UserWarning, match="1 feature.s. with Polygon geometry"):
        assert sites_in(path, CENTRE, where={"by": "a"}) == TWO_SITES_M
    standing = moving(file(collection(*FIXES)), CENTRE, time_column=[])
    assert places_of(standing)[1].still_m == NORTHWARDS_M
    crs = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::2263"}}
    path = file(collection(feature("Point", [1100, 2000]), crs=crs))
    with pytest.raises(ValueError, match="EPSG::2263"):
        sites_in(path, (1000, 2000), 1)
    assert sites_in(path, (1000, 2000), 1, unit="ft") == pytest.approx([30.48])


def test_a_json_file_with_named_columns_is_still_a_table(file):
    path = file(collection(feature("Point", [0, 0], lat=48, lon=11.001)))
    columns = {"latitude_column": "properties.lat", "longitude_column": "properties.lon"}
    assert sites_in(path, CENTRE, 1, **columns) == pytest.approx([74.625], abs=0.01)


GEOLIFE = (
    "Geolife trajectory\nWGS 84\nAltitude is in Feet\nReserved 3\n0,2,255,My Track,0,0,2,84\n0"
)
GEOLIFE_ROWS = [
    (lat, lon, 0, 492, 45418.375, "2024-05-06", f"09:00:{t:02}")
    for t, (lon, lat) in enumerate(WALK)
]


def test_geolifes_folders_and_archives(file, tmp_path):
    track = file(GEOLIFE, GEOLIFE_ROWS, "Data/010/Trajectory/20240506.plt")
    file("Start Time\tEnd Time\tTransportation Mode", name="Data/010/labels.txt")
    file("plot 'a.csv'", name="Data/010/Trajectory/figure.plt")
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for path in (tmp_path / "Data").rglob("*.*"):
            archive.write(path, path.relative_to(tmp_path))
    for files in ("Data", "all.zip"):
        with pytest.warns(UserWarning, match="figure.plt"):
            assert paths_of(moving(tmp_path / files, CENTRE)) == [NORTHWARDS_M]
    by_position = {"latitude_column": 1, "longitude_column": 2, "period_s": 1}
    assert paths_of(moving(track, CENTRE, **by_position)) == [NORTHWARDS_M]


def test_files_of_different_formats_share_one_clock(file, tmp_path):
    file(gpx(gpx_track()), name="a.gpx")
    file("t,lat,lon", [(f"2024-05-06T11:00:{t + 5:02}+02:00", 48, 11) for t in SECONDS], "b.csv")
    scenario = moving(tmp_path, CENTRE, **DEGREES, time_column="t", simultaneous=True)
    with pytest.warns(UserWarning, match="longitude_column have no effect on GPX"):
        assert [track.slots[0] for track in places_of(scenario)[1].tracks] == [0, 5]


@pytest.mark.parametrize(
    "settings",
    [{}, {"x_column": "vehicle_x", "y_column": "vehicle_y", "time_column": "timestep_time"}],
)
def test_sumos_csv_keeps_its_persons(file, settings):
    header = "timestep_time;vehicle_id;vehicle_x;vehicle_y;person_id;person_x;person_y"
    rows = [
        row
        for t in SECONDS
        for row in (f"{t}.00;0;{5 * t}.00;30.00;;;", f"{t}.00;;;;0;{t}.00;-60.00")
    ]
    vehicle, person = paths_of(moving(file(header, rows), **settings))
    assert vehicle == pytest.approx(5 * SECONDS + 30j)
    assert person == pytest.approx(SECONDS - 60j)


NS2 = """# nodes: 3
$node_(0) set X_ 10.0
$node_(0) set Y_ 50.0
$node_(0) set Z_ 0.0
$node_(1) set X_ -5
$node_(1) set Y_ 0
$ns_ at 6.0 "$node_(0) setdest 22.0 58.0 4.0"
$ns_ at 2.0 "$node_(0) setdest 130.0 50.0 3.0"
$ns_ at 9.0 "$node_(0) set X_ 100"
$ns_ at 10.0 "$node_(0) setdest 100 60 1" ;# the last leg
$ns_ at 3.0 "$node_(1) setdest 99 99 0.0"
"""


def test_ns2s_nodes_wait_turn_and_jump(file):
    first, second = paths_of(moving(file(NS2)))
    along = [10, 10, 10, 13, 16, 19, 22, 22 + 4j, 22 + 8j, 100 + 8j, 100 + 8j, 100 + 9j, 100 + 10j]
    assert first == pytest.approx(np.array(along) + 50j)
    assert second.tolist() == [-5] * 13
    with pytest.warns(UserWarning, match="skipped 1 line.s. that move no node"):
        assert sites_in(
            file(NS2[: NS2.index("$ns_")] + "$god_ set-dist 0 1 1"), (0, 0)
        ).tolist() == [-5, 10 + 50j]


def test_vehicles_that_park_before_and_after_their_trips_are_named(file):
    lines = [f"$n{k} set {axis}_ 0" for k in range(5) for axis in "XY"]
    lines += [f'$ns at {10 * k} "$n{k} setdest 100 0 10"' for k in range(5)]
    with pytest.warns(UserWarning, match="stand for 80% of the time"):
        paths_of(moving(file("", lines)))


def test_one_slow_node_does_not_leave_the_others_standing(file):
    lines = [f"$n{k} set {axis}_ 0" for k in range(3) for axis in "XY"]
    lines += [f'$ns at 20 "$n{k} setdest 100 0 {speed}"' for k, speed in enumerate((20, 10, 0.001))]
    with pytest.warns(UserWarning, match="ended at 40 s, when 1 node"):
        assert [path[-1] for path in paths_of(moving(file("", lines)))] == pytest.approx(
            [100, 100, 0.02]
        )


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.txt", "0.0 10 50 40.0 130 50 60.0 130 110\n0.0 -40 -40 30.0 -40 -70"),
        ("a.movements", "0.0 10 50 40.0 130 50 60.0 130 110\n0.0 -40 -40 30 -40 -70 60 -40 -70"),
        ("a.txt", "#3D\n0 10 50 1 40 130 50 1 60 130 110 1\n0 -40 -40 1 30 -40 -70 1"),
    ],
)
def test_bonnmotions_waypoints(file, name, text):
    first, second = paths_of(moving(file(text, name=name)))
    assert first[::20] == pytest.approx([10 + 50j, 70 + 50j, 130 + 50j, 130 + 110j])
    assert second[::15] == pytest.approx(-40 - 1j * np.array([40, 55, 70, 70, 70]))


@pytest.mark.parametrize("pack", [gzip.compress, lzma.compress, lambda data: bz2.compress(data, 1)])
def test_a_packed_file_is_read_up_to_its_cut(tmp_path, pack):
    steps = (
        f'<timestep time="{t}"><vehicle id="a" x="{t / 100}" y="7"/></timestep>\n'
        for t in range(4000)
    )
    packed = pack(f"<fcd-export>{''.join(steps)}</fcd-export>".encode())
    (tmp_path / "fcd").write_bytes(packed[: len(packed) * 4 // 5])
    with pytest.warns(UserWarning, match="cut short"):
        (path,) = paths_of(moving(tmp_path / "fcd"))
    assert 1000 < path.size < 4000
    assert path == pytest.approx(np.arange(path.size) / 100 + 7j)


def test_a_number_is_not_taken_from_the_line_of_a_cut(tmp_path):
    (tmp_path / "cpu").write_bytes(gzip.compress(b"57\n" * 30, compresslevel=0)[: -8 - 2])
    load = {"trace": {"files": tmp_path / "cpu", "period_s": 1}}
    with pytest.warns(UserWarning, match="cut short, and kept its whole lines"):
        assert read_traces(Scenario(n_slots=5, load=load))[0].files[0][0].tolist() == [0.57] * 29


REFUSED = {
    "entities": (gpx(gpx_track(), '<!DOCTYPE a [<!ENTITY b "c">]>'), "declares XML entities"),
    "no latitude": (gpx('<wpt lon="3"/>'), "has no attribute 'lat'"),
    "a bad point": (gpx('<wpt lon="3" lat="north"/>'), "point 1: 'north' is not a number"),
    "a line with no times": (collection(feature("LineString", WALK)), "period_s"),
    "too few times": (collection(feature("LineString", WALK, times=[1])), "12 points, but 1"),
    "no coordinates": ('{"type": "Point"}', "no member 'coordinates'"),
    "one coordinate": (collection(feature("Point", [3])), "not valid GeoJSON"),
    "cut JSON": (collection(*FIXES)[:-50], "not valid JSON"),
    "deep JSON": ('{"type": "Point", "coordinates": ' + "[" * 100_000, "nested too deeply"),
    "Tcl's variables": (NS2 + "$node_($i) set X_ $x", "line 12: .* We do not run Tcl"),
    "no start": ('$ns_ at 1 "$node_(4) setdest 1 1 1"', "X_ and Y_ are not set"),
    "an endless leg": (NS2.replace("100 60 1", "100 60 1e-300"), "check its times"),
    "a table": ("0 1 2\n1 2 3\n2 3 4", "set latitude_column"),
    "cut waypoints": ("#3D\n0 1 2 3 4 5", "is the file cut short"),
    "KML": ('<kml xmlns="a"><Document/></kml>', "is KML, .* convert it to GeoJSON"),
    "TCX": ("<TrainingCenterDatabase/>", "is Garmin's TCX, .* convert it to GPX"),
    "routes": ("<!-- by duarouter --><routes/>", "is SUMO's routes, .*--fcd-output"),
    "NMEA": ("$GPGGA,123519,4807.038,N,01131.000,E,1", "is NMEA, .* convert it to GPX"),
    "TopoJSON": ('{"type": "Topology", "objects": {"a": {"type": "Point"}}}', "is TopoJSON"),
    "FIT": ("\x0e\x10\x01\x02\x03\x04\x05\x06.FIT", "is Garmin's FIT"),
    "a shapefile": ("\0\0\x27\x0a" + "\0" * 20, "is an Esri shapefile"),
    "a GeoPackage": ("SQLite format 3" + "\0" * 53 + "GPKG", "is a GeoPackage"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_what_is_not_read_is_named(file, case):
    text, words = REFUSED[case]
    with pytest.raises(ValueError, match=words):
        world_of(moving(file(text)))


def test_a_format_that_is_passed_over_is_named_too(file, tmp_path):
    with zipfile.ZipFile(tmp_path / "a.kmz", "w") as archive:
        archive.writestr("doc.kml", "<kml/>")
    for files in (tmp_path, tmp_path / "a.kmz"):
        with pytest.raises(ValueError, match="is KML, which we do not read"):
            world_of(moving(files))


@pytest.mark.parametrize("text", [gpx(gpx_track()), collection(*FIXES), NS2], ids=range(3))
def test_the_limit_on_size_holds(tmp_path, monkeypatch, text):
    monkeypatch.setattr(limits, "MAX_TRACE_BYTES", 5000)
    (tmp_path / "a.gz").write_bytes(gzip.compress((text + " " * 5000).encode())[:-8])
    with pytest.raises(ValueError, match="unpacks to over 5,000 bytes"):
        world_of(moving(tmp_path / "a.gz", CENTRE))


def test_files_that_cannot_share_a_map_are_refused(file, tmp_path):
    sites = {"files": file("x,y", ["1,9"], "other/sites.csv"), **METRES}
    scenario = moving(file(gpx(gpx_track()), name="a.gpx"), None)
    with pytest.raises(ValueError, match="is in degrees and the other in metres"):
        world_of(scenario.replace(servers={"sites": sites}))
    file("t,x,y", [(t, t, 9) for t in SECONDS], "other/a.csv")
    still = file("$n set X_ 1\n$n set Y_ 9", name="b.tcl")
    with pytest.raises(ValueError, match="give only one kind"):
        world_of(moving([still, tmp_path / "other/a.csv"], **METRES, **TIMED))
