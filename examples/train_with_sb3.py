"""Train with your own Stable-Baselines3 script, then compare the saved zip with AEGIS."""

import sys

import gymnasium as gym
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

from aegis_agents import PriceActions, evaluate

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 50_000
envs = make_vec_env(lambda: PriceActions(gym.make("AegisEdge-v0")), n_envs=8)
# Seeds below 1,000,000 belong to evaluation.
model = PPO("MlpPolicy", envs, n_steps=180, batch_size=180, gamma=0.9, seed=2_000_000)
model.learn(steps).save("my_ppo.zip")

episodes = evaluate(["aegis", "my_ppo.zip"], seeds=5)
print(episodes.groupby("policy")[["return", "tir", "apr"]].mean())
