"""A setting is a population and a resource regime; a study is a list of them."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

from aegis_gym.scenario import Scenario, ScenarioLike, load_scenario

PAPER_USERS = (20, 40, 60, 80, 100)
PAPER_RESOURCES = ("fixed", "scaled")
PAPER_SETTINGS = [(n_users, regime) for regime in PAPER_RESOURCES for n_users in PAPER_USERS]
MAIN_SETTING = (40, "fixed")


def listed(given: Any) -> list[Any]:
    """None, one value or several, as a list."""
    if given is None or isinstance(given, str | Integral):
        return [] if given is None else [given]
    return list(given)


def scenarios_of(
    source: ScenarioLike, users: Sequence[int] | None, resources: Sequence[str] | None
) -> list[Scenario]:
    """The scenario in each setting. What is not given stays as the scenario has it."""
    base = load_scenario(source)
    return [
        base.replace(n_users=n_users, resources=regime)
        for regime in dict.fromkeys(resources or [base.resources])
        for n_users in dict.fromkeys(users or [base.n_users])
    ]
