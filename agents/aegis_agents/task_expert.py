"""A policy that decides whole slots, as an expert on the ids that ask for one task at a time."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt

from aegis_agents.policy import Policy, State
from aegis_gym.encoding.marks import NOBODY, SHOWN_SERVERS
from aegis_gym.encoding.observations import Fields, observation_space
from aegis_gym.forms.tasks.stepper import TaskStepper
from aegis_gym.support.compiling import Array


@dataclass
class _Plan:
    """What the policy has decided in one environment."""

    stepper: TaskStepper
    episode: int
    slot: int = -1
    state: State | None = None
    actions: Any = None
    """For each user, the answer for its task in `slot`."""


class TaskExpert:
    """It plans each slot once, and gives each task its part of the plan.

    A task's observation does not show the whole slot. So this is tied to its environments, and
    reads from them the observation that the slot form would give. `cores` are the unwrapped ones.
    """

    def __init__(self, policy: Policy, cores: Sequence[Any]) -> None:
        self.policy = policy
        self._cores = cores
        self._scenario = cores[0].scenario
        self._plans: dict[tuple[int, int], _Plan] = {}
        self._weakest_gain = observation_space(self._scenario).low.min()
        if self._scenario.servers.count > SHOWN_SERVERS:
            warnings.warn(
                f"the task form shows each task only {SHOWN_SERVERS} of the "
                f"{self._scenario.servers.count} servers. The policy must choose among those, so "
                "its episodes can differ from those on the slot form",
                stacklevel=3,
            )

    def _with_shown_servers(self, observation: Array, shown: Array) -> Array:
        """The other servers look as they would in an outage."""
        scenario = self._scenario
        if scenario.servers.count <= SHOWN_SERVERS:
            return observation
        observation = observation.copy()
        servers = np.arange(scenario.servers.count)
        hidden = (shown[:, :, None] != servers).all(axis=1)
        seen = Fields(observation, scenario)
        seen.gains[hidden & (seen.users.active[:, None] > 0)] = self._weakest_gain
        return observation

    def _answer(self, core: int, env: int, deterministic: bool) -> Array:
        form = self._cores[core].form
        stepper = self._cores[core].stepper
        episode = int(stepper.episodes_begun[env])
        slot = int(stepper.episodes.ledgers.slot[env])
        plan = self._plans.get((core, env))
        if plan is None or plan.stepper is not stepper or plan.episode != episode:
            if form.scenario != self._scenario:
                raise ValueError("the environment has another scenario now; call make_policy again")
            plan = self._plans[core, env] = _Plan(stepper, episode)
        if slot == form.scenario.n_slots:  # A batch ignores this action, and resets.
            return np.zeros(form.action_space.shape, form.action_space.dtype)
        if slot != plan.slot:
            *passed, present = stepper.slot_observations(env, plan.slot + 1)
            present = self._with_shown_servers(present, stepper.queue.servers[env])
            for observation in (*passed, present):
                action, plan.state = self.policy.predict(
                    observation, plan.state, deterministic=deterministic
                )
            granted = stepper.repaired(env, self.policy.actions.decode(action, ())[0])
            plan.slot = slot
            plan.actions = form.encode(granted, stepper.queue.servers[env])
        user = stepper.next_user(env)
        return plan.actions[0 if user == NOBODY else user]

    def predict(
        self,
        observation: npt.ArrayLike,
        state: State | None = None,
        episode_start: npt.ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[Array, None]:
        """The action or actions for the environments' latest observation. It keeps its own memory,
        so it needs no `state` and no `episode_start`."""
        if not all(core.stepper.episodes_begun.all() for core in self._cores):
            raise ValueError("reset the expert's environment before you ask for an action")
        given = np.asarray(observation)
        latest = [core.stepper.observe() for core in self._cores]
        if not np.array_equal(np.atleast_2d(given), np.concatenate(latest)):
            raise ValueError(
                "on the task ids, a built-in policy answers only for the latest observation of the "
                "environment that make_policy was given, with no wrapper that changes it"
            )
        rows = [(core, env) for core, some in enumerate(latest) for env in range(len(some))]
        actions = np.array([self._answer(*row, deterministic) for row in rows])
        return actions if given.ndim == 2 else actions[0], None
