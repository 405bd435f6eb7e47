"""Statistics, tables, figures and the page."""

import csv
import json
import os
import shutil
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT
from report_helpers import made_up
from scipy import stats

from aegis_agents import evaluate
from aegis_agents.benchmark.results.folder import read
from aegis_agents.commands.evaluate import main
from aegis_agents.report import verdict
from aegis_agents.report.figures import main_setting, trends
from aegis_agents.report.page import write_report
from aegis_agents.report.statistics import Sample, combined, estimate
from aegis_agents.report.tables import across, one_setting, suite
from aegis_agents.report.wording.labels import axes_of

HOSTILE = '=1+1 <img src=x> $\\frac{&}_% [b]|"'
FIGURES = (
    "return-by-setting",
    "return-against-apr",
    "tir-against-apr",
    "scaling",
    "paired-effects",
    "timeline",
    "decision-time",
    "differences",
    "delay-cdf",
)


def test_intervals_are_scipys():
    values = np.random.default_rng(0).normal(size=12)
    low, high = stats.t.interval(0.95, 11, values.mean(), stats.sem(values))
    found = estimate(np.append(values, np.nan))
    assert (found.mean - found.half_width, found.mean + found.half_width) == pytest.approx(
        (low, high)
    )
    assert (found.seeds, found.left_out) == (12, 1)


def test_differences_are_paired_by_seed():
    results, sample = made_up(
        {
            "aegis": {0: 10, 1: 99, 2: 30, 3: 50},
            "lyapunov-dpp": {3: 53, 0: 12, 2: 32.5},
            "ceiling": {0: 20, 1: 109, 2: 40, 3: 60},
        }
    )
    table = one_setting.ranking(results, sample, (40, "fixed"), "return").data
    row = table.set_index("policy").loc["lyapunov-dpp"]
    low, high = stats.ttest_rel([12, 32.5, 53], [10, 30, 50]).confidence_interval()
    assert (row["difference_mean"], row["difference_half_width"]) == pytest.approx(
        (2.5, (high - low) / 2)
    )
    assert (row["gain"], row["share_of_gap"]) == pytest.approx((7.5 / 90, 0.25))
    table = across.table_one(results, sample)
    assert table.shown.iloc[0].tolist() == [
        "lyapunov-dpp",
        "0 (0)",
        "1 (10)",
        "1 (0)",
        "0 (0)",
        "1 (1)",
    ]
    assert "not comparable" in table.caption
    assert across.ahead(results, sample).data.iloc[0].tolist()[2:] == [1, 1, 0, 1, 0, 1, 0]


def test_an_interval_that_holds_zero_is_no_win():
    _, sample = made_up({"aegis": {0: 1, 1: 2, 2: 3}, "x": {0: 2, 1: 1.9, 2: 4}})
    assert across.wins(sample, "x", "aegis", "tir", [(40, "fixed")]) == 0


def test_a_tie_counts_as_half_a_win():
    _, sample = made_up({"aegis": {0: 1, 1: 2, 2: 3, 3: 4}, "x": {0: 2, 1: 3, 2: 3, 3: 1}})
    assert sample.probability_of_beating("x", "aegis", (40, "fixed"), "return") == 2.5 / 4
    assert sample.probability_of_beating("x", "aegis", (40, "fixed"), "apr") == 1.5 / 4


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report") / "out"
    policies = {name: name for name in ("aegis", "aegis-fixed-refill", "slo-edge", "ceiling")}
    policies[HOSTILE] = lambda env: lambda _: np.zeros(env.action_space.shape)
    policies["NA"] = lambda env: lambda _: -np.ones(env.action_space.shape)
    scenario = {"n_slots": 15, "stress": {"start_slot": 6, "duration_slots": 5}}
    evaluate(
        policies,
        scenario=scenario,
        users=[3, 6],
        resources=["fixed", "scaled"],
        seeds=3,
        out=folder,
    )
    return folder


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.sources, self.texts = [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        if tag != "a":  # A link loads nothing until it is followed.
            self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def test_the_page_is_self_contained_and_every_figure_has_both_forms(folder):
    page = Page((folder / "report.html").read_text())
    assert [source[:15] for source in page.sources] == ["data:image/png;"] * len(FIGURES)
    for name in FIGURES:
        assert (folder / f"figures/{name}.png").read_bytes()[1:4] == b"PNG"
        assert (folder / f"figures/{name}.pdf").read_bytes()[1:4] == b"PDF"


def test_a_name_stays_text_everywhere(folder):
    assert HOSTILE in Page((folder / "report.html").read_text()).texts
    assert "=1+1" not in (folder / "tables/table-1.csv").read_text()  # It is no baseline.
    for path in (folder / "episodes.csv", *folder.glob("tables/[!t]*.csv")):
        assert "'" + HOSTILE in [row[0] for row in csv.reader(path.read_text().splitlines())]
    latex = r"=1+1 \textless{}img src=x\textgreater{} \$\textbackslash{}"
    latex += r"frac\{\&\}\_\% {[}b{]}\textbar{}"
    assert latex in (folder / "tables/ahead.tex").read_text().replace("\\\\", " ")  # In one line.
    assert (
        r"=1+1 &lt;img src=x&gt; \$\\frac{&amp;}\_% \[b\]\|"
        in (folder / "tables/ahead.md").read_text()
    )


def test_undefined_metrics_are_counted(folder):
    text = (folder / "tables/metrics-3-fixed.md").read_text()
    assert "| NA | keeps | 0.000 ± 0.000 | n/a |" in text
    assert "undefined on 3 of 3 seeds, left out, for NA" in text


def test_the_scaling_figure_draws_the_means_in_one_colour_for_each_policy(folder):
    results = read(folder)
    sample = Sample(results.episodes)
    figure = trends.scaling(results, sample, *axes_of(results)).figure
    rows = results.episodes.query("policy == 'aegis' and resources == 'scaled'")
    assert figure.axes[5].lines[0].get_ydata() == pytest.approx(
        rows.groupby("n_users")["apr"].mean().tolist()
    )
    colours = [line.get_color() for line in figure.axes[0].lines]
    assert len(set(colours)) == 6
    timeline = main_setting.timeline(results).figure
    assert [line.get_color() for line in timeline.axes[0].lines] == colours


@pytest.mark.slow
@pytest.mark.renders
def test_redrawing_runs_nothing_and_gives_the_same_report(folder, tmp_path, capsys):
    copy = shutil.copytree(
        folder, tmp_path / "copy", ignore=shutil.ignore_patterns("tables", "figures", "*.html")
    )
    main(["--redraw", str(copy)])
    assert "The paper's Table I" in capsys.readouterr().out
    for path in (folder / "report.html", *folder.glob("tables/*")):
        assert (copy / path.relative_to(folder)).read_bytes() == path.read_bytes()


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("run.json", lambda text: text[:50], "run.json is damaged"),
        (
            "run.json",
            lambda text: json.dumps(json.loads(text) | {"format_version": 99}),
            "upgrade aegis-gym",
        ),
        (
            "run.json",
            lambda text: json.dumps(json.loads(text) | {"seeds": {}}),
            "run.json is damaged",
        ),
        ("run.json", lambda text: text.replace('"played"', '"x"'), "run.json is damaged"),
        ("run.json", lambda text: text.replace('"log"', '"x"'), "run.json is damaged"),
        ("episodes.csv", lambda text: text.replace(",", ";"), "not as evaluate.py wrote it"),
        ("episodes.csv", lambda text: text + text.splitlines()[1], "is repeated"),
    ],
)
def test_a_damaged_folder_is_explained(folder, tmp_path, name, change, message):
    copy = shutil.copytree(folder, tmp_path / "copy")
    (copy / name).write_text(change((copy / name).read_text()))
    with pytest.raises(ValueError, match=message):
        read(copy)


def test_the_journal_alone_holds_every_episode(folder, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "copy", ignore=shutil.ignore_patterns("episodes.csv"))
    pd.testing.assert_frame_equal(read(copy).episodes, read(folder).episodes, check_exact=True)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.renders
def test_one_seed_and_no_stress(workdir, capsys):
    main(
        ["--policies", "aegis", "random", "--seeds", "1", "--scenario", "no-stress", "--out", "out"]
    )
    printed = " ".join(capsys.readouterr().out.split())
    assert "RR, NSDA: undefined on 1 of 1 seeds, left out, for every policy" in printed
    assert "nan" not in printed.split()
    assert "| random | n/a | n/a |" in (workdir / "out/tables/table-1.md").read_text()
    page = (workdir / "out/report.html").read_text()
    assert "setting" not in " ".join(Page(page.partition("<h2>The run")[0]).texts)
    assert not (workdir / "out/figures/scaling.png").exists()


@pytest.mark.parametrize("runs", [3, 5])
@pytest.mark.parametrize("between_runs", [0, 0.3, 0.8, 4])
def test_intervals_over_runs_and_worlds_cover_about_95_per_cent(runs, between_runs):
    rng, covered = np.random.default_rng(0), []
    for _ in range(1500):
        luck, fit = 10 * rng.normal(size=30), rng.normal(size=30)
        ours = 2 + luck + fit + between_runs * rng.normal(size=(runs, 1))
        found = combined([(1, ours + 0.6 * rng.normal(size=(runs, 30))), (-1, luck[None])])
        covered.append(abs(found.mean - 2) <= found.half_width)
    assert 0.925 < np.mean(covered) < 0.975


def test_the_scores_interval_covers_about_95_per_cent():
    rng, covered = np.random.default_rng(0), []
    for _ in range(300):
        aegis, gap = rng.normal(2000, 200, 30), rng.normal(450, 80, 30)
        series = {
            "aegis": aegis,
            "bound": aegis + gap,
            "mine": aegis + 0.6 * gap + rng.normal(0, 30, 30),
        }
        rows = [
            (name, 40, "fixed", seed, 0, one)
            for name, some in series.items()
            for seed, one in enumerate(some)
        ]
        sample = Sample(
            pd.DataFrame(rows, columns=["policy", "n_users", "resources", "seed", "run", "return"])
        )
        score = sample.score("mine", "aegis", "bound", (40, "fixed"))
        covered.append(abs(score.mean - 0.6) <= score.half_width)
    assert 0.91 < np.mean(covered) < 0.985


@pytest.mark.parametrize(("runs", "deviation"), [(3, 0.04), (3, 0.1), (5, 0.04), (5, 0.1), (1, 0)])
@pytest.mark.slow
def test_the_suites_interval_covers_93_to_97_per_cent(runs, deviation):
    rng, covered, scenarios = np.random.default_rng(0), [], np.linspace(0.35, 0.65, 10)[:, None]
    for _ in range(1000):
        aegis = rng.normal(2000, 200, (1, 10, 30))
        gap = rng.normal(450, 60, 30) + rng.normal(0, 50, (1, 10, 30))
        skill = scenarios + rng.normal(0, deviation, (runs, 1, 1))
        luck = rng.normal(0, 35, 30) + rng.normal(0, 35, (runs, 10, 30))
        scores = suite.bootstrap(aegis + skill * gap + luck, aegis, aegis + gap, resamples=100)
        found = suite.suite_score(scores)
        covered.append(abs(found.mean - 0.5) <= found.half_width)
    assert 0.93 <= np.mean(covered) <= 0.97


def test_a_score_is_undefined_where_the_bounds_lead_is_within_noise():
    aegis, mine = {0: 10, 1: 20, 2: 30}, {0: 11, 1: 21, 2: 31}
    for bound, expected in (({0: 12, 1: 22, 2: 32.3}, "0.48"), ({0: 9, 1: 21, 2: 33}, "n/a")):
        results, sample = made_up({"aegis": aegis, "mine": mine, "bound": bound})
        table = one_setting.ranking(results, sample, (40, "fixed"), "return")
        assert table.shown["Score"][1].startswith(expected)
        assert ("within noise" in table.caption) == (expected == "n/a")


@pytest.mark.parametrize(
    ("mine", "words"),
    [
        ((16, 25, 36), "mine is ahead of aegis (return +5.7 ± 1.4, +28.3%)"),
        (
            (12, 19, 30),
            "mine is inconclusive against aegis (return +0.3, +1.7%; 95% interval -3.5 to +4.1)",
        ),
        ((4, 15, 24), "mine is behind aegis (return -5.7 ± 1.4, -28.3%)"),
    ],
)
def test_the_verdict(mine, words):
    values = {"aegis": (10, 20, 30), "planner": (30, 40, 51), "random": (1, 2, 3), "mine": mine}
    (sentences,) = verdict.verdicts(
        *made_up({name: dict(enumerate(one)) for name, one in values.items()})
    )
    assert sentences.startswith(f"{words}, at an APR of {np.mean(mine):.3f} against 20.000.")
    assert "It is behind planner" in sentences


def test_a_file_that_a_viewer_holds_open_does_not_stop_the_report(tmp_path, monkeypatch):
    def replace(partial, target):
        if target.name == "differences.pdf":  # As Windows refuses it.
            raise PermissionError(13, "Access is denied", str(partial), None, str(target))
        return os.rename(partial, target)  # noqa: PTH104

    folder = shutil.copytree(ROOT / "tests/stored/v5/results", tmp_path / "results")
    monkeypatch.setattr(Path, "replace", replace)
    with pytest.warns(UserWarning, match="differences.pdf is out of date.*close it"):
        write_report(folder, read(folder))
    assert (folder / "report.html").exists()
    assert (folder / "figures/timeline.pdf").exists()
    assert not list(folder.rglob("*.partial"))
