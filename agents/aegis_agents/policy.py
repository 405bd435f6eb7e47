"""What all built-in policies share: Stable-Baselines3's `predict`, on one observation or many."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import numpy.typing as npt

from aegis_agents.support.observation_limits import SlotLimits
from aegis_gym.encoding.actions import Actions, actions_of
from aegis_gym.encoding.observations import checked_observation
from aegis_gym.forms import Form
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array
from aegis_gym.support.threads import together, useful_threads

State = tuple[Array, ...]
Rules = Mapping[str, Any]
"""Overrides of the scenario that a policy runs under."""
KEEPS_BUDGET: Rules = {"enforce_budget": True, "allocation": "levels"}
IGNORES_BUDGET: Rules = {"enforce_budget": False, "allocation": "levels"}

# Groups of the scenario's fields, from which a policy states those that it does not read.
EPISODE_FIELDS = ("n_slots", "metrics", "variants.names")
WORLD_FIELDS = (
    *("tasks", "mobility", "stress", "outage", "estimate", "device.compute_hz"),
    *("device.user_compute_hz", "device.speed"),
    *("servers.ring_m", "servers.positions_m", "servers.sites"),
    *("channel.trace", "channel.process", "channel.reference_gain", "channel.path_loss_exponent"),
    *("load.trace", "load.process", "load.low_cycles", "load.high_cycles", "load.range_cycles"),
    *("load.persistence", "load.low_to_high", "load.high_to_low"),
)
NOISE_FIELDS = ("load.noise_cycles", "channel.fading_correlation")
BUDGET_RULE_FIELDS = (
    *("budget.maximum", "budget.eta", "budget.rho_0", "budget.kappa_rec"),
    *("budget.refill_function", "budget.gate_threshold", "budget.window_slots"),
)
REFERENCE_FIELDS = ("budget.reference_bandwidth_hz", "budget.reference_compute_hz")


def rules_of(scenario: Scenario) -> Rules:
    return {"enforce_budget": scenario.enforce_budget, "allocation": scenario.allocation}


class WrongScenarioError(ValueError):
    def __init__(self, message: str, preset: str | None = None) -> None:
        super().__init__(message)
        self.preset = preset
        """That of the problem which the policy was made for, if that is not the paper's."""


class MisfitError(WrongScenarioError):
    """The agent was built for another number of users, servers, variants or levels."""


class NotApplicableError(WrongScenarioError):
    """The policy has no meaning in the scenario, or is beyond its size. The message says why."""


def require_papers_model(scenario: Scenario) -> None:
    if scenario.offloading_fields:
        raise NotApplicableError(
            "it is built for the paper's one server, and does not know "
            + ", ".join(scenario.offloading_fields)
        )


class Policy:
    """Decides from observations and the scenario alone. What it remembers travels in `state`."""

    memory_size = 0
    """The numbers that it remembers for each environment; they are 0 when an episode starts."""
    unread_fields: tuple[str, ...] = EPISODE_FIELDS
    """The scenario's fields and sections that may differ between where it is made and run."""
    decides_alone = False
    """Whether each user's choice follows from that user's own view."""
    has_task_network = False
    """Whether it has a `network` that plays the task form as it is, and that `form`."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self._limits = SlotLimits(scenario)
        self.rules: Rules = {}
        self.overrides: Rules = {}
        """The fields of `scheduler` that the user chose for it."""
        self.actions = actions_of(scenario)
        """The format in which it decides."""
        self.converts_to: Actions | None = None
        """Its environment's format, if that is another."""
        self.asked: Array | None = None
        """Its latest requests, if it repairs them itself before they become an action."""

    def reads(self, field: str) -> bool:
        return not any(f"{field}.".startswith(f"{one}.") for one in self.unread_fields)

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
        values = checked_observation(observation, self.scenario)
        batch = values if values.ndim == 2 else values[None]
        self._limits.check(batch)
        memory = np.zeros((len(batch), self.memory_size))
        if self.memory_size and state is not None:
            if np.shape(state[0]) != memory.shape:
                raise ValueError("state is not from this policy, or not for this many observations")
            memory[:] = state[0]
            if episode_start is not None:
                memory[np.asarray(episode_start, bool).reshape(len(batch))] = 0
        actions = self.decide_batch(batch, memory, deterministic)
        if self.converts_to:
            actions = self.converts_to.encode(self.actions.decode(actions, (len(batch),)))
        return actions if values.ndim == 2 else actions[0], (memory,) if self.memory_size else None

    def play_on(self, form: type[Form]) -> None:
        """Let `predict` give the slot actions of this form's problem."""
        if not form.takes_slot_actions:
            raise NotApplicableError(
                f"it gives an action for a whole slot, which {form.title()} does not take"
            )
        is_own = isinstance(self.actions, form.slot_actions)
        self.converts_to = None if is_own else form.slot_actions(self.scenario)

    def decide_batch(self, observations: Array, memory: Array, deterministic: bool) -> Array:
        """`decide`, on all cores where the batch is large enough."""
        threads = useful_threads(len(observations), self.scenario.n_users)
        if threads == 1:
            return self.decide(observations, memory)
        size = -(-len(observations) // (2 * threads))
        starts, parts = range(0, len(observations), size), {}
        waiting = iter(starts)

        def work() -> None:
            for first in waiting:
                rows = slice(first, first + size)
                parts[first] = self.decide(observations[rows], memory[rows])

        together(threads, work)
        return np.concatenate([parts[first] for first in starts])
