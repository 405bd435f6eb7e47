"""The native batch as a TorchRL environment, and the parts that TorchRL's recipes share."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from _users import Run
from tensordict import TensorDict
from torch import Tensor, nn
from torchrl.collectors import Collector
from torchrl.data import (
    Binary,
    Categorical,
    Composite,
    LazyTensorStorage,
    TensorDictReplayBuffer,
    Unbounded,
)
from torchrl.envs import EnvBase
from torchrl.modules import MultiAgentMLP
from torchrl.objectives import SoftUpdate

from aegis_gym.multiagent import vector_env

OBSERVATION, MASK, ACTION, REWARD, DONE, TERMINATED = (
    ("agents", name)
    for name in ("observation", "action_mask", "action", "reward", "done", "terminated")
)
REWARD_SCALE = 0.25


class Cells(EnvBase):
    """It has TorchRL's usual layout: what each user has is under the key "agents"."""

    def __init__(self, run: Run, num_envs: int) -> None:
        super().__init__(batch_size=[num_envs])
        self.batch = vector_env(num_envs, run.scenario, run.reward, num_threads=1)
        self.n_users, self.n_inputs = self.batch.single_observation_space.shape
        self.n_actions = int(self.batch.single_action_space.nvec[0])
        self.set_seed(run.training_seed)
        self.n_state, users = self.batch.state().shape[1], (num_envs, self.n_users)

        def of_agents(**specs: Any) -> Composite:
            return Composite(agents=Composite(specs, shape=users), shape=[num_envs])

        self.observation_spec = of_agents(
            observation=Unbounded((*users, self.n_inputs)),
            action_mask=Binary(shape=(*users, self.n_actions), dtype=torch.bool),
        ).set("state", Unbounded((num_envs, self.n_state)))
        self.action_spec = of_agents(action=Categorical(self.n_actions, users))
        self.reward_spec = of_agents(reward=Unbounded((*users, 1)))
        flag = Binary(shape=(num_envs, 1), dtype=torch.bool)
        self.done_spec = Composite(done=flag, terminated=flag, truncated=flag, shape=[num_envs])

    def _set_seed(self, seed: int | None) -> None:
        self.batch.reset(seed=seed)

    def _seen(self, views: np.ndarray) -> TensorDict:
        own = {"observation": views, "action_mask": self.batch.action_masks()}
        agents = TensorDict(own, [*self.batch_size, self.n_users])
        return TensorDict({"agents": agents, "state": self.batch.state()}, self.batch_size)

    def _reset(self, tensordict: TensorDict | None) -> TensorDict:
        return self._seen(self.batch.reset()[0])  # All episodes end in the same step.

    def _step(self, tensordict: TensorDict) -> TensorDict:
        views, rewards, terminated, truncated, _ = self.batch.step(tensordict[ACTION].numpy())
        flags = {"done": truncated, "terminated": terminated, "truncated": truncated}
        after = self._seen(views).update({key: one[:, None] for key, one in flags.items()})
        return after.set(REWARD, torch.tensor(REWARD_SCALE * rewards[..., None]).float())


def shared_network(env: Cells, inputs: int, outputs: int) -> nn.Module:
    """One network for all users, each of whom feeds it its own inputs."""
    sizes = {"depth": 2, "num_cells": 128, "activation_class": nn.ReLU}
    return MultiAgentMLP(
        inputs, outputs, env.n_users, centralized=False, share_params=True, **sizes
    )


class CentralCritic(nn.Module):
    """A value for each user, from its own inputs and from what only training knows of the cell."""

    def __init__(self, env: Cells, own_inputs: int, cell_inputs: int) -> None:
        super().__init__()
        self.summary = nn.Sequential(nn.Linear(cell_inputs, 32), nn.Tanh())
        self.head = shared_network(env, own_inputs + 32, 1)

    def forward(self, own: Tensor, cell: Tensor) -> Tensor:
        summary = self.summary(cell).unsqueeze(-2).expand(*own.shape[:-1], -1)
        return self.head(torch.cat([own, summary], -1))


def batches(run: Run, env: Cells, policy: Any, slots: int) -> Iterator[tuple[TensorDict, float]]:
    """Experience until the budget is spent, with the share that is spent so far."""
    steps = 0
    for batch in Collector(env, policy, frames_per_batch=slots * env.numel(), total_frames=-1):
        if (progress := run.progress(steps)) >= 1:
            return
        steps += batch.numel() * env.n_users
        for key in (DONE, TERMINATED):
            batch["next", key] = batch["next", key[1]][..., None, :].expand_as(
                batch["next", REWARD]
            )
        yield batch, progress


def descend(loss: Any, batch: TensorDict, optimizer: Any, learning_rate: float) -> None:
    for group in optimizer.param_groups:
        group["lr"] = learning_rate * group.get("share", 1)
    optimizer.zero_grad()
    sum(part for name, part in loss(batch).items() if name.startswith("loss")).backward()
    nn.utils.clip_grad_norm_(loss.parameters(), 1.0)
    optimizer.step()


def learn_off_policy(
    run: Run,
    env: Cells,
    explorer: Any,
    loss: Any,
    learning_rate: float,
    on_batch: Callable[[TensorDict, float], Any] = lambda batch, progress: None,
    groups: Any = None,
) -> None:
    """The replay buffer holds whole slots. `groups` are the optimiser's."""
    buffer = TensorDictReplayBuffer(storage=LazyTensorStorage(3000), batch_size=16)
    optimizer, targets = torch.optim.Adam(groups or loss.parameters()), SoftUpdate(loss, tau=0.02)
    for batch, progress in batches(run, env, explorer, slots=4):
        on_batch(batch, progress)
        buffer.extend(batch.reshape(-1).exclude(("agents", "action_value"), "collector"))
        for _update in range(4):
            descend(loss, buffer.sample(), optimizer, learning_rate * (1 - progress))
            targets.step()


def greedy(network: nn.Module) -> Callable[..., np.ndarray]:
    """The policy in which each user takes its open action with the highest output."""

    @torch.no_grad()
    def act(observations: np.ndarray, action_masks: np.ndarray) -> np.ndarray:
        scores = network(torch.as_tensor(observations)).numpy()
        return np.where(action_masks, scores, -np.inf).argmax(-1)

    return act
