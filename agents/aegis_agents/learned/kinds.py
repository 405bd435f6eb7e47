"""The kinds of agent that train.py builds. Naming them imports no torch."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal

from aegis_agents.learned.views.general_rows import GeneralRowView
from aegis_agents.learned.views.user_rows import RowView
from aegis_agents.prices import Prices
from aegis_gym.forms import BoxTasks, DiscreteTasks, OffloadTasks, TaskForm
from aegis_gym.forms.slots.interfaces import Interface
from aegis_gym.scenario import Scenario

ROLLOUT_SLOTS = 180
"""One episode of the paper, so that every update has seen calm, stress and recovery."""


@dataclass(frozen=True)
class Kind:
    algorithm: Literal["PPO", "SAC", "DQN", "per-user PPO", "regression"]
    """The first three are Stable-Baselines3's."""
    steps: int
    hyperparameters: dict[str, Any]
    """Those that it sets; the others keep Stable-Baselines3's defaults."""
    interface: Callable[[Scenario], Interface] = Interface
    task_form: type[TaskForm] | None = None
    """If set, it decides one task at a time."""
    trains_on: Literal["paper", "ten settings", "varied", "varied-offload"] = "paper"
    offloading_steps: int | None = None
    offloading_hyperparameters: dict[str, Any] = field(default_factory=dict)
    """With offloading, these two replace `steps` and some `hyperparameters`."""
    from_expert: bool = False
    """If so, it is an `OptionPolicy` on a `MarketView`, and first imitates `lookahead`."""
    decides_alone: bool = False
    """If so, it is a `PlaceNetwork` on each user's own view."""
    validation_share: float = 1.0
    """Of the usual number of episodes. It is lower where they would take much of the run."""

    @property
    def learns_offloading(self) -> bool:
        is_ppo_on_tasks = self.algorithm == "PPO" and bool(self.task_form)
        return self.algorithm == "regression" or is_ppo_on_tasks or self.decides_alone

    def for_scenario(self, scenario: Scenario) -> "Kind":
        return self.for_offloading() if scenario.has_offloading else self

    def for_offloading(self) -> "Kind":
        return replace(
            self,
            task_form=self.task_form and OffloadTasks,
            steps=self.offloading_steps or self.steps,
            hyperparameters=self.hyperparameters | self.offloading_hyperparameters,
        )

    @property
    def any_population(self) -> bool:
        from_sb3 = self.algorithm in ("PPO", "SAC", "DQN")
        return not (from_sb3 and self.interface is Interface and self.task_form is None)


_PER_USER = {
    "num_envs": 20,
    "width": 64,
    "learning_rate": 3e-3,
    "decay": True,
    "n_epochs": 2,
    "minibatches": 16,
    "gamma": 0.98,
    "gae_lambda": 0.85,
    "clip_range": 0.2,
    "ent_coef": 0.08,
    "vf_coef": 0.5,
    "max_grad_norm": 0.5,
}
_PRICES = {
    "num_envs": 30,
    "learning_rate": 1e-3,
    "decay": True,
    "n_steps": ROLLOUT_SLOTS,
    "n_epochs": 3,
    "minibatches": 10,
    "gamma": 0.9,
    "gae_lambda": 0.5,
    "log_std_init": -1.0,
}
_TASKS = {
    "num_envs": 64,
    "learning_rate": 2e-3,
    "decay": True,
    "n_steps": 64,
    "n_epochs": 4,
    "batch_size": 512,
    "gamma": 0.93,
    "gae_lambda": 0.6,
    "ent_coef": 0.01,
}
_TASKS_OFFLOADING = {
    "width": 128,
    "learning_rate": 1e-3,
    "gamma": 0.98,
    "gae_lambda": 0.8,
    "ent_coef": 0.003,
}
_OFFLOAD = {
    "expert_steps": 2_400_000,
    "expert_epochs": 5,
    "budget_value": 2.0,
    "num_envs": 32,
    "width": 256,
    "learning_rate": 3e-5,
    "decay": True,
    "n_steps": 512,
    "n_epochs": 2,
    "batch_size": 2048,
    "gamma": 0.99,
    "gae_lambda": 0.9,
}
_REPLAY = {"num_envs": 1, "buffer_size": 100_000}
_TASKS_REPLAY = {"num_envs": 16, "buffer_size": 200_000, "gamma": 0.9, "batch_size": 256}
_TASKS_DQN = _TASKS_REPLAY | {
    "learning_rate": 1e-3,
    "decay": True,
    "train_freq": 1,
    "target_update_interval": 2000,
    "exploration_fraction": 0.3,
}
_BUDGET_VALUE = {"width": 96, "learning_rate": 3e-3, "n_epochs": 4, "batch_size": 1024}

KINDS = {
    "ppo": Kind("per-user PPO", 432_000, _PER_USER, RowView, trains_on="ten settings"),
    "ppo-general": Kind(
        "per-user PPO",
        1_382_400,
        _PER_USER | {"num_envs": 32, "minibatches": 24},
        GeneralRowView,
        trains_on="varied",
    ),
    "ppo-prices": Kind("PPO", 540_000, _PRICES, Prices, trains_on="ten settings"),
    "ppo-stock": Kind("PPO", 500_000, {"num_envs": 4}),
    "sac": Kind("SAC", 20_000, _REPLAY),
    "dqn": Kind("DQN", 200_000, _REPLAY, partial(Prices, discrete=True)),
    "tasks-ppo": Kind(
        "PPO",
        1_000_000,
        _TASKS,
        task_form=DiscreteTasks,
        offloading_steps=500_000,
        offloading_hyperparameters=_TASKS_OFFLOADING,
    ),
    "tasks-ppo-stock": Kind(
        "PPO",
        250_000,
        {"num_envs": 8},
        task_form=DiscreteTasks,
        offloading_hyperparameters={"num_envs": 1},
    ),
    "tasks-dqn": Kind("DQN", 300_000, _TASKS_DQN, task_form=DiscreteTasks),
    "tasks-sac": Kind("SAC", 150_000, _TASKS_REPLAY | {"width": 64}, task_form=BoxTasks),
    "offload-ppo": Kind(
        "PPO",
        600_000,
        _OFFLOAD,
        task_form=OffloadTasks,
        trains_on="varied-offload",
        from_expert=True,
    ),
    "users-ppo": Kind(
        "per-user PPO",
        216_000,
        _PER_USER,
        offloading_steps=80_640,
        offloading_hyperparameters={"num_envs": 8},
        decides_alone=True,
        validation_share=0.5,
    ),
    "lookahead": Kind("regression", 72_000, _BUDGET_VALUE, trains_on="varied"),
}
