"""The evaluation as a Python function."""

import os
import warnings
from collections.abc import Mapping, Sequence
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aegis_agents.catalogue import BUILT_IN
from aegis_agents.support.populations import scenarios_of
from aegis_gym.scenario import ScenarioLike

if TYPE_CHECKING:
    import pandas as pd


def evaluate(
    policies: Sequence[Any] | Mapping[str, Any] | None = None,
    *,
    scenario: ScenarioLike = None,
    users: int | Sequence[int] | None = None,
    resources: str | Sequence[str] | None = None,
    seeds: int = 30,
    first_seed: int = 0,
    jobs: int = 1,
    cluster: str | None = None,
    out: str | os.PathLike[str] | None = None,
) -> "pd.DataFrame":
    """Run policies on matched seeds; one row for each episode, as in episodes.csv.

    `policies` is a list, or a dict by name, of: built-in names, paths, objects with `predict`, or
    factories that take the environment and return such an object or a function of the observation.
    With `out`, the result folder and its report are written too, and a second call goes on from it.
    Episodes in which a policy raises are left out, with a warning.
    """
    from aegis_agents.benchmark.study import Study, entries_of, failure_lines, seed_range

    scenarios = scenarios_of(
        scenario,
        [int(users)] if isinstance(users, Integral) else users,  # type: ignore[arg-type]
        [resources] if isinstance(resources, str) else resources,
    )
    if isinstance(policies, str) or not isinstance(policies, Sequence | Mapping | None):
        policies = [policies]
    seed_list = seed_range(first_seed, seeds)
    entries = entries_of(BUILT_IN if policies is None else policies, scenarios, policies is None)
    folder = None if out is None else Path(out)
    results = Study(entries, scenarios, seed_list).run(folder, jobs, cluster)
    for line in failure_lines(results.run):
        warnings.warn(line, stacklevel=2)
    if folder and results.policies:
        from aegis_agents.report.page import write_report

        write_report(folder, results)
    return results.episodes
