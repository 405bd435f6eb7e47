"""The network of `offload-ppo`, which has one distribution over whole options.

Stable-Baselines3's `MlpPolicy` draws the place, the variant and the two levels apart. But the right
levels depend on the place and the variant, and only a whole option can be masked.
"""

import itertools
import math
from typing import Any

import torch
from gymnasium.spaces import MultiDiscrete, Space
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn

from aegis_agents.learned.networks.equivariant import draw
from aegis_gym.encoding.marks import CLOSED, RISK_SCALE, SHOWN_SERVERS
from aegis_gym.encoding.options import placed_options
from aegis_gym.model.constants import DEVICE, FIRST_SERVER, REJECTED

_RISK_TERMS = 3
_VALUE_SCALE = 50.0
"""About the size of a discounted return, so that the critic's own output stays near 1."""
SHARPNESS = 3.0
"""An inverse temperature. An imitated distribution is wide, since the expert breaks near ties by
what the network cannot see. Draws from it would earn far less than its best option."""


def layers(*sizes: int) -> nn.Sequential:
    """Linear layers with a ReLU between each two."""
    parts = [part for one in itertools.pairwise(sizes) for part in (nn.Linear(*one), nn.ReLU())]
    return nn.Sequential(*parts[:-1])


class OptionPolicy(BasePolicy):
    """Option 0 rejects. Then come the device's options, and those of each server that is shown.

    It takes a `MarketView`. The actor gives a score for each option, and the coefficients of a
    further score over the options' risks. Closed options are masked. It first picks among
    rejection, the device and the servers, and then an option of that group, since otherwise the
    few options of the device would win against the many similar ones of the servers.
    """

    entries: Tensor

    def __init__(
        self,
        observation_space: Space[Any],
        action_space: MultiDiscrete,
        lr_schedule: Schedule,
        width: int = 256,
        use_sde: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(observation_space, action_space, **kwargs)
        _, *self._sizes = action_space.nvec.tolist()
        self._at_a_server, n_variants = math.prod(self._sizes), self._sizes[0]
        self._groups = [1, n_variants, SHOWN_SERVERS * self._at_a_server]
        options = placed_options(SHOWN_SERVERS, n_variants, self._sizes[1:], has_device=True)
        entries = torch.from_numpy(options)
        self.register_buffer("entries", entries, persistent=False)
        inputs = (observation_space.shape or (0,))[0] - (SHOWN_SERVERS - 1) * self._at_a_server
        self._inputs, narrow = inputs, max(width // 2, 1)
        self.actor = layers(inputs, width, width, narrow, _RISK_TERMS + len(entries))
        self.critic = layers(inputs, narrow, narrow, 1)
        self.optimizer = self.optimizer_class(self.parameters(), lr=lr_schedule(1), eps=1e-5)  # type: ignore[call-arg]

    def scores(self, views: Tensor) -> Tensor:
        """The logits that imitation fits."""
        outputs = self.actor(views[:, : self._inputs])
        terms, rejection, admissions = outputs.tensor_split([_RISK_TERMS, _RISK_TERMS + 1], dim=1)
        first = views[:, : self._sizes[0] + self._at_a_server]
        seen = torch.cat([first, views[:, self._inputs :]], dim=1)
        risk = (1 - seen) / RISK_SCALE
        by_risk = terms[:, :1] * risk.sqrt() + (terms[:, 1:2] + terms[:, 2:] * risk) * risk
        admissions = (admissions + 8 * by_risk).masked_fill(seen == CLOSED, -1e4)
        return torch.cat([rejection, admissions], dim=1)

    def _grouped(self, views: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
        """The logit of each group, and those of its options."""
        groups = self.scores(views).split(self._groups, dim=1)
        return torch.stack([one.logsumexp(1) for one in groups], dim=1), groups

    def _log_probs(self, views: Tensor) -> Tensor:
        totals, groups = self._grouped(views)
        of_groups = (SHARPNESS * totals).log_softmax(1).split(1, dim=1)
        within = [(SHARPNESS * one).log_softmax(1) for one in groups]
        return torch.cat([a + b for a, b in zip(of_groups, within, strict=True)], dim=1)

    def _best(self, views: Tensor) -> Tensor:
        totals, (_, device, servers) = self._grouped(views)
        group, at_server = totals.argmax(1), device.shape[1] + servers.argmax(1)
        return (group > 0) * (1 + torch.where(group == 1, device.argmax(1), at_server))

    def options_of(self, actions: Tensor) -> Tensor:
        place, variant, bandwidth, compute = actions.long().T
        at_server = (variant * self._sizes[1] + bandwidth) * self._sizes[2] + compute
        at_server += self._sizes[0] + (place - FIRST_SERVER) * self._at_a_server
        return (place != REJECTED) * (1 + torch.where(place == DEVICE, variant, at_server))

    def predict_values(self, views: Tensor) -> Tensor:
        return _VALUE_SCALE * self.critic(views[:, : self._inputs])

    def forward(self, views: Tensor, deterministic: bool = False) -> tuple[Tensor, ...]:
        log_probs = self._log_probs(views)
        picked = self._best(views) if deterministic else draw(log_probs)
        log_prob = log_probs.gather(1, picked[:, None])[:, 0]
        return self.entries[picked], self.predict_values(views), log_prob

    def evaluate_actions(self, views: Tensor, actions: Tensor) -> tuple[Tensor, ...]:
        log_probs = self._log_probs(views)
        log_prob = log_probs.gather(1, self.options_of(actions)[:, None])[:, 0]
        return self.predict_values(views), log_prob, -(log_probs.exp() * log_probs).sum(1)

    def _predict(self, observation: Any, deterministic: bool = False) -> Tensor:
        picked = self._best(observation) if deterministic else draw(self._log_probs(observation))
        return self.entries[picked]
