"""Change the equivariant agent's network, and train it with the same per-user PPO."""

import sys
import tempfile
from functools import partial

import torch
from torch import Tensor, nn

from aegis_agents import EquivariantPolicy, evaluate, make_policy, train


class Attentive(nn.Module):
    """Each user also sees a mean over its cell, in which the network chooses who counts."""

    def __init__(self, inputs: int, width: int, outputs: int) -> None:
        super().__init__()
        self.embed = nn.Sequential(nn.Linear(inputs, width), nn.Tanh())
        self.attend = nn.Sequential(nn.Linear(width, 1), nn.Sigmoid())
        self.mix = nn.Sequential(nn.Linear(2 * width, width), nn.Tanh())
        self.head = nn.Linear(width, outputs)
        nn.init.zeros_(self.head.weight)

    def forward(self, inputs: Tensor, weight: Tensor, env: Tensor, num_envs: int) -> Tensor:
        hidden = self.embed(inputs)
        pooled = hidden.new_zeros(num_envs, hidden.shape[1])
        pooled = pooled.index_add(0, env, hidden * weight * self.attend(hidden))
        return self.head(self.mix(torch.cat([hidden, pooled[env]], dim=1)))


class AttentivePolicy(EquivariantPolicy):
    def make_network(self, inputs: int, width: int, outputs: int) -> nn.Module:
        return Attentive(inputs, width, outputs)


if __name__ == "__main__":
    steps = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000
    with tempfile.TemporaryDirectory() as out:
        folder = train("ppo", users=40, steps=steps, policy_class=AttentivePolicy, out=out)
        mine = partial(make_policy, folder, policy_class=AttentivePolicy)
        episodes = evaluate({"aegis": "aegis", "attentive": mine}, seeds=3)
    print(episodes.groupby("policy")[["return", "tir", "apr"]].mean())
