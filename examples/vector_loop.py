"""A plain training loop on the vector environment: the cross-entropy method on a linear policy."""

import gymnasium as gym
import numpy as np

from aegis_gym import decode_observation

CANDIDATES = 64
envs = gym.make_vec("AegisEdge-v0", num_envs=CANDIDATES)
scenario = envs.unwrapped.scenario  # type: ignore[attr-defined]
rng = np.random.default_rng(0)
mean, spread = np.zeros((3, 2)), np.full((3, 2), 0.5)

for generation in range(8):
    weights = rng.normal(mean, spread, (CANDIDATES, 3, 2))
    # One training seed for all, so that the candidates meet the same world.
    observations, _ = envs.reset(seed=[2_000_000 + generation] * CANDIDATES)  # type: ignore[arg-type]
    returns = np.zeros(CANDIDATES)
    for _slot in range(scenario.n_slots):
        seen = decode_observation(observations, scenario)
        features = np.stack([seen.active, seen.reference_risk, seen.cycles / 1e9], axis=-1)
        observations, rewards, _, _, _ = envs.step((features @ weights).reshape(CANDIDATES, -1))
        returns += rewards
    elite = weights[np.argsort(returns)[-8:]]
    mean, spread = elite.mean(axis=0), elite.std(axis=0) + 0.02
    print(f"generation {generation}: mean return {returns.mean():.0f}")
