"""Reading measured traces, as people save them."""

import pickle
import re
import warnings
from datetime import datetime, timedelta

import numpy as np
import pytest
from helpers import make

from aegis_gym import Scenario, load_scenario
from aegis_gym.traces.cache import replay_of
from aegis_gym.traces.replay import TraceWarning

pytestmark = pytest.mark.filterwarnings("ignore::aegis_gym.traces.replay.TraceWarning")

RSRP = [-80.5, -81.25, -90.0, -85.5, -100.0, -95.5, -70.0, -75.5]
START = datetime(2024, 3, 14, 23, 59, 57)
EPOCH = 1_710_460_797


@pytest.fixture
def read(tmp_path):
    """Reads `content` as a trace: the stretches at 1 s, in dBm or as utilisation."""

    def _read(content, section="channel", **settings):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        named = {} if "period_s" in settings else {"column": "RSRP", "time_column": "Time"}
        scenario = Scenario(**{section: {"trace": {"files": [path], **named, **settings}}})
        (runs,) = replay_of(getattr(scenario, section).trace, 1.0, 1).files
        return [(run + 15 * (section == "channel")).round(6).tolist() for run in runs]

    return _read


def table(row="{t},{v}", header="Time,RSRP", time="%Y-%m-%d %H:%M:%S"):
    times = [
        time(k) if callable(time) else (START + timedelta(seconds=k)).strftime(time)
        for k in range(8)
    ]
    rows = [
        row.format(t=t, v=v, c=str(v).replace(".", ",")) for t, v in zip(times, RSRP, strict=True)
    ]
    return "\n".join([header, *rows]) + "\n"


LAYOUTS = {
    "semicolon and decimal comma": table("{t};{c}", "Time;RSRP"),
    "tab": table("{t}\t{v}", "Time\tRSRP"),
    "space, with a space in the date": table("{t} {v} ", "Time RSRP"),
    "aligned": table("  {t}   {v:8}", "  Time    RSRP", time=lambda k: EPOCH + k),
    "space with an empty field": table(
        "{t}  {v} 3", "Time cell RSRP snr", time=lambda k: EPOCH + k
    ),
    "quoted": table('"{t}","a, b","{c}"', '"Time","Note","RSRP"'),
    "padded header in another case": table("{t} , {v}", " TIME , rsrp (dBm) "),
    "title and empty rows": "RSRP by Time, drive 3\n\n" + table().replace("\n", "\n\n,\n"),
    "commented header": "# made by a logger\n" + table("{t} {v}", "# Time RSRP"),
    "declared delimiter": "sep=|\n" + table("{t}|{v}", "Time|RSRP"),
    "trailing delimiters": table("{t},{v},,", "Time,RSRP,"),
    "units row": table(header="Time,RSRP\n[utc],[dBm]"),
    "typographic minus and unit": table("{t},{v} dBm").replace(",-", ",\u2212"),
    "cut last line": table("{t},{v},1", "Time,RSRP,n") + "2024-03-15 00:00:05,-8",
    "newest first": "\n".join(["Time,RSRP", *table().splitlines()[:0:-1]]),
    "utf-16": table().replace("\n", "\r\n").encode("utf-16"),
    "latin-1": table("{t},é,{v}", "Time,Qualité,RSRP").encode("latin-1"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(read, layout):
    assert read(LAYOUTS[layout]) == [RSRP]


@pytest.mark.parametrize(
    "time",
    [
        "%Y.%m.%d_%H.%M.%S",
        "%Y-%m-%dT%H:%M:%S.250Z",
        "%Y/%m/%d %H:%M:%S+01:00",
        "%d/%m/%Y %H:%M:%S",
        "%d.%m.%Y %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%d %b %Y %H:%M:%S",
        "%a %b %d %H:%M:%S %Y",
        "%Y%m%d%H%M%S",
        "%H:%M:%S",
        lambda k: EPOCH + k,
        lambda k: f"{EPOCH + k}.123",
        lambda k: (EPOCH + k) * 1000 + 7,
        lambda k: (EPOCH + k) * 10**9 + 7,
        lambda k: f'"{(EPOCH + k) * 1000:,}"',
        lambda k: k,
    ],
)
def test_time_spellings(read, time):
    assert read(table(time=time)) == [RSRP]


def test_a_change_of_time_zone_is_no_jump(read):
    text = "Time,RSRP\n2024-10-27T02:59:59+02:00,-80\n2024-10-27T02:00:00+01:00,-90\n"
    assert read(text) == [[-80, -90]]


@pytest.mark.parametrize("header", ["", "RSRP\n", "Drive 3\n\nRSRP\n"])
@pytest.mark.parametrize("mark", ".,")
def test_a_bare_column(read, header, mark):
    assert read(header + "\n".join(str(v).replace(".", mark) for v in RSRP), period_s=1) == [RSRP]


def test_columns_by_position(read):
    assert read(table(header=""), column=2, time_column=1) == [RSRP]


def rows(*pairs):
    return "Time,RSRP\n" + "\n".join(f"{EPOCH + t},{v}" for t, v in pairs)


@pytest.mark.parametrize("mark", ["", "-", "NaN", "N/A", "-200", "0", "2147483647", "inf", "oops"])
def test_what_is_no_measurement_is_a_gap(read, mark):
    with pytest.warns(
        TraceWarning, match=r"log.csv: dropped 1 \w+ value.*line 3.*filled 1 short gap"
    ):
        assert read(rows((0, -80), (1, mark), (2, -90), (3, -91))) == [[-80, -85, -90, -91]]


def test_own_missing_marks(read):
    assert read(rows((0, -80), (1, -140.0), (2, -90)), missing=[-140]) == [[-80, -85, -90]]


def test_repeats_disorder_and_long_gaps(read):
    text = rows((0, -80), (0, -82), (2, -70), (1, -60), (3, -71), (60, -90), (61, -91), (200, -50))
    told = r"sorted 1 time.*averaged 1 repeated.*split at 2 gap.*left out 1 of 3 stretch"
    with pytest.warns(TraceWarning, match=told):
        assert read(text) == [[-81, -60, -70, -71], [-90, -91]]


def test_two_logs_in_one_file_are_not_blended(read):
    text = rows(*[(t, -80) for t in range(50)], *[(t, -100) for t in range(50)])
    assert read(text) == [[-80] * 50, [-100] * 50]


def test_fine_samples_are_averaged_and_coarse_ones_interpolated(read):
    assert read("-80\n-82\n-90\n-94\n", period_s=0.5) == [[-81, -92]]
    assert read("10\n50\n30\n", "load", period_s=2) == [[0.1, 0.3, 0.5, 0.4, 0.3]]
    assert read("10\n50\n30\n", "load", period_s=300, speedup=300) == [[0.1, 0.5, 0.3]]


def test_utilisation_units(read):
    assert read("0.5 %\n1 %\n", "load", period_s=1) == [[0.005, 0.01]]
    assert read("0.5\n1\n", "load", period_s=1, unit="fraction") == [[0.5, 1]]
    assert read("40\n-1\n250\n70\n", "load", period_s=1) == [[0.4, 0.5, 0.6, 0.7]]


AMBIGUOUS_DAYS = (
    "Time,RSRP\n01/02/2024 23:59:59,-80\n02/02/2024 00:00:00,-81\n02/02/2024 00:00:01,-82"
)


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        (AMBIGUOUS_DAYS, {}, "day and month.*day_first"),
        ("0.2\n0.9\n", {"section": "load", "period_s": 1}, "fractions or percentages.*unit"),
        (
            "20\n90\n",
            {"section": "load", "period_s": 1, "unit": "fraction"},
            "outside 0 to 1; check column and unit",
        ),
        (table(time=lambda k: 500 * k), {}, "time_unit"),
        (table(time=lambda k: 45365.5 + k / 86400), {}, "time_unit"),
        (table(time=lambda k: f"10:0{k}"), {}, "time_format"),
        (table(time=lambda k: "1.71046E+12"), {}, "lost their last digits"),
        (table(time="%Y-%m-%d %H:%M"), {}, "lost their seconds"),
        (
            table("{t};{v}", "Time;RSRP", lambda k: f"{k + 1},000"),
            {},
            "thousands separator; set decimal",
        ),
        (table("{t},{c}"), {}, "line 2 has more than the 2 field"),
        (table(header="Time,RSRQ"), {}, "no column 'RSRP'.*did you mean 'RSRQ'"),
        (table("{t},{v},{v}", "Time,RSRP,RSRP"), {}, "2 columns are called"),
        (table().replace(",-", ","), {}, "outside -156 to -31; check column and valid_dbm"),
        (table("{t},good"), {}, "line 2: 'good' is not a number"),
        (table(time=lambda k: "soon"), {}, "line 2: 'soon' cannot be read as a time"),
        (table(), {"period_s": 1}, "not a bare column"),
        ("t,cpu\n0,45\n0,47\n", {"section": "load", "period_s": 1}, "one number or two columns"),
        ("2,45\n3,47\n4,41\n5,40\n6,44", {"section": "load", "period_s": 1}, "or two columns"),
        ("", {}, "is empty"),
        ("Time,RSRP\n", {}, "no rows"),
        ("-80\n-81\n", {"period_s": 1e7, "speedup": 0.01}, "the limit is 50,000,000"),
    ],
    ids=range(21),
)
def test_doubt_names_the_file_and_the_way_out(read, content, settings, message):
    with pytest.raises(ValueError, match=f"log.csv: .*{message}"):
        read(content, **settings)


def test_the_named_settings_settle_the_doubt(read):
    assert read(AMBIGUOUS_DAYS, day_first=True) == [[-80, -81, -82]]
    assert read(table(time=lambda k: 1000 * k), time_unit="ms") == [RSRP]
    assert read(table(time=lambda k: 45365.5 + k / 86400), time_unit="d") == [RSRP]
    assert read(table(time=lambda k: f"10:0{k}"), time_format="%M:%S") == [RSRP]


@pytest.fixture
def traced(tmp_path):
    """A scenario file with two drives and a load, each a ramp, in a folder with an awkward name."""
    folder = tmp_path / "my [data]"
    (folder / "drives").mkdir(parents=True)
    for name, first in (("a", -70), ("b", -100)):
        (folder / f"drives/{name}.csv").write_text(rows(*[(t, first - t / 10) for t in range(100)]))
    (folder / "drives/LICENSE.txt").write_text("words")
    (folder / "cpu.csv").write_text("cpu\n" + "\n".join(map(str, range(10, 90))))
    (folder / "s.toml").write_text(
        "n_slots = 20\n[stress]\nenabled = false\nstart_slot = 5\n"
        '[channel.trace]\nfiles = ["drives/*"]\ncolumn = "RSRP"\ntime_column = "Time"\n'
        '[load.trace]\nfiles = ["cpu.csv"]\ncolumn = "cpu"\nperiod_s = 1\n'
    )
    return folder / "s.toml"


def world_of(scenario, seed=0, **kwargs):
    env = make(scenario=scenario, **kwargs)
    assert env.reset(seed=seed)[0] in env.observation_space
    return env.unwrapped.world


def test_the_seed_picks_a_file_and_an_offset_for_each_user(traced):
    world = world_of(traced, resources="scaled", n_users=80)
    dbm = 10 * np.log10(world.gain) + 15
    np.testing.assert_allclose(np.diff(dbm, axis=0), -0.1)
    assert 20 < np.sum(dbm[0] > -90) < 60
    assert len(set(dbm[0].round(3))) > 40
    np.testing.assert_allclose(np.diff(world.load_cycles), 0.01 * 310e9)
    assert np.array_equal(world_of(traced).gain, world_of(traced, enforce_budget=False).gain)
    assert not np.array_equal(world_of(traced).gain, world_of(traced, seed=1).gain)
    stressed = world_of(traced, stress={"enabled": True})
    np.testing.assert_allclose(stressed.gain[5:], world_of(traced).gain[5:] * 10**-0.6)


def test_files_are_parsed_once_and_travel_with_the_scenario(traced):
    scenario = load_scenario(traced)
    expected = world_of(scenario, n_users=3).gain
    for path in traced.parent.rglob("*.csv"):
        path.unlink()
    assert np.array_equal(world_of(pickle.loads(pickle.dumps(scenario)), n_users=3).gain, expected)
    with pytest.raises(ValueError, match="no trace file matches"):
        make(scenario=traced, channel={"trace": None})


def test_a_trace_that_is_too_short_says_so(traced):
    with pytest.raises(ValueError, match=r"(?s)long enough.*a.csv.*has 100 slots.*needs 181"):
        make(scenario=traced, n_slots=180)


@pytest.mark.parametrize(
    ("folder", "section", "settings", "files", "first", "told"),
    [
        ("ucc-5g", "channel", {"column": "RSRP", "time_column": "Timestamp"}, 10, -114, "'-200'"),
        (
            "cicv5g",
            "channel",
            {"column": "rsrp(db)", "time_column": "pub_time(ms)"},
            4,
            -89,
            "239 impossible",
        ),
        (
            "aws-cloudwatch",
            "load",
            {"column": "value", "time_column": "timestamp"},
            3,
            0.51846,
            "filled 2",
        ),
        ("alibaba-2018", "load", {"column": "cpu_util_percent", "period_s": 10}, 1, 0.291591, "^$"),
    ],
)
def test_the_public_traces_load_as_they_are(
    shared_traces, folder, section, settings, files, first, told
):
    scenario = Scenario(**{section: {"trace": {"files": shared_traces / folder, **settings}}})
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always", TraceWarning)
        world_of(scenario)
    trace = getattr(scenario, section).trace
    assert len(replay_of(trace, 1.0, 180).files) == files
    assert replay_of(trace, 1.0, 180).files[0][0][0] == pytest.approx(first, abs=1e-6)
    assert re.search(told, "".join(str(n.message) for n in notes if n.category is TraceWarning))
