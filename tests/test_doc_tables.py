"""The manual's tables of results are what an evaluation gives today.

A shipped network may choose another option on another processor, where two are almost tied. So
each figure has a small tolerance beyond its rounding.
"""

import pytest
from helpers import ROOT
from manual import numbers_in, table_after
from scipy import stats

from aegis_agents import evaluate
from aegis_gym import Scenario

pytestmark = pytest.mark.slow

SEEDS = 30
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


@pytest.mark.parametrize(
    ("scenario", "headline", "full"),
    [
        ("paper", "[The paper's problem](", ("policies.md", "## Results with 40 users")),
        ("offload", "[Offloading](", ("offloading-results.md", "## In the preset")),
    ],
    ids=["paper", "offload"],
)
def test_the_tables_of_the_built_in_policies(scenario, headline, full):
    full_table = table_after(*full)
    episodes = evaluate(list(full_table), scenario=scenario, seeds=SEEDS)
    for table in (table_after("README.md", headline), full_table):
        for policy, row in table.items():
            assert row["return"]
            for column, cell in row.items():
                if cell and column != "what it is":
                    expected = expected_in(column, policy, episodes)
                    assert numbers_in(cell) == expected, f"{policy}, {column}"


@pytest.mark.parametrize(
    ("scenario", "column"), [("paper", "the paper's scenario"), ("offload", "offload")]
)
def test_the_table_of_policies_for_users_who_decide_alone(scenario, column):
    table = table_after("alone-results.md", "## The methods")
    rows = {
        "selfish": "selfish",
        "posted-prices": "posted-prices",
        "users-ppo": "users-ppo, shipped",
    }
    episodes = evaluate(["aegis", *rows], scenario=scenario, seeds=SEEDS)
    for policy, row in rows.items():
        *_, percent = expected_in("against AEGIS", policy, episodes)
        assert numbers_in(table[row][column]) == [percent], policy


def test_the_table_of_the_example_with_models():
    table = table_after("own-models.md", "These are the results")
    del table["bound"]  # It would take most of the time.
    episodes = evaluate(list(table), scenario=ROOT / "examples/yolo.toml", seeds=SEEDS)
    for policy, row in table.items():
        for column, cell in row.items():
            if cell:
                assert numbers_in(cell) == expected_in(column, policy, episodes), (policy, column)


def test_the_table_of_estimators():
    table = table_after("parts.md", "| estimator |")
    for name, row in table.items():
        if name.startswith("delay_slots"):
            estimate = {"delay_slots": int(name.split("=")[1])}
        else:
            estimate = {"method": name.strip('"')}
        scenario = Scenario(estimate=estimate)
        episodes = evaluate(["aegis", "aegis-exact"], scenario=scenario, seeds=SEEDS)
        for policy in ("aegis", "aegis-exact"):
            assert numbers_in(row[policy]) == expected_in("return", policy, episodes), name
