"""Make sure that all rows of one seed meet the same world, also where a user's code draws it."""

from collections.abc import Sequence
from typing import Any

from aegis_agents.benchmark.contestant import Contestant
from aegis_agents.benchmark.running.episode import setting_of
from aegis_agents.benchmark.running.recorder import Record
from aegis_agents.benchmark.settings import SettingGrid
from aegis_agents.support.fingerprints import trial_digest
from aegis_agents.support.tolerance import agree
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.sections import function_name

_CAUSE = (
    "It keeps state that we cannot copy, as in an installed module or an object that cannot be "
    "pickled, or it makes a generator with no seed. Keep the state and the generator in the "
    "function's own object"
)


def require_repeatable(grid: SettingGrid, contestants: Sequence[Contestant]) -> None:
    """Raises unless fresh copies of each function give the same training episode twice."""
    own = [player.scenario for contestant in contestants for player in contestant.players.values()]
    tried = set()
    for scenario in [*grid.scenarios.values(), *own]:
        if (key := tuple(map(id, scenario.functions.values()))) in tried:
            continue
        tried.add(key)
        if trial_digest(scenario) != trial_digest(scenario):
            culprits = [one for one in scenario.functions if _differs_by_itself(scenario, one)]
            names = [
                f"{k} ({function_name(scenario.functions[k])})"
                for k in culprits or scenario.functions
            ]
            raise ValueError(
                f"{' or '.join(names)} does not give the same episode twice for one seed, so the "
                f"rows of a table could not be compared. {_CAUSE}"
            )


def _differs_by_itself(scenario: Scenario, field: str) -> bool:
    for section, _, key in (one.partition(".") for one in scenario.functions if one != field):
        scenario = scenario.replace(**{section: {key: None}})
    return trial_digest(scenario) != trial_digest(scenario)


class SameWorlds:
    """Compares the worlds of the episodes as they come in. A state may show only late."""

    def __init__(self) -> None:
        self._first: dict[tuple[Any, ...], tuple[str, list[float]]] = {}

    def add(self, record: Record) -> None:
        if "world" not in record:
            return
        true_world, estimates, estimator = record["world"]
        for whose, found in ((None, true_world), (estimator, estimates)):
            key = setting_of(record), record["seed"], whose
            policy, expected = self._first.setdefault(key, (record["policy"], found))
            if not agree(found, expected):
                what = "estimate.function" if whose else "A process of the scenario"
                raise ValueError(
                    f"{policy} and {record['policy']} met different worlds on seed "
                    f"{record['seed']}. {what} is the cause. {_CAUSE}"
                )
