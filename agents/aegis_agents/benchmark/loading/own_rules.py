"""Put one agent under rules of its own, and mark its row if they change the contest."""

from typing import Any

from aegis_agents.benchmark.contestant import Contestant
from aegis_agents.benchmark.loading.agent import SECTION_RULES, Agent
from aegis_agents.benchmark.marks import Mark, own_section
from aegis_agents.policy import Rules
from aegis_agents.support.fingerprints import data_digest, trial_checksums
from aegis_agents.support.user_objects.recognising import fingerprint
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.sections import Reward, function_name


def _in_words(value: Any) -> str:
    return function_name(value) if callable(value) else f"{value!r:.40}"


def changed_fields(section: str, before: Scenario, after: Scenario) -> str:
    """As in "estimate.delay_slots = 2"; empty if the section is the same in both."""
    old, new = (dict(getattr(scenario, section)) for scenario in (before, after))
    changed = [field for field in new if new[field] != old[field]]
    return ", ".join(f"{section}.{field} = {_in_words(new[field])}" for field in changed)


def under_own_rules(name: str, scenario: Scenario, rules: Rules) -> Scenario:
    try:
        own = scenario.replace(**rules)
    except ValueError as error:
        raise ValueError(f"the rules of {name}: {error}") from None
    is_repriced = own.reward.energy_price_per_j != scenario.reward.energy_price_per_j
    if is_repriced and own.reward.function is not None:
        raise ValueError(
            f"the rules of {name}: reward.energy_price_per_j has no effect beside reward.function; "
            "give the rules another function, or set it to None there"
        )
    return own


def marks_for_rules(given: Scenario, own: Scenario) -> list[Mark]:
    """An agent with its own reward or scheduler is still in the same contest."""
    changes = {section: changed_fields(section, given, own) for section in ("estimate", "budget")}
    return [own_section(section, words) for section, words in changes.items() if words]


def judge_of(given: Scenario, own: Scenario) -> Reward | None:
    """The reward that counts, if the agent's rules have another."""
    return given.reward if changed_fields("reward", given, own) else None


def manner_of(deterministic: bool | None, given: Scenario, own: Scenario) -> str:
    """The agent's rules in words. `deterministic` is None if the model cannot be asked for it."""
    budget = "keeps" if own.enforce_budget else "ignores"
    allocation = "levels" if own.allocation == "levels" else "continuous shares"
    rules = f"{budget} the budget, on {allocation}"
    changes = (changed_fields(section, given, own) for section in ("scheduler", "reward"))
    if words := ", ".join(filter(None, changes)):
        rules += f", with {words}"
    if deterministic is None:
        return rules
    return f"{'deterministic' if deterministic else 'stochastic'}; {rules}"


def note_own_sections(contestant: Contestant, agent: Agent, own: Scenario) -> None:
    """A contestant is also recognised by its own sections, and by what their functions give."""
    if any(section in (agent.rules or {}) for section in SECTION_RULES):
        fields = own.model_dump(mode="json", include=set(SECTION_RULES))
        contestant.fingerprints.append((fingerprint(fields).digest + data_digest(own)).encode())
        contestant.checksums += trial_checksums(own)
        contestant.doubts += fingerprint(own.functions).doubts
