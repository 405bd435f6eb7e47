"""Behaviour cloning from `lookahead`, as a start for PPO on AegisOffloadTasks-v0."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.signal import lfilter
from torch import Tensor
from torch.nn.functional import cross_entropy

from aegis_agents.learned.algorithms.supervised import fit
from aegis_agents.learned.algorithms.training_env import training_rewards
from aegis_agents.learned.storage.agent_folder import SHIPPED, StoredAgent
from aegis_agents.learned.training.plan import Plan
from aegis_agents.learned.views.market import MarketView
from aegis_agents.schedulers.lookahead.policy import Lookahead
from aegis_agents.task_expert import TaskExpert
from aegis_gym.env import AegisOffloadTasksEnv
from aegis_gym.forms import OffloadTasks
from aegis_gym.support.compiling import Array

_BATCH_SIZE, _LEARNING_RATE = 512, 2e-3
_VALUE_WEIGHT = 0.02
"""The critic's squared error is far larger than the actor's loss."""


def _episode(plan: Plan, world: int, weights: dict[str, Array]) -> tuple[Array, Array, Array]:
    """The views, the expert's actions, and the discounted returns from each step on."""
    seed = plan.round_seed(1) + world
    scenario = plan.scenario_for(world, seed)
    env, market = AegisOffloadTasksEnv(scenario), MarketView(OffloadTasks(scenario))
    with warnings.catch_warnings(action="ignore"):  # That some servers are not shown.
        expert = TaskExpert(Lookahead(scenario, weights), [env])
    (observation, _), steps, truncated = env.reset(seed=seed), [], False
    while not truncated:
        action, _ = expert.predict(observation)
        (view,) = market.observe_on(observation[None], env.stepper)
        after, reward, _, truncated, info = env.step(action)
        steps.append((observation, view, action, reward, info["cost"]))
        observation = after
    observations, views, actions, rewards, risks = map(np.array, zip(*steps, strict=True))
    rewards = training_rewards(plan, observations, rewards, risks)
    returns = lfilter([1], [1, -plan.hyperparameters["gamma"]], rewards[::-1])[::-1]
    return views.astype(np.float16), actions.astype(np.int16), returns.astype(np.float32)


def imitate(network: Any, plan: Plan, show: Callable[[str], None]) -> None:
    """Fit the actor to the expert's actions, and the critic to the expert's returns."""
    wanted, weights = plan.hyperparameters["expert_steps"], StoredAgent.read(SHIPPED / "lookahead")
    episodes: list[tuple[Array, ...]] = []
    while (count := sum(len(actions) for _, actions, _ in episodes)) < wanted:
        show(f"the expert has played {count:,} of {wanted:,} steps")
        episodes.append(_episode(plan, len(episodes), weights.arrays()))
    columns = (torch.from_numpy(np.concatenate(one)) for one in zip(*episodes, strict=True))
    views, actions, returns = (one.to(plan.device) for one in columns)
    episodes.clear()

    def loss_of(picked: Tensor) -> Tensor:
        seen, chosen = views[picked].float(), network.options_of(actions[picked])
        error = (network.predict_values(seen)[:, 0] - returns[picked]).square().mean()
        return _VALUE_WEIGHT * error + cross_entropy(network.scores(seen), chosen)

    torch.manual_seed(plan.round_seed(0))
    optimizer = torch.optim.AdamW(network.parameters(), _LEARNING_RATE, weight_decay=0.05)
    fit(optimizer, loss_of, count, plan.hyperparameters["expert_epochs"], _BATCH_SIZE, show)
