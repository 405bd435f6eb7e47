"""Tables of places: units, dates, angles, points in one cell, and crossings of the area."""

import json
import warnings

import numpy as np
import pytest
from place_helpers import DEGREES, METRES, TIMED, moving, paths_of, sites_in, world_of

from aegis_gym import Scenario
from aegis_gym.traces.cache import places_of, read_traces
from aegis_gym.traces.summary import summaries_of

pytestmark = pytest.mark.filterwarnings("error::aegis_gym.traces.replay.TraceWarning")
SECONDS = np.arange(12)


@pytest.mark.parametrize(
    ("east", "north", "settings", "unit_m"),
    [
        ("x_ft", "y_ft", {}, 0.3048),
        ("X [km]", "Y [km]", {}, 1000),
        ("xFeet", "yFeet", {}, 0.3048),
        ("ft_east", "ft_north", {}, 0.3048),
        ("x (miles)", "y (miles)", {}, 1609.344),
        ("pos_x_cm", "pos_y_cm", {}, 0.01),
        ("utmX(m)", "utmY(m)", {}, 1),
        ("left", "shift", {}, 1),
        ("x", "y", {"unit": "ft"}, 0.3048),
    ],
)
def test_the_unit_of_lengths_holds_for_the_places_and_the_centre(
    file, east, north, settings, unit_m
):
    rows = [(t, (5000 + 15 * t) / unit_m, 7030 / unit_m) for t in SECONDS]
    path, centre = file(f"t,{east},{north}", rows), (5000 / unit_m, 7000 / unit_m)
    scenario = moving(path, centre, x_column=east, y_column=north, **TIMED, **settings)
    assert paths_of(scenario)[0] == pytest.approx(15 * SECONDS + 30j)
    told = next(line for line in summaries_of(scenario)["mobility.trace"] if "centre:" in line)
    assert json.loads(told[8 : told.index("]") + 1]) == pytest.approx(centre, rel=1e-4)


def test_doubtful_units_are_named(file):
    rows = [(t, 15 * t, 30) for t in SECONDS]
    with pytest.warns(UserWarning, match=r"took 'x \(px\)' as metres"):
        paths_of(moving(file("t,x (px),y (px)", rows), **METRES, **TIMED))
    with pytest.raises(ValueError, match="do not show the same unit"):
        paths_of(moving(file("t,x (ft),y", rows), **METRES, **TIMED))
    in_feet = moving(file("t,x (ft),y (ft)", rows), **METRES, **TIMED)
    both = in_feet.replace(servers={"sites": {"files": file("x,y", ["9,8"], "b.csv"), **METRES}})
    assert places_of(both)[0].position_m == [9 + 8j]
    with pytest.raises(ValueError, match="they are in ft and m"):
        places_of(both.replace(mobility={"centre": (1, 1)}))


TWO_DAYS = [(day, t) for day in (6, 7) for t in range(12)]


@pytest.mark.parametrize(
    ("header", "time", "settings"),
    [
        ("date,time", "2024-05-{day:02},09:00:{t:02}", {}),
        ("date time", "2024-05-{day:02} 09:00:{t:02}", {}),
        ("date,time", "2024-05-{day:02} 00:00:00,9:00:{t:02} AM", {}),
        ("date,time", "202405{day:02},09:00:{t:02}", {}),
        ("date;time", "{day:02}.05.2024;09:00:{t:02}", {"day_first": True}),
        ("date,time", "{day} May 2024,09:00:{t:02}", {}),
        ("date,time", "2024-05-{day:02},09:00:{t:02}", {"time_column": [1, 2]}),
        (
            "y4,mo,d,h,mi,s",
            "2024,5,{day},9,0,{t}",
            {"time_column": [1, 2, 3, 4, 5, 6], "time_format": "%Y %m %d %H %M %S"},
        ),
    ],
)
def test_a_list_of_columns_gives_the_times_of_every_kind_of_trace(file, header, time, settings):
    mark = header[4] if header.startswith("date") else ","
    rows = [mark.join([time.format(day=day, t=t), f"{20 + t}", f"{day}"]) for day, t in TWO_DAYS]
    log = {"files": file(mark.join([header, "x", "y"]), rows), "time_column": ["date", "time"]}
    log |= settings
    scenario = Scenario(
        n_slots=5,
        mobility={"centre": (0, 0), "trace": log | METRES},
        load={"trace": log | {"column": "x", "unit": "percent"}},
        tasks={"trace": log | {"period_s": 0, "max_gap_s": 1e6}},
    )
    with pytest.warns(UserWarning, match="split at 1 gap"):
        load, requests = read_traces(scenario)
    expected_s = [86400 * (day - 6) + t for day, t in TWO_DAYS]
    (track,) = places_of(scenario)[1].tracks
    assert track.slots[np.isfinite(track.position_m)].tolist() == expected_s
    assert requests.recordings[0].stretches[0][0].tolist() == expected_s
    assert np.array(load.files[0]) == pytest.approx(np.tile(0.2 + SECONDS / 100, (2, 1)))


def test_half_of_a_time_is_never_taken_in_silence(file):
    rows = [(f"2024-05-{day:02}", f"09:{day:02}:{t:02}", t, day) for day, t in TWO_DAYS]
    path = file("date,time,x,y", rows)
    for kind, log in (("mobility", METRES), ("load", {"column": "x", "unit": "percent"})):
        trace = {"files": path, "time_column": "time", **log}
        with pytest.warns(UserWarning, match="left the dates in the column 'date' unused"):
            read_traces(Scenario(n_slots=5, **{kind: {"trace": trace}}))
    with pytest.raises(ValueError, match=r'time_column = \["date", "time"\] joins the two'):
        paths_of(moving(path, **METRES, time_column="date"))
    with pytest.raises(ValueError, match="does not show what each number is"):
        paths_of(
            moving(
                file("s,ns,x,y", [(1.7e9, t, t, 1) for t in SECONDS]), **METRES, time_column=[1, 2]
            )
        )
    stamped = file("at,time,x,y", [(f"{row[0]}T{row[1]}", *row[1:]) for row in rows], "b.csv")
    with pytest.warns(UserWarning, match='set time_column = "at"'):
        paths_of(moving(stamped, **METRES, time_column="time"))
    rows[5] = (rows[5][0], "", 5, 6)
    with pytest.warns(UserWarning, match=r"dropped 1 row\(s\) with no readable time"):
        (path,) = paths_of(moving(file("d,t,x,y", rows[:12]), **METRES, time_column=["d", "t"]))
    assert path == pytest.approx(SECONDS + 6j)


@pytest.mark.parametrize(
    ("latitude", "longitude"),
    [
        ('"33°52\'04.8""S"', '"70°39\'36""W"'),
        ("33°52'04.8\"S", "70°39'36\"W"),
        ("33.868 S", "70.66 W"),
        ("-33.868", "70.66W"),
        ("S 33° 52.08\u2032", "W 070° 39\u2032 36\u2033"),
        ("33\u00ba52\u201904.8\u201dS", "70d39'36''W"),
        ("-33 52 04.8", "-70:39:36"),
        ("-33.868°", "-70.66°"),
        ('"33,868 S"', "70-39-36.0W"),
        ("33.868,S", "70.66,W"),
    ],
)
def test_compass_letters_minutes_and_seconds(file, latitude, longitude):
    header = "name,lat,ns,lon,ew" if latitude.endswith(",S") else "name,lat,lon"
    other = ("b", "33.867,S,70.66,W" if "ns" in header else "-33.867,-70.66")
    path = file(header, [other, ("a", latitude, longitude), ("c", other[1].replace("867", "866"))])
    found = sites_in(path, (-33.868, -70.661), **DEGREES)
    assert found == pytest.approx([92.53, 92.53 + 110.92j], abs=0.01)


@pytest.mark.parametrize(
    ("row", "words"),
    [("151.2 E,33.8 S", "by their compass letters"), ("33°72'S,151.2 E", "is not a number")],
)
def test_impossible_angles_are_refused(file, row, words):
    with pytest.raises(ValueError, match=words):
        sites_in(file("lat,lon", [row]), None, 1, **DEGREES)


def test_the_summary_rounds_a_small_negative_extent_to_zero(file):
    sites = {"files": file("x,y", ["-0.2,50", "80,-0.3"]), **METRES}
    scenario = Scenario(servers={"count": 2, "sites": sites}, mobility={"centre": (0, 0)})
    extent = "extent of what was read: 0 to 80 m east of the centre, and 0 to 50 m north"
    assert extent in summaries_of(scenario)["servers.sites"]


@pytest.mark.parametrize(
    ("columns", "row", "centre"),
    [(METRES, "-0.02,500", "[0.0, 500.0]"), (DEGREES, "51.48,-0.0000002", "[51.480000, 0.000000]")],
)
def test_the_summary_rounds_a_small_negative_centre_to_zero(file, columns, row, centre):
    sites = {"files": file(",".join(columns.values()), [row]), **columns}
    lines = summaries_of(Scenario(servers={"count": 1, "sites": sites}))["servers.sites"]
    assert f"centre: {centre}, with a radius of 250 m" in lines


NORTHWARDS_M = pytest.approx(74.625 + 1.1119j * SECONDS, abs=0.01)


def points(file, form):
    cells = [form.format(lat=f"{48 + t / 1e5:.5f}", lon="11.001") for t in SECONDS]
    return file("t\tat", [f"{t}\t{cell}" for t, cell in enumerate(cells)])


@pytest.mark.parametrize(
    "form",
    [
        "POINT({lat} {lon})",
        "POINT ({lon} {lat})",
        "SRID=4326;POINT Z ({lon} {lat} 520)",
        "[{lon}, {lat}]",
        "({lat},{lon})",
        "{lat} {lon}",
        "{lon} E, {lat} N",
    ],
)
@pytest.mark.parametrize("column", ["at", 2])
def test_the_centre_shows_the_order_in_a_point(file, form, column):
    scenario = moving(points(file, form), (48, 11), position_column=column, **TIMED)
    assert paths_of(scenario)[0] == NORTHWARDS_M


def test_an_order_that_nothing_shows_must_be_stated(file):
    trace = {"files": points(file, "POINT({lat} {lon})"), "position_column": "at", **TIMED}
    for centre in (None, (0, 0), (30, 30)):
        with pytest.raises(ValueError, match="set position_order"):
            paths_of(moving(centre=centre, **trace))
    (path,) = paths_of(moving(centre=None, position_order="lat,lon", **trace))
    assert np.diff(path) == pytest.approx(1.1119j, abs=1e-3)
    scenario = moving(centre=(48, 11), **trace)
    assert paths_of(scenario)[0] == NORTHWARDS_M
    (mirrored,) = paths_of(scenario.replace(mobility={"centre": (11.001, 48)}))
    assert np.diff(mirrored) == pytest.approx(1.093, abs=1e-3)
    assert paths_of(moving(unit="km", centre=(48, 11), **trace))[0] == pytest.approx(
        SECONDS / 100 + 1j
    )


def test_lists_of_points_in_cells_and_in_json(file):
    trips = [[[11.001, round(48 + t / 1e5, 5)] for t in range(0, n, 2)] for n in (13, 7)]
    wkt = [f"LINESTRING ({', '.join(f'{x} {y}' for x, y in trip)})" for trip in trips]
    for path in (
        file("taxi,at", [(k, f'"{trip}"') for k, trip in enumerate(trips)]),
        file("taxi;at", [f"7;{line}" for line in wkt], "b.csv"),
        file(json.dumps([{"at": trip} for trip in trips]), name="c.json"),
    ):
        first, second = paths_of(moving(path, (48, 11), position_column="at", period_s=2))
        assert first[:12] == NORTHWARDS_M
        assert second == pytest.approx(first[:7])
    with pytest.raises(ValueError, match="Set period_s to the time between two points"):
        paths_of(moving(path, (48, 11), position_column="at"))
    records = [json.dumps({"t": t, "at": [11.001, 48 + t / 1e5]}) for t in range(12)]
    path = file(records[0], records[1:])
    assert paths_of(moving(path, (48, 11), position_column="at", **TIMED))[0] == NORTHWARDS_M


@pytest.mark.parametrize("simultaneous", [False, True])
def test_a_track_that_crosses_the_area_between_two_fixes(file, simultaneous):
    rows = [(t, 10 * t - 1500, 40) for t in range(0, 301, 60)]
    scenario = moving(file("t,x,y", rows), **METRES, **TIMED, simultaneous=simultaneous)
    tracks, rng = places_of(scenario)[1], np.random.default_rng(0)
    firsts_m = {tracks.window(rng)[0, 0] for _ in range(600)}
    # It is inside from -246.8 to 246.8 m. Every window that holds a slot of that is drawn.
    assert sorted(first.real for first in firsts_m) == pytest.approx(range(-340, 241, 10))
    assert np.nanmax(np.abs(world_of(scenario).position_m)) <= 250


def test_every_start_with_a_user_inside_is_drawn_and_no_other(file):
    rng = np.random.default_rng(0)
    for _case in range(20):
        times_s = np.cumsum(rng.integers(20, 60, 8))
        places_m = rng.uniform(-600, 600, 8) + 1j * rng.uniform(-300, 300, 8)
        path = file("t,x,y", zip(times_s, places_m.real, places_m.imag, strict=True))
        with warnings.catch_warnings(action="ignore"):
            (track,) = places_of(moving(path, **METRES, **TIMED))[1].tracks
        inside = np.abs(np.interp(np.arange(times_s[0], times_s[-1] + 1), times_s, places_m)) <= 250
        expected = {start for start in range(inside.size - 10) if inside[start : start + 11].any()}
        assert {track.starts.pick(rng) for _ in range(15 * len(expected))} == expected


def test_a_file_with_only_a_jump_is_left_out_of_a_folder(file, tmp_path):
    file("t,x,y", [(t, 2 * t, 60) for t in SECONDS])
    file("t,x,y", [(0, 5, 5), (1, 9000, 5)], "b.csv")
    with pytest.warns(UserWarning, match=r"b\.csv: left out, with too little data"):
        assert len(paths_of(moving(tmp_path, **METRES, **TIMED))) == 1


@pytest.mark.parametrize("little", ["t,x,y\n0,5,5", "t,x,y", "", "t,x,y\n0,,\n1,,"])
def test_a_file_with_too_little_data_is_left_out_of_a_folder(file, tmp_path, little):
    file("t,x,y", [(t, 2 * t, 60) for t in SECONDS])
    alone = file(little, name="b.csv")
    with pytest.warns(UserWarning, match=r"b\.csv: left out, with too little data"):
        (path,) = paths_of(moving(tmp_path, **METRES, **TIMED))
    assert path == pytest.approx(2 * SECONDS + 60j)
    load = {"files": tmp_path, "column": "x", "unit": "percent", **TIMED}
    with pytest.warns(UserWarning, match=r"b\.csv: left out, with too little data"):
        assert len(read_traces(Scenario(n_slots=5, load={"trace": load}))[0].files) == 1
    with pytest.raises(ValueError, match=r"b\.csv: "):
        paths_of(moving(alone, **METRES, **TIMED))
