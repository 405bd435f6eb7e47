"""A few sentences on each of the user's agents."""

import math

from aegis_agents.benchmark.results.folder import Results
from aegis_agents.report import suite
from aegis_agents.report.across import wins
from aegis_agents.report.footnotes import sentences_on_marks
from aegis_agents.report.formats import interval, number
from aegis_agents.report.labels import setting_name
from aegis_agents.report.statistics import Sample


def _comparison(results: Results, sample: Sample, subject: str, agent: str, other: str) -> str:
    """As in "mine is ahead of aegis (return +285 ± 35, +14.0%)"."""
    difference = sample.paired(agent, other, results.main_setting, "return")
    gain = number(sample.gain(agent, other, results.main_setting), "+.1%")
    mean, spread = difference.mean, difference.half_width
    if abs(mean) > spread:
        word = "ahead of" if mean > 0 else "behind"
        return f"{subject} is {word} {other} (return {interval(difference, 0, '+')}, {gain})"
    if mean == spread == 0:
        return f"{subject} has the same return as {other} on every seed"
    reach = f"95% interval {mean - spread:+.0f} to {mean + spread:+.0f}"
    if math.isnan(spread):
        reach = "too few seeds for an interval"
    return f"{subject} is inconclusive against {other} (return {mean:+.0f}, {gain}; {reach})"


def _best_rival(results: Results, sample: Sample, agent: str) -> str | None:
    def rules(name: str) -> tuple[str, str]:
        return results.budget(name), results.run["policies"][name].get("allocation", "levels")

    rivals = [
        name for name in results.policies if results.has(name) and rules(name) == rules(agent)
    ]
    means = {name: sample.mean(name, results.main_setting, "return").mean for name in rivals}
    return max(
        (one for one in rivals if not math.isnan(means[one])), key=means.__getitem__, default=None
    )


def _on_main_setting(results: Results, sample: Sample, agent: str) -> list[str]:
    setting, reference = results.main_setting, results.reference
    several = len(results.settings) > 1
    start = f"With {setting_name(results, setting)}, {agent}" if several else agent
    if not sample.mean(agent, setting, "return").seeds:
        return [f"{start} finished no episode."]
    apr = number(sample.mean(agent, setting, "apr").mean, ".3f")
    if reference in (None, agent):
        mean = interval(sample.mean(agent, setting, "return"), 0)
        sentences = [f"{start} has a return of {mean}, at an APR of {apr}."]
    else:
        theirs = number(sample.mean(reference, setting, "apr").mean, ".3f")
        comparison = _comparison(results, sample, start, agent, reference)
        sentences = [f"{comparison}, at an APR of {apr} against {theirs}."]
        if results.budget(agent) != results.budget(reference):
            sentences.append(f"It {results.budget(agent)} the budget, unlike {reference}.")
    rival = _best_rival(results, sample, agent)
    if rival is None:
        return [*sentences, "No built-in of this run plays by its rules."]
    if rival == reference:
        return [*sentences, f"{rival} is the best built-in here that plays by its rules."]
    comparison = _comparison(results, sample, "It", agent, rival)
    return [*sentences, f"{comparison}, the best built-in here that plays by its rules."]


def verdicts(results: Results, sample: Sample) -> list[str]:
    found, reference, settings = [], results.reference, results.settings
    for agent in (name for name in results.agents if results.budget(name) != "bound"):
        sentences = _on_main_setting(results, sample, agent)
        if len(settings) > 1 and reference and reference != agent:
            ahead = wins(sample, agent, reference, "return", settings)
            behind = wins(sample, reference, agent, "return", settings)
            played = sum(sample.played(agent, one) for one in settings)
            sentences.append(
                f"Of its {played} settings, it is ahead of {reference} in {ahead} "
                f"and behind in {behind}."
            )
        if suite.contestants(results):
            if reason := suite.why_no_score(results, sample, agent):
                sentences.append(f"It has no suite score: {reason}.")
            else:
                score = suite.overall(results, sample, agent)["score"]
                sentences.append(f"Its suite score is {score:.2f}.")
        found.append(" ".join([*sentences, *sentences_on_marks(results, agent)]))
    return found


def manners(results: Results) -> list[str]:
    """How each of the user's agents was played."""
    return [
        f"{name} was played {words}."
        for name, runs in results.run["agents"].items()
        for words in dict.fromkeys(run["played"] for run in runs)
    ]
