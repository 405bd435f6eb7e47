"""One policy that all users share, on the PettingZoo form. Its zip needs no glue."""

import sys

import numpy as np
import supersuit
from stable_baselines3 import PPO

from aegis_agents import evaluate
from aegis_gym.multiagent import parallel_env

if __name__ == "__main__":
    users = supersuit.pettingzoo_env_to_vec_env_v1(parallel_env(reward="marginal"))
    envs = supersuit.concat_vec_envs_v1(users, 1, base_class="stable_baselines3")
    envs.venv.reset(seed=2_000_000)  # SuperSuit's VecEnv cannot take PPO's own seed.
    model = PPO("MlpPolicy", envs, n_steps=180, batch_size=720, gamma=0.5, learning_rate=1e-3)
    model.learn(int(sys.argv[1]) if len(sys.argv) > 1 else 500_000).save("shared.zip")

    def own_return(seed: int) -> float:
        game, total = parallel_env(reward="own"), 0.0
        views, _ = game.reset(seed=seed)
        while game.agents:
            actions, _ = model.predict(np.array(list(views.values())), deterministic=True)
            views, rewards, *_ = game.step(dict(zip(game.agents, actions, strict=True)))
            total += sum(rewards.values())
        return total

    print(evaluate({"aegis": "aegis", "mine": "shared.zip"}, seeds=2)[["policy", "seed", "return"]])
    print("own loop:", own_return(0), own_return(1))
