"""A study: all that the user chooses for one evaluation, from Python or from the command line."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from aegis_agents.benchmark.settings import SettingGrid, grid_of
from aegis_gym.scenario import ScenarioLike
from aegis_gym.scenario.limits import checked_count
from aegis_gym.scenario.presets import SUITES
from aegis_gym.scenario.seeds import FIRST_TRAINING_SEED
from aegis_gym.systems import SystemLike


@dataclass(frozen=True, kw_only=True)
class Study:
    """`evaluate` explains the fields that have the names of its arguments."""

    policies: Sequence[Any] | Mapping[str, Any] = ()
    adds_usual_policies: bool = False
    """Whether the usual built-ins play too, before `policies`."""
    built_ins_are_optional: bool = False
    """If so, a built-in that does not apply is left out, and is no error."""
    scenarios: Sequence[ScenarioLike] = ()
    """If there are none, the agents decide between the paper's scenario and a preset."""
    users: Sequence[int] = ()
    resources: Sequence[str] = ()
    sweep: Mapping[str, Sequence[Any]] | None = None
    suite: bool = False
    first_seed: int = 0
    seeds: int = 30
    measures: Mapping[str, Callable[..., float]] = field(default_factory=dict)
    log_tasks: bool = False
    explain: bool = False
    reference: str | None = None
    headline: str | None = None
    show: Sequence[str] = ()
    out: Path | None = None
    needs_folder: bool = False
    """If so and there is no `out`, the folder is named after the study."""
    jobs: int | None = 1
    """If None, it follows from the cores and the number of episodes."""
    cluster: str | None = None
    system: SystemLike | None = None
    arguments: dict[str, Any] = field(default_factory=dict)
    """Those of the command, for run.json."""

    def settings(self) -> SettingGrid:
        sources = self._suite_scenarios() if self.suite else self.scenarios
        return grid_of(sources, self.users, self.resources, self.sweep)

    def _suite_scenarios(self) -> list[ScenarioLike]:
        problem, *others = [source for source in self.scenarios if source] or ["paper"]
        if others or problem not in list(SUITES) or self.users or self.resources or self.sweep:
            raise ValueError(
                "the suite fixes its scenarios; give no scenario, users, resources or sweep. For "
                'the suite of offloading, give only the scenario "offload"'
            )
        return list(SUITES[str(problem)])

    def seed_range(self) -> range:
        first = self.first_seed
        if not isinstance(first, int) or first < 0:
            raise ValueError(f"the first seed must be a whole number from 0, got {first!r}")
        count = checked_count("the number of seeds", self.seeds, FIRST_TRAINING_SEED)
        if first + count > FIRST_TRAINING_SEED:
            warnings.warn(
                f"seeds from {FIRST_TRAINING_SEED:,} up are for training and tuning; "
                "do not publish results on them",
                stacklevel=4,
            )
        return range(first, first + count)
