"""An actor for AegisOffloadTasks-v0 that has one distribution over whole options.

Stable-Baselines3's `MlpPolicy` draws the place, the variant and the two levels apart. But the right
levels depend on the place and the variant, and only a whole option can be masked.
"""

import itertools
import math
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import MultiDiscrete, Space
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn

from aegis_agents.learned.networks.equivariant import draw
from aegis_gym.encoding.tasks import features
from aegis_gym.encoding.tasks.queue import SHOWN_SERVERS
from aegis_gym.model.constants import DEVICE, FIRST_SERVER, REJECTED

_RISK_TERMS = 3
_FACTS = features.OFFLOADING_FACTS + features.FACTS


def layers(*sizes: int) -> nn.Sequential:
    """Linear layers with a ReLU between each two."""
    parts = [part for one in itertools.pairwise(sizes) for part in (nn.Linear(*one), nn.ReLU())]
    return nn.Sequential(*parts[:-1])


class OptionPolicy(BasePolicy):
    """Option 0 rejects. Then come the device's options, and those of each server that is shown.

    The observation has the risks of the device's options and of the first server's. The actor also
    gives the coefficients of a score over those risks, and closed options among them are masked.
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
        self._n_shown = n_variants + self._at_a_server
        at_servers = np.indices((SHOWN_SERVERS, *self._sizes)).reshape(4, -1).T
        at_servers[:, 0] += FIRST_SERVER
        on_device = [(DEVICE, variant, 0, 0) for variant in range(n_variants)]
        entries = torch.tensor([(REJECTED, 0, 0, 0), *on_device, *at_servers.tolist()])
        self.register_buffer("entries", entries, persistent=False)
        inputs, narrow = (observation_space.shape or (0,))[0], max(width // 2, 1)
        self.actor = layers(inputs, width, width, narrow, _RISK_TERMS + len(entries))
        self.critic = layers(inputs, narrow, narrow, 1)
        self.optimizer = self.optimizer_class(self.parameters(), lr=lr_schedule(1), eps=1e-5)  # type: ignore[call-arg]

    def _scores(self, observations: Tensor) -> Tensor:
        sizes = [_RISK_TERMS, 1, self._n_shown, (SHOWN_SERVERS - 1) * self._at_a_server]
        terms, rejection, shown, others = self.actor(observations).split(sizes, dim=1)
        seen = observations[:, : self._n_shown]
        risk = (1 - seen) / 1.5
        by_risk = terms[:, :1] * risk + terms[:, 1:2] * risk.sqrt() + terms[:, 2:] * risk.square()
        shown = (shown + 8 * by_risk).masked_fill(seen == features.CLOSED, -1e9)
        servers = observations[:, features.DEVICE_FACTS - _FACTS : -features.FACTS]
        is_absent = servers[:, features.SERVER_FACTS :: features.SERVER_FACTS, None] == 0
        others = others.unflatten(1, (SHOWN_SERVERS - 1, -1)).masked_fill(is_absent, -1e9)
        return torch.cat([rejection, shown, others.flatten(1)], dim=1)

    def _options_of(self, actions: Tensor) -> Tensor:
        place, variant, bandwidth, compute = actions.long().T
        at_server = (variant * self._sizes[1] + bandwidth) * self._sizes[2] + compute
        at_server += self._sizes[0] + (place - FIRST_SERVER) * self._at_a_server
        return (place != REJECTED) * (1 + torch.where(place == DEVICE, variant, at_server))

    def predict_values(self, observations: Tensor) -> Tensor:
        return 10 * self.critic(observations)

    def forward(self, observations: Tensor, deterministic: bool = False) -> tuple[Tensor, ...]:
        log_probs = self._scores(observations).log_softmax(1)
        picked = log_probs.argmax(1) if deterministic else draw(log_probs)
        log_prob = log_probs.gather(1, picked[:, None])[:, 0]
        return self.entries[picked], self.predict_values(observations), log_prob

    def evaluate_actions(self, observations: Tensor, actions: Tensor) -> tuple[Tensor, ...]:
        log_probs = self._scores(observations).log_softmax(1)
        log_prob = log_probs.gather(1, self._options_of(actions)[:, None])[:, 0]
        return self.predict_values(observations), log_prob, -(log_probs.exp() * log_probs).sum(1)

    def _predict(self, observation: Any, deterministic: bool = False) -> Tensor:
        scores = self._scores(observation)
        return self.entries[scores.argmax(1) if deterministic else draw(scores)]
