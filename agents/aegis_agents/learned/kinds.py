"""The kinds of agent that train.py builds: algorithm, interface and hyperparameters."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.policies import BasePolicy

from aegis_agents.learned.equivariant import EquivariantPolicy
from aegis_agents.learned.features import UserRows
from aegis_agents.learned.twins import TwinRolloutBuffer
from aegis_agents.prices import Prices
from aegis_gym.encoding.interfaces import Interface
from aegis_gym.scenario import Scenario

ROLLOUT_SLOTS = 180
"""One episode of the paper, so that every update has seen calm, stress and recovery."""


@dataclass(frozen=True)
class Kind:
    algorithm: Any
    policy: type[BasePolicy]
    interface: Callable[[Scenario], Interface]
    any_population: bool
    steps: int
    num_envs: int
    hyperparameters: dict[str, Any] = field(default_factory=dict)
    copies: int = 1
    """How many environments meet each world."""

    def policy_kwargs(self, interface: Interface) -> dict[str, Any]:
        if isinstance(interface, UserRows):
            menu = interface.choices.menu
            return {"bandwidth_hz": menu.bandwidth_hz[1:], "compute_hz": menu.compute_hz[1:]}
        return {"log_std_init": -1.0} if self is KINDS["ppo-prices"] else {}


def _decaying_rate(progress_remaining: float) -> float:
    return 1e-3 * max(progress_remaining, 0.0)


_TUNED_PPO = {
    "n_steps": ROLLOUT_SLOTS,
    "n_epochs": 3,
    "gamma": 0.9,
    "gae_lambda": 0.5,
    "learning_rate": _decaying_rate,
}
_TWIN_PPO = _TUNED_PPO | {"rollout_buffer_class": TwinRolloutBuffer}
_REPLAY = {"buffer_size": 100_000}

KINDS = {
    "ppo": Kind(PPO, EquivariantPolicy, UserRows, True, 1_080_000, 20, _TWIN_PPO, copies=2),
    "ppo-prices": Kind(PPO, PPO.policy_aliases["MlpPolicy"], Prices, True, 540_000, 30, _TUNED_PPO),
    "ppo-stock": Kind(PPO, PPO.policy_aliases["MlpPolicy"], Interface, False, 500_000, 4),
    "sac": Kind(SAC, SAC.policy_aliases["MlpPolicy"], Interface, False, 20_000, 1, _REPLAY),
    "dqn": Kind(
        DQN,
        DQN.policy_aliases["MlpPolicy"],
        partial(Prices, discrete=True),
        True,
        200_000,
        1,
        _REPLAY,
    ),
}
