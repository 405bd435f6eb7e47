"""TorchRL's MAPPO: one actor for all users, and a critic that also sees the cell's state."""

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
    batches,
    descend,
    greedy,
    shared_network,
)
from tensordict.nn import TensorDictModule
from torchrl.modules import MaskedCategorical, ProbabilisticActor
from torchrl.objectives.multiagent import MAPPOLoss

LOGITS, VALUE = ("agents", "logits"), ("agents", "state_value")
LEARNING_RATE, GAMMA, ENTROPY = 7e-4, 0.7, 0.01


def train(run: Run) -> Callable[..., Any]:
    env = Cells(run, num_envs=8)
    network = shared_network(env, env.n_inputs, env.n_actions)
    actor = ProbabilisticActor(
        TensorDictModule(network, [OBSERVATION], [LOGITS]),
        in_keys={"logits": LOGITS, "mask": MASK},
        out_keys=[ACTION],
        distribution_class=MaskedCategorical,
        return_log_prob=True,
    )
    values = CentralCritic(env, env.n_inputs, env.n_state)
    critic = TensorDictModule(values, [OBSERVATION, "state"], [VALUE])
    loss = MAPPOLoss(actor, critic, entropy_coeff=ENTROPY, normalize_advantage_exclude_dims=())
    loss.set_keys(action=ACTION, value=VALUE, reward=REWARD, done=DONE, terminated=TERMINATED)
    loss.make_value_estimator(gamma=GAMMA, lmbda=0.8)
    optimizer = torch.optim.Adam(loss.parameters())
    for batch, progress in batches(run, env, actor, slots=20):
        with torch.no_grad():
            slots = loss.value_estimator(batch).reshape(-1).exclude("next", LOGITS)
        for picked in torch.cat([torch.randperm(len(slots)) for _epoch in range(2)]).split(20):
            descend(loss, slots[picked], optimizer, LEARNING_RATE * (1 - progress))
    return greedy(network)


if __name__ == "__main__":
    main(train)
