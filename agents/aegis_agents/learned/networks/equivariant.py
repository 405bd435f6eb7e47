"""A permutation-equivariant actor and an invariant critic, for any number of users."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import torch
from gymnasium.spaces import Space
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn

from aegis_agents.learned.views.user_rows import CAN_ACT, CLOSED, FIRST_INPUT, POOL_WEIGHT, PRESENT
from aegis_gym.support.compiling import Array

LOGIT_SCALE = 4.0
_RISK_TERMS = 2


class PooledNetwork(nn.Module):
    """The same two layers for every user; the second also sees a sum over that user's cell."""

    def __init__(self, inputs: int, width: int, outputs: int) -> None:
        super().__init__()
        self.embed = nn.Linear(inputs, width)
        self.own = nn.Linear(width, width)
        self.context = nn.Linear(width, width, bias=False)
        self.head = nn.Linear(width, outputs)
        with torch.no_grad():
            self.head.weight *= 0.1
            self.head.bias.zero_()

    def forward(self, inputs: Tensor, weight: Tensor, env: Tensor, num_envs: int) -> Tensor:
        hidden = self.embed(inputs).relu()
        pooled = hidden.new_zeros(num_envs, hidden.shape[1])
        pooled = pooled.index_add(0, env, hidden * weight)
        return self.head((self.own(hidden) + self.context(pooled).index_select(0, env)).relu())


def _users(table: Tensor, column: int) -> tuple[Tensor, Tensor, Tensor]:
    """The rows whose `column` is set, their environments, and their places among all rows."""
    flat = table.flatten(0, 1)
    place = flat[:, column].nonzero()[:, 0]
    return flat.index_select(0, place), place // table.shape[1], place


def basis_of(bandwidth_hz: Sequence[float], compute_hz: Sequence[float]) -> Tensor:
    """The terms of each pair's score that depend on its levels alone."""
    b, f = torch.tensor(bandwidth_hz) / 4e6, torch.tensor(compute_hz) / 6e9
    return torch.stack([torch.ones_like(b), b - 1, f - 1, b.log(), f.log()]).float()


def draw(log_probs: Tensor) -> Tensor:
    """The largest log-probability plus Gumbel noise is a draw from the distribution."""
    return (log_probs - (-torch.rand_like(log_probs).log()).log()).argmax(1)


def pick(log_probs: Tensor, deterministic: bool) -> Tensor:
    """If `deterministic`, it admits if that is likelier than not, with the likeliest option."""
    if not deterministic:
        return draw(log_probs)
    return torch.where(log_probs[:, 0].exp() < 0.5, 1 + log_probs[:, 1:].argmax(1), 0)


class EquivariantPolicy(BasePolicy):
    """A Stable-Baselines3 policy for `UserRows`, for any number of users.

    Each user with an open option draws a pair of levels or a rejection. For each such user, the
    actor gives the coefficients of a score over a pair's risk, bandwidth and compute. So its
    weights also fit any levels. Other users are left out of the log-probability and the entropy.
    To change the network, override `make_network`.

    Args:
        observation_space: That of `UserRows`. Stable-Baselines3 passes it and the next two.
        action_space: That of `UserRows`.
        lr_schedule: The learning rate, as a function of the share of training that is left.
        bandwidth_hz: The bandwidth of each pair of levels. `UserRows.policy_kwargs` has it.
        compute_hz: The compute of each pair of levels. `UserRows.policy_kwargs` has it.
        width: The width of the actor. The critic has half of it.
        use_sde: It is ignored, since the actions are discrete.
        **kwargs: Keywords of Stable-Baselines3's `BasePolicy`.
    """

    basis: Tensor

    def __init__(
        self,
        observation_space: Space[Any],
        action_space: Space[Any],
        lr_schedule: Schedule,
        bandwidth_hz: Sequence[float],
        compute_hz: Sequence[float],
        width: int = 64,
        use_sde: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(observation_space, action_space, **kwargs)
        self.register_buffer("basis", basis_of(bandwidth_hz, compute_hz), persistent=False)
        self._first_risk = (observation_space.shape or (0,))[-1] - len(bandwidth_hz)
        inputs = self._first_risk - FIRST_INPUT
        self.actor = self.make_network(inputs, width, _RISK_TERMS + len(self.basis))
        self.critic = self.make_network(inputs, max(width // 2, 1), 1)
        self.optimizer = self.optimizer_class(self.parameters(), lr=lr_schedule(1), eps=1e-5)  # type: ignore[call-arg]

    def make_network(self, inputs: int, width: int, outputs: int) -> nn.Module:
        """Build the module of the actor or of the critic.

        Args:
            inputs: The number of inputs for each user.
            width: The width of the hidden layers.
            outputs: The number of outputs for each user.

        Returns:
            A module that is called as `module(inputs, weight, env, num_envs)`. Its `inputs` and its
                result have a row for each user of all environments. `env` has each row's
                environment, and `weight` is each row's weight in a sum over that environment.
        """
        return PooledNetwork(inputs, width, outputs)

    def _for_levels(self, bandwidth_hz: Sequence[float], compute_hz: Sequence[float]) -> Self:
        """The same weights, for other levels."""
        other = copy.copy(self)
        other._buffers = self._buffers | {
            "basis": basis_of(bandwidth_hz, compute_hz).to(self.device)
        }
        return other

    def _run(self, network: nn.Module, rows: Tensor, env: Tensor, num_envs: int) -> Tensor:
        inputs, weight = rows[:, FIRST_INPUT : self._first_risk], rows[:, POOL_WEIGHT, None]
        return network(inputs, weight, env, num_envs)

    def _row_values(self, rows: Tensor, env: Tensor, num_envs: int, bases: Any = ()) -> Tensor:
        return self._run(self.critic, rows, env, num_envs)[:, 0]

    def _row_log_probs(
        self, rows: Tensor, env: Tensor, num_envs: int, bases: Sequence[tuple[Tensor, int]] = ()
    ) -> Tensor:
        """Rows of several scenarios come with each one's basis and count of rows."""
        terms = LOGIT_SCALE * self._run(self.actor, rows, env, num_envs)
        bases, risk = bases or [(self.basis, len(rows))], rows[:, self._first_risk :]
        parts = terms[:, _RISK_TERMS:].split([count for _, count in bases])
        scores = (
            torch.cat([part @ basis for part, (basis, _) in zip(parts, bases, strict=True)])
            + terms[:, :1] * (4 * risk - 1)
            + terms[:, 1:2] * (4 * risk.sqrt() - 2)
        ).masked_fill(risk == CLOSED, -1e9)
        return nn.functional.pad(scores, (1, 0)).log_softmax(1)

    def _log_probs(self, observations: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        rows, env, place = _users(observations, CAN_ACT)
        return self._row_log_probs(rows, env, len(observations)), env, place

    def predict_values(self, observations: Tensor) -> Tensor:
        rows, env, _ = _users(observations[..., : self._first_risk], PRESENT)
        parts = self._row_values(rows, env, len(observations))[:, None]
        totals = parts.new_zeros(len(observations), 1).index_add(0, env, parts)
        return totals / observations[..., PRESENT].sum(1, keepdim=True).sqrt()

    def _sample(self, observations: Tensor, deterministic: bool) -> tuple[Tensor, Tensor]:
        log_probs, env, place = self._log_probs(observations)
        picked = pick(log_probs, deterministic)
        actions = picked.new_zeros(observations.shape[:2])
        actions.view(-1)[place] = picked
        each = log_probs.gather(1, picked[:, None])[:, 0]
        return actions, each.new_zeros(len(observations)).index_add(0, env, each)

    def forward(self, observations: Tensor, deterministic: bool = False) -> tuple[Tensor, ...]:
        actions, log_prob = self._sample(observations, deterministic)
        return actions, self.predict_values(observations), log_prob

    def evaluate_actions(self, observations: Tensor, actions: Tensor) -> tuple[Tensor, ...]:
        log_probs, env, place = self._log_probs(observations)
        each = log_probs.gather(1, actions.flatten()[place].long()[:, None])[:, 0]
        entropy = -(log_probs.exp() * log_probs).sum(1)
        zeros = each.new_zeros(len(observations))
        values = self.predict_values(observations)
        return values, zeros.index_add(0, env, each), zeros.index_add(0, env, entropy)

    def _predict(self, observation: Any, deterministic: bool = False) -> Tensor:
        return self._sample(observation, deterministic)[0]

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Array | None = None,
        deterministic: bool = False,
    ) -> tuple[Array, None]:
        """Choices at any number of users; the base class insists on one number."""
        rows = torch.as_tensor(observation, dtype=torch.float32, device=self.device)
        self.set_training_mode(False)
        with torch.no_grad():
            choices = self._predict(rows.reshape(-1, *rows.shape[-2:]), deterministic)
        return choices.reshape(rows.shape[:-1]).cpu().numpy(), None
