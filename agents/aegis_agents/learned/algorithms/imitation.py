"""Behaviour cloning from `lookahead`, as a start for PPO on AegisOffloadTasks-v0."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.signal import lfilter
from torch import Tensor

from aegis_agents.learned.algorithms.supervised import fit
from aegis_agents.learned.algorithms.training_env import training_rewards
from aegis_agents.learned.storage.agent_folder import SHIPPED, StoredAgent
from aegis_agents.learned.training.plan import Plan, varied_scenarios
from aegis_agents.schedulers.lookahead.policy import Lookahead
from aegis_agents.task_expert import TaskExpert
from aegis_gym.env import AegisOffloadTasksEnv
from aegis_gym.support.compiling import Array

_BATCH_SIZE, _LEARNING_RATE = 512, 2e-3
_VALUE_WEIGHT = 0.02
"""The critic's squared error is far larger than the actor's loss."""


def _episode(plan: Plan, world: int, weights: dict[str, Array]) -> tuple[Array, Array, Array]:
    """The observations, the expert's actions, and the discounted returns from each step on."""
    seed, scenario = plan.round_seed(0) - 1 - world, plan.scenarios[world % len(plan.scenarios)]
    if plan.varied:
        (scenario,) = varied_scenarios([seed], plan.varied)
    env = AegisOffloadTasksEnv(scenario)
    with warnings.catch_warnings(action="ignore"):  # That some servers are not shown.
        expert = TaskExpert(Lookahead(scenario, weights), [env])
    (observation, _), steps, truncated = env.reset(seed=seed), [], False
    while not truncated:
        action, _ = expert.predict(observation)
        after, reward, _, truncated, info = env.step(action)
        steps.append((observation, action, reward, info["cost"]))
        observation = after
    observations, actions, rewards, risks = map(np.array, zip(*steps, strict=True))
    rewards = training_rewards(plan, observations, rewards, risks)
    returns = lfilter([1], [1, -plan.hyperparameters["gamma"]], rewards[::-1])[::-1]
    return observations.astype(np.float16), actions.astype(np.int16), returns.astype(np.float32)


def imitate(network: Any, plan: Plan, show: Callable[[str], None]) -> None:
    """Fit the actor to the expert's actions, and the critic to the expert's returns."""
    wanted, weights = plan.hyperparameters["expert_steps"], StoredAgent.read(SHIPPED / "lookahead")
    episodes: list[tuple[Array, ...]] = []
    while (count := sum(len(actions) for _, actions, _ in episodes)) < wanted:
        show(f"the expert has played {count:,} of {wanted:,} steps")
        episodes.append(_episode(plan, len(episodes), weights.arrays()))
    columns = (torch.from_numpy(np.concatenate(one)) for one in zip(*episodes, strict=True))
    observations, actions, returns = (one.to(plan.device) for one in columns)
    episodes.clear()

    def loss_of(picked: Tensor) -> Tensor:
        values, log_prob, _ = network.evaluate_actions(
            observations[picked].float(), actions[picked]
        )
        return _VALUE_WEIGHT * (values[:, 0] - returns[picked]).square().mean() - log_prob.mean()

    show("imitating the expert")
    torch.manual_seed(plan.round_seed(0))
    optimizer = torch.optim.AdamW(network.parameters(), _LEARNING_RATE, weight_decay=0.05)
    fit(optimizer, loss_of, count, plan.hyperparameters["expert_epochs"], _BATCH_SIZE)
