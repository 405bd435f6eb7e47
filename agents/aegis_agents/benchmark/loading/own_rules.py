"""Put one agent under rules of its own, and mark its row if they change the contest."""

from typing import Any

from aegis_agents.benchmark.marks import Mark, own_section
from aegis_agents.policy import Rules
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.sections import function_name


def _in_words(value: Any) -> str:
    return function_name(value) if callable(value) else f"{value!r:.40}"


def changed_fields(section: str, before: Scenario, after: Scenario) -> str:
    """As in "estimate.delay_slots = 2"; empty if the section is the same in both."""
    old, new = (dict(getattr(scenario, section)) for scenario in (before, after))
    changed = [field for field in new if new[field] != old[field]]
    return ", ".join(f"{section}.{field} = {_in_words(new[field])}" for field in changed)


def under_own_rules(name: str, scenario: Scenario, rules: Rules) -> tuple[Scenario, list[Mark]]:
    try:
        own = scenario.replace(**rules)
    except ValueError as error:
        raise ValueError(f"the rules of {name}: {error}") from None
    changes = {
        section: changed_fields(section, scenario, own) for section in ("estimate", "budget")
    }
    return own, [own_section(section, words) for section, words in changes.items() if words]
