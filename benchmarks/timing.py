"""Timed pieces of work, and their comparison with a peer in the same run."""

import itertools
import math
import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import gymnasium as gym

from aegis_agents import make_policy, make_vec_env

ID = "AegisEdge-v0"
SEED = 1_000_000
Run = Callable[[], float]
"""Does some work and returns the seconds that one unit of it took."""


def stepping(env: Any, steps: int, policy: str | None = None) -> Run:
    """Random actions, or a policy's, on a single or a vector environment."""
    actions = itertools.cycle([env.action_space.sample() for _ in range(64)])
    decider = make_policy(policy, env) if policy else None
    batch = getattr(env, "num_envs", 0)
    observation, _ = env.reset(seed=SEED)
    rows = (
        math.prod(observation.shape[:-1]) if batch else 1
    )  # In a batch of users, each user's step counts.

    def run() -> float:
        nonlocal observation
        started = time.perf_counter()
        for _ in range(steps):
            action = decider.predict(observation)[0] if decider else next(actions)
            observation, _, terminated, truncated, _ = env.step(action)
            if not batch and (terminated or truncated):
                observation, _ = env.reset()
        return (time.perf_counter() - started) / steps / rows

    run()
    return run


def in_parallel(env: Any, steps: int) -> Run:
    """Random actions on a PettingZoo environment. A step of one agent is the unit."""
    agents = env.possible_agents
    actions = [{one: env.action_space(one).sample() for one in agents} for _ in range(64)]
    env.reset(seed=SEED)

    def run() -> float:
        started = time.perf_counter()
        for step in range(steps):
            env.step(actions[step % 64])
            if not env.agents:
                env.reset()
        return (time.perf_counter() - started) / steps / len(agents)

    return run


def sb3_stepping(num_envs: int) -> Run:
    envs = make_vec_env(num_envs)
    actions = gym.vector.utils.batch_space(envs.action_space, num_envs).sample()
    envs.reset()

    def run() -> float:
        started = time.perf_counter()
        for _ in range(180):
            envs.step(actions)
        return (time.perf_counter() - started) / 180 / num_envs

    return run


def deciding(name: str, env_id: str = ID, **scenario: Any) -> Run:
    """The decisions alone, over one episode."""
    env = gym.make(env_id, **scenario)
    policy, slots = make_policy(name, env), env.get_wrapper_attr("scenario").n_slots

    def run() -> float:
        (observation, _), state, total_s = env.reset(seed=SEED), None, 0.0
        for _ in range(slots):
            started = time.perf_counter()
            action, state = policy.predict(observation, state)
            total_s += time.perf_counter() - started
            observation = env.step(action)[0]
        return total_s / slots

    run()
    return run


def running(*arguments: str, **variables: str) -> Run:
    def run() -> float:
        started = time.perf_counter()
        command = [sys.executable, *arguments]
        subprocess.run(command, env=os.environ | variables, check=True, capture_output=True)
        return time.perf_counter() - started

    return run


def compare(ours: Run, peer: Run, rounds: int) -> tuple[float, float]:
    """Our best time and the peer's, from rounds in which they take turns."""
    times = [(peer(), ours(), peer()) for _ in range(rounds)]
    return min(own for _, own, _ in times), min(min(before, after) for before, _, after in times)
