"""What a training run sets out to do."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from aegis_agents.learned.kinds import KINDS, Kind
from aegis_agents.learned.storage.agent_folder import StoredAgent
from aegis_agents.support.fingerprints import data_digest, function_digests, trial_checksums
from aegis_gym.calibration import sample_scenario
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.files import stored_dump
from aegis_gym.scenario.limits import MAX_WORLD_CELLS
from aegis_gym.scenario.seeds import FIRST_TRAINING_SEED

VARIED_IN_VALIDATION = 15


def affordable(num_envs: int, scenarios: Sequence[Scenario]) -> int:
    """`num_envs`, or fewer where so many worlds would take much of the limit on their size."""
    cells = max(one.n_users * one.servers.count * (one.n_slots + 1) for one in scenarios)
    return max(1, min(num_envs, MAX_WORLD_CELLS // (5 * cells)))


def varied_scenarios(seeds: Sequence[int], fixed: Sequence[dict[str, Any]]) -> list[Scenario]:
    """One for each seed, under each of the `fixed` fields in turn."""
    return [sample_scenario(seed, **fixed[seed % len(fixed)]) for seed in seeds]


def record_of(scenario: Scenario) -> dict[str, Any]:
    """What a run's folder stores to recognise its scenario."""
    functions = function_digests(scenario)
    return {
        "scenario": stored_dump(scenario),
        "scenario_data": data_digest(scenario, functions),
        "functions": functions,
        "trial": trial_checksums(scenario),
    }


@dataclass(frozen=True)
class Plan:
    name: str
    """The kind's."""
    scenarios: Sequence[Scenario]
    """With `varied`, those of validation only."""
    steps: int
    seed: int
    cost_weight: float
    hyperparameters: dict[str, Any]
    command: str
    varied: list[dict[str, Any]] = field(default_factory=list)
    """If not empty, it trains on sampled scenarios, each with one of these sets of fields."""
    start: StoredAgent | None = None
    """The weights to start from. A run that goes on from its checkpoint needs none."""
    started_from: str | None = None
    """The digest of the weights that the run started from."""
    policy_class: Any = None
    device: str = "cpu"
    scenario_record: dict[str, Any] = field(default_factory=dict)
    """The `record_of` the first scenario. A worker could not make it, as it may lack the files."""

    @property
    def kind(self) -> Kind:
        return KINDS[self.name].for_scenario(self.scenarios[0])

    def scenario_for(self, number: int, seed: int) -> Scenario:
        """That of an environment or an episode with this number and this seed."""
        if self.varied:
            return varied_scenarios([seed], self.varied)[0]
        return self.scenarios[number % len(self.scenarios)]

    def round_seed(self, steps: int) -> int:
        """The seed of a round's worlds and noise: far above evaluation's and validation's."""
        rng = np.random.default_rng([self.seed, steps])
        return int(rng.integers(2 * FIRST_TRAINING_SEED, 2**31))

    def identity(self) -> dict[str, Any]:
        """What a resumed run must share with the first."""
        return {
            "kind": self.name,
            "seed": self.seed,
            "cost_weight": self.cost_weight,
            "settings": [[scenario.n_users, scenario.resources] for scenario in self.scenarios],
            **self.scenario_record,
            "hyperparameters": self.hyperparameters,
            "varied": self.varied,
            "started_from": self.started_from,
            "policy_class": self.policy_class and self.policy_class.__qualname__,
        }
