"""TorchRL's DDPG loss as MADDPG, with the Gumbel-softmax for discrete actions.

Each user's critic sees its own observation and action, the cell's state, and the mean of all users'
actions. All the actions side by side would be 20,000 inputs on the preset "offload".
"""

from collections.abc import Callable
from typing import Any

import torch
from _users import Run, main
from _users_torchrl import (
    ACTION,
    DONE,
    MASK,
    OBSERVATION,
    REWARD,
    TERMINATED,
    Cells,
    CentralCritic,
    greedy,
    learn_off_policy,
    shared_network,
)
from tensordict.nn import TensorDictModule, TensorDictSequential
from torch import Tensor, nn
from torchrl.objectives import DDPGLoss

ONE_HOT, VALUE = ("agents", "one_hot"), ("agents", "state_action_value")
LEARNING_RATE, ACTORS_SHARE, GAMMA = 2e-3, 0.1, 0.5


class Actor(nn.Module):
    def __init__(self, env: Cells) -> None:
        super().__init__()
        self.network = shared_network(env, env.n_inputs, env.n_actions)

    def forward(self, observation: Tensor, mask: Tensor) -> Tensor:
        logits = self.network(observation).masked_fill(~mask, -1e9)
        return nn.functional.gumbel_softmax(logits, hard=True)


class Critic(CentralCritic):
    def forward(self, observation: Tensor, one_hot: Tensor, state: Tensor) -> Tensor:
        cell = torch.cat([state, one_hot.detach().mean(-2)], -1)
        return super().forward(torch.cat([observation, one_hot], -1), cell)


def train(run: Run) -> Callable[..., Any]:
    env = Cells(run, num_envs=8)
    actor = TensorDictModule(Actor(env), [OBSERVATION, MASK], [ONE_HOT])
    values = Critic(env, env.n_inputs + env.n_actions, env.n_state + env.n_actions)
    loss = DDPGLoss(actor, TensorDictModule(values, [OBSERVATION, ONE_HOT, "state"], [VALUE]))
    loss.set_keys(state_action_value=VALUE, reward=REWARD, done=DONE, terminated=TERMINATED)
    loss.make_value_estimator(gamma=GAMMA)
    to_number = TensorDictModule(lambda one_hot: one_hot.argmax(-1), [ONE_HOT], [ACTION])
    groups = [
        {"params": list(actor.parameters()), "share": ACTORS_SHARE},
        {"params": list(values.parameters())},
    ]
    explorer = TensorDictSequential(actor, to_number)
    learn_off_policy(run, env, explorer, loss, LEARNING_RATE, groups=groups)
    return greedy(actor.module.network)


if __name__ == "__main__":
    main(train)
