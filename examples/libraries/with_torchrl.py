"""Train TorchRL's PPO behind its ObservationNorm."""

import sys

import numpy as np
import torch
from tensordict.nn import TensorDictModule
from torchrl.collectors import Collector
from torchrl.envs import (
    ExplorationType,
    GymEnv,
    ObservationNorm,
    TransformedEnv,
    set_exploration_type,
)
from torchrl.modules import MLP, ProbabilisticActor, ValueOperator
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE

from aegis_agents import Agent, evaluate

ID = "AegisEdgeTasks-v0"

if __name__ == "__main__":
    norm = ObservationNorm(in_keys=["observation"], standard_normal=True)
    env = TransformedEnv(GymEnv(ID, categorical_action_encoding=True), norm)
    env.set_seed(2_000_000)
    norm.init_stats(2000)
    norm.scale.clamp_(min=0.1)  # Some entries are constant within a scenario.
    logits = MLP(58, 37, num_cells=[64, 64])
    actor = ProbabilisticActor(
        TensorDictModule(logits, ["observation"], ["logits"]),
        ["logits"],
        distribution_class=torch.distributions.Categorical,
        return_log_prob=True,
    )
    critic = ValueOperator(MLP(58, 1, num_cells=[64, 64]), ["observation"])
    loss, gae = ClipPPOLoss(actor, critic), GAE(gamma=0.9, lmbda=0.6, value_network=critic)
    optimizer = torch.optim.Adam(loss.parameters(), 2e-3)
    steps = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000
    for batch in Collector(env, actor, frames_per_batch=2000, total_frames=steps):
        with torch.no_grad():
            gae(batch)
        for picked in torch.cat([torch.randperm(2000) for _epoch in range(4)]).split(250):
            parts = loss(batch[picked])
            optimizer.zero_grad()
            (parts["loss_objective"] + parts["loss_critic"] + parts["loss_entropy"]).backward()
            optimizer.step()
    mean, spread = norm.loc.clone(), norm.scale.clone()

    def act(observation: np.ndarray) -> int:
        return int(logits((torch.as_tensor(observation) - mean) / spread).argmax())

    def own_return(seed: int) -> float:
        with torch.no_grad(), set_exploration_type(ExplorationType.MODE):
            first = env.reset(seed=seed)
            episode = env.rollout(100_000, actor, tensordict=first, auto_reset=False)
        return float(episode["next", "reward"].sum())

    mine = Agent(act, env_id=ID)
    print(evaluate({"aegis": "aegis", "mine": mine}, seeds=2)[["policy", "seed", "return"]])
    print("own loop:", own_return(0), own_return(1))
