"""Which policies the figures show. Tables always have all."""

import math

from aegis_agents.benchmark.results.folder import Results
from aegis_agents.benchmark.results.presentation import RETURN
from aegis_agents.catalogue import BOUND
from aegis_agents.report.wording.labels import in_a_sentence

MOST_IN_A_FIGURE = 7
LEADERS = 3


def _leaders(results: Results) -> list[str]:
    """The best built-ins in the reference's contest, after the reference itself, and the best
    that decides alone."""
    contest = results.budget(results.reference) if results.reference else "keeps"
    others = [name for name in results.policies if results.has(name) and name != results.reference]
    rivals = [name for name in others if results.budget(name) == contest]
    rivals = [name for name in rivals if results.rank_key(name) < math.inf]
    rivals.sort(key=results.rank_key)
    return rivals[:LEADERS] + [name for name in rivals if results.decides_alone(name)][:1]


def shown_policies(results: Results) -> list[str]:
    agents, picked = results.agents, results.run["show"]
    if picked:
        agents = [name for name in agents if name in picked] or agents
    elif len(results.policies) <= MOST_IN_A_FIGURE:
        return results.policies
    else:
        picked = _leaders(results)
        if results.has(BOUND) and results.headline == RETURN:
            picked.append(BOUND)
    return [name for name in results.policies if name in (*agents, *picked, results.reference)]


def note_on_selection(results: Results) -> str:
    """Empty if the figures show every policy."""
    count, total = len(shown_policies(results)), len(results.policies)
    if count == total:
        return ""
    which = "those that --show names"
    if not results.run["show"]:
        which = f"the leading built-ins by {in_a_sentence(results.headline)} (--show picks others)"
    return (
        f"The figures show {count} of {total} policies: your agents, the reference and {which}. "
        "The tables have all."
    )
