"""Every line of a file is a sample, or is accounted for in the note, or the file is refused."""

import bz2
import gzip
import io
import json
import re
import warnings
import zipfile
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from helpers import make
from hypothesis import given, settings
from hypothesis import strategies as st

from aegis_gym import Scenario, load_scenario
from aegis_gym.scenario.trace_sections import LoadTrace
from aegis_gym.traces.cache import read_traces
from aegis_gym.traces.reader import read_recordings

CPU = [41.0, 17.0, 93.0, 25.0, 60.0, 8.0, 77.0, 52.0, 33.0, 86.0, 12.0, 68.0]
START = datetime(2024, 3, 14, 10)


def loaded(scenario):
    """Each recording's stretches, and the note."""
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        (replay,) = read_traces(scenario)
    return replay.files, " ".join(str(note.message) for note in notes)


def read_from(folder, content, **options):
    if content is not None:
        (folder / "log").write_bytes(content if isinstance(content, bytes) else content.encode())
    trace = {"files": folder / "log", "column": "cpu", "unit": "percent", **options}
    trace |= {} if "time_column" in trace else {"period_s": 1}
    files, note = loaded(Scenario(n_slots=1, load={"trace": trace}))
    return [[(100 * run).round(6).tolist() for run in runs] for runs in files], note


@pytest.fixture
def read(tmp_path):
    return lambda content, **options: read_from(tmp_path, content, **options)


def lines(row, values=CPU):
    return [row.format(k=k, v=v, t=START + timedelta(seconds=k)) for k, v in enumerate(values)]


def text(*parts):
    return (
        "\n".join(line for part in parts for line in ([part] if isinstance(part, str) else part))
        + "\n"
    )


VMSTAT, TITLE = lines(" 1 {v:4.0f} 3"), "procs --use--"
SAR = lines("{t:%H:%M:%S}  all {v:6.2f}  1.00")
SAR_HEAD = "{}  CPU    cpu  %sys"
ACCOUNTED = {
    "repeated header": (
        text(TITLE, " r  cpu sy", VMSTAT[:2], TITLE, " r  cpu sy", VMSTAT[2:]),
        "1 repeated header",
    ),
    "header with its own time": (
        text(SAR_HEAD.format("09:59:59"), SAR[:5], "", SAR_HEAD.format("10:00:04"), SAR[5:]),
        "1 repeated header",
    ),
    "average": (text(SAR_HEAD.format("09:59:59"), SAR, "Average:  all  47.00  1.00"), "1 summary"),
    "average in another language": (
        text(SAR_HEAD.format("09:59:59"), SAR, "Durchschn.:  all  47.00  1.00"),
        "1 summary",
    ),
    "min and max": (text("host,cpu", lines("a,{v}"), "Min,8", "Max,93"), "2 summary"),
    "a mean with no label": (text("n,cpu", lines("{k},{v}"), ",47"), "1 summary"),
    "a label at the right": (text("cpu,what", lines("{v},"), "47,mean"), "1 summary"),
    "another table": (
        text(
            SAR_HEAD.format("09:59:59"), SAR, "", "09:59:59 tps rtps wtps", lines("10:00:01 1 2 3")
        ),
        "13 line.s. of other tables",
    ),
    "rows above the header": (text(VMSTAT[:3], " r  cpu sy", VMSTAT), "3 line.s. above the header"),
    "unnamed last fields": (text("time cpu", lines("{t:%s} {v} 7.5 3")), "last 2 field"),
    "a unit as a word": (text("time (s) cpu mem", lines("{k} {v} 75")), "^$"),
    "a comment's mark": (text("% time cpu mem", lines("{k} {v} 75")), "^$"),
    "date and time as two columns": (text("date time cpu mem", lines("{t} {v} 75")), "^$"),
    "a NUL elsewhere": (text("note,cpu", lines("a\0b,{v}")), "^$"),
}


@pytest.mark.parametrize("name", ACCOUNTED)
def test_what_is_no_sample_is_noted(read, name):
    found, note = read(ACCOUNTED[name][0])
    assert found == [[CPU]]
    assert re.search(ACCOUNTED[name][1], note)


MIXED = [line for pair in zip(lines("{t},a,{v}"), lines("{t},b,50"), strict=True) for line in pair]
REFUSED = {
    "more words than fields": (text("elapsed time cpu mem", lines("{k} {v} 75")), "4 words"),
    "an unnamed first field": (text("cpu mem", lines("{k} {v} 75")), "which are unnamed"),
    "columns change places": (
        text("cpu,mem", lines("{v},75"), "mem,cpu", lines("75,{v}")),
        "line 14 is a header with the columns in another order",
    ),
    "other columns": (text("cpu,mem", lines("{v},75"), "disk,net", lines("1,2")), "line 14 starts"),
    "an open quote": (text("cpu,note", '1,"a', lines("{v},b"), '2,c"'), "quote is left open"),
    "a cycling label": (text("time,site,cpu", MIXED), "column 'site' cycles"),
    "machines in turn": (text("host,cpu", lines("a,{v}"), lines("b,{v}")), "column 'host' changes"),
    "an old workbook": (b"\xd0\xcf\x11\xe0" + bytes(99), "old or encrypted Excel"),
    "a cut archive": (gzip.compress(text("cpu", lines("{v}")).encode())[:12], "cannot be unpacked"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_doubt_is_refused(read, name):
    with pytest.raises(ValueError, match=REFUSED[name][1]):
        read(REFUSED[name][0])


def test_several_sources_are_told_apart(read):
    content = text("time,site,cpu", MIXED)
    assert read(content, group_by="site", time_column="time")[0] == [[CPU], [[50] * 12]]
    assert read(content, group_by="site")[0] == [[CPU], [[50] * 12]]
    found, note = read(content, where={"site": "A"})
    assert (found, "12 row(s) by where" in note) == ([[CPU]], True)
    assert read(content, group_by=[], time_column="time")[0] == [[[(v + 50) / 2 for v in CPU]]]
    with pytest.raises(
        ValueError, match="column 'time', its times are 1 s apart but each has about 2"
    ):
        read(
            content.replace(",a,", ",").replace(",b,", ",").replace("site,", ""), time_column="time"
        )
    with pytest.raises(ValueError, match="no rows below its header with the values in where"):
        read(content, where={"site": "c"})


def test_an_idle_share_is_never_taken_for_the_load(read):
    content = text("%idle", lines("{v}"))
    with pytest.raises(ValueError, match="set idle"):
        read(content, column="%idle")
    assert read(content, column="%idle", idle=True)[0] == [[[100 - v for v in CPU]]]


@pytest.mark.parametrize(("winter", "summer"), [("CET", "CEST"), ("EST", "EDT"), ("GMT", "BST")])
@pytest.mark.parametrize("form", ["Sun Mar 31 {} {} 2024", "2024-03-31 {} {}"])
def test_zone_names_and_a_change_to_summer_time(read, winter, summer, form):
    times = [("01:59:58", winter), ("01:59:59", winter), ("03:00:00", summer)]
    content = text(
        "time,cpu", [f"{form.format(*one)},{v}" for one, v in zip(times, CPU, strict=False)]
    )
    assert read(content, time_column="time")[0] == [[CPU[:3]]]
    with pytest.raises(ValueError, match="do not settle their offsets"):
        read(content.replace(summer, "JST"), time_column="time")


def test_times_cut_to_six_digits_stay_in_their_slots(read):
    content = text("time_s,cpu", [f"{k + 0.000214:g},{v}" for k, v in enumerate(CPU * 10)])
    assert read(content, time_column="time_s")[0] == [[CPU * 10]]


def zipped(members):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


def saved(method, **options):
    table = pd.DataFrame({"cpu": CPU}, pd.date_range(START, periods=12, freq="s", name="time"))
    getattr(table, method)(data := io.BytesIO(), **options)
    return data.getvalue()


PACKED = {
    "gzip": lambda: gzip.compress(saved("to_csv")),
    "bzip2": lambda: bz2.compress(saved("to_csv"), 1),
    "zip": lambda: zipped({"a/b.csv": saved("to_csv"), "a/plot.py": "x", "__MACOSX/._b": "\0"}),
    "workbook": lambda: saved("to_excel", engine="openpyxl"),
    "parquet": lambda: saved("to_parquet"),
}


@pytest.mark.parametrize("kind", PACKED)
def test_packed_files_are_known_by_content_and_limited_by_their_unpacked_size(
    read, kind, monkeypatch
):
    assert read(PACKED[kind](), time_column="time")[0] == [[CPU]]
    monkeypatch.setattr(
        "aegis_gym.traces.files.unpacking.limits", type("Limits", (), {"MAX_TRACE_BYTES": 200})
    )
    with pytest.raises(ValueError, match="unpacks to over 200 bytes"):
        read(None, time_column="time")


def test_what_a_folder_leaves_out_is_noted(read, tmp_path):
    (tmp_path / "log/day/night").mkdir(parents=True)
    for name, count in (("log/day/night/b.csv", 3), ("log/day/a.csv", 5)):
        (tmp_path / name).write_text(text("cpu", lines("{v}")[:count]))
    (tmp_path / "log/plot.py").write_text("import this")
    found, note = read(None)
    assert found == [[CPU[:5]]]
    assert re.search("no data: plot.py.*sub-folder.s. night/", note)
    assert read(None, files=tmp_path / "log/**")[0] == [[CPU[:5]], [CPU[:3]]]


@pytest.mark.parametrize(
    ("heading", "cell", "options", "snr"),
    [
        ("sinr(db)", "20", {"quantity": "sinr"}, 100),
        ("sinr", "20", {"quantity": "sinr", "unit": "linear"}, 20),
        ("throughput_mbps", "60", {"quantity": "throughput"}, 7),
        ("rate", '"60,000"', {"quantity": "throughput", "unit": "kbps", "decimal": "."}, 7),
    ],
)
def test_sinr_and_throughput_become_a_gain_through_the_bandwidth(
    tmp_path, heading, cell, options, snr
):
    (tmp_path / "a").write_text(text(f"n,{heading}", [f"{k},{cell}" for k in range(3)]))
    trace = {"files": tmp_path / "a", "column": heading, "period_s": 1, **options}
    env = make(n_users=2, n_slots=2, channel={"trace": trace | {"bandwidth_hz": 20e6}})
    env.reset(seed=0)
    np.testing.assert_allclose(0.2 * env.unwrapped.world.gain / (10**-20.4 * 20e6), snr)
    with pytest.raises(ValueError, match="set bandwidth_hz"):
        make(channel={"trace": trace})
    if "unit" in options:
        with pytest.raises(ValueError, match="set unit"):
            make(channel={"trace": trace | {"bandwidth_hz": 20e6, "unit": None}})


@st.composite
def layouts(draw):
    """A known series as some tool might save it: the series, the bytes and the options."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    values = (rng.integers(20, 990, draw(st.integers(3, 60))) / 10).tolist()
    mark, decimal = (
        draw(st.sampled_from([",", ";", "\t", " ", "   ", "|"])),
        draw(st.sampled_from(".,")),
    )
    clock = draw(
        st.sampled_from(
            ["%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%SZ", "%s", "%H:%M:%S", "%d.%m.%Y %H:%M:%S"]
        )
    )
    columns = {
        "time": [(START + timedelta(seconds=k)).strftime(clock) for k in range(len(values))],
        "cpu": [str(v).replace(".", decimal) for v in values],
    }
    for name in draw(st.lists(st.sampled_from(["mem", "disk use", "temp (C)"]), unique=True)):
        columns[name] = list(map(str, rng.integers(1, 99, len(values))))
    order = draw(st.permutations(list(columns)))
    quote = draw(st.sampled_from(["{}", "{}", '"{}"']))
    header = draw(st.sampled_from(["", "", "# ", "% "])) + mark.join(map(quote.format, order))
    rows = [mark.join(quote.format(columns[name][k]) for name in order) for k in range(len(values))]
    for extra in draw(st.lists(st.sampled_from([header, "", "# a remark"]), max_size=3)):
        rows.insert(draw(st.integers(1, len(rows))), extra)
    if draw(st.booleans()) and order[0] != "cpu":
        rows.append(mark.join(["Average:", *("50" for _ in order[1:])]))
    content = text(draw(st.sampled_from([[], ["Server 7, second run", ""]])), header, rows)
    content = content.replace("\n", draw(st.sampled_from(["\n", "\r\n", mark + "\n"])))
    data = content.encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"])))
    options = draw(st.sampled_from([{}, {"time_column": "time"}]))
    return values, draw(st.sampled_from([bytes, gzip.compress]))(data), options


def test_a_series_in_any_layout_comes_back_the_same_or_is_refused(tmp_path):
    outcomes = []

    @settings(max_examples=250)
    @given(layouts())
    def check(case):
        values, data, options = case
        try:
            found, _ = read_from(tmp_path, data, **options)
        except ValueError:
            outcomes.append(False)
        else:
            assert found == [[values]]
            outcomes.append(True)

    check()
    assert np.mean(outcomes) > 0.7


@pytest.mark.parametrize(
    ("folder", "slots", "mean"),
    [
        ("1-repeated-header", 76, 0.9298),  # 75 samples; vmstat skipped a second.
        ("3-summary-rows", 20, 0.5),
        ("4-unnamed-last-fields", 14, -104.119),
        ("5-packed-files", 40, -112.2),
        ("6-sub-folders", 30, -92.033),
        ("7-zone-names", 30, -106.767),
        ("8-shifted-header", 40, 0.3545),
        ("8b-ns3-header", 40, -104.225),
    ],
)
def test_the_known_faults(shared_traces, folder, slots, mean):
    ((run,),), _ = loaded(load_scenario(shared_traces / "faults" / folder / "scenario.toml"))
    assert (run.size, run.mean()) == (slots, pytest.approx(mean, rel=1e-4))


RATE = {"quantity": "throughput", "bandwidth_hz": 20e6, "period_s": 1}


def channel_from(path, content, **trace):
    path.write_text(content)
    ((run,),), note = loaded(Scenario(n_slots=2, channel={"trace": {"files": path, **trace}}))
    return run.tolist(), note


def test_a_json_array_and_iperfs_totals_give_the_plain_series(tmp_path):
    rates = [8, 9, 10, 9, 8]
    plain = "rate_mbps\n" + "".join(f"{rate}\n" for rate in rates)
    expected, _ = channel_from(tmp_path / "plain.csv", plain, column="rate_mbps", **RATE)
    array = json.dumps([{"ms": 1000, "rate_mbps": rate} for rate in rates], indent=2)
    assert channel_from(tmp_path / "a.json", array, column="rate_mbps", **RATE) == (expected, "")
    header = "[ ID] Interval           Transfer     Bitrate\n"
    line = "[  4]   {}.00-{}.00   sec  1.00 MBytes  {}.00 Mbits/sec{}\n".format
    log = header + "".join(line(k, k + 1, rate, "") for k, rate in enumerate(rates))
    log += "- - - - - - - - -\n" + header + line(0, 5, 7, "   sender") + line(0, 5, 6, "  receiver")
    found, note = channel_from(tmp_path / "iperf.txt", log, column="7", unit="mbps", **RATE)
    assert found == expected
    assert note


def test_a_value_that_stands_for_no_measurement_gets_a_note(tmp_path):
    log = "sinr\n" + "".join(f"0\n0\n0\n0\n{28 + k % 5}\n" for k in range(20))
    trace = {"column": "sinr", "quantity": "sinr", "unit": "db", "bandwidth_hz": 1e7, "period_s": 1}
    note = channel_from(tmp_path / "idle.csv", log, **trace)[1]
    assert "80%" in note
    assert "missing" in note


def test_the_public_sinr_and_throughput_logs(shared_traces):
    sinr = {"files": shared_traces / "cicv5g", "column": "sinr(db)", "time_column": "pub_time(ms)"}
    files, _ = loaded(Scenario(channel={"trace": sinr | {"quantity": "sinr", "bandwidth_hz": 1e8}}))
    assert len(files) == 4
    path = shared_traces / "5gophers/5gophers_throughput.csv"
    trace = {"files": path, "column": "throughput_mbps", "time_column": "seq_num", "time_unit": "s"}
    table = pd.read_csv(path)
    labels = list(table.columns[:5])
    trace |= {"quantity": "throughput", "bandwidth_hz": 4e8, "group_by": labels}
    files, _ = loaded(Scenario(n_slots=1, channel={"trace": trace}))
    runs = table.groupby(labels, sort=False)["throughput_mbps"]
    assert len(files) == runs.ngroups
    np.testing.assert_allclose(files[0][0], 1e6 * next(iter(runs))[1])


@pytest.mark.parametrize(
    "odd", ["", "timestamp,cpu", "Average:,50", "{t}, 50", "{t},n/a", "{t}", '{t},"50"', "{t}Z,50"]
)
def test_the_size_of_a_block_changes_nothing(odd, tmp_path, monkeypatch):
    times = (np.datetime64("2024-01-01T00:00:00") + np.arange(400)).astype(str)
    lines = [f"{time},{20 + k % 61}.5" for k, time in enumerate(times)]
    lines[203] = odd.format(t=times[203])
    (tmp_path / "cpu.csv").write_text("\n".join(["timestamp,cpu", *lines, ""]))
    log = LoadTrace(files=str(tmp_path / "cpu.csv"), column="cpu", time_column="timestamp")
    (whole,) = read_recordings(log)
    monkeypatch.setattr("aegis_gym.traces.parsing.rows._BLOCK_CHARACTERS", 300)
    (in_blocks,) = read_recordings(log)
    np.testing.assert_equal(in_blocks.stretches, whole.stretches)
    assert in_blocks.notes.lines() == whole.notes.lines()
    seconds, values = whole.stretches[0]
    assert (seconds[-1], values[-1]) == (399, pytest.approx(0.535))


@pytest.mark.parametrize("form", ["2024-01-01T00:00:{:02}Z", "1/1/2024 1:00:{:02} PM"])
@pytest.mark.parametrize("label", ["", ",busy"])
def test_a_word_for_a_measurement_starts_no_other_table(tmp_path, form, label):
    rows = [f"{form.format(t)},{'ERROR' if t == 20 else 20 + t}{label}" for t in range(50)]
    (tmp_path / "cpu.csv").write_text("\n".join(["time,cpu" + ",state" * bool(label), *rows, ""]))
    log = LoadTrace(files=str(tmp_path / "cpu.csv"), column="cpu", time_column="time")
    (found,) = read_recordings(log)
    ((seconds, values),) = found.stretches
    assert seconds.tolist() == [t for t in range(50) if t != 20]
    np.testing.assert_allclose(values, (20 + seconds) / 100)
    assert found.notes.lines()[0] == "dropped 1 unreadable value(s) (line 22: 'error')"
