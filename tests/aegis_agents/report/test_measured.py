"""The report of an evaluation on a real system, against sums over its task log."""

import math
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import SMALL, skip_rendering
from model_helpers import MODELS, with_models
from system_helpers import Fixed, Mirror

from aegis_agents import Agent, evaluate
from aegis_agents.benchmark.results.folder import read
from aegis_agents.commands.evaluate import main
from aegis_agents.report.figures.measured import delays
from aegis_agents.support.numbers import quantile
from aegis_gym import Served

NAMES = ["=1+1", "<b>a</b> & 50%_$", 'x, "y"', "_hidden"]
POLICIES = ["aegis", "random", "equal-share"]
SCENARIO = with_models([model | {"name": name} for model, name in zip(MODELS, NAMES, strict=True)])


class Uneven(Mirror):
    description = "The <i>radio</i> is emulated."

    def serve(self, grants):
        delay_s = super().serve(grants).delay_s
        factors = np.random.default_rng(self.episodes.ledgers.slot[0]).uniform(0.4, 2, delay_s.size)
        return Served(np.where(factors > 1.9, np.inf, factors * delay_s))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("measured")
    with pytest.MonkeyPatch.context() as patch:
        skip_rendering(patch)
        evaluate(POLICIES, scenario=SCENARIO, seeds=3, system=Uneven, log_tasks=True, out=out)
    return out


def admitted_tasks(folder):
    return pd.read_csv(folder / "tasks.csv.gz").query("outcome != 'rejected'")


def test_the_error_of_each_model_and_place(folder):
    tasks = admitted_tasks(folder)
    groups = [group for _, group in tasks.groupby(["variant", "place"])] + [tasks]
    table = pd.read_csv(folder / "tables/model-error.csv")
    for group, row in zip(groups, table.itertuples(), strict=True):
        errors, right = [], 0
        for task in group.itertuples():
            right += (task.model_delay_s <= task.deadline_s) == (task.outcome == "on time")
            if math.isfinite(task.delay_s):
                errors.append(abs(task.model_delay_s - task.delay_s) / task.delay_s)
        assert (row.tasks, row.never_came_back) == (len(group), len(group) - len(errors))
        assert row.outcomes_right == pytest.approx(right / len(group))
        expected = np.percentile(errors, [50, 95]) if errors else [math.nan] * 2
        assert [row.median_error, row.p95_error] == pytest.approx(expected, rel=1e-3, nan_ok=True)
    assert set(table["place"]) == {"device", "server 0", "server 1", "server 2", "all"}
    assert 0.3 < row.outcomes_right < 0.95
    page = (folder / "report.html").read_text()
    assert f"median error of the modelled delay was {row.median_error:.1%}" in page
    assert f"{row.never_came_back} of them never came back" in page


def test_each_policys_return_in_the_simulator_stands_beside_the_measured_one(folder):
    simulated = evaluate(POLICIES, scenario=SCENARIO, seeds=3).groupby("policy")["return"].mean()
    measured = pd.read_csv(folder / "episodes.csv").groupby("policy")["return"].mean()
    table = pd.read_csv(folder / "tables/simulated-and-measured.csv", index_col="policy")
    for column, expected in (
        ("simulated_return_mean", simulated),
        ("return_mean", measured),
        ("difference_mean", measured - simulated),
        ("simulated_rank", simulated.rank(ascending=False)),
        ("measured_rank", measured.rank(ascending=False)),
    ):
        assert table[column].to_dict() == pytest.approx(expected.to_dict())


def test_the_figure_has_a_point_for_each_task_with_an_answer(folder):
    tasks = admitted_tasks(folder).query("delay_s < inf")
    *kinds, _diagonal = delays(read(folder)).figure.axes[0].lines
    points = np.concatenate([kind.get_xydata() for kind in kinds])
    expected = 1000 * tasks[["model_delay_s", "delay_s"]].to_numpy()
    expected = expected[expected[:, 0] < 1e9]
    assert np.sort(points, axis=0) == pytest.approx(np.sort(expected, axis=0), rel=1e-4)


def test_it_says_what_was_measured_and_keeps_users_words_as_text(folder, capsys):
    main(["--redraw", str(folder)])
    page = (folder / "report.html").read_text()
    for text in (page, " ".join(capsys.readouterr().out.split())):
        assert "measured on a real system (Uneven)" in text
        assert "energy is the model" in text
    assert "The &lt;i&gt;radio&lt;/i&gt; is emulated." in page
    assert "<b>a" not in page
    assert "'=1+1" in (folder / "tables/model-error.csv").read_text()
    assert r"\& 50\%\_\$" in (folder / "tables/model-error.tex").read_text()
    for table in folder.glob("tables/*.tex"):
        assert "ran on a real system" in table.read_text()
    captions = {
        name: (folder / f"tables/{name}.md").read_text() for name in ("offloading", "return")
    }
    assert "energy is the model" in captions["offloading"]
    assert "energy is the model" not in captions["return"]
    assert "backlog is the model" not in captions["offloading"]
    assert "does not repeat" not in page


def test_a_damaged_journal_is_named(folder, tmp_path, capsys):
    journal = shutil.copytree(folder, tmp_path / "copy") / "journal.jsonl"
    journal.write_text(journal.read_text().replace('"is_right":[', '"is_right":[1,', 1))
    with pytest.raises(SystemExit):
        main(["--redraw", str(journal.parent)])
    assert "journal.jsonl is damaged" in capsys.readouterr().err


def fewer(observation):
    return np.array([1, 1] + [-1, -1] * 3)


def everyone(observation):
    return np.ones(8)


class Crowded(Mirror):
    """It answers only if it has one task."""

    def serve(self, grants):
        delay_s = super().serve(grants).delay_s
        return Served(delay_s if grants.admitted.sum() == 1 else np.inf)


@pytest.mark.parametrize(
    ("system", "words"),
    [(Mirror, "return held"), (Crowded, "did not hold: everyone is not ahead of fewer")],
)
def test_whether_the_ranking_held(tmp_path, system, words):
    scenario = SMALL | {"tasks": {"user_activity": 1}, "enforce_budget": False}
    evaluate(
        [Agent(fewer), Agent(everyone)], scenario=scenario, seeds=2, system=system, out=tmp_path
    )
    assert words in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("faults", "words"),
    [
        ({"measure": {"active": False}}, "No task was admitted"),
        ({"serve": {"delay_s": math.inf}}, "never came back"),
    ],
)
def test_a_run_with_no_delay_to_compare_has_a_report(tmp_path, faults, words):
    evaluate(["aegis"], scenario=SMALL, seeds=1, system=lambda s: Fixed(s, faults), out=tmp_path)
    assert words in (tmp_path / "report.html").read_text()


def test_a_simulated_report_says_nothing_of_a_system(tmp_path):
    evaluate(["aegis"], scenario=SMALL, seeds=1, out=tmp_path)
    assert "real system" not in (tmp_path / "report.html").read_text()


def test_a_quantile_below_the_infinite_values_is_finite():
    values = np.array([1, 2, 3, 4, math.inf])
    assert [quantile(values, share) for share in (0.5, 0.625, 0.75, 0.8)] == [3, 3.5, 4, math.inf]
