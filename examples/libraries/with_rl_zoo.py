"""Train with RL Zoo, with normalisation and stacked frames. Its run folder needs no glue."""

import subprocess
import sys
from pathlib import Path

from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

from aegis_agents import evaluate

ID = "AegisEdgeTasks-v0"
CONFIG = f"""
{ID}:
  policy: MlpPolicy
  n_timesteps: 200000
  n_envs: 16
  n_steps: 128
  batch_size: 256
  gamma: 0.9
  learning_rate: 0.001
  normalize: true
  frame_stack: 2
"""


def train(steps: int) -> Path:
    Path("aegis.yml").write_text(CONFIG)
    options = f"--algo ppo --env {ID} --gym-packages aegis_gym --conf-file aegis.yml "
    options += f"--seed 2000000 --eval-freq -1 --verbose 0 --n-timesteps {steps}"
    subprocess.run([sys.executable, "-m", "rl_zoo3.train", *options.split()], check=True)
    return max(Path("logs/ppo").glob(f"{ID}_*"), key=lambda run: run.stat().st_mtime)


def own_return(run: Path, seed: int) -> float:
    envs = VecNormalize.load(str(run / ID / "vecnormalize.pkl"), make_vec_env(ID, seed=seed))
    envs.training = envs.norm_reward = False
    stacked, model = VecFrameStack(envs, 2), PPO.load(run / f"{ID}.zip")
    observations, total, dones = stacked.reset(), 0.0, [False]
    while not dones[0]:
        actions, _ = model.predict(observations, deterministic=True)
        observations, rewards, dones, _ = stacked.step(actions)
        total += float(rewards[0])
    return total


if __name__ == "__main__":
    run = train(int(sys.argv[1]) if len(sys.argv) > 1 else 200_000)
    print(evaluate({"aegis": "aegis", "mine": run}, seeds=2)[["policy", "seed", "return"]])
    print("own loop:", own_return(run, 0), own_return(run, 1))
