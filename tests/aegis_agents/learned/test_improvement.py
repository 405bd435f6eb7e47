"""Every kind of agent learns: a short seeded training ends clearly ahead of where it began."""

from dataclasses import dataclass, field

import pandas as pd
import pytest

from aegis_agents import train
from aegis_agents.learned.kinds import KINDS
from aegis_agents.learned.training import rounds, validation
from aegis_gym import Scenario

PERIOD = {"start_slot": 11, "duration_slots": 10}
SHORT = Scenario(n_slots=30, stress=PERIOD)
OFFLOAD = Scenario(
    preset="offload",
    n_users=20,
    n_slots=30,
    stress=PERIOD,
    outage=PERIOD,
    capacity={"bandwidth_hz": 8e6, "compute_hz": 6e10},
)
CROWDED = SHORT.replace(n_users=12, capacity={"bandwidth_hz": 15e6})
ONE_USER = SHORT.replace(n_users=1, tasks={"user_activity": 1.0})
"""With many users, standard algorithms only get worse on the slot form."""
NO_REFILL = Scenario(
    n_users=6,
    n_slots=60,
    stress={"start_slot": 21, "duration_slots": 20},
    budget={"kappa_rec": 0, "rho_0": 0},
)
"""The value of budget matters most where none comes back."""


@dataclass(frozen=True)
class Training:
    kind: str
    scenario: Scenario
    steps: int
    gain: float
    """The least gain in return that passes, as a share of AEGIS's return. It is at most half of
    what the training gains, since training depends on the processor."""
    hyperparameters: dict = field(default_factory=dict)

    def __str__(self):
        return f"{self.kind} with offloading" if self.scenario.has_offloading else self.kind


QUICK = {"gamma": 0.5, "learning_rate": 3e-3}
SMALL_BATCHES = {"n_steps": 128, "batch_size": 128}
OFFLOAD_PPO = {"width": 64, "num_envs": 16, "n_steps": 64, "batch_size": 256, "n_epochs": 4}
TRAININGS = [
    Training("ppo", SHORT, 7200, 0.15),
    Training("ppo-general", SHORT, 7680, 0.15),
    Training("ppo-prices", SHORT, 21_600, 0.02),
    Training("ppo-stock", ONE_USER, 4096, 0.15, QUICK | SMALL_BATCHES),
    Training("sac", ONE_USER, 1000, 0.15, QUICK | {"width": 32}),
    Training("dqn", SHORT, 8000, 0.1),
    Training("tasks-ppo", SHORT, 20_000, 0.17),
    Training("tasks-ppo", OFFLOAD, 40_000, 0.3),
    Training("tasks-ppo-stock", CROWDED, 8192, 0.1, {"num_envs": 1}),
    Training("tasks-dqn", SHORT, 20_000, 0.15),
    Training("tasks-sac", CROWDED, 16_000, 0.12, {"learning_rate": 3e-3}),
    Training("offload-ppo", OFFLOAD, 16_000, 0.08, OFFLOAD_PPO | QUICK | {"expert_steps": 0}),
    Training("users-ppo", SHORT, 7200, 0.25),
    Training("users-ppo", OFFLOAD, 4320, 0.15),
    Training("lookahead", NO_REFILL, 1200, 0.06, {"n_epochs": 20}),
]


@pytest.fixture(autouse=True)
def _brief_validation(monkeypatch):
    monkeypatch.setattr(rounds, "ROUNDS", 1)
    monkeypatch.setattr(validation, "VALIDATION_EPISODES", 20)


def test_every_kind_has_a_training_here():
    assert {training.kind for training in TRAININGS} == set(KINDS)


@pytest.mark.slow
@pytest.mark.parametrize("training", TRAININGS, ids=str)
def test_a_short_training_ends_clearly_ahead_of_where_it_began(training, workdir):
    folder = train(
        training.kind,
        scenario=training.scenario,
        steps=training.steps,
        hyperparameters=training.hyperparameters,
    )
    log = pd.read_csv(folder / "log.csv")
    first = log.iloc[0]
    last = log.iloc[-1]
    assert first["steps"] == 0
    assert last["return"] - first["return"] > training.gain * first["aegis_return"]
