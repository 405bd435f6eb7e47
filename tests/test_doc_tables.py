"""The manual's tables of results are what an evaluation gives today.

Each test makes a table as `make results` does. It then checks the page against that table, and
against its own arithmetic on the same episodes.

A shipped network may choose another option on another processor, where two are almost tied. So
each figure has a small tolerance beyond its rounding.
"""

import re

import pytest
from manual import first_table_in, numbers_in, table_named
from scipy import stats

from aegis_agents.benchmark.results.folder import read
from tools.results.contents import README_TABLES, RESULTS_TABLES
from tools.results.folders import Folders
from tools.results.pages import markdown

pytestmark = pytest.mark.slow

RETURN_TOLERANCE = 2
PERCENT_TOLERANCE = 0.15
MEANS = {
    "TIR": "tir",
    "APR": "apr",
    "energy per task (J)": "energy_per_task_j",
    "accuracy": "accuracy",
}
SHARES = {"on device": "share_device", "at servers": "share_servers"}
SHARES |= {f"yolov8{size}": f"share_model_{k}" for k, size in enumerate("msn")}


def half_width(differences):
    """Of the 95% interval of the mean."""
    return stats.t.ppf(0.975, len(differences) - 1) * stats.sem(differences)


def expected_in(column, policy, episodes):
    """The numbers that belong in a cell."""
    returns = episodes.pivot(index="seed", columns="policy", values="return")
    means = episodes[episodes["policy"] == policy].mean(numeric_only=True)
    gaps = returns[policy] - returns["aegis"]
    if column == "return":
        return [pytest.approx(means["return"], abs=RETURN_TOLERANCE)]
    if column == "against AEGIS":
        return [
            pytest.approx(gaps.mean(), abs=RETURN_TOLERANCE),
            pytest.approx(half_width(gaps), abs=1),
            pytest.approx(100 * gaps.mean() / returns["aegis"].mean(), abs=PERCENT_TOLERANCE),
        ]
    if column == "score":
        room = returns["bound"] - returns["aegis"]
        return [pytest.approx(gaps.mean() / room.mean(), abs=0.01)]
    if column in SHARES:
        return [pytest.approx(100 * means[SHARES[column]], abs=0.6)]
    return [pytest.approx(means[MEANS[column]], abs=0.0015)]


def assert_page_is_fresh(page, name, folders):
    """It has the rows and columns that the code gives, and each number is within two of its last
    digit."""
    stated = table_named(page, name)
    fresh = first_table_in(markdown((README_TABLES | RESULTS_TABLES)[name](folders)))
    advice = f"run make results ARGS={name}"
    assert sorted(stated) == sorted(fresh), advice
    for key, row in fresh.items():
        assert list(stated[key]) == list(row), advice
        for column, cell in row.items():
            expected = [
                pytest.approx(float(number[0]), abs=2.01 * 10 ** -len(number[1] or ""))
                for number in re.finditer(r"[-+]?\d+(?:\.(\d+))?", cell)
            ]
            assert numbers_in(stated[key][column]) == expected, f"{key}, {column}: {advice}"


def assert_ranking_is_right(table, episodes):
    assert sorted(set(episodes["seed"])) == list(range(30))
    for policy, row in table.items():
        assert row["return"]
        for column, cell in row.items():
            if cell and column != "what it is":
                assert numbers_in(cell) == expected_in(column, policy, episodes), (policy, column)


@pytest.mark.parametrize("preset", ["paper", "offload"])
def test_the_tables_of_the_default_evaluations(preset, tmp_path):
    assert_page_is_fresh("results.md", preset, Folders(tmp_path))
    assert_page_is_fresh("README.md", f"readme-{preset}", Folders(tmp_path, only_reads=True))
    episodes = read(tmp_path / preset).episodes
    assert_ranking_is_right(table_named("results.md", preset), episodes)
    assert_ranking_is_right(table_named("README.md", f"readme-{preset}"), episodes)


def test_the_table_of_policies_for_users_who_decide_alone(tmp_path):
    assert_page_is_fresh("results.md", "alone", Folders(tmp_path))
    for preset, column in {"paper": "the paper's scenario", "offload": "offload"}.items():
        episodes = read(tmp_path / f"alone-{preset}").episodes
        for policy, row in table_named("results.md", "alone").items():
            *_, percent = expected_in("against AEGIS", policy, episodes)
            assert numbers_in(row[column])[0] == percent, policy


def test_the_table_of_the_example_with_models(tmp_path):
    assert_page_is_fresh("results.md", "yolo", Folders(tmp_path))
    assert_ranking_is_right(table_named("results.md", "yolo"), read(tmp_path / "yolo").episodes)


def test_the_table_of_estimators(tmp_path):
    assert_page_is_fresh("results.md", "estimators", Folders(tmp_path))
    by_estimator = read(tmp_path / "estimators").episodes.groupby("scenario")
    rows = table_named("results.md", "estimators").values()
    for row, (name, episodes) in zip(rows, by_estimator, strict=True):
        for policy in ("aegis", "aegis-exact"):
            assert numbers_in(row[policy]) == expected_in("return", policy, episodes), name
