"""Every layer between a live model and our class is harmless, is honoured, or is reported."""

import functools
import re
import warnings

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import stable_baselines3 as sb3
from agent_helpers import assert_plays_as, lively, one, own_return, trained, vec_loop
from helpers import SMALL, TRAINING_SEED, acting, make, make_tasks, metrics_of
from sb3_contrib import ARS
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3.common import vec_env

import aegis_agents
from aegis_agents import Agent, evaluate, make_policy, train
from aegis_gym import AegisEdgeEnv

pytestmark = pytest.mark.filterwarnings("error::UserWarning:aegis_agents")


def even_actions(env):
    return env.unwrapped.action_masks() & (np.arange(37) % 2 == 0)


def test_rules_and_masks_are_read_from_other_processes():
    def masked():
        return ActionMasker(make_tasks(enforce_budget=False, **SMALL), even_actions)

    envs = vec_env.SubprocVecEnv([masked], start_method="fork")
    model, env = trained(envs, "MaskablePPO"), masked()
    expected = own_return(model, env, 3, action_masks=env.action_masks)
    assert expected != own_return(model, env, 3, action_masks=env.unwrapped.action_masks)
    assert_plays_as(model, expected)
    envs.close()
    with pytest.warns(UserWarning, match="rules and wrappers cannot be read.*Agent.model, wrap"):
        evaluate([model], scenario=SMALL, seeds=1)
    wrap = functools.partial(ActionMasker, action_mask_fn=even_actions)
    assert_plays_as(Agent(model, wrap, {"enforce_budget": False}), expected)


def test_a_mask_that_holds_the_training_environment_is_not_used():
    inner = make_tasks(**SMALL)
    model = trained(ActionMasker(inner, lambda _: inner.unwrapped.action_masks()), "MaskablePPO")
    expected = own_return(model, inner, 3, action_masks=inner.unwrapped.action_masks)
    with pytest.warns(UserWarning, match="trained with ActionMasker and is evaluated without"):
        assert_plays_as(model, expected)


class Flip(vec_env.VecEnvWrapper):
    def reset(self):
        return self.venv.reset()

    def step_async(self, actions):
        self.venv.step_async(-actions)

    def step_wait(self):
        return self.venv.step_wait()


class RecordReward(gym.Wrapper):
    """Its name looks harmless."""

    def step(self, action):
        return self.env.step(-action)


class FlippedEnv(AegisEdgeEnv):
    def step(self, action):
        return super().step(-action)


@pytest.mark.parametrize(
    ("name", "build"),
    [
        ("Flip", lambda: Flip(one(make(**SMALL)))),
        ("RecordReward", lambda: one(RecordReward(make(**SMALL)))),
        ("FlippedEnv", lambda: one(FlippedEnv(**SMALL))),
    ],
)
def test_an_unknown_layer_gets_a_warning_a_mark_and_the_line_to_write(workdir, name, build):
    model = trained(build())
    with pytest.warns(UserWarning, match=f"trained with {name} and is evaluated without") as caught:
        evaluate({"mine": model}, scenario=SMALL, seeds=1, out="out" if name == "Flip" else None)
    (line,) = re.findall(r"aegis_agents.Agent\(.*\}\)", str(caught[0].message))
    names = {"model": model, "aegis_agents": aegis_agents, "FlippedEnvAsWrapper": RecordReward}
    assert_plays_as(eval(line, globals() | vars(vec_env) | names), vec_loop(model, build()))
    if name == "Flip":
        assert pd.read_csv("out/tables/return.csv")["marks"].tolist() == ["unknown setup"]
        assert "[1] mine was trained with Flip" in (workdir / "out/report.html").read_text()


def test_harmless_layers_pass_in_silence():
    class Small(AegisEdgeEnv):
        def __init__(self):
            super().__init__(**SMALL)

    class Halved(gym.RewardWrapper):
        def reward(self, reward):
            return reward / 2

    env = gym.wrappers.RecordEpisodeStatistics(Halved(gym.wrappers.NormalizeReward(Small())))
    model = trained(vec_env.VecCheckNan(vec_env.VecMonitor(one(env))))
    assert_plays_as(model, own_return(model, make(**SMALL), 3))


def test_a_subclass_of_the_algorithm_keeps_its_own_predict():
    class Contrary(sb3.PPO):
        def predict(self, *arguments, **keywords):
            action, state = super().predict(*arguments, **keywords)
            return -action, state

    model = lively(Contrary("MlpPolicy", make(**SMALL), seed=TRAINING_SEED))
    assert_plays_as(model, own_return(model, make(**SMALL), 3))


def test_a_predict_method_is_deterministic_and_keeps_its_state():
    model = trained(make(**SMALL), "RecurrentPPO", policy_kwargs={"lstm_hidden_size": 8})
    expected = vec_loop(model, one(make(**SMALL)))
    fixed = functools.partial(model.policy.predict, deterministic=True)
    for source in (Agent(model.predict), lambda env: model.predict, model.predict, Agent(fixed)):
        assert_plays_as(source, expected)
    scenario = SMALL | {"n_users": 30}
    planner = make_policy("planner", make(**scenario))
    assert_plays_as(
        Agent(planner.predict), metrics_of(make(**scenario), acting(planner), 3), scenario
    )


@pytest.mark.parametrize("algorithm", ["PPO", "SAC"])
def test_state_dependent_noise_follows_the_seed(workdir, algorithm):
    model = trained(make(**SMALL), algorithm, use_sde=True)
    model.save("model.zip")
    agent = Agent("model.zip", deterministic=False)
    first, again = (evaluate([agent], scenario=SMALL, seeds=3) for _ in range(2))
    pd.testing.assert_frame_equal(first, again)
    assert not first["apr"].equals(evaluate(["model.zip"], scenario=SMALL, seeds=3)["apr"])


def test_an_ars_zip_plays_and_says_what_it_cannot_show(workdir):
    model = ARS("LinearPolicy", make(**SMALL), n_delta=1, seed=TRAINING_SEED).learn(20)
    lively(model).save("ars.zip")
    assert_plays_as(model, expected := own_return(model, make(**SMALL), 3))
    with pytest.warns(UserWarning, match="does not show whether it was trained on normalised"):
        assert_plays_as("ars.zip", expected)


@pytest.mark.parametrize("file", ["policy.zip", "policy.pth"])
def test_a_saved_policy_is_named_with_the_way_to_load_it(workdir, file):
    model = trained(make(**SMALL))
    model.policy.save(file)
    with pytest.raises(ValueError, match=r"as model.policy.save\(\) writes.*policy\).load\("):
        evaluate([file], scenario=SMALL)
    assert_plays_as(Agent(type(model.policy).load(file)), own_return(model, make(**SMALL), 3))


def test_the_folder_of_a_task_agent_runs_through_wrappers_of_the_task_form(workdir):
    def wrap(env):
        return gym.wrappers.TransformAction(env, lambda action: 36 - action % 6, env.action_space)

    with warnings.catch_warnings(action="ignore"):
        folder = train("tasks-dqn", scenario=SMALL, steps=16)
    env = wrap(make_tasks(**SMALL))
    expected = own_return(make_policy(folder, env), env, 3)
    assert_plays_as(Agent(folder, wrap, env_id="AegisEdgeTasks-v0"), expected)
    with pytest.raises(ValueError, match="decides whole slots"):
        evaluate([Agent("aegis", wrap, env_id="AegisEdgeTasks-v0")], scenario=SMALL)


@pytest.mark.parametrize("act", [lambda seen: seen[:8], lambda seen: np.ones(8)])
def test_a_bare_function_of_the_observation_gets_a_hint(act):
    with pytest.raises(ValueError, match=r"takes the observation, pass aegis_agents.Agent\(func"):
        evaluate([act], scenario=SMALL)
