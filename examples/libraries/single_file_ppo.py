"""PPO in one file, in CleanRL's style, on the native vector environment with normalisation."""

import sys

import gymnasium as gym
import numpy as np
import torch
from torch import nn
from torch.distributions import Categorical

from aegis_agents import Agent, evaluate

ID, ENVS, LENGTH, GAMMA, LAMBDA = "AegisEdgeTasks-v0", 64, 64, 0.9, 0.6


def network(inputs: int, outputs: int) -> nn.Module:
    layers = nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh()
    return nn.Sequential(*layers, nn.Linear(64, outputs))


def train(steps: int) -> tuple[nn.Module, np.ndarray, np.ndarray]:
    """The actor, and the mean and the variance of its observations."""
    torch.manual_seed(0)
    envs = gym.wrappers.vector.NormalizeObservation(gym.make_vec(ID, ENVS))
    size = envs.single_observation_space.shape[0]
    actor, critic = network(size, envs.single_action_space.n), network(size, 1)
    optimizer = torch.optim.Adam([*actor.parameters(), *critic.parameters()], 2e-3)
    seen, ended = envs.reset(seed=2_000_000)[0], np.zeros(ENVS, bool)
    for _update in range(max(1, steps // (ENVS * LENGTH))):
        rows = []
        with torch.no_grad():
            for _ in range(LENGTH):
                state = torch.as_tensor(seen, dtype=torch.float32)
                law, real = Categorical(logits=actor(state)), ~ended  # After an end comes a reset.
                action = law.sample()
                seen, reward, _, ended, _ = envs.step(action.numpy())
                rows.append(
                    (state, action, law.log_prob(action), *map(torch.tensor, (reward, real)))
                )
            states, actions, old, rewards, real = map(torch.stack, zip(*rows, strict=True))
            last = torch.as_tensor(seen, dtype=torch.float32)[None]
            values, gains = critic(torch.cat([states, last]))[..., 0], torch.zeros(LENGTH + 1, ENVS)
            for t in reversed(range(LENGTH)):
                later = GAMMA * (values[t + 1] + LAMBDA * gains[t + 1])
                gains[t] = real[t] * (rewards[t] + later - values[t])
        data = [one[real] for one in (states, actions, old, gains[:-1], (gains + values)[:-1])]
        for _epoch in range(4):
            for picked in torch.randperm(len(data[0])).chunk(8):
                state, action, before, gain, target = (one[picked] for one in data)
                law, gain = Categorical(logits=actor(state)), (gain - gain.mean()) / gain.std()
                ratio = (law.log_prob(action) - before).exp()
                clipped = torch.min(ratio * gain, ratio.clamp(0.8, 1.2) * gain)
                error = (critic(state)[:, 0] - target) ** 2
                optimizer.zero_grad()
                (0.5 * error - clipped - 0.01 * law.entropy()).mean().backward()
                optimizer.step()
    return actor, envs.obs_rms.mean, envs.obs_rms.var


if __name__ == "__main__":
    actor, mean, variance = train(int(sys.argv[1]) if len(sys.argv) > 1 else 300_000)

    def wrap(env: gym.Env) -> gym.Env:
        env = gym.wrappers.NormalizeObservation(env)
        env.obs_rms.mean, env.obs_rms.var, env.update_running_mean = mean, variance, False
        return env

    def act(observation: np.ndarray) -> int:
        return int(actor(torch.as_tensor(observation, dtype=torch.float32)).argmax())

    def own_return(seed: int) -> float:
        env, total, truncated = wrap(gym.make(ID)), 0.0, False
        observation, _ = env.reset(seed=seed)
        while not truncated:
            observation, reward, _, truncated, _ = env.step(act(observation))
            total += float(reward)
        return total

    mine = Agent(act, wrap, env_id=ID)
    print(evaluate({"aegis": "aegis", "mine": mine}, seeds=2)[["policy", "seed", "return"]])
    print("own loop:", own_return(0), own_return(1))
