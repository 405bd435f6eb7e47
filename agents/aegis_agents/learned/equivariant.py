"""A permutation-equivariant actor and an invariant critic, for any number of users."""

from collections.abc import Sequence
from typing import Any

import torch
from gymnasium.spaces import Space
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn

from aegis_agents.learned.features import CAN_ACT, CLOSED, INPUTS, POOL_WEIGHT, PRESENT, RISKS
from aegis_gym.support.compiling import Array

_LOGIT_SCALE = 4.0
_RISK_TERMS = 2


class _PooledNetwork(nn.Module):
    """The same two layers for every user; the second also sees a sum over that user's cell."""

    def __init__(self, width: int, outputs: int) -> None:
        super().__init__()
        self.embed = nn.Linear(INPUTS.stop - INPUTS.start, width)
        self.own = nn.Linear(width, width)
        self.context = nn.Linear(width, width, bias=False)
        self.head = nn.Linear(width, outputs)
        with torch.no_grad():
            self.head.weight *= 0.1
            self.head.bias.zero_()

    def forward(self, rows: Tensor, env: Tensor, num_envs: int) -> Tensor:
        """`rows` holds the users of all environments, and `env` says whose each one is."""
        hidden = self.embed(rows[:, INPUTS]).relu()
        pooled = hidden.new_zeros(num_envs, hidden.shape[1])
        pooled = pooled.index_add(0, env, hidden * rows[:, POOL_WEIGHT, None])
        return self.head((self.own(hidden) + self.context(pooled).index_select(0, env)).relu())


def _users(table: Tensor, column: int) -> tuple[Tensor, Tensor, Tensor]:
    """The rows whose `column` is set, their environments, and their places among all rows."""
    flat = table.flatten(0, 1)
    place = flat[:, column].nonzero()[:, 0]
    return flat.index_select(0, place), place // table.shape[1], place


class EquivariantPolicy(BasePolicy):
    """Each user with an open choice draws one pair of levels, or a rejection.

    The actor gives each such user the coefficients of a score over a pair's risk, bandwidth and
    compute, so its weights fit any levels too. Other users are left out of the actor, and so out
    of the log-probability and the entropy.
    """

    basis: Tensor

    def __init__(
        self,
        observation_space: Space[Any],
        action_space: Space[Any],
        lr_schedule: Schedule,
        bandwidth_hz: Sequence[float],
        compute_hz: Sequence[float],
        use_sde: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(observation_space, action_space, **kwargs)
        b, f = torch.tensor(bandwidth_hz) / 4e6, torch.tensor(compute_hz) / 6e9
        basis = torch.stack([torch.ones_like(b), b - 1, f - 1, b.log(), f.log()])
        self.register_buffer("basis", basis.float(), persistent=False)
        self.actor = _PooledNetwork(64, _RISK_TERMS + len(basis))
        self.critic = _PooledNetwork(32, 1)
        self.optimizer = self.optimizer_class(self.parameters(), lr=lr_schedule(1), eps=1e-5)  # type: ignore[call-arg]

    def _log_chances(self, observations: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        rows, env, place = _users(observations, CAN_ACT)
        terms = _LOGIT_SCALE * self.actor(rows, env, len(observations))
        risk = rows[:, RISKS]
        scores = (
            terms[:, _RISK_TERMS:] @ self.basis
            + terms[:, :1] * (4 * risk - 1)
            + terms[:, 1:2] * (4 * risk.sqrt() - 2)
        ).masked_fill(risk == CLOSED, -1e9)
        return nn.functional.pad(scores, (1, 0)).log_softmax(1), env, place

    def predict_values(self, observations: Tensor) -> Tensor:
        rows, env, _ = _users(observations[..., : INPUTS.stop], PRESENT)
        parts = self.critic(rows, env, len(observations))
        totals = parts.new_zeros(len(observations), 1).index_add(0, env, parts)
        return totals / observations[..., PRESENT].sum(1, keepdim=True).sqrt()

    def _sample(self, observations: Tensor, deterministic: bool) -> tuple[Tensor, Tensor]:
        log_chances, env, place = self._log_chances(observations)
        if deterministic:  # Admit if that is likelier than not, with the likeliest pair.
            picked = (1 + log_chances[:, 1:].argmax(1)) * (log_chances[:, 0].exp() < 0.5)
        else:  # The largest log-chance plus Gumbel noise is a draw from the law.
            picked = (log_chances - (-torch.rand_like(log_chances).log()).log()).argmax(1)
        actions = picked.new_zeros(observations.shape[:2])
        actions.view(-1)[place] = picked
        each = log_chances.gather(1, picked[:, None])[:, 0]
        return actions, each.new_zeros(len(observations)).index_add(0, env, each)

    def forward(self, observations: Tensor, deterministic: bool = False) -> tuple[Tensor, ...]:
        actions, log_prob = self._sample(observations, deterministic)
        return actions, self.predict_values(observations), log_prob

    def evaluate_actions(self, observations: Tensor, actions: Tensor) -> tuple[Tensor, ...]:
        log_chances, env, place = self._log_chances(observations)
        each = log_chances.gather(1, actions.flatten()[place].long()[:, None])[:, 0]
        entropy = -(log_chances.exp() * log_chances).sum(1)
        zeros = each.new_zeros(len(observations))
        values = self.predict_values(observations)
        return values, zeros.index_add(0, env, each), zeros.index_add(0, env, entropy)

    def _predict(self, observation: Any, deterministic: bool = False) -> Tensor:
        return self._sample(observation, deterministic)[0]

    def predict(  # type: ignore[override]
        self, observation: Array, deterministic: bool = False
    ) -> tuple[Array, None]:
        """Choices for a batch with any number of users; the base class insists on one number."""
        with torch.no_grad():
            return self._predict(torch.from_numpy(observation), deterministic).numpy(), None
