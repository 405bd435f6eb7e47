"""Train with your own Stable-Baselines3 script, then compare the saved zip with AEGIS."""

import sys

from stable_baselines3 import PPO

from aegis_agents import evaluate, make_vec_env

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 200_000
envs = make_vec_env(32, env_id="AegisEdgeTasks-v0")
settings = {"n_steps": 64, "batch_size": 256, "gamma": 0.9, "gae_lambda": 0.6}
# It is a training seed. See "Seeds" in docs/training.md.
model = PPO("MlpPolicy", envs, learning_rate=2e-3, seed=2_000_000, **settings)  # type: ignore[arg-type]
model.learn(steps).save("my_ppo.zip")

episodes = evaluate(["aegis", "my_ppo.zip"], seeds=3)
print(episodes.groupby("policy")[["return", "tir", "apr"]].mean())
