"""Play one policy on one seed."""

import random
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from aegis_gym.env import AegisEdgeEnv
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array

Record = dict[str, Any]
"""One finished episode with its `metrics`, or a failed one with its `error`."""
KEY = ("policy", "n_users", "resources", "seed")
_GLOBAL_STATE = threading.RLock()


@dataclass(frozen=True)
class Assignment:
    """One policy in one setting."""

    name: str
    scenario: Scenario
    new_policy: Callable[[AegisEdgeEnv, int], Any]
    """Makes the policy for the environment and the seed."""

    def key(self, seed: int) -> tuple[str, int, str, int]:
        return self.name, self.scenario.n_users, self.scenario.resources, seed

    def record(self, seed: int, **fields: Any) -> Record:
        return dict(zip(KEY, self.key(seed), strict=True)) | fields


def key_of(record: Record) -> tuple[Any, ...]:
    return tuple(record[name] for name in KEY)


@contextmanager
def repeatable(seed: int) -> Iterator[None]:
    """Seed the global generators that a user's agent may draw from, and give torch one thread, so
    that an episode is the same in any process. All is put back afterwards."""
    with _GLOBAL_STATE, ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        random.seed(seed)
        np.random.seed(seed % 2**32)  # noqa: NPY002
        if torch := sys.modules.get("torch"):
            stack.callback(torch.set_rng_state, torch.get_rng_state())
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.default_generator.manual_seed(seed % 2**63)
            torch.set_num_threads(1)
        yield


def steps(env: AegisEdgeEnv, policy: Any, seed: int) -> Iterator[tuple[Array, float, Record]]:
    """Each slot's action, the seconds that the decision took, and the info."""
    observation, _ = env.reset(seed=seed)
    state, first, later = None, np.ones(1, bool), np.zeros(1, bool)
    for slot in range(env.scenario.n_slots):
        started = time.perf_counter()
        action, state = policy.predict(
            observation, state=state, episode_start=later if slot else first, deterministic=True
        )
        decision_s = time.perf_counter() - started
        observation, _, _, _, info = env.step(action)
        yield action, decision_s, info


def describe(error: BaseException) -> str:
    """The error and where it arose, on one line."""
    frames = traceback.extract_tb(error.__traceback__)
    place = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {' '.join(str(error).split()):.300}{place}"


def _play(assignment: Assignment, env: AegisEdgeEnv, seed: int) -> Record:
    decisions_s, budgets = [], []
    policy = assignment.new_policy(env, seed)
    with repeatable(seed):
        for _, decision_s, info in steps(env, policy, seed):
            decisions_s.append(decision_s)
            budgets.append(info["budget"].sum())
    stress = env.world.stress_slots
    return assignment.record(
        seed,
        metrics=info["metrics"],
        decision_ms=1e3 * float(np.median(decisions_s)),
        stress=[int(stress.start), int(stress.stop)],
        slot_tir=env.simulator.state.slot_tir[0].round(4).tolist(),
        slot_budget=(np.array(budgets) / env.scenario.n_users).round(4).tolist(),
    )


def play(assignment: Assignment, seeds: list[int]) -> list[Record]:
    """A record for each seed. What a policy raises ends only its own episode."""
    env, records = AegisEdgeEnv(assignment.scenario), []
    for seed in seeds:
        try:
            records.append(_play(assignment, env, seed))
        except (Exception, SystemExit) as error:
            records.append(assignment.record(seed, error=describe(error)))
    return records
