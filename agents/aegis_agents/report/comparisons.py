"""The sentences that compare two policies. An agent's verdict and the winner's share them."""

import math
import shlex

from aegis_agents.benchmark.results.folder import Results
from aegis_agents.catalogue import REFERENCE
from aegis_agents.report.statistics import Sample
from aegis_agents.report.tables.across import wins
from aegis_agents.report.wording.formats import interval, number
from aegis_agents.report.wording.labels import digits_for, in_a_sentence


def _infinite_standing(
    results: Results, sample: Sample, policy: str, other: str
) -> tuple[str, str]:
    own = sample.mean(policy, results.main_setting, results.headline)
    theirs = sample.mean(other, results.main_setting, results.headline)
    if own.infinite and theirs.infinite:
        words = "is inconclusive against"
    else:
        words = "is behind" if own.infinite else "is ahead of"
    name = in_a_sentence(results.headline)
    return (
        words,
        f"{name} is infinite on {own.infinite} of {own.seeds} seeds, against {theirs.infinite}",
    )


def comparison(
    results: Results, sample: Sample, subject: str, policy: str, other: str, role: str = ""
) -> str:
    """As in "mine is ahead of aegis (return +285 ± 35, +14.0%)". `role` says who the other is."""
    setting = results.main_setting
    metric = results.headline
    name = in_a_sentence(metric)
    whom = f"{role}, {other}" if role else other
    difference = sample.paired(policy, other, setting, metric)
    if not difference.seeds:
        return f"{subject} cannot be compared with {whom}, since no seed defines {name} for both"
    if difference.infinite:
        words, evidence = _infinite_standing(results, sample, policy, other)
        return f"{subject} {words} {whom} ({evidence})"
    change = number(sample.change(policy, other, setting, metric).mean, "+.1%")
    digits = digits_for(metric, sample.mean(other, setting, metric).mean)
    mean, spread = difference.mean, difference.half_width
    if difference.excludes_zero:
        word = "ahead of" if sample.favours(difference, metric) else "behind"
        return f"{subject} is {word} {whom} ({name} {interval(difference, digits, '+')}, {change})"
    if mean == spread == 0:
        return f"{subject} has the same {name} as {whom}{',' if role else ''} on every seed"
    reach = f"95% interval {mean - spread:+.{digits}f} to {mean + spread:+.{digits}f}"
    if math.isnan(spread):
        reach = "too few seeds for an interval"
    return (
        f"{subject} is inconclusive against {whom} ({name} {mean:+.{digits}f}, {change}; {reach})"
    )


def in_all_settings(results: Results, sample: Sample, policy: str, other: str) -> str:
    ahead = wins(sample, policy, other, results.headline, results.settings)
    behind = wins(sample, other, policy, results.headline, results.settings)
    played = sum(sample.played(policy, setting) for setting in results.settings)
    return f"Of its {played} settings, it is ahead of {other} in {ahead} and behind in {behind}."


def hint_on_reference(results: Results, policy: str) -> list[str]:
    """It is empty if the user has chosen a reference, or if the tables would show nothing new."""
    if results.run["reference"] != REFERENCE or policy == results.reference:
        return []
    if results.reference and len(results.policies_without_bounds) <= 2:
        return []
    return [f"To compare every policy with {policy}, add --reference {shlex.quote(policy)}."]
