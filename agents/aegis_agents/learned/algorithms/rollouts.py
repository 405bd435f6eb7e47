"""Play a policy in several scenarios at once, and keep each user's decisions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from aegis_agents.learned.networks.alone import PlaceNetwork, place_basis
from aegis_agents.learned.networks.equivariant import EquivariantPolicy, basis_of, draw
from aegis_agents.learned.views.own_rows import OwnRows
from aegis_agents.learned.views.user_rows import CAN_ACT, CLOSED, RowView
from aegis_gym.episodes import Episodes
from aegis_gym.forms.users.differences import DifferenceRewards
from aegis_gym.forms.users.stepper import UserStepper
from aegis_gym.scenario import Scenario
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

    basis: Tensor
    """Its last axis has the scenario's options."""

    _observations: Array

    def __init__(self, scenario: Scenario, seeds: Sequence[int]) -> None:
        in_pairs = [seed for seed in seeds for _copy in range(2)]
        self.episodes = Episodes.on_seeds(scenario, in_pairs, num_threads=1)
        self._scale = _REWARD_SCALE / self.episodes.worlds.weight.mean()

    def slots_left(self) -> int:
        return self.episodes.scenario.n_slots - int(self.episodes.ledgers.slot[0])

    def look(self, n_options: int) -> tuple[Array, Array]:
        """Who can act, and their rows, padded with closed options up to `n_options`."""
        raise NotImplementedError

    def _step(self, choices: Array) -> tuple[Array, Array]:
        """The next observations, and each user's reward."""
        raise NotImplementedError

    def play(self, acting: Array, picked: Array) -> Array:
        """The difference reward of each user that acted."""
        choices = np.zeros(acting.shape, np.int64)
        choices[acting] = picked
        self._observations, rewards = self._step(choices)
        return self._scale * rewards[acting]


class PooledGroup(Group):
    """For `EquivariantPolicy`, which sees all users."""

    def __init__(self, view: RowView, seeds: Sequence[int], cost_weight: float) -> None:
        super().__init__(view.scenario, seeds)
        self._view = view
        self.basis = basis_of(**view.policy_kwargs())
        self._differences = DifferenceRewards(view.scenario, cost_weight)
        self._observations = self.episodes.observe()

    def look(self, n_options: int) -> tuple[Array, Array]:
        table = self._view.observe(self._observations)
        acting, padding = table[..., CAN_ACT] > 0, n_options - self.basis.shape[-1]
        rows = np.full((acting.sum(), table.shape[2] + padding), CLOSED, np.float32)
        rows[:, : table.shape[2]] = table[acting]
        return acting, rows

    def _step(self, choices: Array) -> tuple[Array, Array]:
        requests = self._view.options.requests[choices]
        rewards = self._differences(self.episodes, requests, self.episodes.everyone)
        return self.episodes.step(requests).observation, rewards


class LoneGroup(Group):
    """For `PlaceNetwork`, which sees one user."""

    def __init__(self, view: OwnRows, seeds: Sequence[int], cost_weight: float) -> None:
        super().__init__(view.choices.scenario, seeds)
        self._view = view
        self.basis = place_basis(**view.policy_kwargs())
        self._stepper = UserStepper(self.episodes, view.choices, "difference", cost_weight)
        self._observations = self._stepper.observe()

    def look(self, n_options: int) -> tuple[Array, Array]:
        acting = self._view.can_act(self._observations)
        return acting, self._view.rows(self._observations[acting], acting.nonzero()[1], n_options)

    def _step(self, choices: Array) -> tuple[Array, Array]:
        requests = self._stepper.decode(choices, (len(choices),))
        step = self._stepper.step(requests, self.episodes.everyone)
        return step.observation, step.reward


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
    policy: EquivariantPolicy | PlaceNetwork,
    groups: Sequence[Group],
    slots: int,
    discounts: tuple[float, float],
) -> Decisions:
    n_options, device = max(group.basis.shape[-1] for group in groups), policy.device
    pad = torch.nn.functional.pad
    bases = [
        pad(group.basis, (0, n_options - group.basis.shape[-1])).to(device) for group in groups
    ]
    size, kept = groups[0].episodes.num_envs, [[] for _ in groups]  # type: ignore[var-annotated]
    for _slot in range(slots):
        acting, tables = zip(*(group.look(n_options) for group in groups), strict=True)
        rows, counts = torch.from_numpy(np.concatenate(tables)).to(device), list(map(len, tables))
        cells = np.concatenate([k * size + np.nonzero(one)[0] for k, one in enumerate(acting)])
        given = rows, torch.from_numpy(cells).to(device), size * len(groups)
        counted = list(zip(bases, counts, strict=True))
        log_probs = policy._row_log_probs(*given, bases=counted)
        picked = draw(log_probs)[:, None]
        columns = (
            picked[:, 0],
            log_probs.gather(1, picked)[:, 0],
            policy._row_values(*given, bases=counted),
        )
        parts = (np.split(one.cpu().numpy(), np.cumsum(counts[:-1])) for one in columns)
        for k, (choice, log_prob, value) in enumerate(zip(*parts, strict=True)):
            reward = groups[k].play(acting[k], choice)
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
