"""TorchRL's independent DQN: all users share one Q-network, and each learns from its own steps."""

from collections.abc import Callable
from typing import Any

from _users import Run, main
from _users_torchrl import (
    ACTION,
    DONE,
    MASK,
    OBSERVATION,
    REWARD,
    TERMINATED,
    Cells,
    greedy,
    learn_off_policy,
    shared_network,
)
from tensordict.nn import TensorDictModule, TensorDictSequential
from torch import nn
from torchrl.modules import EGreedyModule, QValueModule
from torchrl.objectives import DQNLoss

VALUES, CHOSEN_VALUE = ("agents", "action_value"), ("agents", "chosen_action_value")
LEARNING_RATE, GAMMA = 2e-3, 0.5


def q_modules(env: Cells) -> tuple[nn.Module, TensorDictSequential, EGreedyModule]:
    """The network, its greedy choice among the open actions, and the exploration."""
    network = shared_network(env, env.n_inputs, env.n_actions)
    choice = QValueModule("categorical", VALUES, MASK, [ACTION, VALUES, CHOSEN_VALUE])
    q_actor = TensorDictSequential(TensorDictModule(network, [OBSERVATION], [VALUES]), choice)
    spec = env.full_action_spec[ACTION].clone()
    return network, q_actor, EGreedyModule(spec, action_key=ACTION, action_mask_key=MASK)


def epsilon(progress: float) -> float:
    return max(0.05, 1 - 4 * progress)


def train(run: Run) -> Callable[..., Any]:
    env = Cells(run, num_envs=8)
    network, q_actor, exploration = q_modules(env)
    loss = DQNLoss(q_actor, action_space="categorical")
    loss.set_keys(action=ACTION, action_value=VALUES, value=CHOSEN_VALUE)
    loss.set_keys(reward=REWARD, done=DONE, terminated=TERMINATED)
    loss.make_value_estimator(gamma=GAMMA)

    def on_batch(_batch: Any, progress: float) -> None:
        exploration.eps.fill_(epsilon(progress))

    explorer = TensorDictSequential(q_actor, exploration)
    learn_off_policy(run, env, explorer, loss, LEARNING_RATE, on_batch)
    return greedy(network)


if __name__ == "__main__":
    main(train)
