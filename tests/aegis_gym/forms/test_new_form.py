"""A new form is one folder and one row. The toy in tests/threshold_form proves it."""

import importlib
import sys

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from helpers import SMALL, rollout, small_offload

from aegis_agents import Agent, evaluate, make_policy, make_vec_env
from aegis_gym import Scenario, options
from aegis_gym.forms import FORMS
from aegis_gym.wrappers import UniformInfo

ID = "AegisThreshold-v0"


def squared_risk(delay_s, deadline_s):
    return min(1.0, (delay_s / deadline_s) ** 2 / 2)


SCENARIOS = {
    "paper": Scenario(**SMALL | {"n_users": 9}),
    "offload": small_offload(),
    "own risk": small_offload(budget={"risk_function": squared_risk}),
}
each_scenario = pytest.mark.parametrize("scenario", SCENARIOS.values(), ids=SCENARIOS)


@pytest.fixture(scope="module", autouse=True)
def _toy_form():
    toy = importlib.import_module("threshold_form")
    yield
    FORMS.remove(toy.Threshold)
    del gym.registry[ID], sys.modules["threshold_form"]


def cautious(observation):
    """A lower threshold when the smoothed risk is high."""
    return 0.3 - 0.3 * observation[..., :1]


def on_the_slot_form(scenario):
    """The same policy, written with the public option table."""

    def act(observation):
        table = options(observation, scenario)
        risks = table.risk[:, 1:]
        asks = risks.min(axis=1) <= cautious(observation[-2:])
        return table.action(np.where(asks, 1 + risks.argmin(axis=1), 0))

    return act


def slot_form_steps(scenario, seed):
    env = gym.make(
        "AegisOffload-v0" if scenario.has_offloading else "AegisEdge-v0", scenario=scenario
    )
    return rollout(env, on_the_slot_form(scenario), seed)[0]


@each_scenario
def test_it_plays_the_slot_forms_episodes_alone_and_in_a_batch(scenario):
    expected = [[step[2] for step in slot_form_steps(scenario, seed)] for seed in (3, 4)]
    assert expected[0] != expected[1]

    env = UniformInfo(gym.make(ID, scenario=scenario, render_mode="ansi"))
    steps, _ = rollout(env, cautious, seed=3)
    assert [step[2] for step in steps] == expected[0]
    assert set(steps[-1][3]) == {"cost", "repairs", "on_time", "metrics"}
    assert f"return {sum(expected[0]):.1f}" in env.render()

    envs = gym.make_vec(ID, 2, scenario=scenario)
    observations, _ = envs.reset(seed=3)
    for rewards in zip(*expected, strict=True):
        observations, found, _, truncated, info = envs.step(cautious(observations))
        assert found.tolist() == list(rewards)
    assert truncated.all()
    assert info["metrics"]["return"] == pytest.approx(np.sum(expected, axis=1))


class WithSpaces:
    observation_space = gym.spaces.Box(0, 1, (2,))
    action_space = gym.spaces.Box(0, 1, (1,))

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return cautious(observation), None


@each_scenario
@pytest.mark.usefixtures("no_report")
def test_evaluate_logs_and_explains_it_like_the_same_policy_on_the_slot_form(scenario, tmp_path):
    agents = {
        "stated": Agent(cautious, env_id=ID),
        "detected": WithSpaces(),
        "slots": Agent(on_the_slot_form(scenario)),
    }
    jobs = 2 if scenario is SCENARIOS["offload"] else 1
    episodes = evaluate(
        agents, scenario=scenario, seeds=2, out=tmp_path, explain=True, log_tasks=True, jobs=jobs
    )
    tasks = pd.read_csv(next(tmp_path.glob("tasks.csv*")))
    assert {"passed_over", "out_of_reach"} <= set(tasks["cause"])
    for table in (episodes.filter(regex="policy|return|tir|lost_|repaired"), tasks):
        rows = {
            name: own.drop(columns="policy").reset_index(drop=True)
            for name, own in table.groupby("policy")
        }
        pd.testing.assert_frame_equal(rows["stated"], rows["slots"], check_exact=True)
        pd.testing.assert_frame_equal(rows["detected"], rows["slots"], check_exact=True)
    first = episodes.query("policy == 'stated' and seed == 0")["return"].item()
    assert first == slot_form_steps(scenario, 0)[-1][3]["metrics"]["return"]


def test_stable_baselines3_can_step_it():
    envs = make_vec_env(2, SCENARIOS["paper"], env_id=ID)
    envs.seed(3)
    rewards = envs.step(cautious(envs.reset()))[1]
    assert rewards.tolist() == [slot_form_steps(SCENARIOS["paper"], seed)[0][2] for seed in (3, 4)]


def test_a_built_in_policy_says_that_it_cannot_play_it():
    with pytest.raises(ValueError, match=f"a whole slot, which {ID} does not take"):
        make_policy("aegis", gym.make(ID))
