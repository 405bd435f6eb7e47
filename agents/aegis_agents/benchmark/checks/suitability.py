"""Notice a scenario that its own values, or a shipped network, were not made for."""

from collections.abc import Sequence

from aegis_agents.benchmark.contestant import Contestant
from aegis_agents.benchmark.settings import SettingGrid
from aegis_agents.support.fingerprints import doubts_on_copy
from aegis_gym.episodes.suitability import warn_once


def warn_of_unsuited_values(grid: SettingGrid) -> list[str]:
    """The sentences that it warned with. Each kind of doubt has one, however many settings have
    it."""
    by_field: dict[str, list[str]] = {}
    for scenario in grid.scenarios.values():
        for field, sentences in doubts_on_copy(scenario).items():
            by_field.setdefault(field, []).append(sentences)
    notes = []
    for field, found in by_field.items():
        where = ""
        if len(grid.scenarios) > 1:
            where = (
                f"{field} does not suit {len(found)} of {len(grid.scenarios)} settings. This is "
                "about the first of them. "
            )
        notes.append(where + found[0])
        warn_once({field: notes[-1]}, covers=found)
    return notes


def outside_training(contestants: Sequence[Contestant]) -> list[str]:
    """A sentence on each shipped network that plays a scenario unlike those of its training."""
    sentences = []
    for contestant in contestants:
        if not (found := [phrases for phrases in contestant.beyond_training if phrases]):
            continue
        where = ":"
        if len(contestant.players) > 1:
            where = f" in {len(found)} of {len(contestant.players)} settings. In the first of them,"
        sentences.append(
            f"The network of {contestant.name} is outside what it was trained on{where} "
            f"{'; '.join(found[0])}."
        )
    return sentences
