"""One `VecEnv` over a plan's scenarios, each seen as the kind's network sees it."""

import math
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from aegis_agents.learned.networks.building import view_of
from aegis_agents.learned.sb3.vec_env import AegisVecEnv, BatchVecEnv
from aegis_agents.learned.training.plan import Plan, affordable
from aegis_gym.forms import EdgeSlots
from aegis_gym.forms.tasks.facts import facts_in
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.seeds import FIRST_TRAINING_SEED
from aegis_gym.support.compiling import Array


def training_rewards(plan: Plan, observations: Array, rewards: Array, risks: Array) -> Array:
    """The rewards less the plan's prices on the admitted risk.

    On the task form the next step is another user's, so a critic cannot learn what a budget is
    worth. `budget_value` states it: weight x that number x the root of the share that is left.
    """
    rewards = rewards - plan.cost_weight * risks
    if value := plan.hyperparameters.get("budget_value"):
        task, _slot = facts_in(observations)
        weight, share = 2**task.log_weight, (task.budget_share + 1) / 2
        left = np.maximum(share - task.spent_per_risk * risks, 0)
        rewards -= value * weight * (np.sqrt(share) - np.sqrt(left))
    return rewards


class _Group:
    """Environments of one scenario. A slot's reward is scaled to near 1 at 40 users."""

    def __init__(self, plan: Plan, scenario: Scenario, size: int, seed: int | None) -> None:
        by_task, self._plan = plan.kind.task_form, plan
        form = by_task or EdgeSlots
        self.env = AegisVecEnv(size, form.env_id, scenario=scenario, **form.keywords)
        self._interface = None if by_task else plan.kind.interface(scenario)
        self._market = view_of(plan.kind, scenario) if plan.kind.from_expert else None
        self._scale = 1.0 if by_task else 10 * math.sqrt(scenario.n_users / 40)
        self.env.seed(seed)
        self._raw = self.env.reset()

    def _observe(self, raw: Array) -> Array:
        if self._market:  # For a terminal observation, the next episode's market stands in.
            return self._market.observe_on(raw, self.env.batch.stepper)
        return self._interface.observe(raw) if self._interface else raw

    def observations(self) -> Array:
        return self._observe(self._raw)

    def step(self, actions: Array) -> tuple[Array, Array, list[dict[str, Any]]]:
        actions = self._interface.act(actions, self._raw) if self._interface else actions
        self.env.step_async(actions)
        before, (self._raw, rewards, dones, infos) = self._raw, self.env.step_wait()
        risks = np.array([info["cost"] for info in infos])
        rewards = training_rewards(self._plan, before, rewards, risks)
        for info in infos:
            if (last := info.get("terminal_observation")) is not None:
                info["terminal_observation"] = self._observe(last[None])[0]
        return (rewards / self._scale).astype(np.float32), dones, infos


class TrainingEnv(BatchVecEnv):
    """It gives `training_rewards`. With varied scenarios, every episode has its own scenario."""

    def __init__(self, plan: Plan, num_envs: int) -> None:
        self._plan, num_envs = plan, affordable(num_envs, plan.scenarios)
        one_each = plan.varied or plan.kind.from_expert  # A market is priced slot by slot.
        self._count = num_envs if one_each else len(plan.scenarios)
        self._size = max(1, num_envs // self._count)
        self._groups = [_Group(plan, plan.scenarios[0], 1, plan.round_seed(0))]
        self._next_seed, self.batch = plan.round_seed(0), self._groups[0].env.batch
        view = view_of(plan.kind, plan.scenarios[0])
        super().__init__(self._count * self._size, view.observation_space, view.action_space)

    def _new_group(self, k: int) -> _Group:
        plan, seed = self._plan, self._next_seed
        self._next_seed += self._size
        return _Group(plan, plan.scenario_for(k, seed), self._size, seed)

    def _observations(self) -> Array:
        return np.concatenate([group.observations() for group in self._groups])

    def reset(self) -> Array:
        if (seed := self._seeds[0]) is not None:
            if seed < FIRST_TRAINING_SEED:
                raise ValueError(f"seed {seed} is an evaluation seed; training may not use it")
            self._next_seed = seed
        self._reset_seeds()
        self._groups = [self._new_group(k) for k in range(self._count)]
        return self._observations()

    def step_wait(self) -> VecEnvStepReturn:
        parts = zip(self._groups, np.split(self._actions, self._count), strict=True)
        rewards, dones, infos = zip(*(group.step(some) for group, some in parts), strict=True)
        if self._plan.varied:
            for k in np.flatnonzero(dones).tolist():
                self._groups[k] = self._new_group(k)
        all_infos = [info for some in infos for info in some]
        return self._observations(), np.concatenate(rewards), np.concatenate(dones), all_infos
