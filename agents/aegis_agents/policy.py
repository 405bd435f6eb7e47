"""What all built-in policies share: Stable-Baselines3's `predict`, on one observation or many."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import numpy.typing as npt

from aegis_gym.encoding.observations import checked_observation
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array
from aegis_gym.support.threads import together, useful_threads

State = tuple[Array, ...]
Rules = Mapping[str, Any]
"""Overrides of the scenario that a policy runs under."""
KEEPS_BUDGET: Rules = {"enforce_budget": True, "allocation": "levels"}
IGNORES_BUDGET: Rules = {"enforce_budget": False, "allocation": "levels"}
LAWS = (
    r"n_slots|metrics|stress|mobility|tasks|load\.(?!noise)|channel\.(trace|process|reference|path)"
    r"|budget\.(maximum|eta|rho_0|kappa_rec|gate_threshold|window_slots)"
)
"""The fields that reach a policy of the first release only through its observations."""
NOISE = r"load\.noise|channel\.fading"


def rules_of(scenario: Scenario) -> Rules:
    return {"enforce_budget": scenario.enforce_budget, "allocation": scenario.allocation}


class MisfitError(ValueError):
    """The agent was built for another number of users or levels."""


class Policy:
    """Decides from observations and the scenario alone. What it remembers travels in `state`."""

    memory_size = 0
    """The numbers that it remembers for each environment; they are 0 when an episode starts."""
    never_reads = "n_slots|metrics"
    """A pattern of the scenario's fields that may differ between where it is made and played."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.rules: Rules = {}
        self.overrides: Rules = {}
        """The fields of `scheduler` that the user chose for it."""

    def decide(self, observations: Array, memory: Array) -> Array:
        """A batch of actions. It may update `memory`, which has a row for each observation."""
        raise NotImplementedError

    def predict(
        self,
        observation: npt.ArrayLike,
        state: State | None = None,
        episode_start: npt.ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[Array, State | None]:
        """The action or actions, and the state to pass to the next call."""
        values = checked_observation(observation, self.scenario.n_users)
        batch = values if values.ndim == 2 else values[None]
        memory = np.zeros((len(batch), self.memory_size))
        if self.memory_size and state is not None:
            if np.shape(state[0]) != memory.shape:
                raise ValueError("state is not from this policy, or not for this many observations")
            memory[:] = state[0]
            if episode_start is not None:
                memory[np.asarray(episode_start, bool).reshape(len(batch))] = 0
        actions = self.decide_batch(batch, memory, deterministic)
        return actions if values.ndim == 2 else actions[0], (memory,) if self.memory_size else None

    def decide_batch(self, observations: Array, memory: Array, deterministic: bool) -> Array:
        """`decide`, on all cores where the batch is large enough."""
        threads = useful_threads(len(observations), self.scenario.n_users)
        if threads == 1:
            return self.decide(observations, memory)
        actions = np.empty((len(observations), 2 * self.scenario.n_users), np.float32)
        size = -(-len(observations) // (2 * threads))
        waiting = iter(range(0, len(observations), size))

        def work() -> None:
            for first in waiting:
                rows = slice(first, first + size)
                actions[rows] = self.decide(observations[rows], memory[rows])

        together(threads, work)
        return actions
