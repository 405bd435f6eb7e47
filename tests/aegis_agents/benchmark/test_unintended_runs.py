"""A run that is not the one that the user meant says so, and so does its report."""

import json
import math
import warnings

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from agent_helpers import own_return, trained
from helpers import SMALL, make, make_tasks, metrics_of, rollout, small_offload

from aegis_agents import Agent, evaluate
from aegis_agents.benchmark.results.folder import read
from aegis_agents.report.figures import trends
from aegis_agents.report.statistics import sample_of
from aegis_agents.report.wording.labels import axes_of
from aegis_gym import Scenario

OFFLOAD_TASKS = "AegisOffloadTasks-v0"


def page_of(folder):
    return " ".join((folder / "report.html").read_text().split())


def test_an_agent_for_offloading_brings_its_preset(workdir):
    def act(_seen):
        return np.array([2, 1, 2, 2])

    with pytest.warns(UserWarning, match='play the preset "offload"'):
        found = evaluate({"mine": Agent(act, env_id=OFFLOAD_TASKS)}, users=5, seeds=1, out="out")
    assert found["return"][0] == pytest.approx(
        metrics_of(gym.make(OFFLOAD_TASKS, n_users=5), act)["return"]
    )
    assert "made for offloading" in page_of(workdir / "out")


@pytest.mark.filterwarnings("ignore:No scenario was given", "ignore:.*was trained")
@pytest.mark.parametrize("env_id", ["AegisEdgeTasks-v0", OFFLOAD_TASKS])
def test_the_readmes_example_works_with_each_task_id(env_id):
    model = trained(gym.make(env_id))
    found = evaluate({"aegis": "aegis", "mine": model}, users=2, seeds=1)["return"]
    assert found[1] == pytest.approx(own_return(model, gym.make(env_id, n_users=2), 0)["return"])


def test_a_scenario_that_drops_the_preset_gets_a_warning():
    changes = {"reward": {"energy_price_per_j": 2}}
    with pytest.warns(UserWarning, match='preset = "offload"'):
        env = gym.make(OFFLOAD_TASKS, scenario=changes)
    with pytest.warns(UserWarning, match='preset = "offload"'):
        env.reset(options={"scenario": {"n_users": 3}})
    with warnings.catch_warnings(action="error"):
        gym.make(OFFLOAD_TASKS, scenario="paper")
        gym.make(OFFLOAD_TASKS, scenario=changes | {"preset": "offload"})


def test_an_agent_that_reads_another_environments_masks_is_marked(workdir):
    own = make_tasks(scenario=SMALL)
    own.reset(seed=2_000_000)

    def stale(_seen):
        return own.unwrapped.action_masks().nonzero()[0][-1]

    def fresh(_seen, action_masks):
        return action_masks.nonzero()[0][-1]

    agents = {f.__name__: Agent(f, env_id="AegisEdgeTasks-v0") for f in (stale, fresh)}
    with pytest.warns(UserWarning, match="stale consults an environment other"):
        found = evaluate(agents, scenario=SMALL, seeds=1, out="out")
    assert found["return"][1] == metrics_of(own, stale)["return"]
    marks = pd.read_csv("out/tables/return.csv", index_col="policy")["marks"].dropna()
    assert marks.to_dict() == {"stale": "other environment"}


@pytest.mark.parametrize(
    ("positions", "words"),
    [
        ([[320_000, 5_812_000], [320_300, 5_812_000]], "from the centre"),
        ([[-37.813, 144.963], [-37.815, 144.966]], "within one metre"),
    ],
)
def test_servers_in_degrees_or_utm_get_a_warning(positions, words):
    with pytest.warns(UserWarning, match=words):
        Scenario(preset="offload", servers={"count": 2, "positions_m": positions})


def test_an_infinite_value_is_the_worst_and_the_verdict_counts_it(workdir):
    scenario = small_offload(outage={"server": 0})
    into_outage = Agent(lambda _: np.tile([2, 2, 0, 0], 9), rules={"enforce_budget": False})
    policies = {"mine": into_outage, "aegis": "aegis"}
    found = evaluate(policies, scenario=scenario, seeds=3, headline="delay_p95_s", out="out")
    assert found["delay_p95_s"][:3].tolist() == [math.inf] * 3
    table = pd.read_csv("out/tables/delay_p95_s.csv")
    assert table["policy"].tolist() == ["aegis", "mine"]
    assert table["delay_p95_s_mean"][1] == math.inf
    assert "infinite on 3 of 3 seeds" in page_of(workdir / "out")


def test_a_saturating_rate_and_a_field_without_effect_are_said(workdir):
    with pytest.warns(UserWarning, match="rate_scale saturates"):
        found = evaluate(["aegis"], users=10, seeds=2, sweep={"tasks.rate_scale": [1, 4]})
    env = make(n_users=10)
    env.reset(seed=0)
    assert found["tasks"][0] == env.unwrapped.world.active.sum()
    scenario = small_offload(servers={"count": 2, "positions_m": [[0, 0], [50, 0]]})
    with pytest.warns(UserWarning, match="ring_m changed no episode"):
        evaluate(["aegis"], scenario=scenario, seeds=2, sweep={"servers.ring_m": [50, 90]}, out="o")
    assert "ring_m changed no episode" in page_of(workdir / "o")


def test_repaired_is_the_share_of_requests_that_were_refused(workdir):
    env = make(scenario=SMALL)
    steps, _ = rollout(env, greedy := lambda _: np.ones(8))
    expected = sum(step[3]["repairs"] for step in steps) / env.unwrapped.world.active.sum()
    found = evaluate({"mine": Agent(greedy), "aegis": "aegis"}, scenario=SMALL, seeds=1, out="out")
    assert found["repaired"].tolist() == pytest.approx([expected, 0])
    assert f"Repair refused {expected:.0%} of its requests" in page_of(workdir / "out")
    lines = (workdir / "out/journal.jsonl").read_text().splitlines()
    assert sorted(json.loads(line)["policy"] for line in lines) == ["aegis", "mine"]


def test_the_verdict_is_about_the_scenarios_own_setting_and_each_axis_has_a_curve(workdir):
    sweep = {"reward.energy_price_per_j": [0.0, small_offload().reward.energy_price_per_j, 9.0]}
    evaluate(["aegis"], scenario=small_offload(), users=[5, 9], sweep=sweep, seeds=2, out="out")
    results = read(workdir / "out")
    assert tuple(results.main_setting) == (9, "fixed", sweep["reward.energy_price_per_j"][1])
    axes = axes_of(results)
    assert len(axes) == 2
    (price,) = (axis for axis in axes if "price" in axis.quantity.label.lower())
    figure = trends.trade_off(results, sample_of(results), price, "energy_per_task_j").figure
    means = results.episodes.query("n_users == 9").groupby(list(sweep))
    expected = means[["energy_per_task_j", "return"]].mean().to_numpy()
    np.testing.assert_allclose(figure.axes[0].lines[0].get_xydata(), expected)


@pytest.mark.parametrize("env_id", ["AegisEdgeTasks-v0", OFFLOAD_TASKS])
def test_asked_and_skipped_tasks_are_all_tasks(env_id):
    env = gym.make(env_id, n_users=6, budget={"maximum": 0.05})
    env.action_space.seed(0)
    skipped = env.reset(seed=0)[1].get("skipped", 0)
    infos = [step[3] for step in rollout(env, lambda _: env.action_space.sample())[0]]
    skipped += sum(info["skipped"] for info in infos)
    assert 0 < skipped == env.unwrapped.world.active.sum() - len(infos)
