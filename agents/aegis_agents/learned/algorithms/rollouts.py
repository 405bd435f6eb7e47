"""Play the equivariant policy in several scenarios at once, and keep each user's decisions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from aegis_agents.learned.algorithms.difference_rewards import difference_rewards
from aegis_agents.learned.networks.equivariant import EquivariantPolicy, basis_of, draw
from aegis_agents.learned.views.user_rows import CAN_ACT, CLOSED, RowView
from aegis_gym.simulation.simulator import Simulator
from aegis_gym.support.compiling import Array

_REWARD_SCALE = 0.25
"""For a task of the mean weight; it keeps values near 1."""


@dataclass(frozen=True)
class Decisions:
    """A row for each user that had an open choice, by scenario, then slot, then environment."""

    bases: list[Tensor]
    """For each group."""
    rows: Tensor
    cell: Tensor
    """Numbers the pairs of slot and environment, rising."""
    group: Tensor
    choice: Tensor
    log_prob: Tensor
    value: Tensor
    advantage: Tensor
    target: Tensor


class Group:
    """Episodes of one scenario. They come in pairs with common random numbers: the same world."""

    def __init__(self, view: RowView, seeds: Sequence[int]) -> None:
        paired = [seed for seed in seeds for _copy in range(2)]
        self.view, self.simulator = view, Simulator.on_seeds(view.scenario, paired, num_threads=1)
        self.basis = basis_of(**view.policy_kwargs())
        self._observations = self.simulator.observe()
        self._scale = _REWARD_SCALE / self.simulator.worlds.weight.mean()

    def slots_left(self) -> int:
        return self.view.scenario.n_slots - int(self.simulator.state.slot[0])

    def look(self, pairs: int) -> tuple[Array, Array]:
        """Who can act, and their rows, padded with closed pairs up to `pairs`."""
        table = self.view.observe(self._observations)
        acting = table[..., CAN_ACT] > 0
        rows = np.full((acting.sum(), table.shape[2] + pairs - self.basis.shape[1]), CLOSED, "f4")
        rows[:, : table.shape[2]] = table[acting]
        return acting, rows

    def play(self, acting: Array, picked: Array, risk: Array, cost_weight: float) -> Array:
        """The difference reward of each user that acted."""
        choices, risks = np.zeros(acting.shape, np.int64), np.zeros(acting.shape, np.float32)
        choices[acting], risks[acting] = picked, risk
        options = self.view.options
        rewards, spent = difference_rewards(self.simulator, options, choices, risks, cost_weight)
        out = self.simulator.step(options.requests[choices])
        self._observations = out.observation
        return self._scale * (rewards + np.where(out.bandwidth_hz > 0, spent, 0))[acting]


def advantages_of(
    acting: Array, reward: Array, value: Array, gamma: float, gae_lambda: float
) -> tuple[Array, Array]:
    """Generalised advantages along each user's own decisions, and the critic's targets.

    The other episode of a pair meets the same world and does not depend on this user's action, so
    taking its advantage off removes much noise and adds no bias.
    """
    rewards, values, gains = np.zeros((3, *acting.shape), np.float32)
    rewards[acting], values[acting] = reward, value
    later_value, later_gain = np.full(acting.shape[1:], np.nan), np.zeros(acting.shape[1:])
    for slot in reversed(range(len(acting))):
        now = acting[slot]
        # After a user's last decision, its own value stands in for the next.
        later = gamma * np.where(np.isnan(later_value), gamma * values[slot], later_value)
        gains[slot] = now * (rewards[slot] + later - values[slot] + gamma * gae_lambda * later_gain)
        later_value = np.where(now, values[slot], gamma * later_value)
        later_gain = np.where(now, gains[slot], gamma * later_gain)
    pairs = gains.reshape(len(acting), -1, 2, acting.shape[2])
    return (pairs - pairs[:, :, ::-1]).reshape(acting.shape)[acting], (gains + values)[acting]


@torch.no_grad()
def roll_out(
    policy: EquivariantPolicy,
    groups: Sequence[Group],
    slots: int,
    cost_weight: float,
    discounts: tuple[float, float],
) -> Decisions:
    pairs, device = max(group.basis.shape[1] for group in groups), policy.device
    pad = torch.nn.functional.pad
    bases = [pad(group.basis, (0, pairs - group.basis.shape[1])).to(device) for group in groups]
    size, kept = groups[0].simulator.num_envs, [[] for _ in groups]  # type: ignore[var-annotated]
    for _slot in range(slots):
        acting, tables = zip(*(group.look(pairs) for group in groups), strict=True)
        rows, counts = torch.from_numpy(np.concatenate(tables)).to(device), list(map(len, tables))
        cells = np.concatenate([k * size + np.nonzero(one)[0] for k, one in enumerate(acting)])
        given = rows, torch.from_numpy(cells).to(device), size * len(groups)
        log_probs = policy._row_log_probs(*given, list(zip(bases, counts, strict=True)))
        picked = draw(log_probs)[:, None]
        risk = pad(rows[:, -pairs:], (1, 0)).gather(1, picked)[:, 0]
        columns = (
            picked[:, 0],
            risk,
            log_probs.gather(1, picked)[:, 0],
            policy._row_values(*given),
        )
        parts = (np.split(one.cpu().numpy(), np.cumsum(counts[:-1])) for one in columns)
        for k, (choice, its_risk, log_prob, value) in enumerate(zip(*parts, strict=True)):
            reward = groups[k].play(acting[k], choice, its_risk, cost_weight)
            kept[k].append((acting[k][None], tables[k], choice, log_prob, reward, value))

    fields = []
    for k, steps in enumerate(kept):
        acted, table, choice, log_prob, reward, value = map(
            np.concatenate, zip(*steps, strict=True)
        )
        slot, env, _ = np.nonzero(acted)
        estimates = advantages_of(acted, reward, value, *discounts)
        cell = (k * slots + slot) * size + env
        fields.append((table, cell, np.full(len(cell), k), choice, log_prob, value, *estimates))
    tensors = [
        torch.from_numpy(np.concatenate(one)).to(device) for one in zip(*fields, strict=True)
    ]
    return Decisions(bases, *tensors)
