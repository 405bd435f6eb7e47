"""Logs of other kinds are read by a stated setting, and users see what was read."""

import warnings
from datetime import datetime, timedelta

import numpy as np
import pytest
from helpers import make, python

from aegis_agents import evaluate
from aegis_gym import Scenario, load_scenario
from aegis_gym.traces.cache import read_traces
from aegis_gym.traces.replay import TraceWarning
from aegis_gym.traces.summary import summaries_of

START = datetime(2024, 3, 14, 10)
THROUGHPUT = {"quantity": "throughput", "bandwidth_hz": 20e6}
pytestmark = pytest.mark.filterwarnings("ignore::aegis_gym.traces.replay.TraceWarning")


@pytest.fixture
def traced(tmp_path):
    def scenario(section, lines, n_slots=1, **trace):
        (tmp_path / "log").write_text("\n".join(map(str, lines)) + "\n")
        return Scenario(
            n_slots=n_slots, **{section: {"trace": {"files": tmp_path / "log", **trace}}}
        )

    return scenario


def series(scenario):
    ((run,),) = read_traces(scenario)[0].files
    return run.tolist()


def requests_by_slot(scenario, seed=0):
    (log,) = read_traces(scenario)
    arrivals = log.window(np.random.default_rng(seed))
    return np.bincount(arrivals.slot, arrivals.counts, log.rows)


@pytest.mark.parametrize("times", [{"time_column": "minute"}, {"period_s": 60}])
def test_counts_are_spread_over_their_intervals_by_the_seed(traced, times):
    counts = [600, 0, 1_350_000_000, 120]
    lines = ["minute,count", *(f"{START + timedelta(minutes=k)},{n}" for k, n in enumerate(counts))]
    scenario = traced("tasks", lines, 239, count_column="count", **times)
    first, again, other = (requests_by_slot(scenario, seed) for seed in (0, 0, 1))
    assert first.reshape(4, 60).sum(axis=1).tolist() == counts
    assert first[120:180] == pytest.approx(np.full(60, 22.5e6), rel=0.01)
    assert first.tolist() == again.tolist() != other.tolist()
    assert (
        "requests: 1,350,000,720 in all, 5,625,003 a second on average"
        in (summaries_of(scenario)["tasks.trace"])
    )
    env = make(scenario=scenario)
    env.reset(seed=0)
    assert env.unwrapped.world.active[120:180].all()
    assert env.unwrapped.world.lost_requests == pytest.approx(1.35e9 - 2400, abs=1)
    with pytest.raises(
        ValueError, match=r'evenly spaced, 60 s apart.*count_column, such as "count"'
    ):
        read_traces(traced("tasks", lines, time_column="minute"))
    assert (
        requests_by_slot(traced("tasks", lines, 180, time_column="minute", period_s=0)).sum() == 4
    )


@pytest.mark.parametrize("speedup", [0.3, 1, 7, 45, 100])
def test_a_window_has_the_mean_rate_wherever_it_starts(traced, speedup):
    scenario = traced(
        "tasks", ["n", *[6e7] * 50], 9, count_column="n", period_s=60, speedup=speedup
    )
    for seed in range(5):
        assert requests_by_slot(scenario, seed) == pytest.approx([1e6 * speedup] * 10, rel=0.01)


def test_times_that_are_coarser_than_a_slot_are_spread(traced):
    lines = ["time", *(f"03/14/2024 10:0{k}" for k in range(3) for _ in range(300 + k))]
    with pytest.warns(TraceWarning, match="multiples of 60 s.*spread"):
        counts = requests_by_slot(traced("tasks", lines, 179, time_column="time"))
    assert counts.reshape(3, 60).sum(axis=1).tolist() == [300, 301, 302]
    assert counts.max() < 20
    exact = traced("tasks", lines, 120, time_column="time", period_s=0)
    assert requests_by_slot(exact)[::60].tolist() == [300, 301, 302]


def test_a_mahimahi_trace(traced):
    times_ms = [*range(5, 1000, 10), *range(2001, 3000, 4), 3000]
    scenario = traced("channel", times_ms, period_s=1, unit="mahimahi", **THROUGHPUT)
    assert series(scenario) == [100 * 12_000, 0, 250 * 12_000]
    with pytest.raises(ValueError, match=r'only rise.*unit = "mahimahi"'):
        read_traces(traced("channel", times_ms, period_s=1, unit="kbps", **THROUGHPUT))
    with pytest.raises(ValueError, match=r"line 3: .* must rise"):
        read_traces(traced("channel", [5, 9, 7], period_s=1, unit="mahimahi", **THROUGHPUT))


@pytest.mark.parametrize(
    ("lines", "unit"),
    [
        (["rsrp", 1e-12, 1e-13], "w"),
        (["rsrp", 1e-9, 1e-10], "mw"),
        (["rsrp (mW)", 1e-9, 1e-10], None),
        (["rsrp", "1e-12 W", "-100 dBm"], None),
    ],
)
def test_rsrp_in_watts(traced, lines, unit):
    found = series(traced("channel", lines, column="rsrp", period_s=1, unit=unit))
    assert found == pytest.approx([-90 - 15, -100 - 15])
    with pytest.raises(ValueError, match='set unit to "w"'):
        read_traces(traced("channel", [1e-12, 1e-13], period_s=1, valid_dbm=(-200, 10)))


def test_each_cell_has_its_own_unit(traced):
    cells = {"2.4 Mbps": 2.4e6, "500 kbps": 5e5, "3Mb/s": 3e6, "9.5 Mbits/sec": 9.5e6, "0": 0}
    cells |= {"2 MBps": 16e6, "1.5 MB/s": 12e6, "1 KiB/s": 8192, "800 B/s": 6400, "7 bit/s": 7}
    options = THROUGHPUT | {"column": "rate", "period_s": 1}
    for unit in (None, "gbps"):
        found = series(traced("channel", ["rate", *cells], unit=unit, **options))
        assert found == pytest.approx(list(cells.values()))
    assert series(traced("channel", ["rate (MB/s)", 1, 2], **options)) == [8e6, 16e6]
    with pytest.raises(ValueError, match="set unit"):
        read_traces(traced("channel", ["rate", "1 kbps", "1 Mbps", 5], **options))
    with pytest.raises(ValueError, match="line 3: '-80 dbm' has a unit of another quantity"):
        read_traces(traced("channel", ["rate", "1 kbps", "-80 dBm"], **options))


def test_iperf_has_the_unit_in_the_next_field(traced):
    rates = ["94.1 Mbits/sec", "512 Kbits/sec", "0.00 bits/sec", "12.5 Mbits/sec"]
    lines = [f"[  5]  {k}.00-{k + 1}.00  sec  11.2 MBytes  {one}" for k, one in enumerate(rates)]
    found = series(traced("channel", lines, column="7", period_s=1, **THROUGHPUT))
    assert found == pytest.approx([94.1e6, 512e3, 0, 12.5e6])


@pytest.mark.parametrize("heading", ["uptime_ms", "Uptime [ms]", "ms since boot"])
def test_the_headings_unit_of_time_wins(traced, heading):
    lines = [f"{heading},rsrp", *(f"{1_040_000_000 + 1000 * k},{-80 - k}" for k in range(3))]
    assert series(traced("channel", lines, column="rsrp", time_column="1")) == [-95, -96, -97]


@pytest.mark.parametrize(
    "lines",
    [
        [f"{START + timedelta(seconds=k):%FT%T},{row}" for k, row in enumerate(rows)]
        for rows in (["10,ok", "ERROR,retry", "30,ok"], ["10,7", "ERROR,timeout", "30,7"])
    ]
    + [["a,10,ok", "b,ERROR,retry", "c,30,ok"]],
)
def test_a_failed_measurement_beside_another_label_is_a_gap(traced, lines):
    scenario = traced("load", ["time,cpu,state", *lines], column="cpu", period_s=1)
    assert series(scenario) == pytest.approx([0.1, 0.2, 0.3])


def test_a_second_table_with_a_column_called_error_is_still_refused(traced):
    lines = ["n,cpu", "1,10", "2,20", "n2,30", "step,error", "1,55", "2,66"]
    with pytest.raises(ValueError, match="line 5 starts a table of other columns"):
        read_traces(traced("load", lines, column="cpu", period_s=1))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.toml", "n_users\u00a0=\u00a07\n[load.trace]\nperiod_s = 1\nfiles = 'a\u00a0 b'"),
        ("a.yaml", "n_users:\u00a07\nload:\n\u00a0\u00a0trace: {period_s: 1, files: 'a\u00a0 b'}"),
        ("a.json", '{"n_users":\u202f7, "load": {"trace": {"period_s": 1, "files": "a\u00a0 b"}}}'),
    ],
)
def test_a_non_breaking_space_is_a_space_outside_quotes(tmp_path, name, text):
    (tmp_path / name).write_text(text, encoding="utf-8")
    scenario = load_scenario(tmp_path / name)
    assert (scenario.n_users, scenario.load.trace.files[0][-4:]) == (7, "a\u00a0 b")


def test_running_out_of_memory_names_the_file(traced, monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr("aegis_gym.traces.reader.read_series", exhausted)
    with pytest.raises(MemoryError, match="log: ran out of memory"):
        read_traces(traced("load", [10, 20], period_s=1))


def test_notes_on_many_files_are_summed_up(tmp_path):
    for k in range(60):
        (tmp_path / f"{k:02}.txt").write_text("10\n-\n30\nNaN\n50\n")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        read_traces(Scenario(n_slots=1, load={"trace": {"files": tmp_path, "period_s": 1}}))
    assert str(caught[0].message).splitlines() == [
        "in 60 of 60 files: dropped 120 missing value(s) (first in 00.txt, line 2: '-')",
        "in 60 of 60 files: filled 120 short gap(s) (first in 00.txt)",
    ]


def test_the_command_and_the_report_say_what_was_read(workdir):
    (workdir / "<b>.csv").write_text(
        "t_ms,rsrp\n" + "".join(f"{500 * k},{-70 - k}\n" for k in range(9))
    )
    trace = "[channel.trace]\nfiles = '<b>.csv'\ncolumn = 'rsrp'\ntime_column = 't_ms'"
    (workdir / "my.toml").write_text(f"n_slots = 3\nn_users = 2\nbudget.kappa_rec = 0\n{trace}")
    done = python("-m", "aegis_gym", "my.toml", "--plot", "window.png", cwd=workdir)
    expected = [
        "recordings: 1 (1 long enough for an episode), from <b>.csv",
        "duration: 4 s",
        "interval between samples: 0.5 s",
        "unit: values in dBm, as is usual for RSRP",
        "unit: times in ms, as the heading says",
        "RSRP (dBm): least -78, median -74, greatest -70",
        "an episode replays 3 s of it",
    ]
    assert done.stderr.splitlines() == ["channel.trace", *(f"  {line}" for line in expected)]
    assert (workdir / "window.png").read_bytes()[1:4] == b"PNG"
    evaluate(["aegis"], scenario="my.toml", seeds=1, out="out")
    page = (workdir / "out/report.html").read_text()
    assert all(line.replace("<b>", "&lt;b&gt;") in page for line in expected)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("uptime-as-epoch", {}),
        ("mixed-units", {}),
        ("bytes-as-bits", {}),
        ("mahimahi", {"unit": "mahimahi", "period_s": 1}),
        ("rsrp-in-watts", {"unit": "w"}),
    ],
)
def test_the_shared_faults_give_their_controls_series(shared_traces, name, settings):
    folder = shared_traces / "faults" / name
    found = load_scenario(folder / "scenario.toml", channel={"trace": settings})
    assert series(found) == pytest.approx(series(load_scenario(folder / "control.toml")), rel=1e-4)
