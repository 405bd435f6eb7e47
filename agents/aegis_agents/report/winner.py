"""Which policy won, and by how much. Each contest has its own winner."""

import math

from aegis_agents.benchmark.results.folder import Results
from aegis_agents.benchmark.results.presentation import HIGHER, RETURN
from aegis_agents.report import comparisons
from aegis_agents.report.statistics import Sample
from aegis_agents.report.tables import suite
from aegis_agents.report.tables.one_setting import missing_seeds
from aegis_agents.report.wording.footnotes import sentences_on_marks
from aegis_agents.report.wording.formats import interval
from aegis_agents.report.wording.labels import (
    cell,
    in_a_sentence,
    joined_with_and,
    sentence_on_main_setting,
)


def _ranked(results: Results, sample: Sample) -> list[str]:
    """The policies that have a headline in the main setting, from the best."""
    setting = results.main_setting
    names = [
        name for name in results.policies if sample.mean(name, setting, results.headline).seeds
    ]
    return sorted(names, key=results.rank_key)


def _contests(results: Results, ranked: list[str]) -> dict[str, list[str]]:
    """The words for each contest with at least two policies, and its policies from the best."""
    keep = [name for name in ranked if results.budget(name) == "keeps"]
    ignore = [name for name in ranked if results.budget(name) == "ignores"]
    alone = [name for name in keep if results.decides_alone(name)]
    contests = {"keep the budget": keep, "ignore the budget": ignore}
    if alone != keep:
        contests["keep the budget and decide alone"] = alone
    return {words: policies for words, policies in contests.items() if len(policies) > 1}


def _opening(contest: str, leader: str, unbeaten: list[str], best: str) -> str:
    """A policy wins only if it is ahead of each other one."""
    if unbeaten:
        return f"Of the policies that {contest}, none clearly wins. {leader} has {best}."
    return f"Of the policies that {contest}, {leader} wins, with {best}."


def _on_other_rivals(runner_up: str, unbeaten: list[str]) -> list[str]:
    others = [name for name in unbeaten if name != runner_up]
    return [f"It is not clearly ahead of {joined_with_and(others)}."] if others else []


def _by_headline(results: Results, sample: Sample, contest: str, policies: list[str]) -> list[str]:
    setting = results.main_setting
    metric = results.headline
    leader, runner_up = policies[:2]
    unbeaten = [
        name
        for name in policies[1:]
        if not sample.favours(sample.paired(leader, name, setting, metric), metric)
    ]
    extreme = "highest" if results.directions[metric] == HIGHER else "lowest"
    mean = cell(sample.mean(leader, setting, metric), metric)
    comparison = comparisons.comparison(results, sample, "It", leader, runner_up, "the runner-up")
    sentences = [
        _opening(contest, leader, unbeaten, f"the {extreme} {in_a_sentence(metric)} ({mean})"),
        f"{comparison}.",
        *_on_other_rivals(runner_up, unbeaten),
        *sentence_on_main_setting(results),
    ]
    if len(results.settings) > 1:
        sentences.append(comparisons.in_all_settings(results, sample, leader, runner_up))
    return sentences + missing_seeds(results, sample, setting, [leader, runner_up])


def _by_suite_score(
    scores: dict[str, suite.Scores], contest: str, policies: list[str]
) -> list[str]:
    leader, runner_up = policies[:2]
    leads = {name: suite.suite_score(scores[leader], minus=scores[name]) for name in policies[1:]}
    unbeaten = [name for name, lead in leads.items() if not lead.excludes_zero]
    best = f"the highest suite score ({suite.suite_score(scores[leader]).mean:.2f})"
    standing = "inconclusive against" if runner_up in unbeaten else "ahead of"
    lead = interval(leads[runner_up], 3, "+")
    return [
        _opening(contest, leader, unbeaten, best),
        f"It is {standing} the runner-up, {runner_up} (suite score {lead}).",
        *_on_other_rivals(runner_up, unbeaten),
    ]


def _on_those_left_out(results: Results, ranked: list[str], budget: str) -> list[str]:
    names = [name for name in results.run["policies"] if results.budget(name) == budget]
    left_out = [name for name in names if name not in ranked]
    if not left_out:
        return []
    return [f"This leaves out {joined_with_and(left_out)}, for lack of a result."]


def _hints(results: Results, leader: str) -> list[str]:
    sentences = comparisons.hint_on_reference(results, leader)
    if not (results.run["explain"] or results.run["system"]):
        sentences.append("To see why each policy loses, add --explain (explain=True in Python).")
    return sentences


def _without_a_contest(results: Results, sample: Sample, ranked: list[str]) -> list[str]:
    """For a run with one policy that keeps the budget, and one that ignores it."""
    by_role = {results.budget(name): name for name in ranked}
    if not {"keeps", "ignores"} <= by_role.keys():
        return []
    keeping, ignoring = by_role["keeps"], by_role["ignores"]
    sentences = [
        f"There is no winner, since {keeping} keeps the budget and {ignoring} ignores it.",
        f"{comparisons.comparison(results, sample, ignoring, ignoring, keeping)}.",
        *sentence_on_main_setting(results),
    ]
    return [" ".join(sentences)]


def paragraphs(results: Results, sample: Sample) -> list[str]:
    """One for each contest. If the user has exactly one agent, there is none, since the verdict on
    that agent compares it with the best of the others."""
    if len(results.agents) == 1:
        return []
    scores = suite.scores_from_the_best(results, sample) if results.headline == RETURN else {}
    ranked = list(scores) or _ranked(results, sample)
    if not (contests := _contests(results, ranked)):
        return _without_a_contest(results, sample, ranked)
    found: list[str] = []
    for contest, policies in contests.items():
        if scores:
            sentences = _by_suite_score(scores, contest, policies)
        elif results.rank_key(policies[0]) < math.inf:
            sentences = _by_headline(results, sample, contest, policies)
        else:  # All have the worst possible value.
            continue
        for policy in policies[:2]:
            sentences += sentences_on_marks(results, policy)
        sentences += _on_those_left_out(results, ranked, results.budget(policies[0]))
        if not (found or results.agents):  # An agent's verdict has its own hints.
            sentences += _hints(results, policies[0])
        found.append(" ".join(sentences))
    return found
