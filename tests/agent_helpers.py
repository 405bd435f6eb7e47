"""Small Stable-Baselines3 models, the loops in which users would run them, and a stored run."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import sb3_contrib
import stable_baselines3 as sb3
import torch
from helpers import SMALL, TRAINING_SEED, rollout
from pettingzoo.utils import BaseParallelWrapper
from stable_baselines3.common.vec_env import DummyVecEnv

from aegis_agents import evaluate, train
from aegis_gym.multiagent import parallel_env
from aegis_gym.simulation.metrics import METRICS


def own_return(model, env, seed, normalise=lambda seen: seen, **masks):
    def act(seen):
        given = {key: value() for key, value in masks.items()}
        return model.predict(normalise(seen), deterministic=True, **given)[0]

    return rollout(env, act, seed)[0][-1][3]["metrics"]


def lively(model):
    """Large random weights, so that the untrained agent's actions depend on what it sees."""
    with torch.no_grad():
        for name, weights in model.policy.named_parameters():
            if "log_std" not in name:
                weights.normal_(0, 0.3, generator=torch.Generator().manual_seed(1))
    return model


def assert_plays_as(source, expected, scenario=SMALL):
    (row,) = evaluate([source], scenario=scenario, seeds=1, first_seed=3).to_dict("records")
    assert {key: row[key] for key in METRICS} == pytest.approx(expected, nan_ok=True)
    assert expected["ar"] > 0


def trained(env, algorithm="PPO", steps=16, seed=TRAINING_SEED, callback=None, **options):
    kind = getattr(sb3, algorithm, None) or getattr(sb3_contrib, algorithm)
    on_policy = algorithm.endswith("PO")
    options |= {"n_steps": 8, "batch_size": 8} if on_policy else {"buffer_size": 100}
    policy = (
        "MultiInputPolicy" if isinstance(env.observation_space, gym.spaces.Dict) else "MlpPolicy"
    )
    policy = "MlpLstmPolicy" if algorithm == "RecurrentPPO" else policy
    return lively(kind(policy, env, seed=seed, **options).learn(steps, callback))


def vec_loop(model, envs, seed=3):
    """The usual loop over a VecEnv of one environment."""
    envs.seed(seed)
    seen, state, done = envs.reset(), None, [False]
    starts = np.ones(1, bool)
    while not done[0]:
        action, state = model.predict(seen, state, starts, deterministic=True)
        seen, _, done, infos = envs.step(action)
        starts = done
    return infos[0]["metrics"]


def users_loop(act, scenario=SMALL, wrap=lambda game: game, reward=None):
    """The usual loop over the PettingZoo form. `act` gets the rows and the masks."""
    game = wrap(inner := parallel_env(scenario, reward, actions="discrete"))
    seen, _ = game.reset(seed=3)
    while game.agents:
        rows = np.stack([own["observation"] for own in seen.values()])
        masks = np.stack([own["action_mask"] for own in seen.values()])
        seen, *_ = game.step(dict(zip(game.agents, act(rows, masks > 0), strict=True)))
    return inner.metrics()


def last_open(rows, action_masks):
    return (action_masks * np.arange(action_masks.shape[-1])).argmax(-1)


class ShowsReward(BaseParallelWrapper):
    """The last entry of each user's observation shows that user's last reward."""

    def step(self, actions):
        seen, rewards, *rest = super().step(actions)
        for user, reward in rewards.items():
            seen[user]["observation"][-1] = 50 * reward
        return seen, rewards, *rest


def one(env):
    return DummyVecEnv([lambda: env])


def resume_stored_agent(steps, scenario="scenario.toml"):
    """Go on with the run in the working folder, which is a copy of stored/v4 or a later one."""
    settings = {"width": 8, "num_envs": 2}
    train(
        "users-ppo",
        scenario=scenario,
        steps=steps,
        hyperparameters=settings,
        out="agent",
        resume=True,
    )
    assert pd.read_csv("agent/log.csv")["steps"].iloc[-1] >= steps
