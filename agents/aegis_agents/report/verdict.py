"""A few sentences on each of the user's agents."""

import math

from aegis_agents.benchmark.results.folder import Results
from aegis_agents.benchmark.results.presentation import RETURN
from aegis_agents.report import comparisons, measurement, winner
from aegis_agents.report.statistics import Estimate, Sample
from aegis_agents.report.tables import accounts, suite
from aegis_agents.report.tables.one_setting import has_column, missing_seeds
from aegis_agents.report.wording.footnotes import sentences_on_marks
from aegis_agents.report.wording.formats import interval, number
from aegis_agents.report.wording.labels import (
    WAYS_TO_LOSE,
    cell,
    digits_for,
    in_a_sentence,
    joined_with_and,
    setting_name,
)

_MUCH_REPAIR = 0.1


def _gap(results: Results, agent: str, other: str) -> Estimate:
    """How much less the agent loses than the other does, by all causes together."""
    lost = results.episodes[list(accounts.losses_of(results))].sum(axis=1, skipna=False)
    sample = Sample(results.episodes.assign(**{RETURN: -lost}), list(results.run["columns"]))
    return sample.paired(agent, other, results.main_setting, RETURN)


def _standing(results: Results, gap: Estimate, other: str, digits: int) -> str:
    """As in "It is 113 behind lookahead". As everywhere, "behind" needs an interval without 0."""
    if not accounts.is_return(results, results.main_setting):
        start = "In weight, and not in your reward, it"
    else:
        start = "It" if results.headline == RETURN else "In return, it"
    if gap.excludes_zero:
        word = "ahead of" if gap.mean > 0 else "behind"
        return f"{start} is {abs(gap.mean):.{digits}f} {word} {other}"
    return f"{start} is inconclusive against {other} ({interval(gap, digits, '+')})"


def _account(results: Results, sample: Sample, agent: str, other: str) -> list[str]:
    """As in "It is 113 behind lookahead: it loses 190 more for lack of budget, and 77 less ..."."""
    setting = results.main_setting
    losses = accounts.losses_of(results)
    more = {loss: sample.paired(agent, other, setting, loss).mean for loss in losses}
    if math.isnan(sum(more.values())):
        return []
    gap = _gap(results, agent, other)
    digits = digits_for(RETURN, sample.mean(other, setting, "offered").mean)
    sides: dict[str, list[str]] = {"more": [], "less": []}
    for loss in sorted(more, key=lambda loss: -abs(more[loss])):
        if round(more[loss], digits):
            word = "more" if more[loss] > 0 else "less"
            sides[word].append(f"{abs(more[loss]):.{digits}f} {word} {WAYS_TO_LOSE[loss]}")
    order = ("more", "less") if gap.mean < 0 else ("less", "more")
    causes = ", and ".join(joined_with_and(sides[word]) for word in order if sides[word])
    return [f"{_standing(results, gap, other, digits)}: it loses {causes}."] if causes else []


def _why(results: Results, sample: Sample, agent: str) -> list[str]:
    """The account against the reference, and against the best built-in if that one is ahead."""
    if results.run["system"]:  # It has no account.
        return []
    setting, metric, reference = results.main_setting, results.headline, results.reference
    rivals = dict.fromkeys((reference, _best_rival(results, agent)))
    others = [one for one in rivals if one and one != agent]
    leaders = [
        one for one in others if sample.favours(sample.paired(one, agent, setting, metric), metric)
    ]
    if not results.run["explain"]:
        return ["To see why it is behind, add --explain (explain=True in Python)."] * bool(leaders)
    wanted = [one for one in others if one == reference or one in leaders]
    return [sentence for one in wanted for sentence in _account(results, sample, agent, one)]


def _best_rival(results: Results, agent: str) -> str | None:
    def rules(name: str) -> tuple[str, str, bool]:
        """A central agent meets all built-ins, and one that decides alone only its like."""
        allocation = results.run["policies"][name].get("allocation", "levels")
        return (
            results.budget(name),
            allocation,
            results.decides_alone(agent) and results.decides_alone(name),
        )

    rivals = [
        name for name in results.policies if results.has(name) and rules(name) == rules(agent)
    ]
    ranked = [name for name in rivals if results.rank_key(name) < math.inf]
    return min(ranked, key=results.rank_key, default=None)


def _beside_the_headline(results: Results, sample: Sample, policy: str) -> str:
    """What the headline costs: risk for the return, and return for any other metric."""
    metric = "apr" if results.headline == RETURN else RETURN
    mean = sample.mean(policy, results.main_setting, metric).mean
    return number(mean, f".{digits_for(metric, mean)}f")


def _on_main_setting(results: Results, sample: Sample, agent: str) -> list[str]:
    setting, reference = results.main_setting, results.reference
    several = len(results.settings) > 1
    start = f"With {setting_name(results, setting)}, {agent}" if several else agent
    if not sample.mean(agent, setting, "return").seeds:
        return [f"{start} finished no episode."]
    metric, article = results.headline, "an APR" if results.headline == RETURN else "a return"
    beside = f"at {article} of {_beside_the_headline(results, sample, agent)}"
    if reference in (None, agent):
        mean = cell(sample.mean(agent, setting, metric), metric)
        whose = (
            "a return"
            if metric == RETURN
            else f"a mean {in_a_sentence(metric).removeprefix('mean ')}"
        )
        sentences = [f"{start} has {whose} of {mean}, {beside}."]
        if (value := sample.mean(agent, setting, metric)).infinite:
            sentences.append(f"It is infinite on {value.infinite} of {value.seeds} seeds.")
    else:
        comparison = comparisons.comparison(results, sample, start, agent, reference)
        theirs = _beside_the_headline(results, sample, reference)
        sentences = [f"{comparison}, {beside} against {theirs}."]
        if results.budget(agent) != results.budget(reference):
            sentences.append(f"It {results.budget(agent)} the budget, unlike {reference}.")
    sentences += missing_seeds(results, sample, setting, [agent])
    repaired = (
        sample.mean(agent, setting, "repaired").mean if has_column(results, "repaired") else 0
    )
    if repaired >= _MUCH_REPAIR:
        sentences.append(
            f"Repair refused {repaired:.0%} of its requests, since they were over budget or did "
            "not fit. Those tasks count as rejected."
        )
    if results.rank_key(agent) == math.inf:
        return sentences
    rival = _best_rival(results, agent)
    alone = results.decides_alone(agent)
    best = f"the best built-in here {'that decides alone' if alone else 'under its rules'}"
    if rival is None:
        return [*sentences, f"No built-in of this run {'decides alone and ' * alone}has its rules."]
    if rival == reference:
        return [*sentences, f"{rival} is {best}."]
    comparison = comparisons.comparison(results, sample, "It", agent, rival)
    return [*sentences, f"{comparison}, {best}."]


def verdicts(results: Results, sample: Sample) -> list[str]:
    found: list[str] = []
    reference, settings = results.reference, results.settings
    for agent in (name for name in results.agents if results.budget(name) != "bound"):
        sentences = _on_main_setting(results, sample, agent) + _why(results, sample, agent)
        if len(settings) > 1 and reference and reference != agent:
            sentences.append(comparisons.in_all_settings(results, sample, agent, reference))
        if suite.contestants(results) and results.headline == RETURN:
            if reason := suite.why_no_score(results, sample, agent):
                sentences.append(f"It has no suite score: {reason}.")
            else:
                score = suite.overall(results, sample, agent)["score"]
                sentences.append(f"Its suite score is {score:.2f}.")
        sentences += sentences_on_marks(results, agent)
        if not found and (rival := _best_rival(results, agent)):  # One hint is enough.
            sentences += comparisons.hint_on_reference(results, rival)
        found.append(" ".join(sentences))
    return found


def opening_paragraphs(results: Results, sample: Sample) -> list[str]:
    """What the page and the terminal begin with."""
    return [
        *measurement.paragraphs(results, sample),
        *verdicts(results, sample),
        *winner.paragraphs(results, sample),
    ]


def manners(results: Results) -> list[str]:
    """How each of the user's agents was run."""
    return [
        f"{name} was run {words}."
        for name, runs in results.run["agents"].items()
        for words in dict.fromkeys(run["played"] for run in runs)
    ]
