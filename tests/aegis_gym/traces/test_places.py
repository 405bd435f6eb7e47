"""Sites and positions from files, and from a user's process."""

import gzip
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from helpers import ROOT, make, small_offload
from place_helpers import DEGREES, METRES, TIMED, moving, world_of
from pyproj import Geod

from aegis_agents import evaluate
from aegis_gym import Scenario, load_scenario
from aegis_gym.__main__ import main
from aegis_gym.multiagent import vector_env
from aegis_gym.traces.cache import server_positions_m
from aegis_gym.traces.geometry import metres_from
from aegis_gym.traces.summary import summaries_of

NAN = [np.nan, np.nan]


@pytest.mark.parametrize("centre", [(-37.8, 144.9), (0.0, 179.99), (78.2, 15.6), (51.5, -0.01)])
def test_the_projection_agrees_with_pyproj(centre):
    rng, geod = np.random.default_rng(0), Geod(ellps="WGS84")
    bearing, distance_m = rng.uniform(-180, 180, 200), rng.uniform(1, 5000, 200)
    lon, lat, _ = geod.fwd(np.full(200, centre[1]), np.full(200, centre[0]), bearing, distance_m)
    found_m = metres_from(complex(centre[1], centre[0]), lon + 1j * lat, in_degrees=True)
    assert found_m == pytest.approx(distance_m * np.exp(1j * np.radians(90 - bearing)), rel=1e-5)
    between_m = geod.inv(lon[1:], lat[1:], lon[:-1], lat[:-1])[2]
    assert np.abs(np.diff(found_m)) == pytest.approx(between_m, rel=1e-5)


@pytest.mark.filterwarnings("ignore::aegis_gym.traces.replay.TraceWarning")
def test_a_user_is_interpolated_and_is_absent_in_a_gap_and_beyond_the_radius(file):
    rows = [(0, 10, 5), (2, 30, 5), (3, 40, 5), (7, 200, 5), (8, 240, 5), (9, 280, 5), (10, 245, 5)]
    scenario = moving(file("t,x,y", rows), **METRES, **TIMED, max_gap_s=3)
    world = world_of(scenario)
    expected = [
        *([x, 5] for x in (10, 20, 30, 40)),
        NAN,
        NAN,
        NAN,
        [200, 5],
        [240, 5],
        NAN,
        [245, 5],
    ]
    np.testing.assert_array_equal(world.position_m[:, 0], expected)
    assert np.flatnonzero(world.active[:, 0]).tolist() == [0, 1, 2, 7]
    assert (world.gain[[4, 5, 6, 9], 0] == 1e-30).all()


def test_real_positions_give_the_gains_that_the_same_waypoints_give():
    usual = world_of(Scenario(n_users=5, n_slots=9))
    own = world_of(
        Scenario(n_users=5, n_slots=9, mobility={"process": lambda *_: usual.position_m})
    )
    assert usual.position_m.shape == (10, 5, 2)
    assert np.array_equal(own.gain, usual.gain)
    assert np.array_equal(own.cycles, usual.cycles)


def test_the_servers_are_the_nearest_different_sites(file):
    rows = [(0.01, 10.0), (0.001, 10.0), (0.001, 10.0), (0, 0), (0.0, 10.002)]
    sites = {"files": file("lat,lon", rows), **DEGREES}
    scenario = small_offload(servers={"count": 2, "sites": sites}, mobility={"centre": (0, 10)})
    with pytest.warns(UserWarning, match=r"(?s)1 fix\(es\) at 0, 0.*1 row\(s\) that repeat"):
        assert server_positions_m(scenario) == pytest.approx([110.574j, 222.639], abs=1e-2)
    with pytest.raises(ValueError, match="has 3 different sites"):
        gym.make("AegisOffload-v0", scenario=scenario.replace(servers={"count": 4}))
    with warnings.catch_warnings(action="ignore"):  # One site is the paper's problem.
        make(servers={"sites": sites}, mobility={"centre": (0, 10)}).reset(seed=0)


def test_a_name_with_no_digit_is_no_summary_row(file):
    rows = [
        *((f"{k} High St", 30 * k, 5) for k in range(1, 5)),
        ("Town Hall", 0, 9),
        ("Mean", 60, 6),
    ]
    sites = {"files": file("name,x,y", rows), **METRES}
    with pytest.warns(UserWarning, match="skipped 1 summary row"):
        scenario = Scenario(servers={"count": 5, "sites": sites}, mobility={"centre": (0, 0)})
        assert server_positions_m(scenario).tolist() == [9j, 30 + 5j, 60 + 5j, 90 + 5j, 120 + 5j]


def test_simultaneous_users_keep_one_clock_across_files(file, tmp_path):
    for k in range(3):  # Each car's x is the second of the minute, and its y is its number.
        rows = [(f"2024-05-01 10:00:{t:02}", t, k) for t in range(5 * k, 30 + 5 * k)]
        file("t,x,y", rows, f"car{k}.csv")
    scenario = moving(tmp_path, n_users=4, **METRES, time_column="t", simultaneous=True)
    starts = set()
    for seed in range(8):
        x, y = np.moveaxis(world_of(scenario, seed).position_m, -1, 0)
        start = np.nanmax(x[0])
        assert (np.isnan(x) | (x == start + np.arange(11)[:, None])).all()
        cars = [set(one[~np.isnan(one)]) for one in y.T]
        assert sorted(map(len, cars)) == [0, 1, 1, 1]
        assert set.union(*cars) == {0, 1, 2}
        starts.add(start)
    assert len(starts) > 3


def fcd(steps, head=""):
    body = "".join(f'<timestep time="{t}.00">{inner}</timestep>\n' for t, inner in enumerate(steps))
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{head}<fcd-export>\n{body}</fcd-export>'


STEPS = [f'<vehicle id="0" x="{10 * t}" y="1"/><person id="0" x="5" y="{t}"/>' for t in range(11)]


def test_sumos_vehicles_and_persons_need_no_columns(tmp_path):
    (tmp_path / "fcd.xml.gz").write_bytes(gzip.compress(fcd(STEPS)[:-20].encode()))
    with pytest.warns(UserWarning, match="cut short"):
        world = world_of(moving(tmp_path, n_users=2, simultaneous=True))
    assert sorted(world.position_m[10].tolist()) == [[5, 10], [100, 1]]


def test_sumos_degrees_are_refused_as_metres_and_read_as_degrees(file):
    path = file(fcd([f'<vehicle id="a" x="13.4" y="{52.5 + t / 1e4}"/>' for t in range(11)]), [])
    with pytest.raises(ValueError, match='set them to "x" and "y"'):
        world_of(moving(path))
    world = world_of(moving(path, (52.5, 13.4), longitude_column="x", latitude_column="y"))
    assert world.position_m[10, 0] == pytest.approx([0, 111.28], abs=0.01)


WALK = [(t, -37.8 + t / 1e4, 144.9) for t in range(12)]
IN_CORK = [(t, 51.9 + t / 1e4, -8.5) for t in range(12)]
SWAPPED = {"latitude_column": "3", "longitude_column": "2"}


@pytest.mark.parametrize(
    ("header", "rows", "settings", "words"),
    [
        (fcd(STEPS, '<!DOCTYPE a [<!ENTITY b "c">]>'), [], {}, "declares XML entities"),
        ("<tracks/>", [], {}, "is XML with the root <tracks>, which we do not read"),
        ("t,x,y", WALK, METRES | TIMED, "degrees and not metres. Set longitude_column"),
        ("t,a,b", WALK, SWAPPED | TIMED, "seem to be swapped"),
        ("t,lat,lon", IN_CORK, SWAPPED | TIMED, "seem to be swapped"),
        ("t,lat,lon", IN_CORK, DEGREES | TIMED | {"centre": (-8.5, 51.9)}, "seem to be swapped"),
        ("t,lat,lon", IN_CORK, DEGREES | TIMED | {"centre": (52, -8)}, "check mobility.centre"),
        ("t,lat,lon", WALK, DEGREES | {"centre": (144.9, -37.8)}, "the latitude comes first"),
        ("t,lat,lon", [(t, 5e6, 3e5) for t in range(12)], DEGREES, "For metres, set x_column"),
        ("t,x,y", [(t, 900 * (t % 2), 0) for t in range(12)], METRES | TIMED, "set group_by"),
        (
            "t,x,y",
            [(t, 9 * t, 0) for t in range(5)],
            METRES | TIMED | {"simultaneous": True},
            "needs 11",
        ),
        ("t,x,y", WALK, TIMED, "set latitude_column"),
    ],
    ids=range(12),
)
def test_absurd_geometry_is_refused(file, header, rows, settings, words):
    with pytest.raises(ValueError, match=words):
        world_of(moving(file(header, rows), **settings))


def test_doubtful_geometry_is_mended_and_named(file):
    rows = [(t, 10 * t, 5000 * (t == 5)) for t in range(11)]
    with pytest.warns(UserWarning, match="2 jump.s. over max_speed_m_per_s"):
        world = world_of(moving(file("t,x,y", rows), **METRES, **TIMED))
    assert np.isnan(world.position_m[:, 0, 0]).tolist() == [t == 5 for t in range(11)]
    with pytest.warns(UserWarning, match="in the area for only 10.9% of the time"):
        world_of(
            moving(
                file("t,x,y", rows[:5] + [(t, 40, 0) for t in range(5, 11)]),
                n_slots=100,
                **METRES,
                **TIMED,
            )
        )
    with pytest.warns(UserWarning, match="if 't' holds the times of moving users, set time_column"):
        world_of(moving(file("t,x,y", rows), **METRES))
    with pytest.raises(ValueError, match="is in degrees and the other in metres"):
        moving("a.csv", **METRES).replace(servers={"sites": {"files": "b.csv", **DEGREES}})
    with pytest.warns(UserWarning, match="may be degrees"):
        world_of(Scenario(mobility={"process": lambda rng, _: 50 + rng.random((181, 40, 2)) / 99}))
    with pytest.raises(ValueError, match=r"shape \(181, 40, 2\)"):
        world_of(Scenario(mobility={"process": lambda *_: np.zeros((180, 40, 2))}))


def come_and_go(rng, scenario):
    """A third of the users stand still, and the others cross the cell at up to 60 m/s."""
    shape = scenario.n_users, 2
    speeds = rng.uniform(-42, 42, shape) * (np.arange(scenario.n_users) % 3 > 0)[:, None]
    slots = np.arange(scenario.n_slots + 1)[:, None] - rng.uniform(
        0, scenario.n_slots, scenario.n_users
    )
    return rng.uniform(-150, 150, shape) + slots[..., None] * speeds


def test_requests_go_only_to_users_who_are_there():
    tasks = {"process": lambda rng, scenario: np.full(31, 3)}
    world = world_of(
        Scenario(n_users=9, n_slots=30, tasks=tasks, mobility={"process": come_and_go})
    )
    is_there = np.isfinite(world.position_m[..., 0])
    assert not is_there.all()
    assert not (world.active & ~(is_there[1:] & is_there[:-1])).any()
    assert world.active.sum(axis=1).tolist() == [3] * 30


@pytest.mark.filterwarnings("ignore:leaving out", "error::RuntimeWarning")
@pytest.mark.parametrize("preset", ["paper", "offload"])
def test_the_built_ins_and_the_bound_stay_sound_as_users_come_and_go(preset):
    scenario = {
        "preset": preset,
        "n_users": 24,
        "n_slots": 16,
        "mobility": {"process": come_and_go},
    }
    episodes = evaluate(scenario=scenario, seeds=2).set_index("policy")
    returns = episodes["return"].groupby("policy").mean()
    assert returns.min() > 0
    assert returns["aegis"] < returns["lookahead"] < 1.02 * returns["bound"]
    assert episodes["budget_violation"]["lookahead"].max() == 0


def test_the_data_travel_with_the_scenario_to_every_form(file, tmp_path, monkeypatch, capsys):
    file("x,y", [(0, 60), (100, -50), (900, 0)], "sites.csv")
    file("id,t,x,y", [(k, t, 9 * t, 30 * k) for t in range(20) for k in range(5)], "cars.csv")
    (tmp_path / "my.toml").write_text(
        'preset = "offload"\nn_users = 4\nn_slots = 8\n'
        "device.user_compute_hz = [1e8, 2e8, 3e8, 4e9]\n"
        '[servers]\ncount = 2\nsites = {files = "sites.csv", x_column = "x", y_column = "y"}\n'
        '[mobility.trace]\nfiles = "cars.csv"\nx_column = "x"\ny_column = "y"\ngroup_by = "id"\n'
        'time_column = "t"\ntime_unit = "s"\n'
    )
    monkeypatch.setattr(
        "sys.argv", ["", str(tmp_path / "my.toml"), "--plot", str(tmp_path / "a.png")]
    )
    main()
    template, told = capsys.readouterr()
    for words in (
        "sites: 3 read",
        "recordings: 5 read",
        "median 9,",
        "present for 100%",
        "[85.5, 60.0]",
    ):
        assert words in told
    (tmp_path / "again.toml").write_text(template)
    scenario = load_scenario(tmp_path / "my.toml")
    assert load_scenario(tmp_path / "again.toml") == scenario
    summaries_of(scenario)
    for name in ("sites.csv", "cars.csv"):
        (tmp_path / name).unlink()
    scenario, worlds = pickle.loads(pickle.dumps(scenario)), []
    for env_id in ("AegisOffload-v0", "AegisOffloadTasks-v0"):
        env = gym.make(env_id, scenario=scenario, render_mode="ansi")
        assert env.reset(seed=1)[0] in env.observation_space
        worlds.append(env.unwrapped.world)
    (batch := vector_env(2, scenario)).reset(seed=0)
    assert np.array_equal(worlds[0].gain, worlds[1].gain)
    assert np.array_equal(np.moveaxis(batch.episodes.worlds.gain[1], 0, -1), worlds[0].gain)
    assert worlds[0].device_hz.tolist() == [1e8, 2e8, 3e8, 4e9]


def test_the_example_of_a_real_place_runs_from_a_clone():
    env = gym.make("AegisOffload-v0", scenario=ROOT / "examples/champ-de-mars.toml")
    env.reset(seed=0)
    east_m, north_m = env.unwrapped.world.position_m.T
    # The park is a strip from the north-west to the south-east, and everyone stays in it.
    assert 80 < abs(east_m + north_m).max() / 2**0.5 < 100
    assert 300 < abs(east_m - north_m).max() / 2**0.5 < 340


def test_the_examples_and_both_of_sumos_formats(shared_traces, tmp_path):
    (tmp_path / "traces").symlink_to(shared_traces)
    for name in ("melbourne.toml", "sumo.toml"):
        (tmp_path / name).write_text((ROOT / "examples" / name).read_text())
    assert (
        "125 read" in summaries_of(load_scenario(tmp_path / "melbourne.toml"))["servers.sites"][0]
    )
    from_xml = load_scenario(tmp_path / "sumo.toml")
    columns = {"x_column": "vehicle_x", "y_column": "vehicle_y", "group_by": "vehicle_id"}
    columns |= {"files": shared_traces / "sumo/fcd.csv.gz", "time_column": "timestep_time"}
    positions_m = []
    for scenario in (from_xml, from_xml.replace(mobility={"trace": columns | {"time_unit": "s"}})):
        (env := gym.make("AegisOffload-v0", scenario=scenario)).reset(seed=0)
        positions_m.append(env.unwrapped.world.position_m)
    np.testing.assert_array_equal(*positions_m)
