"""Results that no episode was played for."""

import pandas as pd

from aegis_agents.benchmark.results.folder import ADDED_LATER, Results
from aegis_agents.report.statistics import Sample
from aegis_gym import Scenario
from aegis_gym.simulation.metrics import METRICS


def made_up(values):
    """Results in which every metric of a policy has the given values, by seed."""
    rows = [
        {"policy": policy, "n_users": 40, "resources": "fixed", "seed": seed, "run": 0}
        | dict.fromkeys(METRICS, float(value))
        for policy, by_seed in values.items()
        for seed, value in by_seed.items()
    ]
    run = ADDED_LATER | {
        "policies": {
            policy: {"budget": "keeps", "built_in": policy != "mine"} for policy in values
        },
        "settings": [[40, "fixed"]],
        "seeds": {"first": 0, "count": 4},
        "scenario": Scenario().model_dump(mode="json"),
    }
    results = Results(run, pd.DataFrame(rows), [])
    return results, Sample(results.episodes)
