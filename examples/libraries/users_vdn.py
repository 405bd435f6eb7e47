"""TorchRL's VDN: the users' Q-values add up to the team's. For QMIX, change the mixer."""

from collections.abc import Callable
from typing import Any

from _users import Run, main
from _users_torchrl import ACTION, REWARD, Cells, greedy, learn_off_policy
from tensordict.nn import TensorDictModule, TensorDictSequential
from torchrl.modules import VDNMixer
from torchrl.objectives.multiagent import QMixerLoss
from users_idqn import CHOSEN_VALUE, VALUES, epsilon, q_modules

LEARNING_RATE, GAMMA = 7e-4, 0.5


def train(run: Run) -> Callable[..., Any]:
    env = Cells(run, num_envs=8)
    network, q_actor, exploration = q_modules(env)
    mixer = TensorDictModule(VDNMixer(env.n_users, "cpu"), [CHOSEN_VALUE], ["chosen_action_value"])
    loss = QMixerLoss(q_actor, mixer, action_space="categorical")
    loss.set_keys(action=ACTION, action_value=VALUES, local_value=CHOSEN_VALUE)
    loss.make_value_estimator(gamma=GAMMA)

    def on_batch(batch: Any, progress: float) -> None:
        exploration.eps.fill_(epsilon(progress))
        rewards = batch["next", REWARD]  # With "team", each user has the whole slot's reward.
        batch["next", "reward"] = rewards.mean(-2) if run.reward == "team" else rewards.sum(-2)

    explorer = TensorDictSequential(q_actor, exploration)
    learn_off_policy(run, env, explorer, loss, LEARNING_RATE, on_batch)
    return greedy(network)


if __name__ == "__main__":
    main(train, reward="team")
