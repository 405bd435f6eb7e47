"""Measure our own cost in a slot on a real system, with 60 users, for docs/results.md."""

import itertools
import time
from typing import Any

import gymnasium as gym
import numpy as np
from timing import SEED, Run, compare, in_parallel, stepping

from aegis_gym import Grants, Measurement, Scenario, Served
from aegis_gym.multiagent import parallel_env

IDS = ("AegisEdge-v0", "AegisOffload-v0", "AegisEdgeTasks-v0", "AegisOffloadTasks-v0")
USERS = 60
ROUNDS = 9


class Instant:
    """A system that takes no time, so that only our own cost is left."""

    def __init__(self, scenario: Scenario) -> None:
        rng = np.random.default_rng(SEED)
        users = scenario.n_users
        self._measurement = Measurement(
            active=rng.random(users) < 0.6,
            deadline_s=rng.uniform(*scenario.tasks.deadline_s, users),
            gain=10 ** rng.uniform(-13, -9, (users, scenario.servers.count)),
            load_cycles=np.full(scenario.servers.count, scenario.load.low_cycles),
            data_bits=rng.uniform(*scenario.tasks.data_bits, users),
            cycles=rng.uniform(*scenario.tasks.cycles, users),
        )
        self._served = Served(rng.uniform(0.1, 1, users))

    def reset(self, seed: int | None) -> None:
        pass

    def measure(self) -> Measurement:
        return self._measurement

    def serve(self, grants: Grants) -> Served:
        return self._served

    def close(self) -> None:
        pass


def one_episode(env: Any) -> Run:
    """A slot is the unit, however many steps it takes."""
    actions = [env.action_space.sample() for _ in range(64)]

    def run() -> float:
        started = time.perf_counter()
        env.reset(seed=SEED)
        for action in itertools.cycle(actions):
            if env.step(action)[3]:
                break
        return (time.perf_counter() - started) / env.unwrapped.scenario.n_slots

    return run


def all_users(env: Any) -> Run:
    one_user = in_parallel(env, env.scenario.n_slots)
    return lambda: USERS * one_user()


def main() -> None:
    runs = {env_id: one_episode(gym.make(env_id, n_users=USERS, system=Instant)) for env_id in IDS}
    for actions in (None, "discrete"):
        env = parallel_env("offload", "own", actions=actions, n_users=USERS, system=Instant)
        runs[f"parallel_env(actions={actions!r})"] = all_users(env)
    cartpole = stepping(gym.make("CartPole-v1"), 20_000)
    print("| form | CartPole steps | ms |\n|---|--:|--:|")
    for form, run in runs.items():
        own_s, peer_s = compare(run, cartpole, ROUNDS)
        print(f"| `{form}` | {own_s / peer_s:.0f} | {1e3 * own_s:.2f} |")


if __name__ == "__main__":
    main()
