"""The network of `users-ppo`. No user's output depends on another user's row."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from aegis_agents.learned.networks.equivariant import LOGIT_SCALE, PooledNetwork, basis_of, pick
from aegis_agents.learned.views.own_rows import N_INPUTS, OwnRows
from aegis_agents.learned.views.user_rows import CLOSED
from aegis_agents.schedulers.alone import LonePolicy
from aegis_gym.forms import UserForm
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array

_TASK_TERMS, _LEVEL_TERMS = 3, 6
"""An option's score has terms for its risk, the root of its risk and its surplus. The others are
those of `place_basis`."""


def place_basis(place: Array, bandwidth_hz: Array, compute_hz: Array, accuracy: Array) -> Tensor:
    """(places, terms, options): `basis_of` and the accuracy, and 0 outside of an option's place."""
    terms = basis_of(bandwidth_hz.tolist(), compute_hz.tolist()).nan_to_num(neginf=0.0)
    terms = torch.vstack([terms, 5 * torch.tensor(accuracy).float() - 5])
    return nn.functional.one_hot(torch.tensor(place)).T[:, None] * terms


class PlaceNetwork(nn.Module):
    """It runs once for each place, and gives the coefficients of a score for that place's options.
    So its weights fit any numbers of users, servers, variants and levels. It has the methods of
    `EquivariantPolicy` that the per-user PPO calls."""

    def __init__(self, width: int, optimizer_class: Any = torch.optim.Adam) -> None:
        super().__init__()
        self.actor = PooledNetwork(N_INPUTS, width, _TASK_TERMS + _LEVEL_TERMS)
        self.critic = PooledNetwork(N_INPUTS, max(width // 2, 1), 1)
        self.optimizer = optimizer_class(self.parameters(), eps=1e-5)

    @property
    def device(self) -> torch.device:
        return self.actor.head.weight.device

    def _run(self, network: nn.Module, rows: Tensor, n_places: int) -> Tensor:
        """(rows, places, outputs). The pool is over one user's places."""
        inputs = rows[:, : n_places * N_INPUTS].reshape(-1, N_INPUTS)
        user = torch.arange(len(rows), device=rows.device).repeat_interleave(n_places)
        return network(inputs, 1 / n_places, user, len(rows)).unflatten(0, (-1, n_places))

    def _row_values(
        self, rows: Tensor, *_cells: Any, bases: Sequence[tuple[Tensor, int]]
    ) -> Tensor:
        return self._run(self.critic, rows, len(bases[0][0])).mean((1, 2))

    def _row_log_probs(
        self, rows: Tensor, *_cells: Any, bases: Sequence[tuple[Tensor, int]]
    ) -> Tensor:
        n_places, _, n_options = bases[0][0].shape
        terms = LOGIT_SCALE * self._run(self.actor, rows, n_places)
        risk, surplus = rows[:, -2 * n_options : -n_options], rows[:, -n_options:]
        of_levels = terms[..., _TASK_TERMS:].flatten(1).split([count for _, count in bases])
        pairs = zip(of_levels, bases, strict=True)
        scores = torch.cat([part @ basis.flatten(0, 1) for part, (basis, _) in pairs])
        at_place = bases[0][0][:, 0]  # Scenarios of one problem differ only if they have one place.
        for k, term in enumerate((4 * risk - 1, 4 * risk.sqrt() - 2, 4 * surplus)):
            coefficient = terms[..., k] @ at_place if n_places > 1 else terms[..., k]
            scores = scores.addcmul(coefficient, term)
        return nn.functional.pad(scores.masked_fill(risk == CLOSED, -1e9), (1, 0)).log_softmax(1)


class PlacePolicy(LonePolicy):
    def __init__(self, network: PlaceNetwork, scenario: Scenario) -> None:
        self._network = network
        super().__init__(scenario)

    def _use(self, form: UserForm) -> None:
        super()._use(form)
        self._view = OwnRows(form.choices)
        self._basis = place_basis(**self._view.policy_kwargs()).to(self._network.device)

    @torch.no_grad()
    def choose(self, views: Array, users: Array, deterministic: bool) -> Array:
        acting, choices = self._view.can_act(views), np.zeros(len(views), np.int64)
        rows = self._view.rows(views[acting], users[acting], self._basis.shape[-1])
        given = torch.from_numpy(rows).to(self._network.device)
        log_probs = self._network._row_log_probs(given, bases=[(self._basis, len(rows))])
        choices[acting] = pick(log_probs, deterministic).cpu().numpy()
        return choices
